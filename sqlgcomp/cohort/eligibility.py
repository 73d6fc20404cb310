"""Eligibility: `data.where` is judged once, at time zero, and each exclusion is counted."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

from sqlgcomp.cohort.layouts.calendar import row_value
from sqlgcomp.cohort.names import modelled_columns
from sqlgcomp.cohort.table import Table
from sqlgcomp.errors import DataError, StudyError, people
from sqlgcomp.language.binding import find_name
from sqlgcomp.language.compound import first_of
from sqlgcomp.language.functions import convert
from sqlgcomp.language.parsing import parse
from sqlgcomp.language.tree import Expr, Kind, column, sql
from sqlgcomp.study import Study

# The study itself states these two reasons to leave people out, so they need no warning.
NO_RECORD, INELIGIBLE = "have no record that gives an entry date", "do not meet `data.where`"
_ELIGIBLE, _EXCLUDED, _UNKNOWN, _ZERO_WEIGHT = 1, 0, -1, -2
_STATUS = column("eligibility")
ELIGIBLE = _STATUS.equals(_ELIGIBLE)


def eligibility(where: Expr, weight: Expr) -> Expr:
    """A row's code in the `eligibility` column of sql/cohort/follow_up.sql."""
    reasons = [(where.is_missing, _UNKNOWN), (~where, _EXCLUDED), (weight.equals(0), _ZERO_WEIGHT)]
    return sql("CAST({0} AS TINYINT)", first_of(reasons, _ELIGIBLE))


def other_exclusions(start: int) -> dict[str, Expr]:
    """Each reason to leave a person out, besides failing `data.where`, with whom it applies to."""
    return {
        f"have no row from period {start} on": _STATUS.is_missing,
        "have a missing value for `data.where`": _STATUS.equals(_UNKNOWN),
        "have a weight of 0": _STATUS.equals(_ZERO_WEIGHT),
    }


def report_exclusions(table: Table, read: int, eligible: int) -> None:
    """Count as ineligible all whom no other reason accounts for, and warn of the other reasons."""
    left_out = table.cleaning_log.left_out
    left_out[INELIGIBLE] = 0
    left_out[INELIGIBLE] = read - eligible - sum(left_out.values())
    if not eligible:
        raise DataError(
            f"Nobody is left of the {people(read)} in the data: "
            + ", ".join(f"{number:,} {reason}" for reason, number in left_out.items() if number)
            + f". Check that, and that follow-up starts in period {table.start} (`data.start`)."
        )
    for reason, number in left_out.items():
        if number and reason not in (NO_RECORD, INELIGIBLE):
            table.warn(f"Left out: {number:,} of {people(read)}, who {reason}.")


def time_fixed_criteria(table: Table, study: Study) -> Iterator[Expr]:
    """The conditions that `data.where` joins with AND, and that can be judged before expansion."""
    changed = [*study.missing, *(name for _, name, _ in modelled_columns(study) if name)]
    scope = table.scope
    fixed = replace(
        scope,
        columns={name: x for name, x in scope.columns.items() if not find_name(name, changed)},
        derived={name: x for name, x in scope.derived.items() if not find_name(name, changed)},
    )
    waiting = [parse(study.data.eligible)] if study.data.eligible else []
    while waiting:
        part = waiting.pop()
        if (part.op, part.value) == ("call", "and"):
            waiting += part.args
            continue
        # What cannot be bound yet is judged, or refused, with the whole of `where`.
        with suppress(StudyError):
            yield convert(row_value(replace(fixed, _open=[]), part), Kind.CONDITION)
