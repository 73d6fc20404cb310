"""Where records and windows lie, in whole steps: days, or on a scale of numbers, tiny ticks."""

from dataclasses import dataclass
from typing import Protocol

from sqlgcomp.cohort.layouts.calendar import Calendar, day_number, moved
from sqlgcomp.errors import StudyError
from sqlgcomp.language.functions import call
from sqlgcomp.language.tree import TIME, Expr, Kind, sql
from sqlgcomp.study import Records, Study
from sqlgcomp.study.durations import Duration

_TICKS = 1e9
"""To a period, so that rounding cannot move a record across a period's start."""


class Scale(Protocol):
    """A window is the points after it opens, up to and including where it closes."""

    def point(self, day: Expr) -> Expr:
        """The earliest start of a period that may see what happened on `day`."""

    def position(self, point: Expr) -> Expr:
        """As a whole number."""

    def closes(self, time: Expr) -> Expr: ...

    def opens(self, time: Expr) -> Expr: ...

    def enters(self, point: Expr) -> Expr:
        """The `time` of the first period whose window closes on or after a point."""

    def leaves(self, point: Expr) -> Expr:
        """The `time` of the first period whose window opens on or after it."""

    def first_covered(self, day: Expr) -> Expr:
        """The position of the first step of a spell."""

    def moment(self, day: Expr) -> Expr:
        """As a number in the data's own unit."""

    def since(self, moment: Expr) -> Expr:
        """From a moment to the start of a row's period."""


def scale_of(section: Records, calendar: Calendar, study: Study) -> Scale:
    window = section.look_back
    if calendar.entry.kind is Kind.DATE:
        return _Days(calendar, as_duration(window, "window"), section.include_first_day)
    step = calendar.step.count if isinstance(calendar.step, Duration) else calendar.step
    width = as_number(window, "window", study)
    return _Numbers(calendar.entry, step, width, section.include_first_day)


def as_duration(length: Duration | float | None, key: str) -> Duration:
    if isinstance(length, float):
        raise StudyError(f'the records have dates, so `{key}` needs a unit: "{length:g} days".')
    return length or Duration(0)


def as_number(length: Duration | float | None, key: str, study: Study) -> float:
    if not isinstance(length, Duration):
        return length or 0.0
    if length.in_months or not isinstance(study.data.period, str):
        raise StudyError(f"the records are placed by numbers, so `{key}` is a number too.")
    return length.count


def extended(day: Expr, section: Records, study: Study) -> Expr:
    if section.extension is None:
        return day
    if day.kind is Kind.DATE:
        return moved(day, as_duration(section.extension, "extend"))
    return day + as_number(section.extension, "extend", study)


@dataclass(frozen=True)
class _Days:
    calendar: Calendar
    window: Duration
    sees_first_day: bool

    def point(self, day: Expr) -> Expr:
        return day if self.sees_first_day else call("+", day, 1)

    def position(self, point: Expr) -> Expr:
        return day_number(point)

    def closes(self, time: Expr) -> Expr:
        return self.calendar.first_day(time)

    def opens(self, time: Expr) -> Expr:
        return self.calendar.before_window(time, self.window)

    def enters(self, point: Expr) -> Expr:
        return self.calendar.first_from(point)

    def leaves(self, point: Expr) -> Expr:
        return self.calendar.first_without(point, self.window)

    def first_covered(self, day: Expr) -> Expr:
        return day_number(self.point(day))

    def moment(self, day: Expr) -> Expr:
        return day_number(day)

    def since(self, moment: Expr) -> Expr:
        return _at_least(day_number(self.closes(TIME)) - moment, int(not self.sees_first_day))


@dataclass(frozen=True)
class _Numbers:
    """A spell's length is its end less its start, as a follow-up's is."""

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


def _at_least(value: Expr, least: int) -> Expr:
    return sql("(CASE WHEN {0} < {1} THEN {1} ELSE {0} END)", value, least)
