"""The observed values of the columns that a study models or intervenes on."""

from sqlgcomp.cohort.names import event_columns
from sqlgcomp.cohort.table import Table
from sqlgcomp.errors import StudyError, located
from sqlgcomp.language import history
from sqlgcomp.language.binding import Use, find_name
from sqlgcomp.language.compound import any_of, choose
from sqlgcomp.language.functions import call, convert, defined
from sqlgcomp.language.tree import PERIOD, ZERO, Expr, Kind
from sqlgcomp.study import Study
from sqlgcomp.study.models import Modelled
from sqlgcomp.study.schema import Variable


def store_modelled_values(table: Table, study: Study) -> None:
    """Store every modelled or intervened column, and fill its blanks where `when` is false."""
    scope, outcome = table.scope, study.outcome
    store_derived(table, {name: f"variables.{name}" for name in study.variables})
    for name, variable in study.variables.items():
        label = str(scope.label(scope.column(name)))
        if variable.lag_fill:
            scope.lag_fills[label] = variable.lag_fill
        if variable.family == "categorical":
            scope.categorical.add(label)
    _fill(table, [(f"variables.{name}", name, x) for name, x in study.variables.items()])
    places = {
        column: f"interventions.{name}"
        for name, rules in study.interventions.items()
        for column in rules
    }
    events = event_columns(study).items()
    store_derived(table, places | {name: role for role, name in events})
    if outcome.type == "multistate":
        if not outcome.when or study.data.is_expanded:
            return
        with located("`outcome.initial`"):
            state, initial = scope.column(outcome.column), outcome.initial
            start = convert(table.value(initial), state.kind) if initial else scope.lowest(state)
        scope.before_first_row[state] = start
    _fill(table, [(role, name, getattr(study, role)) for role, name in events])


def store_derived(table: Table, places: dict[str, str]) -> None:
    """Turn derived names into columns of their own, which simulation and rules can then set."""
    scope, trees = table.scope, {}
    for name, place in places.items():
        with located(f"[{place}]"):
            tree = scope.column(name)
            if derived := find_name(name, scope.derived):
                is_code = scope.meaning(Expr("name", value=derived)).as_number
                use = Use.CATEGORY if find_name(name, table.categories) and is_code else Use.VALUE
                with scope.defining(derived):
                    trees[derived] = defined(scope.bind(scope.derived[derived], use=use))
            elif tree == PERIOD:
                raise StudyError(f"`{name}` numbers the periods, so nothing can model or set it.")
    for name, stored in table.add(trees).items():
        scope.store(name, stored)


def _fill(table: Table, modelled: list[tuple[str, str, Modelled]]) -> None:
    """Where a section's `when` is false, give its blanks `otherwise`, or else a default.

    `when` and `otherwise` may read filled values. So every blank is filled, again until no value
    changes, and then the blanks where `when` is true are put back.
    """
    scope, starts = table.scope, table.scope.before_first_row
    sections = {
        str(scope.label(scope.column(name))): (place, section)
        for place, name, section in modelled
        if section.when
    }
    raw = {name: scope.columns[name] for name in sections}
    explicit = [name for name, (_, section) in sections.items() if section.otherwise is not None]

    def fallback(name: str) -> Expr:
        (place, section), value = sections[name], raw[name]
        if section.otherwise is not None:
            with located(f"`{place}.otherwise`"):
                return scope.bind(section.otherwise, value.kind)
        if value in starts:
            return call("coalesce", history.last_known(value), starts[value])
        return history.last_known(value) if isinstance(section, Variable) else ZERO

    def update(trees: dict[str, Expr]) -> None:
        for name, stored in table.add(trees).items():
            scope.columns[name] = stored
            if raw[name] in starts:
                starts[stored] = starts[raw[name]]

    while True:
        before = {name: scope.columns[name] for name in sections}
        fallbacks = {name: fallback(name) for name in sections}
        update({name: call("coalesce", raw[name], tree) for name, tree in fallbacks.items()})
        if not any(x in before.values() for name in explicit for x in fallbacks[name].columns):
            break
        changed = [call("is distinct from", scope.columns[name], x) for name, x in before.items()]
        if not table.count(any_of(changed)):
            break
    restored = {}
    for name, (place, section) in sections.items():
        with located(f"`{place}.when`"):
            when = scope.bind(str(section.when), Kind.CONDITION)
        restored[name] = choose(when, raw[name], scope.columns[name])
    update(restored)
    table.unfilled |= {scope.columns[name]: table.as_recorded(x) for name, x in raw.items()}
