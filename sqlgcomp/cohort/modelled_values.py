"""The observed values of the columns that a study models or sets."""

from sqlgcomp.cohort.names import modelled_columns, names_of_categories
from sqlgcomp.cohort.table import Table
from sqlgcomp.engine.aggregates import count
from sqlgcomp.errors import StudyError, located
from sqlgcomp.language import history
from sqlgcomp.language.binding import Use, find_name
from sqlgcomp.language.functions import call, convert, defined
from sqlgcomp.language.tree import PERIOD, ZERO, Expr, Kind, any_of, choose
from sqlgcomp.study import Study
from sqlgcomp.study.schema import Modelled


def settle_values(table: Table, study: Study) -> dict[Expr, Expr]:
    """Store every modelled or intervened column, and fill its blanks where `when` is false.

    Returns the unfilled column behind each filled one.
    """
    scope = table.scope
    _store(table, study, {name: f"[variables.{name}]" for name in study.variables})
    for name, variable in study.variables.items():
        label = str(scope.label(scope.column(name)))
        if variable.lag_fill:
            scope.lag_fills[label] = variable.lag_fill
        if variable.family == "categorical":
            scope.categorical.add(label)
    sections = {name: (place, part) for place, name, part in modelled_columns(study) if name}
    unfilled = _fill(table, {name: sections[name] for name in study.variables}, events=False)
    events = {name: entry for name, entry in sections.items() if name not in study.variables}
    targets = {
        column: f"[interventions.{name}]"
        for name, rules in study.interventions.items()
        for column in rules
    }
    _store(table, study, targets | {name: f"[{place}]" for name, (place, _) in events.items()})
    if study.outcome.type == "multistate":
        if not study.outcome.when or study.data.is_expanded:
            return unfilled
        with located("`outcome.initial`"):
            state, initial = scope.column(study.outcome.column), study.outcome.initial
            start = convert(table.value(initial), state.kind) if initial else scope.lowest(state)
        scope.before_first_row[state] = start
    return unfilled | _fill(table, events, events=True)


def _store(table: Table, study: Study, places: dict[str, str]) -> None:
    """Turn derived names into columns of their own, which simulation and rules can then set."""
    scope, trees, categories = table.scope, {}, names_of_categories(study)
    for name, place in places.items():
        with located(place):
            tree = scope.column(name)
            if derived := find_name(name, scope.derived):
                use = Use.CATEGORY if find_name(name, categories) else Use.VALUE
                is_code = scope.meaning(Expr("name", value=derived)).as_number
                written = scope.derived[derived]
                trees[derived] = defined(scope.bind(written, use=use if is_code else Use.VALUE))
            elif tree == PERIOD:
                raise StudyError(f"`{name}` numbers the periods, so nothing can model or set it.")
    for name, stored in zip(trees, table.add(list(trees.values())) if trees else (), strict=True):
        scope.store(name, stored)


def _fill(
    table: Table, sections: dict[str, tuple[str, Modelled]], events: bool
) -> dict[Expr, Expr]:
    """`when` and `otherwise` may read filled values, so fill every blank and then restore some."""
    scope = table.scope
    asked = {
        str(scope.label(scope.column(name))): entry
        for name, entry in sections.items()
        if entry[1].when
    }
    raw = {name: scope.columns[name] for name in asked}

    def fallback(name: str) -> Expr:
        place, section = asked[name]
        if section.otherwise is None and raw[name] in scope.before_first_row:
            return call(
                "coalesce", history.last_known(raw[name]), scope.before_first_row[raw[name]]
            )
        if section.otherwise is None:
            return ZERO if events else history.last_known(raw[name])
        with located(f"`{place}.otherwise`"):
            return scope.bind(section.otherwise, raw[name].kind)

    def update(trees: dict[str, Expr]) -> None:
        scope.columns |= zip(trees, table.add(list(trees.values())), strict=True)
        starts = scope.before_first_row
        starts |= {scope.columns[name]: starts[raw[name]] for name in trees if raw[name] in starts}

    while asked:
        before = {name: scope.columns[name] for name in asked}
        fallbacks = {name: fallback(name) for name in asked}
        update({name: call("coalesce", raw[name], tree) for name, tree in fallbacks.items()})
        explicit = [
            tree for name, tree in fallbacks.items() if asked[name][1].otherwise is not None
        ]
        if not any(set(tree.columns) & set(before.values()) for tree in explicit):
            break
        moved = [call("is distinct from", scope.columns[name], before[name]) for name in asked]
        if not table.summarise({"moved": count(any_of(moved))})["moved"]:
            break
    restored = {}
    for name, (place, section) in asked.items():
        with located(f"`{place}.when`"):
            when = scope.bind(str(section.when), Kind.CONDITION)
        restored[name] = choose(when, raw[name], scope.columns[name])
    if restored:
        update(restored)
    return {scope.columns[name]: raw[name] for name in asked}
