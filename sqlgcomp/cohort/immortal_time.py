"""First-period values that depend on a date after entry, and so give immortal time."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial

from sqlgcomp.cohort.calendar import moment_syntax
from sqlgcomp.cohort.names import formulas_of, modelled_columns, parts_of
from sqlgcomp.cohort.table import Table
from sqlgcomp.errors import SqlgcompError, people
from sqlgcomp.language.factors import operand
from sqlgcomp.language.formulas import read_formula
from sqlgcomp.language.functions import call
from sqlgcomp.language.tree import TIME, Expr, Kind, any_of, choose, is_random, number
from sqlgcomp.study import Study

_A_CENTURY = 36_500


def warn_of_immortal_time(table: Table, study: Study) -> None:
    """Ask while derived names are still expressions of the dates. One date gives one warning."""
    scope, entry = table.scope, table.entry
    recorded = {scope.columns.get(name) for name, x in study.records.items() if x.is_date}
    dates = [x for x in scope.columns.values() if x.kind is Kind.DATE or x in recorded]
    dates = [date for date in dates if entry and date.kind is entry.kind]
    values = dict(_first_period_values(table, study)) if dates else {}
    for date in dates:
        changes = {
            text: TIME.equals(1) & _looks_ahead(tree, date, entry)
            for text, tree in values.items()
            if entry and date in tree.columns
        }
        if found := table.find(changes):
            (rows,) = table.plain([any_of([changes[text] for text in found])])
            wording = partial(_worded, str(scope.label(date)), next(iter(found)))
            table.ledger.note(table.relation, rows, wording)


def _first_period_values(table: Table, study: Study) -> Iterator[tuple[str, Expr]]:
    """All that the analysis takes as known at entry. What cannot be bound is refused later."""
    scope = replace(table.scope, _random={})
    keys = [*study.variables, *(name for rules in study.interventions.values() for name in rules)]
    keys += filter(None, [study.data.where, study.data.weight, study.estimator.by])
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


def _looks_ahead(value: Expr, date: Expr, entry: Expr) -> Expr:
    """Whether the value would be another, had a date after entry been blank.

    A blank may only make it unknown, as it does `operated <= entry`. Then it looks ahead if it
    depends on when that date is.
    """

    def given(other: Expr | None) -> Expr:
        return value.substitute({date: choose(date > entry, other, date)})

    def differs(other: Expr) -> Expr:
        return call("is distinct from", other, value)

    soon = 1 if date.kind is Kind.DATE else 1e-6
    moved = any_of([differs(given(call("+", entry, gap))) for gap in (soon, _A_CENTURY)])
    return (date > entry) & choose(given(None).is_missing, moved, differs(given(None)))


def _worded(date: str, text: str, rows: int, persons: int) -> str:
    return (
        f"In the first period, `{text}` depends on `{date}`, which comes after entry for "
        f"{people(persons)}. They had to be event-free until then, so this gives immortal time. "
        f'Read `{date}` only once it has passed, as a [records] summary such as "ever" does, or '
        "move `data.entry` to it."
    )
