"""An open table, and the parts from which each format's reader describes it."""

import unicodedata
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from importlib import import_module
from pathlib import Path
from typing import Any

from sqlgcomp.engine.database import Database
from sqlgcomp.engine.steps import select
from sqlgcomp.errors import DataError, StudyError, listed, suggestion
from sqlgcomp.language.binding import find_name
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
    """A table's columns, and the function that reads them."""

    fields: Sequence[Field]
    read: Callable[[Sequence[Field]], Sql]
    """Make a relation that has at least these fields."""
    is_text: bool = False
    """Whether the format stores no types, so that each column's must be read from its values."""
    semicolons: bool = False
    """Whether semicolons separate the fields, as they do where the decimal mark is a comma."""
    via_arrow: bool = False
    """Whether `read` goes through arrow.py, which turns an INTERVAL into a DOUBLE of days."""


class Source:
    """An open table. Only the columns that were passed to `column` or `ask` are ever read."""

    def __init__(
        self, database: Database, reader: Reader, section: Sourced, files: Sequence[Path] = ()
    ) -> None:
        self.database = database
        """The database that holds `relation`. For a file it is DuckDB, whatever the engine."""
        self.section, self.files = section, tuple(files)
        self.is_text, self.semicolons = reader.is_text, reader.semicolons
        self._reader = reader
        self._counts = Counter(plain_name(field.name) for field in reader.fields)
        self._fields = {name: field for field in reader.fields if (name := plain_name(field.name))}
        self.types = {name: field.type for name, field in self._fields.items()}
        self.meanings = {name: field.meaning for name, field in self._fields.items()}
        for name in [name for name, type_ in self.types.items() if type_ == "INTERVAL"]:
            self.meanings[name] = Meaning(units_per_day=1)
            self.types[name] = "DOUBLE" if reader.via_arrow else "INTERVAL"
        self._asked: set[Field] = set()
        self._relation: Sql | None = None

    def column(self, name: str) -> Expr:
        """Add a column to `relation`, and give its stored value."""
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
        """The rows that meet a condition, as a source whose columns are typed from them alone."""

        def read(asked: Sequence[Field]) -> Sql:
            self.ask(plain_name(field.name) for field in asked)
            return select(self.relation, where=condition).relation

        return Source(self.database, replace(self._reader, read=read), self.section, self.files)


def numbered(
    names: Sequence[str], types: Sequence[str], meanings: Sequence[Meaning] = ()
) -> list[Field]:
    """Fields that are stored as field_0, field_1 and so on."""
    described = zip(names, types, meanings or [PLAIN] * len(names), strict=True)
    return [
        Field(name, f"field_{position}", type_, meaning)
        for position, (name, type_, meaning) in enumerate(described)
    ]


def categories(levels: Iterable[Any], ordered: bool) -> Meaning:
    """The meaning of a categorical or an enum, with its levels normalised as its values will be."""
    names = tuple(plain_name(x) if isinstance(x, str) else x for x in levels)
    if all(isinstance(level, str) for level in names):
        return Meaning(order=names if ordered else ())
    if not all(isinstance(level, int | float) for level in names):
        return PLAIN
    # Two levels make the same model as numbers as they do as categories.
    return Meaning(categorical=len(names) > 2, order=tuple(map(float, names)) if ordered else ())


def plain_name(written: str) -> str:
    """A name without a byte-order mark or outer spaces, and with its accents composed."""
    return unicodedata.normalize("NFC", written.replace("\ufeff", "").strip())


def choose_table(names: Collection[str], wanted: str | None, noun: str) -> str:
    """The table, sheet or member of a file that the key `table` names, or else the only one."""
    if wanted is None:
        if len(names) > 1:
            raise StudyError(f"there are several {noun}s. Set `table` to one of {listed(names)}.")
        return min(names)
    if (found := find_name(wanted, names)) is None:
        raise StudyError(f"there is no {noun} `{wanted}`. {suggestion(wanted, names)}")
    return found


def import_optional(module: str, extra: str) -> Any:
    try:
        return import_module(module)
    except ImportError:
        package = module.replace("_", "-")
        raise StudyError(
            f"this format needs the {package} package. Install it with pip install {package}, or "
            f"with sqlgcomp's `{extra}` extra."
        ) from None
