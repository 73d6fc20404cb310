"""Periods on the calendar, counted for each person from their own time zero."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

from sqlgcomp.errors import DataError, StudyError
from sqlgcomp.language.binding import Scope, Use, find_name
from sqlgcomp.language.functions import call, defined
from sqlgcomp.language.parsing import parse
from sqlgcomp.language.tree import Expr, Kind, literal, number, sql
from sqlgcomp.study.durations import Duration

MOST_PERIODS, MOST_ROWS = 100_000, 2_000_000_000
NO_DATE = sql("CAST(NULL AS DATE)", kind=Kind.DATE)
# The margin keeps 0.3 / 0.1 at three whole periods.
ROUNDING = 1e-9
MONTH = Duration(1, in_months=True)


def refuse_too_many_rows(rows: float, advice: str) -> None:
    if rows > MOST_ROWS:
        raise DataError(
            f"The cohort would have {rows:,.0f} person-periods, and the limit is {MOST_ROWS:,}. "
            + advice
        )


def parse_key(known: Iterable[str], text: str) -> Expr:
    """Parse a key: a column's name, a date such as 2020-01-31, or else an expression."""
    if find_name(text, known):
        return Expr("name", value=text)
    if constant := re.fullmatch(r"\s*'?(\d{4}-\d\d-\d\d)'?\s*", text):
        return Expr("call", (literal(constant[1]), literal("DATE")), "cast")
    return parse(text)


def row_value(scope: Scope, written: Expr | str, use: Use = Use.VALUE) -> Expr:
    """Bind a value that depends on one row alone, such as a person's date of entry."""
    syntax = parse_key(scope.names, written) if isinstance(written, str) else written
    tree = defined(number(scope.resolve(syntax, use)))
    if not is_row_value(tree):
        raise StudyError("it cannot use a history function or random().")
    return tree


def is_row_value(tree: Expr) -> bool:
    return all(node.op in ("sql", "column", "literal") for node in tree.walk())


def shifted(day: Expr, duration: Duration, times: Expr | int = 1) -> Expr:
    """Add a duration to a date. A month after 31 January is the last day of February."""
    steps = sql("CAST({0} AS INTEGER)", literal(times) * duration.count)
    template = "CAST({0} + to_months({1}) AS DATE)" if duration.in_months else "({0} + {1})"
    return sql(template, day, steps, kind=Kind.DATE)


def day_number(day: Expr) -> Expr:
    return sql("date_diff('day', DATE '1970-01-01', {0})", day)


@dataclass(frozen=True)
class Calendar:
    """Periods of length `step` from `entry`, which is time zero. Time is in dates or numbers."""

    step: Duration | float
    entry: Expr

    def __post_init__(self) -> None:
        dated = self.entry.kind is Kind.DATE and isinstance(self.step, Duration)
        in_months = isinstance(self.step, Duration) and self.step.in_months
        if not dated and (self.entry.kind is not Kind.NUMBER or in_months):
            raise StudyError(
                'Follow-up is either in dates (as 2020-01-31), with a `period` such as "30 days" '
                'or "6 months", or in numbers, with a `period` that is a number or a count of days.'
            )

    def before(self, point: Expr) -> Expr:
        """The periods from entry up to a point. A part of a month counts as half a month."""
        if not isinstance(self.step, Duration):
            return (point - self.entry) / self.step
        if not self.step.in_months:
            return call("-", point, self.entry) / self.step.count
        crossed = call("date_diff", "month", self.entry, point)
        anniversary = shifted(self.entry, MONTH, crossed)
        return (crossed + call("sign", call("-", point, anniversary)) * 0.5) / self.step.count

    def through(self, end: Expr) -> Expr:
        """The periods of a follow-up to `end`. Dates count both ends."""
        return self.before(call("+", end, 1) if self.entry.kind is Kind.DATE else end)

    def is_before_entry(self, end: Expr) -> Expr:
        """Whether follow-up ends before it starts. The shortest is 0 in numbers, a day in dates."""
        length = self.through(end)
        return length <= 0 if self.entry.kind is Kind.DATE else length < 0

    def first_from(self, point: Expr) -> Expr:
        """The `time` of the first period that starts at or after a point."""
        return call("ceil", self.before(point) - ROUNDING) + 1
