"""The [characteristics] section, which asks for a paper's Table 1."""

from collections.abc import Iterable
from typing import Annotated, Self

from pydantic import Field, model_validator

from sqlgcomp.study.section import Converted, Section


class Characteristics(Section):
    """What to describe of the cohort's first period, and in which groups."""

    columns: Converted[Annotated[tuple[str, ...], Field(min_length=1)], Iterable[str]] = Field()
    by: str | None = None

    @model_validator(mode="after")
    def _columns_are_distinct(self) -> Self:
        if twice := [text for text in self.columns if self.columns.count(text) > 1]:
            raise ValueError(f"`columns` has `{twice[0]}` twice. Remove one.")
        return self
