"""Warnings that the models cannot answer the question that the study asks."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from itertools import product

from sqlgcomp.cohort.cohort import Cohort
from sqlgcomp.cohort.names import parts_of
from sqlgcomp.errors import StudyError, listed, spelled
from sqlgcomp.estimators.ipw.stacking import INTERVENTION
from sqlgcomp.interventions.rules import BoundRule, Intervention
from sqlgcomp.language import history
from sqlgcomp.language.binding import Use
from sqlgcomp.language.parsing import operands_of
from sqlgcomp.language.tree import PERIOD, TIME, Expr, is_random
from sqlgcomp.models.binding import Model
from sqlgcomp.models.events import Censoring
from sqlgcomp.study import Rule
from sqlgcomp.study.sections import DOUBLY_ROBUST, WEIGHTING

DEFAULT_TIMING = "Rules apply at the end of each period"
UNADJUSTED = "`censoring.model` weights only the observed curve. It reads"


def missing_term_warnings(
    cohort: Cohort,
    interventions: Sequence[Intervention],
    models: Sequence[Model],
    censoring: Censoring,
) -> Iterator[str]:
    study = cohort.study
    ruled = {column for x in interventions for column in x.columns}
    if study.estimator.method in DOUBLY_ROBUST and cohort.horizon > 1:
        yield from _of_rules(cohort, _Adjustment(cohort, models[:1], ruled), set())
    if study.estimator.msm:
        yield from _of_structural_model(cohort, models[-1])
    if study.estimator.method in WEIGHTING:
        return
    # A rule replaces its column's own model, and ICE's recursion for the outcome has one formula.
    used = [x for x in models if not (x.is_of_a_variable and cohort.scope.column(x.name) in ruled)]
    known = _Adjustment(cohort, used[:1] if study.estimator.method == "ice" else used, ruled)
    said: set[str] = set()
    if study.estimator.method == "ice" and cohort.horizon > 1:
        yield from _of_rules(cohort, known, said)
    if censoring.submodels:
        yield from _of_censoring(cohort, censoring.submodels[0].model, known, said)
    if study.estimator.grouping and len(cohort.groups) > 1 and ruled:
        yield from _of_groups(cohort, used, ruled)
    if study.estimator.method == "nice" and "timing" not in study.estimator.model_fields_set:
        yield from _of_timing(cohort, interventions, models)


class _Adjustment:
    """What an estimator's models condition on."""

    def __init__(self, cohort: Cohort, models: Sequence[Model], ruled: Collection[Expr]) -> None:
        self._cohort, self._ruled = cohort, ruled
        self._trees = [tree for model in models for tree in model.trees]
        # Those who have followed a rule have the treatments that it gave.
        self._given = set(ruled) if cohort.study.estimator.stratify else set()
        # Simulation carries the whole past of whatever any model reads.
        self._knows_the_past = cohort.study.estimator.method in ("nice", "baseline")

    @cached_property
    def _parts(self) -> set[Expr]:
        return {node for tree in self._trees for node in tree.walk()}

    @cached_property
    def _now(self) -> set[Expr]:
        return {x for tree in self._trees for x in history.read_now(tree)} | {PERIOD, TIME}

    def lacks(self, tree: Expr) -> bool:
        if self._given.issuperset(tree.columns):
            return False
        if tree.op == "column":
            is_read = tree in self._parts
            return tree not in self._now and not (
                is_read and (self._knows_the_past or self._cohort.constant([tree]))
            )
        if tree in self._parts:
            return False
        inputs = any(map(self.lacks, tree.args))
        if not history.is_history(tree) or self._knows_the_past:
            return inputs
        if history.previous(tree) in self._lags(1) and not inputs:
            return False
        return inputs or not self._has_the_past(tree)

    def _has_the_past(self, tree: Expr) -> bool:
        changing = set(tree.columns) - {PERIOD, TIME} - self._cohort.constant(tree.columns)
        if not changing:
            return True
        if tree.op == "lag":
            # Each period's regression holds the treatment that the next period calls its lag.
            last_treatment = tree.value == 1 and changing.issubset(self._ruled)
            return last_treatment or all(
                history.previous(x) in self._lags(tree.value) for x in changing
            )
        if tree.op == "cummax" and not self._cohort.table.find({0: tree > tree.args[0]}):
            return True
        earlier = range(1, self._cohort.horizon - 1)
        return all(history.previous(x) in self._lags(k) for x in changing for k in earlier)

    def _lags(self, periods: int) -> set[Expr]:
        """The values that the models lag by `periods`, ignoring each lag's initial value."""
        lags = (x for x in self._parts if x.op == "lag" and x.value == periods)
        return {history.previous(x.args[0]) for x in lags}

    def lacking(self, texts: Sequence[object], own: Collection[Expr] = ()) -> list[str]:
        """The names and history functions, as they are written, that the models lack."""
        found = []
        for text in (x for whole in texts if isinstance(whole, str) for x in operands_of(whole)):
            # A level in a formula's options, or a group of [terms], is no column.
            with suppress(StudyError):
                tree = self._cohort.scope.bind(text, random=True, use=Use.TEXT)
                found += [text] if tree not in own and self.lacks(tree) else []
        return list(dict.fromkeys(found))


def _of_rules(cohort: Cohort, known: _Adjustment, said: set[str]) -> Iterator[str]:
    names: list[str] = []
    terms: list[str] = []
    for name, rules in cohort.study.interventions.items():
        parts = [part for rule in rules.values() for part in parts_of(rule)]
        lacking = known.lacking(parts, [cohort.scope.column(x) for x in rules])
        lacking += [
            x for column, rule in rules.items() for x in _of_grace(cohort, known, column, rule)
        ]
        if lacking:
            names, terms = [*names, name], [*terms, *lacking]
    said.update(terms)
    method = cohort.study.estimator.method
    harm = (
        "that can bias the estimate"
        if method == "ice"
        else "the estimate then rests on the weights alone"
    )
    if terms:
        yield (
            f"The rules of {listed(names)} read {listed(dict.fromkeys(terms))}, which the "
            f"regressions lack. Under `{method}` {harm}. Add "
            f"`{' + '.join(dict.fromkeys(terms))}` to `outcome.model`."
        )


def _of_grace(cohort: Cohort, known: _Adjustment, name: str, rule: Rule) -> Iterator[str]:
    """The terms that tell how long a person has waited, and whether they have started."""
    if rule.grace is None:
        return
    held = f"cummax({rule.when})"
    lags = [
        held,
        *(f"lag({held}, {periods})" for periods in range(1, min(rule.grace, cohort.horizon - 1))),
    ]
    if rule.when and known.lacking(lags) and known.lacking([f"cumsum({held})"]):
        yield f"C(least(cumsum({held}), {rule.grace}))" if rule.grace > 1 else held
    # With one period of grace, everyone is on treatment in the next, started or not.
    if rule.grace > 1:
        column = name if name.isidentifier() else f"`{name}`"
        is_binary = rule.set == 1 and not isinstance(rule.set, str)
        value = rule.set if isinstance(rule.set, str) else spelled(rule.set)
        yield from known.lacking([f"lag(cummax({column if is_binary else f'{column} = {value}'}))"])


def _of_structural_model(cohort: Cohort, msm: Model) -> Iterator[str]:
    by, grouping = cohort.study.estimator.grouping, set(cohort.grouping.columns)
    terms = [{x for factor in term for x in factor.value.walk()} for term in msm.by_time[1].terms]
    if (
        cohort.groups[1:]
        and len(cohort.study.interventions) > 1
        and not any(INTERVENTION in x and x & grouping for x in terms)
    ):
        yield (
            f"`estimator.msm` does not let the effect differ by `{by}`, so the groups' effects are "
            f"alike by construction. Add `intervention * C({by})`."
        )


def _of_censoring(
    cohort: Cohort, model: Model, known: _Adjustment, said: set[str]
) -> Iterator[str]:
    method = cohort.study.estimator.method
    if method == "baseline" and cohort.horizon > 1:
        moving = map(history.outside_baseline, model.trees)
        read = {column for tree in moving for column in tree.columns} - {PERIOD}
        if changing := cohort.scope.labels(read - cohort.constant(read)):
            yield (
                f"{UNADJUSTED} {listed(changing)}, which changes over time, and `baseline` "
                "adjusts only for first-period values. To allow for such censoring, set "
                '`method = "ice"` and put those terms in `outcome.model`.'
            )
            return
    lacking = known.lacking([factor.text for factor in model.factors])
    if terms := [x for x in lacking if x not in said]:
        yield (
            f"{UNADJUSTED} {listed(terms)}, which the estimate does not adjust for. If that also "
            f"predicts the outcome, add `{' + '.join(terms)}` to `outcome.model`."
        )


def _of_groups(cohort: Cohort, models: Sequence[Model], ruled: set[Expr]) -> Iterator[str]:
    study, grouping = cohort.study, set(cohort.grouping.columns)
    # The effect may also differ through a variable that a rule moves.
    acting = ruled | {cohort.scope.column(x.name) for x in models if x.is_of_a_variable}

    def differs(model: Model) -> bool:
        read = {column for tree in model.trees for column in tree.columns}
        terms = {term for formula in model.by_time.values() for term in formula.terms}
        together = [{x for factor in term for x in factor.value.columns} for term in terms]
        if study.estimator.stratify or not isinstance(model.section.fitter, str):
            return bool(grouping & read)
        together += [{*model.when.columns, *read} for x in model.when.columns if x in grouping]
        return any(columns & grouping and columns & acting - grouping for columns in together)

    if not grouping & ruled and not any(map(differs, models)):
        by, treatment = str(study.estimator.grouping), cohort.scope.labels(ruled)[0]
        term = f"{treatment} * {by if by.isidentifier() and not cohort.groups[2:] else f'C({by})'}"
        yield (
            f"No model lets the effect differ by `{by}`, so the groups' effects are alike by "
            f"construction. Add an interaction, such as `{term}`, to `outcome.model`."
        )


def timed_pairs(
    cohort: Cohort, interventions: Sequence[Intervention], models: Sequence[Model]
) -> list[tuple[str, str]]:
    """Where NICE's `timing` matters: a variable, and an earlier treatment that its model reads."""
    variables = [x for x in models if x.is_of_a_variable and x.times]
    redrawn = {cohort.scope.column(x.name): x for x in variables}
    read = {x: {now for tree in x.trees for now in history.read_now(tree)} for x in variables}
    pairs: dict[tuple[str, str], None] = {}
    for intervention in interventions:
        rules = [rule.without_grace for rule in intervention.rules]
        replaced = {x.column for x in rules if x.column not in x.tree.columns}
        for rule, (column, model) in product(rules, redrawn.items()):
            reads_natural = rule.column in read[model] and column not in replaced
            if reads_natural and _acts_late(cohort, rule, model):
                pairs[model.name, rule.name] = None
    return list(pairs)


def _of_timing(
    cohort: Cohort, interventions: Sequence[Intervention], models: Sequence[Model]
) -> Iterator[str]:
    if pairs := timed_pairs(cohort, interventions, models):
        later, ruled = (listed(dict.fromkeys(names)) for names in zip(*pairs, strict=True))
        yield (
            f"{DEFAULT_TIMING}, so the models for later variables ({later}) "
            f"read the natural value of {ruled}. If a rule acts within the period, set "
            '`timing = "immediate"` under [estimator]. Otherwise confirm with `timing = "end"`.'
        )


def _acts_late(cohort: Cohort, rule: BoundRule, later: Model) -> bool:
    """Whether the timing matters. A time-fixed column holds a constant rule's value from time 2."""
    if rule.once:
        return False
    inputs = {x for tree in (rule.value, rule.when, rule.otherwise) for x in tree.columns}
    inputs.add(rule.column)
    return 1 in later.times or is_random(rule.tree) or cohort.constant(inputs) != inputs
