"""Where records and look-back windows lie, in whole steps: days, or ticks if time is in numbers.

A window holds the points after it opens, up to and including where it closes.
"""

from dataclasses import dataclass

from sqlgcomp.cohort.layouts.calendar import Calendar, day_number, shifted
from sqlgcomp.errors import StudyError
from sqlgcomp.language.functions import call
from sqlgcomp.language.tree import TIME, Expr, Kind, sql
from sqlgcomp.study import Records, Study
from sqlgcomp.study.durations import Duration

_TICKS = 1e9
"""Ticks in a period. They are whole, so rounding cannot move a record across a period's start."""


def _as_duration(length: Duration | float | None, key: str) -> Duration:
    if isinstance(length, float):
        raise StudyError(f'the records have dates, so `{key}` needs a unit: "{length:g} days".')
    return length or Duration(0)


def _as_number(length: Duration | float | None, key: str, study: Study) -> float:
    if not isinstance(length, Duration):
        return length or 0.0
    if length.in_months or not isinstance(study.data.period, str):
        raise StudyError(f"the records are placed by numbers, so `{key}` is a number too.")
    return length.count


def extended(day: Expr, section: Records, study: Study) -> Expr:
    """A spell's last day, moved on by the section's `extend`."""
    if section.extension is None:
        return day
    if day.kind is Kind.DATE:
        return shifted(day, _as_duration(section.extension, "extend"))
    return day + _as_number(section.extension, "extend", study)


@dataclass(frozen=True)
class _Days:
    calendar: Calendar
    window: Duration
    sees_first_day: bool

    def point(self, day: Expr) -> Expr:
        """The earliest start of a period that may see what happened on `day`."""
        return day if self.sees_first_day else call("+", day, 1)

    def position(self, point: Expr) -> Expr:
        """A point as a whole number."""
        return day_number(point)

    def closes(self, time: Expr) -> Expr:
        return self.calendar.first_day(time)

    def opens(self, time: Expr) -> Expr:
        return self.calendar.before_window(time, self.window)

    def enters(self, point: Expr) -> Expr:
        """The `time` of the first period whose window closes on or after a point."""
        return self.calendar.first_from(point)

    def leaves(self, point: Expr) -> Expr:
        """The `time` of the first period whose window opens on or after a point."""
        return self.calendar.first_without(point, self.window)

    def first_covered(self, day: Expr) -> Expr:
        """The position of the first step of a spell."""
        return day_number(self.point(day))

    def moment(self, day: Expr) -> Expr:
        """A day as a number in the data's own unit."""
        return day_number(day)

    def since(self, moment: Expr) -> Expr:
        """The time from a moment to the start of a row's period."""
        return _at_least(day_number(self.closes(TIME)) - moment, int(not self.sees_first_day))


@dataclass(frozen=True)
class _Numbers:
    """The methods of `_Days`, for time in numbers. A spell's length is its end less its start."""

    entry: Expr
    step: float
    window: float
    sees_first_day: bool

    def point(self, day: Expr) -> Expr:
        ticks = call("floor", (day - self.entry) / self.step * _TICKS + 0.5)
        return ticks + int(not self.sees_first_day)

    def position(self, point: Expr) -> Expr:
        # An open-ended spell must still fit in an integer.
        return sql("CAST(greatest(least({0}, 1e17), -1e17) AS BIGINT)", point)

    def closes(self, time: Expr) -> Expr:
        return (time - 1) * _TICKS

    def opens(self, time: Expr) -> Expr:
        return self.closes(time) - self._width

    def enters(self, point: Expr) -> Expr:
        return call("ceil", point / _TICKS) + 1

    def leaves(self, point: Expr) -> Expr:
        return self.enters(point + self._width)

    def first_covered(self, day: Expr) -> Expr:
        return self.position(self.point(day) + 1)

    def moment(self, day: Expr) -> Expr:
        return day

    def since(self, moment: Expr) -> Expr:
        return _at_least(self.entry + (TIME - 1) * self.step - moment, 0)

    @property
    def _width(self) -> int:
        return max(round(self.window / self.step * _TICKS), 1)


Scale = _Days | _Numbers


def scale_of(section: Records, calendar: Calendar, study: Study) -> Scale:
    window = section.look_back
    if calendar.entry.kind is Kind.DATE:
        return _Days(calendar, _as_duration(window, "window"), section.include_first_day)
    step = calendar.step.count if isinstance(calendar.step, Duration) else calendar.step
    width = _as_number(window, "window", study)
    return _Numbers(calendar.entry, step, width, section.include_first_day)


def _at_least(value: Expr, least: int) -> Expr:
    return sql("(CASE WHEN {0} < {1} THEN {1} ELSE {0} END)", value, least)
