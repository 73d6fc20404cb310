"""A study's interventions, bound to the data and checked."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from sqlgcomp.cohort.causal_order import not_yet_known, refuse_later
from sqlgcomp.cohort.cohort import Cohort
from sqlgcomp.cohort.layouts.wide import refuse_period_columns
from sqlgcomp.cohort.names import inputs_of, modelled_columns
from sqlgcomp.cohort.risk_sets import IN_FOLLOW_UP
from sqlgcomp.engine.aggregates import count
from sqlgcomp.errors import StudyError, counted, located
from sqlgcomp.interventions.grace import GraceRule
from sqlgcomp.interventions.rules import BoundRule, Intervention
from sqlgcomp.language import history
from sqlgcomp.language.binding import Written, find_name
from sqlgcomp.language.compound import first_of
from sqlgcomp.language.tree import FALSE, TIME, TRUE, ZERO, Expr, Kind, is_random, number
from sqlgcomp.study import Rule, Study
from sqlgcomp.study.sections import NATURAL, WEIGHTING


def bind_interventions(cohort: Cohort) -> list[Intervention]:
    """The natural course, and then the study's."""
    scope, study = cohort.scope, cohort.study
    order = {scope.column(name): place for place, name in enumerate(study.ordered_variables)}
    interventions = [Intervention(NATURAL, ())]
    for name, written in study.interventions.items():
        _refuse_held_inputs(study, name)
        rules = []
        for column, rule in written.items():
            place = f"the rule for `{column}` in [interventions.{name}]"
            with located(place):
                rules.append(_bind(cohort, column, rule))
                refuse_period_columns(scope, study, rules[-1].parts, 1)
            events = not_yet_known(cohort, "outcome")
            for tree in rules[-1].parts:
                refuse_later(cohort, "T" + place[1:], "", history.read_now(tree, True) & events)
        # Weights follow the declared order, even for a treatment that is set once.
        first = [x for x in rules if x.once and study.estimator.method not in WEIGHTING]
        rules.sort(key=lambda rule: -1 if rule in first else order.get(rule.column, len(order)))
        interventions.append(Intervention(name, tuple(_renumbered(rules))))
    _check_on_the_data(cohort, interventions)
    return interventions


def _refuse_held_inputs(study: Study, name: str) -> None:
    """A derived name that is filled, or set by any rule, is stored and no longer recomputed."""
    own = study.interventions[name]
    held = {
        column: f"[interventions.{other}] sets it. Give this intervention a rule for it too"
        for other, rules in study.interventions.items()
        for column in rules
    }
    held |= dict.fromkeys(study.missing, "[missing] names it. Name its inputs there instead")
    for column, remedy in held.items():
        if find_name(column, [*own, *study.variables]):
            continue
        for changed in filter(lambda x: find_name(x, own), inputs_of(study, column)):
            raise StudyError(
                f"[interventions.{name}] sets `{changed}`, but `{column}`, which is derived from "
                f"it, would keep its observed values, since {remedy}."
            )


def _bind(cohort: Cohort, name: str, rule: Rule) -> BoundRule:
    scope, study = cohort.scope, cohort.study
    column = scope.column(name)
    if column in not_yet_known(cohort, "outcome"):
        raise StudyError(
            "a rule cannot set how a period ends. To remove censoring or a competing event, set "
            "`eliminate = true` in its section."
        )
    _require_zero_or_one(cohort, name, rule)
    declared = [known for _, known, _ in modelled_columns(study) if known]
    by_period = find_name(name, [*declared, *(study.data.columns or {})])
    # Weights must declare every treatment, so for them that does not say that it varies.
    may_be_fixed = not by_period or study.estimator.method in WEIGHTING
    once = study.estimator.method == "baseline" or (
        may_be_fixed and bool(cohort.constant([column]))
    )
    if once and cohort.horizon > 1 and (isinstance(rule.set, tuple) or rule.grace is not None):
        raise StudyError(
            f"`{name}` is set once, in the first period, so it takes no list and no grace period."
        )

    def bind(written: Written | None, default: Expr) -> Expr:
        if written is None:
            return default
        is_word = isinstance(written, str) and written.isidentifier()
        if is_word and default.kind is Kind.TEXT and not find_name(str(written), scope.names):
            raise StudyError(
                f"there is no column `{written}`. For the level, write \"'{written}'\"."
            )
        return scope.bind(written, default.kind, random=True)

    if not isinstance(rule.set, tuple):
        value = bind(rule.set, column)
    elif len(rule.set) >= cohort.horizon:
        entries = enumerate(rule.set[: cohort.horizon], 1)
        value = first_of([(TIME.equals(time), bind(entry, column)) for time, entry in entries])
    else:
        raise StudyError(
            f"it lists {counted(len(rule.set), 'value')} for {counted(cohort.horizon, 'period')}. "
            "Give one for each period, or lower `estimator.horizon`."
        )
    parts = value, bind(rule.when, TRUE), bind(rule.otherwise, column), bind(rule.unless, FALSE)
    if rule.grace is not None:
        uniform = rule.grace_type == "uniform"
        return GraceRule(name, column, *parts, once, rule.grace, uniform)
    bound = BoundRule(name, column, *parts, once)
    return _without_compounding(cohort, bound) if bound.is_shift and not once else bound


def _without_compounding(cohort: Cohort, shift: BoundRule) -> BoundRule:
    """A value that never changes keeps what it was given, so it is shifted only once."""
    if cohort.horizon == 1 or not is_time_fixed(cohort, shift.value):
        return shift
    if is_time_fixed(cohort, shift.tree):
        return replace(shift, unless=(TIME > 1) | shift.unless)
    if shift.otherwise != shift.column or is_random(shift.tree):
        return shift
    shifts = number((IN_FOLLOW_UP & shift.when & ~shift.unless).is_true)
    has_shifted = history.lag(history.cummax(shifts), 1, ZERO).equals(1)
    return replace(shift, unless=has_shifted | shift.unless)


def set_only_once(cohort: Cohort) -> list[str]:
    """The interventions that set only treatments which are fixed from time zero."""

    def is_once(rule: BoundRule) -> bool:
        return rule.once or all(is_time_fixed(cohort, x) for x in (rule.column, rule.tree))

    with cohort.monitor.apart():
        interventions = bind_interventions(cohort)
    return [x.name for x in interventions if x.rules and all(map(is_once, x.rules))]


def is_time_fixed(cohort: Cohort, tree: Expr) -> bool:
    """Whether an expression has the same value in all of a person's periods."""
    return _reads_one_row(tree) and cohort.constant(tree.columns) == set(tree.columns)


def _reads_one_row(tree: Expr) -> bool:
    return not (history.has_history(tree) or is_random(tree))


def _binary_family(cohort: Cohort, name: str) -> str | None:
    variable = cohort.study.variables.get(find_name(name, cohort.study.variables) or "")
    return variable.family if variable and variable.family in ("binary", "absorbing") else None


def _require_zero_or_one(cohort: Cohort, name: str, rule: Rule) -> None:
    """A model would extrapolate to any other number, and give a risk that nobody can have."""
    if not (family := _binary_family(cohort, name)):
        return
    for value in (*(rule.set if isinstance(rule.set, tuple) else [rule.set]), rule.otherwise):
        if isinstance(value, float) and value not in (0, 1):
            raise StudyError(
                f"`{name}` is {family}, so it cannot be set to {value:g}. Write 0 or 1, "
                'or for a share of people "random() < 0.5".'
            )


def _check_on_the_data(cohort: Cohort, interventions: Sequence[Intervention]) -> None:
    """Rules with random() or history are not checked: history would need a copy of the table."""
    applies, strays = {}, {}
    for intervention in interventions:
        for rule in intervention.rules:
            place, value = intervention.place(rule), rule.without_grace.tree
            if rule.when != TRUE and _reads_one_row(rule.when):
                applies[place] = IN_FOLLOW_UP & rule.when
            is_binary = _binary_family(cohort, rule.name)
            if is_binary and value.op != "literal" and _reads_one_row(value):
                strays[place] = IN_FOLLOW_UP & ~value.among([0, 1]) & ~value.is_undefined
    for place, (rows, period) in cohort.table.find(strays).items():
        raise StudyError(
            f"In {place}: the variable is 0 or 1, but the rule gives another value in "
            f"{counted(rows, 'row')}, first in period {period}. Write a condition, such as x > 0."
        )
    found = cohort.table.summarise({place: count(rows) for place, rows in applies.items()})
    for place in (place for place, rows in found.items() if not rows):
        cohort.monitor.warn(
            f"The `when` of {place} holds in no row of the data. Check its values, and their "
            "letter case."
        )


def _renumbered(rules: list[BoundRule]) -> Iterator[BoundRule]:
    """Number each random() within its intervention, so that no other one changes its draws."""
    numbers: dict[Expr, Expr] = {}

    def change(node: Expr) -> Expr | None:
        if node.op != "random":
            return None
        return numbers.setdefault(node, Expr("random", value=f"rule {len(numbers)}"))

    for rule in rules:
        value, when, otherwise, unless = (tree.rewrite(change) for tree in rule.parts)
        yield replace(rule, value=value, when=when, otherwise=otherwise, unless=unless)
