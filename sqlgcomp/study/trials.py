"""The [trials] section. docs/trials.md says what each key means."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from sqlgcomp.study.criteria import Criteria, Criterion, by_name, stated_in
from sqlgcomp.study.section import Section, default

Period = Annotated[int, Field(ge=-(10**15), le=10**15)]


class Trials(Section):
    """Nested trials: one starts in every period in which a person is eligible."""

    eligible: Criteria = default(None)
    every: Annotated[int, Field(ge=1, le=1_000_000)] = 1
    first: Period | None = None
    last: Period | None = None

    @model_validator(mode="after")
    def _first_is_not_after_last(self) -> Self:
        if self.first is not None and self.last is not None and self.first > self.last:
            raise ValueError("`first` is after `last`. Swap them.")
        return self

    @property
    def criteria(self) -> dict[str, str]:
        return by_name(self.eligible)

    @property
    def stated(self) -> list[Criterion]:
        return stated_in("trials.eligible", self.eligible)

    def reach(self, horizon: int | None, start: int) -> int | None:
        """How many periods from `start` the trials cover, if the study limits that."""
        if self.last is None or horizon is None:
            return None
        return max(self.last - start, 0) + horizon
