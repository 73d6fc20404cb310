"""Derived names in a target: computed as in the cohort, or else read from a column of its own."""

from collections.abc import Collection, Iterable

from sqlgcomp.cohort.cohort import Cohort
from sqlgcomp.cohort.modelled_values import store_derived
from sqlgcomp.cohort.names import event_columns, inputs_of, intervened_columns
from sqlgcomp.cohort.target.first_row import blank, count_people, rests_on_history, without_history
from sqlgcomp.cohort.target.people import TargetRows
from sqlgcomp.engine.steps import select
from sqlgcomp.language import history
from sqlgcomp.language.binding import Use, find_name
from sqlgcomp.language.compound import choose
from sqlgcomp.language.functions import call, convert, defined
from sqlgcomp.language.tree import PERIOD, TIME, Expr, Kind, is_random


def store_given_names(cohort: Cohort, given: Collection[str]) -> None:
    """Give the cohort a column for each derived name that a target holds and could not compute.

    A name whose value must follow the period, a rule or a simulation stays a definition.
    """
    study, scope = cohort.study, cohort.scope
    ruled = {scope.column(x) for x in intervened_columns(study)}
    variables = study.variables if study.estimator.runs("nice") else {}
    ruled |= {scope.column(name) for name, x in variables.items() if x.first == "model"}
    moving = {PERIOD, *map(scope.column, [*variables, *event_columns(study).values()])}
    held = [name for name in scope.derived if find_name(name, given)]
    for name in sorted(held, key=lambda name: len(inputs_of(study, name))):
        tree = scope.column(name)
        if is_random(tree) or not moving.isdisjoint(history.outside_baseline(tree).columns):
            continue
        # A rule changes nothing that came before time zero.
        inputs = without_history(tree).columns
        if not ruled.isdisjoint([*inputs, *history.outside_baseline(tree).columns]):
            continue
        has_inputs = all(find_name(scope.label(x) or "", given) for x in inputs)
        if not has_inputs or count_people(cohort.table, {0: rests_on_history(tree)}):
            store_derived(cohort.table, {name: "derive"})


def complete(cohort: Cohort, rows: TargetRows, stored: Iterable[Expr]) -> None:
    """Derive the columns that the source lacks, and fill blanks where a `when` is false."""
    scope, values = cohort.scope, {tree: tree for tree in stored}
    given = (values.keys() - rows.lacking.keys()) | rows.misread
    waiting = {tree: x for tree, x in _definitions(cohort).items() if tree not in given}
    values |= {tree: blank(tree.kind) for tree in waiting}
    while waiting:
        # An input comes first, and the cohort has refused any circle.
        tree = next(x for x, y in waiting.items() if waiting.keys().isdisjoint(y.columns))
        definition = waiting.pop(tree)
        if problem := _underivable(cohort, rows, tree, definition):
            rows.lacking[tree] = problem
        else:
            rows.lacking.pop(tree, None)
            values[tree] = without_history(definition).substitute(values)
    for name, variable in cohort.study.ordered_variables.items():
        tree = scope.column(name)
        if variable.when and variable.otherwise is not None and tree not in rows.lacking:
            when = scope.bind(variable.when, Kind.CONDITION)
            fill = choose(~when, scope.bind(variable.otherwise, tree.kind))
            if not count_people(cohort.table, {0: rests_on_history(fill)}):
                values[tree] = call("coalesce", tree, without_history(fill)).substitute(values)
    names = [tree.value for tree in values]
    plain = dict(zip(names, rows.table.over_columns(values.values()), strict=True))
    rows.table.relation = select(rows.table.relation, [plain, TIME]).relation


def _definitions(cohort: Cohort) -> dict[Expr, Expr]:
    """The cohort's columns that it derived and then stored, each with its definition."""
    study, scope, found = cohort.study, cohort.scope, {}
    observed = {name: x.observed for name, x in study.variables.items() if x.observed}
    events = list(event_columns(study).values())
    for name, text in {**study.derive, **observed}.items():
        stored = cohort.table.columns.get(find_name(name, cohort.table.columns) or "")
        if stored and not find_name(name, events):
            use = Use.CATEGORY if stored.kind is Kind.TEXT else Use.VALUE
            with scope.defining(name):
                found[stored] = defined(scope.bind(text, use=use))
    if cohort.states and study.outcome.initial:
        (stored,) = scope.before_first_row[cohort.outcome].columns
        found[stored] = convert(cohort.table.value(study.outcome.initial), stored.kind)
    return found


def _underivable(cohort: Cohort, rows: TargetRows, tree: Expr, definition: Expr) -> str | None:
    name = cohort.scope.label(tree)
    for each in (x for x in without_history(definition).columns if x in rows.lacking):
        if each in rows.misread:
            rows.misread.add(tree)
        return rows.lacking[each] + (f" Or add `{name}`, which is derived from it." if name else "")
    alone = without_history(definition)
    if alone != definition and count_people(
        cohort.table, {0: call("is distinct from", tree, alone)}
    ):
        return (
            f"`{name or 'outcome.initial'}` is derived from periods before the first, which the "
            "cohort has and a target does not. Give the target a column of that name."
        )
    return None
