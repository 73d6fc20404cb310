"""The [trials] section. docs/trials.md says what each key means."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from sqlgcomp.study.criteria import Criteria, by_name
from sqlgcomp.study.section import Section, default


class Trials(Section):
    """Nested trials: one starts in every period in which a person is eligible."""

    eligible: Criteria = default(None)
    every: Annotated[int, Field(ge=1, le=1_000_000)] = 1
    first: int | None = None
    last: int | None = None

    @model_validator(mode="after")
    def _first_is_not_after_last(self) -> Self:
        if self.first is not None and self.last is not None and self.first > self.last:
            raise ValueError("`first` is after `last`. Swap them.")
        return self

    @property
    def criteria(self) -> dict[str, str]:
        return by_name(self.eligible)
