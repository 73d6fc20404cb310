"""First-period values that depend on a date after entry, and so give immortal time."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import product

from sqlgcomp.cohort.cleaning_log import PEOPLE
from sqlgcomp.cohort.layouts.calendar import parse_key
from sqlgcomp.cohort.names import factors_of, intervened_columns, modelled_columns, parts_of
from sqlgcomp.cohort.table import Table
from sqlgcomp.engine.aggregates import count
from sqlgcomp.errors import SqlgcompError, listed, people
from sqlgcomp.language.binding import find_name
from sqlgcomp.language.compound import any_of, choose
from sqlgcomp.language.factors import operand
from sqlgcomp.language.functions import call
from sqlgcomp.language.tree import TIME, Expr, Kind, is_random, number, test
from sqlgcomp.study import Study

_A_CENTURY = 36_500


def warn_of_selection(table: Table, study: Study, entry: Expr, criteria: list[Expr]) -> None:
    """Warn if eligibility looks past entry. The table has a row a person, the excluded too."""
    dates = _dates_after_entry(table, _dates(table, study, entry), criteria, entry)
    excluding = table.summarise({x: count(~x.is_true) for x in criteria if dates & set(x.columns)})
    active = [criterion for criterion, rows in excluding.items() if rows]
    if active and (found := table.count(any_of([_looks_ahead(x, dates, entry) for x in active]))):
        table.warn(_message("data.where", _labels(table, active, dates), people(found)))


def warn_of_immortal_time(table: Table, study: Study) -> None:
    """Warn if a baseline value looks past entry. Derived names must not be stored yet."""
    entry = table.entry
    if not entry or not (candidates := _dates(table, study, entry)):
        return
    values = dict(_first_period_values(table, study))
    dates = _dates_after_entry(table, candidates, values.values(), entry)
    changes = {
        text: TIME.equals(1) & _looks_ahead(tree, dates, entry)
        for text, tree in values.items()
        if dates & set(tree.columns)
    }
    if found := list(table.find(changes)):
        (rows,) = table.over_columns([any_of([changes[text] for text in found])])
        read = _labels(table, [values[text] for text in found], dates)
        table.cleaning_log.note(table.relation, rows, _message(found[0], read, PEOPLE))


def _labels(table: Table, trees: list[Expr], dates: set[Expr]) -> list[str]:
    return table.scope.labels(dates & {x for tree in trees for x in tree.columns})


def _dates(table: Table, study: Study, entry: Expr) -> list[Expr]:
    """The columns that hold dates. If time is in numbers, only the study can say which do."""
    data, columns = study.data, table.scope.columns
    named = [name for name, records in study.records.items() if records.is_date]
    named += filter(None, [data.follow_up, data.exit, *(x.date for x in study.dated_events)])
    return [
        tree
        for name, tree in columns.items()
        if tree.kind is entry.kind and (tree.kind is Kind.DATE or find_name(name, named))
    ]


def _first_period_values(table: Table, study: Study) -> Iterator[tuple[str, Expr]]:
    """The values that the analysis takes as known at entry. Any invalid one is refused later."""
    scope = replace(table.scope, _random={})
    keys = [*study.variables, *intervened_columns(study)]
    keys += filter(None, [study.data.weight, *study.estimator.groupings])
    keys += study.trials.criteria.values() if study.trials else ()
    for rules in study.interventions.values():
        keys += [x for rule in rules.values() for x in parts_of(rule) if isinstance(x, str)]
    syntax = {}
    for key in keys:
        with suppress(SqlgcompError):
            syntax[key] = parse_key(scope.names, key)
    for _, _, section in modelled_columns(study):
        syntax |= {factor.text: operand(factor) for factor in factors_of(study, section)}
    for text, node in syntax.items():
        with suppress(SqlgcompError):
            if not is_random(tree := number(scope.resolve(node))):
                yield text, tree


def _dates_after_entry(
    table: Table, dates: list[Expr], readers: Iterable[Expr], entry: Expr
) -> set[Expr]:
    """The dates that are read and may follow entry. A date that all share is known beforehand."""
    read = {column for tree in readers for column in tree.columns}
    personal = "(max({0}) > min({0}) OR count({0}) < count(*))"
    tests = {x: (count(x > entry) > 0) & test(personal, x) for x in dates if x in read}
    return {date for date, is_later in table.summarise(tests).items() if is_later}


def _looks_ahead(value: Expr, dates: set[Expr], entry: Expr) -> Expr:
    """Whether the value would differ, had the dates after entry been blank.

    A blank may only make the value unknown, as in `operated <= entry`. Then the test is whether
    the value changes when a date after entry is moved.
    """

    def given(other: Expr | None, some: Iterable[Expr]) -> Expr:
        return value.substitute({date: choose(date > entry, other, date) for date in some})

    def differs(other: Expr) -> Expr:
        return call("is distinct from", other, value)

    soon, blanked = 1 if entry.kind is Kind.DATE else 1e-6, given(None, dates)
    moves = product((soon, _A_CENTURY), (x for x in value.columns if x in dates))
    moved = [differs(given(call("+", entry, gap), [date])) for gap, date in moves]
    return choose(blanked.is_missing, any_of(moved), differs(blanked))


def _message(text: str, dates: Sequence[str], persons: str) -> str:
    return (
        f"In the first period, `{text}` depends on what comes after entry for {persons}, "
        f"through {listed(dates)}. That gives immortal time. Read a date only once it has passed, "
        'as a [records] summary such as "ever" does.'
    )
