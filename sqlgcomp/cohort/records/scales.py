"""Where records and look-back windows lie, in whole steps: days, or ticks if time is in numbers.

A window holds the points after it opens, up to and including where it closes.
"""

from dataclasses import dataclass

from sqlgcomp.cohort.layouts.calendar import MONTH, ROUNDING, Calendar, day_number, shifted
from sqlgcomp.errors import StudyError
from sqlgcomp.language.functions import call
from sqlgcomp.language.tree import TIME, Expr, Kind, sql, test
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


def washout_starts(day: Expr, section: Records, study: Study) -> Expr:
    """The first day, or the first moment, of the section's `washout` before `day`."""
    if day.kind is Kind.DATE:
        return shifted(day, _as_duration(section.washout_length, "washout"), -1)
    # The margin keeps 0.1 inside a washout of 0.3 before 0.4.
    return day - _as_number(section.washout_length, "washout", study) * (1 + ROUNDING)


@dataclass(frozen=True)
class _Days:
    calendar: Calendar
    step: Duration
    window: Duration
    sees_first_day: bool

    def point(self, day: Expr) -> Expr:
        """The earliest start of a period that may see what happened on `day`."""
        return day if self.sees_first_day else call("+", day, 1)

    def position(self, point: Expr) -> Expr:
        """A point as a whole number."""
        return day_number(point)

    def closes(self, time: Expr) -> Expr:
        return shifted(self.calendar.entry, self.step, time - 1)

    def opens(self, time: Expr) -> Expr:
        """Months are counted from entry, so that monthly windows meet as monthly periods do."""
        if self.step.in_months and self.window.in_months:
            months = (time - 1) * self.step.count - self.window.count
            return shifted(self.calendar.entry, MONTH, months)
        return shifted(self.closes(time), self.window, -1)

    def enters(self, point: Expr) -> Expr:
        """The `time` of the first period whose window closes on or after a point."""
        return self.calendar.first_from(point)

    def leaves(self, point: Expr) -> Expr:
        """The `time` of the first period whose window opens on or after a point."""
        step, window = self.step, self.window
        if step.in_months and window.in_months:
            return (
                call("ceil", self.calendar.before(point) + window.count / step.count - ROUNDING) + 1
            )
        later = shifted(point, window)
        if window.in_months:
            # A month before 28 February is 28 January, so 31 January drops out only on 1 March.
            later = call("+", later, test("(day({0}) < day({1}))", later, point))
        return self.enters(later)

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
    window, step = section.look_back, calendar.step
    if isinstance(step, Duration) and calendar.entry.kind is Kind.DATE:
        return _Days(calendar, step, _as_duration(window, "window"), section.include_first_day)
    length = step.count if isinstance(step, Duration) else step
    width = _as_number(window, "window", study)
    return _Numbers(calendar.entry, length, width, section.include_first_day)


def _at_least(value: Expr, least: int) -> Expr:
    return sql("(CASE WHEN {0} < {1} THEN {1} ELSE {0} END)", value, least)
