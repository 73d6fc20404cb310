"""A [grids.NAME] section: a family of interventions that differ in one parameter."""

import re
from collections.abc import Iterable, Mapping
from typing import Annotated, Any, Self

from pydantic import Field, model_validator

from sqlgcomp.errors import StudyError, spelled
from sqlgcomp.study.rules import Rule, as_rule
from sqlgcomp.study.section import Converted, Section

MOST_VALUES = 200
# Quoted text and names are matched whole, so that a parameter's letters inside them stay.
_TOKEN = re.compile(r"""'(?:[^']|'')*'|"(?:[^"]|"")*"|`[^`]*`|[\w.]+(?:\s*\()?""")
Values = Annotated[
    tuple[Annotated[float, Field(strict=True)], ...], Field(min_length=1, max_length=MOST_VALUES)
]


class Grid(Section):
    """Rules in which `parameter` stands for each of `values` in turn."""

    parameter: str
    values: Converted[Values, Iterable[float]] = Field()
    rules: Converted[dict[str, Any], Mapping[str, object]] = Field()

    @model_validator(mode="after")
    def _makes_distinct_rules(self) -> Self:
        if not self.parameter.isidentifier():
            raise ValueError("`parameter` must be a plain name, such as k.")
        if len(set(self.values)) < len(self.values):
            raise ValueError("`values` holds a value twice. Remove one.")
        if self._with(self.rules, 0) == self._with(self.rules, 1):
            raise ValueError(
                f"no rule reads the parameter `{self.parameter}`, so every intervention would be "
                "the same. Write it in `rules`."
            )
        for value in self.values:
            try:
                self._rules_at(value)
            except StudyError as error:
                raise ValueError(f"where {self.parameter} is {spelled(value)}: {error}") from None
        return self

    def interventions(self, name: str) -> dict[str, dict[str, Rule]]:
        """One for each value, named NAME_VALUE."""
        return {member_name(name, value): self._rules_at(value) for value in self.values}

    def _rules_at(self, value: float) -> dict[str, Rule]:
        written = self._with(self.rules, value)
        return {column: Rule(**as_rule(rule)) for column, rule in written.items()}

    def _with(self, written: Any, value: float) -> Any:
        """A rule, or a part of one, with `value` for the parameter."""
        if isinstance(written, Rule):
            written = written.model_dump(exclude_defaults=True)
        if isinstance(written, dict):
            return {key: self._with(part, value) for key, part in written.items()}
        if isinstance(written, list | tuple):
            return [self._with(part, value) for part in written]
        if not isinstance(written, str):
            return written
        name, number = self.parameter.casefold(), spelled(float(value))
        if written.strip().casefold() == name:
            return value
        number = f"({number})" if value < 0 else number
        return _TOKEN.sub(lambda x: number if x[0].casefold() == name else x[0], written)


def member_name(grid: str, value: float) -> str:
    return f"{grid}_{spelled(float(value))}"
