"""An open table, of which only the columns that are asked for are ever read."""

import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from sqlgcomp.engine.database import Database
from sqlgcomp.engine.steps import step
from sqlgcomp.errors import DataError
from sqlgcomp.language.meanings import PLAIN, Meaning
from sqlgcomp.language.tree import Expr, Kind, Sql, column, quoted
from sqlgcomp.study.source import Sourced


@dataclass(frozen=True)
class Field:
    name: str
    """As the file or table spells it."""
    stored: str
    """Its name in the relation. DuckDB cannot tell `a` from `A`, so the two may differ."""
    type: str
    meaning: Meaning = PLAIN


@dataclass(frozen=True)
class Reader:
    """What each format provides."""

    fields: Sequence[Field]
    read: Callable[[Sequence[Field]], Sql]
    """Make a relation that has at least these fields."""
    is_text: bool = False
    """Whether the format stores no types, so that each column's must be read from its values."""
    semicolons: bool = False
    """Whether semicolons part the fields, as they do where the decimal mark is a comma."""


class Source:
    """`relation` has only the columns asked for, by `ask` or by the functions of `columns`."""

    def __init__(
        self, database: Database, reader: Reader, section: Sourced, files: Sequence[Path] = ()
    ) -> None:
        self.database = database
        """Where `relation` is, which for a file is not the warehouse that the run may use."""
        self.section, self.files = section, tuple(files)
        self.is_text, self.semicolons = reader.is_text, reader.semicolons
        self._reader = reader
        self._counts = Counter(plain_name(field.name) for field in reader.fields)
        self._fields = {name: field for field in reader.fields if (name := plain_name(field.name))}
        self.types = {name: field.type for name, field in self._fields.items()}
        self.meanings = {name: field.meaning for name, field in self._fields.items()}
        self._asked: set[Field] = set()
        self._relation: Sql | None = None

    def column(self, name: str) -> Expr:
        """A column as it is stored. From now on, `relation` has it."""
        if self._counts[name] > 1:
            raise DataError(
                f"The data have {self._counts[name]} columns named `{name}`. Rename all but one."
            )
        field = self._fields[name]
        if field not in self._asked:
            self._asked.add(field)
            self._relation = None
        return column(quoted(field.stored), Kind.TEXT)

    @property
    def asked(self) -> list[Field]:
        return [field for field in self._fields.values() if field in self._asked]

    def ask(self, names: Iterable[str]) -> None:
        """Say which columns will be wanted later, so that the source is read only once."""
        for name in names:
            self.column(name)

    @property
    def relation(self) -> Sql:
        """The columns asked for so far. Asking for another afterwards reads the source again."""
        if self._relation is None:
            self._relation = self._reader.read(self.asked or list(self._fields.values()))
        return self._relation

    def where(self, condition: Expr) -> "Source":
        """Some of the rows, so that their columns can be typed without regard to the others."""

        def read(asked: Sequence[Field]) -> Sql:
            self.ask(plain_name(field.name) for field in asked)
            rows = step(
                "engine/select", values=Sql("*"), relation=self.relation, condition=condition
            )
            return rows.relation

        return Source(self.database, replace(self._reader, read=read), self.section, self.files)


def numbered(
    names: Sequence[str], types: Sequence[str], meanings: Sequence[Meaning] = ()
) -> list[Field]:
    """Fields that are stored under their positions."""
    described = zip(names, types, meanings or [PLAIN] * len(names), strict=True)
    return [
        Field(name, f"field_{position}", type_, meaning)
        for position, (name, type_, meaning) in enumerate(described)
    ]


def categories(levels: Iterable[Any], ordered: bool) -> Meaning:
    """Of a categorical or an enum. Its levels are spelled as its values will be."""
    own = tuple(plain_name(x) if isinstance(x, str) else x for x in levels)
    if all(isinstance(level, str) for level in own):
        return Meaning(order=own if ordered else ())
    if not all(isinstance(level, int | float) for level in own):
        return PLAIN
    # Two levels make the same model as numbers as they do as categories.
    return Meaning(categorical=len(own) > 2, order=tuple(map(float, own)) if ordered else ())


def plain_name(written: str) -> str:
    """A column's name without the spaces and the accents' forms that nobody sees."""
    return unicodedata.normalize("NFC", written.replace("\ufeff", "").strip())
