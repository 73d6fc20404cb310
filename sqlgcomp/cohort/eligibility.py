"""Eligibility: criteria are applied in order, and each exclusion is counted under the first unmet.

`data.where` is judged once, on a person's first row of follow-up.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace

from sqlgcomp.cohort.cleaning_log import Reason
from sqlgcomp.cohort.layouts.calendar import row_value
from sqlgcomp.cohort.names import modelled_columns
from sqlgcomp.cohort.table import Table
from sqlgcomp.errors import DataError, StudyError, located, people
from sqlgcomp.language.binding import Scope, find_name
from sqlgcomp.language.compound import any_of, first_of
from sqlgcomp.language.functions import convert
from sqlgcomp.language.parsing import parse
from sqlgcomp.language.tree import TRUE, Expr, Kind, column, sql
from sqlgcomp.study import Study
from sqlgcomp.study.criteria import Criterion

Exclusions = dict[Reason, Expr]
"""Reasons to leave someone out, in the order in which they apply, each with its condition."""
NO_WEIGHT = Reason("have a weight of 0", "Has a weight above 0")
_STATUS = column("eligibility")
ELIGIBLE = _STATUS.equals(1)


def _unmet(criterion: Criterion) -> Reason:
    return Reason(f"do not meet `{criterion.title}`", criterion.name, is_stated=True)


def bind_criteria(scope: Scope, criteria: Iterable[Criterion]) -> Exclusions:
    """A criterion excludes where it is false, and where it cannot be judged."""
    exclusions: Exclusions = {}
    for criterion in criteria:
        with located(criterion.place):
            met = scope.bind(criterion.condition, Kind.CONDITION)
        unknown = Reason(f"have a missing value for `{criterion.title}`", criterion.name)
        exclusions |= {unknown: met.is_missing, _unmet(criterion): ~met}
    return exclusions


def eligibility(exclusions: Iterable[Expr]) -> Expr:
    """The value of an `eligibility` column: 1, or else minus the place of the first reason."""
    codes = [(applies, -place) for place, applies in enumerate(exclusions, 1)]
    return sql("CAST({0} AS SMALLINT)", first_of(codes, 1))


def excluded_by(reasons: Iterable[Reason]) -> Exclusions:
    """Whom each reason accounts for, as conditions on an `eligibility` column."""
    return {reason: _STATUS.equals(-place) for place, reason in enumerate(reasons, 1)}


def without_rows(start: int) -> Exclusions:
    reason = Reason(f"have no row from period {start} on", f"Has a row from period {start} on")
    return {reason: _STATUS.is_missing}


def listed_reasons(left_out: Mapping[Reason, int]) -> str:
    return ", ".join(f"{number:,} {reason.clause}" for reason, number in left_out.items() if number)


def warn_of_unstated(table: Table, left_out: Mapping[Reason, int], total: str) -> None:
    for reason, number in left_out.items():
        if number and not reason.is_stated:
            table.warn(f"Left out: {number:,} of {total}, who {reason.clause}.")


def report_exclusions(table: Table, read: int, eligible: int) -> None:
    left_out = table.cleaning_log.left_out
    if not eligible:
        raise DataError(
            f"Nobody is left of the {people(read)} in the data: {listed_reasons(left_out)}. Check "
            f"that, and that follow-up starts in period {table.start} (`data.start`)."
        )
    warn_of_unstated(table, left_out, people(read))


def time_fixed_parts(table: Table, study: Study) -> dict[Criterion, list[Expr | None]]:
    """The conditions that each criterion joins with AND. None is one that needs the expansion."""
    changed = [*study.missing, *(name for _, name, _ in modelled_columns(study) if name)]
    scope = table.scope
    fixed = replace(
        scope,
        columns={name: x for name, x in scope.columns.items() if not find_name(name, changed)},
        derived={name: x for name, x in scope.derived.items() if not find_name(name, changed)},
    )

    def bound(part: Expr) -> Expr | None:
        # What cannot be bound yet is judged, or refused, with the whole of its criterion.
        with suppress(StudyError):
            return convert(row_value(replace(fixed, _open=[]), part), Kind.CONDITION)
        return None

    return {x: list(map(bound, _conjuncts(parse(x.condition)))) for x in study.data.stated}


def _conjuncts(condition: Expr) -> Iterator[Expr]:
    waiting = [condition]
    while waiting:
        part = waiting.pop()
        if (part.op, part.value) == ("call", "and"):
            waiting += part.args
        else:
            yield part


def early_exclusions(parts: Mapping[Criterion, Sequence[Expr | None]]) -> Exclusions:
    """Who is known to fail each criterion before the expansion, and to meet all the earlier ones.

    A later criterion must wait for an earlier one, or it would be counted out of its turn.
    """
    exclusions, met_so_far = {}, TRUE
    for criterion, conditions in parts.items():
        known = [x for x in conditions if x is not None]
        exclusions[_unmet(criterion)] = met_so_far & any_of([(~x).is_true for x in known])
        if len(known) < len(conditions):
            break
        met_so_far &= ~any_of([~x.is_true for x in known])
    return exclusions
