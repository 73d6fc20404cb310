"""A [records.NAME] section. docs/records.md says what each key means."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import Field, StrictBool, model_validator

from sqlgcomp.study.data import Moment
from sqlgcomp.study.durations import Duration
from sqlgcomp.study.section import Converted, Section, default
from sqlgcomp.study.source import PathLike, Sourced


class Codes(Section):
    column: str
    file: Path
    ancestors: Path | None = None


class Records(Sourced):
    """A table of dated records, and the summary that makes a column of them."""

    source: Converted[Path, PathLike] = Field()
    date: str
    end: str | None = None
    where: str | None = None
    value: str | None = None
    codes: Converted[Codes | None, Mapping[str, object]] = default(None)
    summary: Literal[
        "last",
        "mean",
        "min",
        "max",
        "sum",
        "count",
        "any",
        "ever",
        "covered",
        "days_since",
        "first_date",
        "last_date",
    ] = "last"
    window: Annotated[float, Field(gt=0, strict=True)] | str | None = None
    include_first_day: StrictBool = True
    extend: Annotated[float, Field(ge=0, strict=True)] | str | None = None
    after: Moment = default(None)
    washout: Annotated[float, Field(gt=0, strict=True)] | str | None = None
    fill: StrictBool | float | str | None = None

    @model_validator(mode="after")
    def _keys_suit_the_summary(self) -> Self:
        summary = f'`summary = "{self.summary}"`'
        if self.reads_values and self.value is None:
            raise ValueError(f"{summary} needs a `value`. Name one, or choose another summary.")
        if self.is_date and (stray := self.given("window", "include_first_day", "fill")):
            raise ValueError(f"{summary} gives one date a person, so it takes no `{stray[0]}`.")
        if self.summary == "ever" and self.window:
            raise ValueError(f'{summary} takes no `window`. Remove it, or write "any".')
        if self.summary == "covered" and not self.window:
            raise ValueError(f"{summary} is a share of a window's days. Add a `window`.")
        if self.washout is not None and self.summary != "first_date":
            raise ValueError(f'{summary} takes no `washout`. Remove it, or write "first_date".')
        _ = self.look_back, self.extension, self.washout_length
        return self

    @property
    def is_date(self) -> bool:
        """Whether the summary is one date a person, and not a value in each period."""
        return self.summary in ("first_date", "last_date")

    @property
    def reads_values(self) -> bool:
        return self.summary in ("last", "mean", "min", "max", "sum")

    @property
    def look_back(self) -> Duration | float | None:
        written = self.window
        return Duration.read(written, "window") if isinstance(written, str) else written

    @property
    def washout_length(self) -> Duration | float | None:
        written = self.washout
        return Duration.read(written, "washout") if isinstance(written, str) else written

    @property
    def extension(self) -> Duration | float | None:
        written = self.extend
        return Duration.read(written, "extension", least=0) if isinstance(written, str) else written
