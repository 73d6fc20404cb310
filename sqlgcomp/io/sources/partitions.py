"""Hive partitions: columns that are written in the names of folders, such as year=2020."""

import re
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import unquote

from sqlgcomp.errors import DataError
from sqlgcomp.io.sources.paths import Files
from sqlgcomp.language.compound import choose
from sqlgcomp.language.tree import Expr, Kind, sql

_NO_VALUE = ("__HIVE_DEFAULT_PARTITION__", "NULL", "null")
_TYPES = {"BIGINT": r"0|-?[1-9]\d{0,17}", "DATE": r"\d{4}-(0[1-9]|1[0-2])-(?!00)[0-3]\d"}


@dataclass(frozen=True)
class Partition:
    key: str
    type: str
    lacking: Path | None
    """A file that lies under no folder of this key."""

    def value(self, path: Expr) -> Expr:
        if self.lacking:
            raise DataError(
                f"{self.lacking} is in no folder `{self.key}=...`, as the other files are. Move it."
            )
        pattern = rf"(?i)^.*[/\\]{re.escape(self.key)}=([^/\\]*)[/\\]"
        written = sql("regexp_extract({0}, {1}, 1)", path, pattern, kind=Kind.TEXT)
        value = choose(~written.among(_NO_VALUE), sql("url_decode({0})", written, kind=Kind.TEXT))
        return sql(f"CAST({{0}} AS {self.type})", value)


def find_partitions(files: Files, columns: Collection[str]) -> dict[str, Partition]:
    """The partitions by lower-case name. One above the source never replaces a file's column."""
    folders = {file.parent: file for file in files.paths}
    below = {key for folder in folders for key in _pairs(folder.relative_to(files.root))}
    if not below:
        return {}
    pairs = {file: _pairs(folder) for folder, file in folders.items()}
    found = {}
    for name in sorted(below | _pairs(files.root).keys() - set(columns)):
        keys, values = zip(*(keyed[name] for keyed in pairs.values() if name in keyed), strict=True)
        known = {unquote(value) for value in values if value not in _NO_VALUE}
        fitting = (x for x, form in _TYPES.items() if all(re.fullmatch(form, y) for y in known))
        lacking = next((file for file, keyed in pairs.items() if name not in keyed), None)
        found[name] = Partition(keys[0], next(fitting, "VARCHAR"), lacking)
    return found


def _pairs(folder: Path) -> dict[str, tuple[str, str]]:
    split = (part.partition("=") for part in folder.parts)
    return {key.casefold(): (key, value) for key, equals, value in split if key and equals}
