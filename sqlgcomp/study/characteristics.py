"""The [characteristics] section, which asks for a paper's Table 1."""

from collections.abc import Iterable
from typing import Annotated

from pydantic import Field

from sqlgcomp.study.section import Converted, Section


class Characteristics(Section):
    """What to describe of the cohort's first period, and in which groups."""

    columns: Converted[Annotated[tuple[str, ...], Field(min_length=1)], Iterable[str]] = Field()
    by: str | None = None
