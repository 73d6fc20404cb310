"""The keys that say where a table is and how to read it. docs/data-files.md says what each does."""

import codecs
import os
import re
from pathlib import Path
from typing import Literal, Self

from pydantic import model_validator

from sqlgcomp.study.section import Converted, Section, default

PathLike = str | os.PathLike[str]
_SYNONYMS = {"y": "Y", "b": "m", "B": "m"}
"""strftime's other codes for a year and a month."""


class BareName(type(Path())):  # type: ignore[misc]
    """The path of a source that was written with no folder, and so may be a table's name."""


class Sourced(Section):
    """The keys that any section with a table of its own takes."""

    source: Converted[Path | None, PathLike] = default(None)
    id: str | None = None
    """The id column. In a file with title lines at the top, its name also marks the header row."""
    table: str | None = None
    encoding: str | None = None
    decimal: Literal[".", ","] | None = None
    date_format: str | None = None

    @model_validator(mode="after")
    def _reading_keys_are_known(self) -> Self:
        if self.encoding is not None:
            try:
                "".encode(codecs.lookup(self.encoding).name)
            except (LookupError, ValueError):
                raise ValueError(
                    f'`{self.encoding}` is no text encoding. Write one such as "windows-1252".'
                ) from None
        written = self.date_format
        codes = re.findall(r"%-?(.?)", re.sub(r"[ T:]%[HI].*", "", written or ""))
        parts = sorted(_SYNONYMS.get(code, code) for code in codes)
        if written is not None and parts != ["Y", "d", "m"]:
            raise ValueError('`date_format` needs a day, a month and a year, as in "%d/%m/%Y".')
        if re.fullmatch("(%[ymd]){3}", written or ""):
            raise ValueError(
                "dates of six digits cannot be told from numbers. Save their centuries."
            )
        return self
