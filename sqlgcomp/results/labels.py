"""The words that figures and the report show: the study's [labels], and its unit of time.

Every label is plain text. Whoever shows it escapes it.
"""

import re
from collections import Counter
from collections.abc import Mapping
from typing import Any

from sqlgcomp.errors import StudyError, counted, spelled
from sqlgcomp.language.parsing import parse
from sqlgcomp.study.durations import count_and_unit
from sqlgcomp.study.grids import member_name

_CONDITIONS = ("=", "<>", "<", "<=", ">", ">=", "and", "or", "not", "in", "between", "is", "like")
_ANSWERS = {"0": "no", "1": "yes"}


class Labels:
    """What to show for a study's names. `study` is as a run's record holds it."""

    def __init__(self, study: Mapping[str, Any]) -> None:
        self._study = study
        # An earlier release's record has neither labels nor grids.
        self._given: Mapping[str, str] = study.get("labels", {})
        self._uses = Counter(self._given.values())
        self._members = {
            member_name(name, value): (name, grid["parameter"], spelled(value))
            for name, grid in study.get("grids", {}).items()
            for value in grid["values"]
        }
        period = study["data"]["period"]
        is_calendar = isinstance(period, str)
        self.step, self.unit = count_and_unit(period, "period") if is_calendar else (1, "period")
        """A period is `step` times the `unit`: a day, week, month or year, or else a period."""

    def name(self, name: str) -> str:
        """A column, an entry of `by` or of `characteristics.columns`, a grid or its parameter."""
        return self._find(name) or name

    def intervention(self, name: str) -> str:
        """A grid's member with no label of its own takes those of its grid and parameter."""
        if label := self._given.get(name):
            alike = [x for x in self._study["interventions"] if self._given.get(x) == label]
            return f"{label} ({name})" if alike[1:] else label
        if name not in self._members:
            return name
        grid, parameter, value = self._members[name]
        if not (self._given.get(grid) or self._find(parameter)):
            return name
        return f"{self._given.get(grid) or grid} ({self.name(parameter)} = {value})"

    def level(self, variable: str, level: str) -> str:
        """A level, to stand under its variable's name: "Women", "1", or "yes" for a condition."""
        answer = _ANSWERS.get(level) if _is_condition(variable) else None
        return self._find(variable, level) or answer or level

    def group(self, variable: str, level: str) -> str:
        """A level, to stand alone: "Women", "Sex = 1", or "age >= 65: yes"."""
        label = self._find(variable, level)
        # "Yes", or a label that another level has too, does not say of what.
        if label and label.casefold() not in _ANSWERS.values() and self._uses[label] == 1:
            return label
        sign = ": " if label or _is_condition(variable) else " = "
        return self.name(variable) + sign + self.level(variable, level)

    def state(self, state: str) -> str:
        """A value of the tables' `state`: an event's column, or a state such as "Y = 3"."""
        outcome = self._study["outcome"]
        if outcome["type"] != "multistate":
            return self.name(state)
        column = outcome["column"]
        return self._find(column, state) or self._given.get(state) or self.group(column, state)

    def variable(self, name: str) -> str:
        """A value of the tables' `variable` or `term`, in which "drug[2]" is a level of `drug`."""
        if self._find(name) or not (parts := re.fullmatch(r"(.+?)\[(.+)\]", name)):
            return self.name(name)
        column, level = parts.groups()
        if column == self._study["outcome"]["column"] and self._given.get(level):
            return self.state(level)
        return self._find(column, level) or f"{self.name(column)}[{level}]"

    def elapsed(self, periods: int) -> str:
        """A length of follow-up: "3 periods", or "90 days"."""
        return counted(periods * self.step, self.unit)

    def span(self, from_time: int, time: int) -> str:
        """The follow-up after `from_time` and up to `time`: "periods 2-3", or "days 31-90"."""
        return f"{self.unit}s {from_time * self.step + 1:,}-{time * self.step:,}"

    @property
    def time_axis(self) -> str:
        """The title of an axis of time. It always says the unit, unless periods are all it has."""
        data = self._study["data"]
        # The period column that a layout makes is `period`, if the data have a `time` already.
        made = data["layout"] != "long" and data["time"] == "time" and self._find("period")
        if not (title := made or self._find(data["time"])):
            return f"{self.unit.capitalize()}s elapsed"
        if self.unit != "period":
            return title if self.unit in title.casefold() else f"{title} ({self.unit}s)"
        length = data["period"] or 1
        return title if length == 1 else f"{title} (in periods of {spelled(length)})"

    def _find(self, name: str, level: str | None = None) -> str | None:
        """A name matches in any letter case, and with or without C(). A level matches exactly."""
        written = name if level is None else f"{name} = {level}"
        if not self._given or written in self._given:
            return self._given.get(written)
        bare = re.sub(r"^C\((.*)\)$", r"\1", name.strip())
        letters = r"\s*".join(map(re.escape, "".join(bare.split())))
        pattern = rf"(?i:{letters}|C\({letters}\))"
        if level is not None:
            pattern += rf"\s*=\s*('?){re.escape(level)}\1"
        own = (x for x in self._given if x not in self._study["interventions"])
        return next((self._given[x] for x in own if re.fullmatch(pattern, x.strip())), None)


def _is_condition(text: str) -> bool:
    try:
        tree = parse(text)
    except StudyError:
        # A column's name need not be an expression.
        return False
    return tree.op == "call" and tree.value in _CONDITIONS
