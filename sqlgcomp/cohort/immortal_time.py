"""First-period values that depend on a date after entry, and so give immortal time."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import product

from sqlgcomp.cohort.layouts.calendar import moment_syntax
from sqlgcomp.cohort.names import formulas_of, modelled_columns, parts_of
from sqlgcomp.cohort.table import Table
from sqlgcomp.engine.aggregates import count
from sqlgcomp.errors import SqlgcompError, listed, people
from sqlgcomp.language.binding import find_name
from sqlgcomp.language.factors import operand
from sqlgcomp.language.formulas import read_formula
from sqlgcomp.language.functions import call
from sqlgcomp.language.tree import TIME, Expr, Kind, any_of, choose, is_random, number, test
from sqlgcomp.study import Study

_A_CENTURY = 36_500


def warn_of_selection(table: Table, study: Study, entry: Expr, criteria: Iterable[Expr]) -> None:
    """Ask of one row a person, while those whom a criterion excludes are still there."""
    criteria = list(criteria)
    dates = _later(table, _dates(table, study, entry), criteria, entry)
    dated = [x for x in criteria if set(x.columns) & set(dates)]
    excluding = table.summarise({x: count(~x.is_true) for x in dated})
    changes = {x: _looks_ahead(x, dates, entry) for x in dated if excluding[x]}
    if changes and (found := table.summarise({0: count(any_of(list(changes.values())))})[0]):
        read = table.scope.labels({x for tree in changes for x in tree.columns if x in dates})
        table.database.monitor.warn(_worded("data.where", read, found, found))


def warn_of_immortal_time(table: Table, study: Study) -> None:
    """Ask while derived names are still expressions of the dates."""
    if not table.entry or not (dates := _dates(table, study, table.entry)):
        return
    values = dict(_first_period_values(table, study))
    dates = _later(table, dates, values.values(), table.entry)
    values = {text: tree for text, tree in values.items() if set(tree.columns) & set(dates)}
    changes = {x: TIME.equals(1) & _looks_ahead(y, dates, table.entry) for x, y in values.items()}
    if found := list(table.find(changes)):
        (rows,) = table.plain([any_of([changes[text] for text in found])])
        read = table.scope.labels({x for text in found for x in values[text].columns if x in dates})
        table.cleaning_log.note(table.relation, rows, partial(_worded, found[0], read))


def _dates(table: Table, study: Study, entry: Expr) -> list[Expr]:
    """On a scale of numbers, only the study can say which columns are moments."""
    data, columns = study.data, table.scope.columns
    named = [name for name, records in study.records.items() if records.is_date]
    named += filter(None, [data.follow_up, data.exit, *(x.date for x in study.dated_events)])
    return [
        tree
        for name, tree in columns.items()
        if tree.kind is entry.kind and (tree.kind is Kind.DATE or find_name(name, named))
    ]


def _first_period_values(table: Table, study: Study) -> Iterator[tuple[str, Expr]]:
    """All that the analysis takes as known at entry. What cannot be bound is refused later."""
    scope = replace(table.scope, _random={})
    keys = [*study.variables, *(name for rules in study.interventions.values() for name in rules)]
    keys += filter(None, [study.data.weight, study.estimator.by])
    for rule in (rule for rules in study.interventions.values() for rule in rules.values()):
        keys += [part for part in parts_of(rule) if isinstance(part, str)]
    syntax = {}
    for key in keys:
        with suppress(SqlgcompError):
            syntax[key] = moment_syntax([*scope.columns, *scope.derived], key)
    for formula in (x for _, _, section in modelled_columns(study) for x in formulas_of(section)):
        for term in read_formula(formula, study.terms, lambda factor: True):
            syntax |= {factor.text: operand(factor) for factor in term}
    for text, node in syntax.items():
        with suppress(SqlgcompError):
            if not is_random(tree := number(scope.resolve(node))):
                yield text, tree


def _later(table: Table, dates: list[Expr], readers: Iterable[Expr], entry: Expr) -> list[Expr]:
    """Those that are read, and may follow entry. One that everyone shares is known beforehand."""
    read = {column for tree in readers for column in tree.columns}
    personal = "(max({0}) > min({0}) OR count({0}) < count(*))"
    tests = {x: (count(x > entry) > 0) & test(personal, x) for x in dates if x in read}
    return [date for date, is_later in table.summarise(tests).items() if is_later]


def _looks_ahead(value: Expr, dates: Sequence[Expr], entry: Expr) -> Expr:
    """Whether the value would be another, had the dates after entry been blank.

    A blank may only make it unknown, as it does `operated <= entry`. Then it looks ahead if it
    depends on when one of those dates is.
    """

    def given(other: Expr | None, some: Iterable[Expr]) -> Expr:
        return value.substitute({date: choose(date > entry, other, date) for date in some})

    def differs(other: Expr) -> Expr:
        return call("is distinct from", other, value)

    soon, blanked = 1 if entry.kind is Kind.DATE else 1e-6, given(None, dates)
    moves = product((soon, _A_CENTURY), (x for x in dates if x in value.columns))
    moved = [differs(given(call("+", entry, gap), [date])) for gap, date in moves]
    return choose(blanked.is_missing, any_of(moved), differs(blanked))


def _worded(text: str, dates: Sequence[str], rows: int, persons: int) -> str:
    return (
        f"In the first period, `{text}` depends on what comes after entry for {people(persons)}, "
        f"through {listed(dates)}. That gives immortal time. Read a date only once it has passed, "
        'as a [records] summary such as "ever" does.'
    )
