"""Parquet files, which DuckDB reads where they lie.

Files are read in groups of one schema. DuckDB's own `union_by_name` keeps every file open, widens
5.7 in single precision to 5.69999981, and places a date among instants by the machine's zone.
"""

import glob
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import pyarrow as pa

from sqlgcomp.engine.local import Local
from sqlgcomp.engine.steps import Fragment, Step, select, step
from sqlgcomp.engine.types import ZONED
from sqlgcomp.errors import DataError
from sqlgcomp.io.sources.floats import shortest_decimal_of_half
from sqlgcomp.io.sources.partitions import find_partitions
from sqlgcomp.io.sources.paths import Files, reading
from sqlgcomp.io.sources.source import Field, Reader, categories, numbered
from sqlgcomp.language.compound import list_of
from sqlgcomp.language.meanings import Meaning
from sqlgcomp.language.tree import FALSE, Expr, Kind, Sql, column, literal, quoted, sql
from sqlgcomp.study.source import Sourced

_PATH = "path of the file"
_MANY_FILES = 200
_SMALL = 2**20  # bytes in a file
_UNITS_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}


@dataclass(frozen=True)
class _Column:
    name: str
    stored: str
    """Its name in DuckDB, which reads the columns `y` and `Y` as `y` and `Y_1`."""
    type: str
    arrow: pa.DataType

    @property
    def units_per_day(self) -> float | None:
        """Parquet stores a duration as a count, and only Arrow's metadata gives its unit."""
        is_count = pa.types.is_duration(self.arrow) and self.type == "BIGINT"
        return 86_400.0 * _UNITS_PER_SECOND[self.arrow.unit] if is_count else None

    def as_field(self, field: Field) -> Expr:
        """The column, in the type and unit that it has across all files."""
        value, common_unit = column(quoted(self.stored)), field.meaning.units_per_day
        if self.units_per_day and common_unit and self.units_per_day != common_unit:
            return sql("CAST({0} AS BIGINT)", value * (common_unit / self.units_per_day))
        if self.arrow == pa.float16():
            return shortest_decimal_of_half(value)
        if self.type == field.type:
            return value
        if self.type == "FLOAT":
            value = sql("CAST({0} AS VARCHAR)", value)
        if self.type == ZONED:
            value = sql("make_timestamp(epoch_us({0}))", value)
        return sql(f"CAST({{0}} AS {field.type})", value)


@dataclass(frozen=True)
class _Group:
    """Files of one schema."""

    paths: list[Path]
    columns: list[_Column]

    def find(self, name: str) -> _Column | None:
        return self._by_name.get(name) or self._by_name.get(name.casefold())

    @cached_property
    def _by_name(self) -> dict[str, _Column]:
        return {x.name.casefold(): x for x in self.columns} | {x.name: x for x in self.columns}


def open_parquet(database: Local, files: Files, section: Sourced) -> Reader:
    groups = _group_by_schema(database, files.paths)
    names = [x.name for x in groups[0].columns]
    known = {name.casefold() for name in names}
    others = {x.name.casefold(): x.name for group in groups[1:] for x in group.columns}
    names += [name for folded, name in others.items() if folded not in known]
    partitions = find_partitions(files, known | others.keys())
    names = [name for name in names if name.casefold() not in partitions]
    with reading(files.root):
        widest = _widest_types(database, groups) if groups[1:] else {}
    types = [_common_type(_columns_named(groups, name), widest) for name in names]
    names += [x.key for x in partitions.values()]
    types += [x.type for x in partitions.values()]
    notes = _categorical_notes(files.paths[0])
    fields = numbered(names, types, [_meaning(groups, x, notes.get(x) or {}) for x in names])

    def value(group: _Group, field: Field) -> Expr:
        if partition := partitions.get(field.name.casefold()):
            return partition.value(column(quoted(_PATH), Kind.TEXT))
        if found := group.find(field.name):
            return found.as_field(field)
        raise DataError(
            f"{group.paths[0]} has no column `{field.name}`, as the other files do. Add it."
        )

    def read(asked: Sequence[Field]) -> Sql:
        parts: list[Step] = []
        for group in groups:
            values = {field.stored: value(group, field) for field in asked}
            parts += _parts(database, group.paths, values, bool(partitions))
        query = step("engine/stack", parts=Sql("UNION ALL\n".join(part.text for part in parts)))
        return database.create(database.new_name("source"), query, view=True)

    return Reader(fields, read)


def _parts(
    database: Local, files: Sequence[Path], values: Fragment, with_paths: bool
) -> Iterator[Step]:
    """Queries over the files. A scan holds memory for each, so many small files are merged."""
    if len(files) < _MANY_FILES or sum(x.stat().st_size for x in files) > len(files) * _SMALL:
        yield parquet_query(files, values, with_paths)
        return
    for start in range(0, len(files), _MANY_FILES):
        query = parquet_query(files[start : start + _MANY_FILES], values, with_paths)
        copy = database.create_compact(database.new_name("files"), query)
        yield select(copy)


def parquet_query(files: Sequence[Path], values: Fragment, with_paths: bool = False) -> Step:
    path = literal(_PATH) if with_paths else FALSE
    return step("io/read_parquet", values=values, files=_patterns(files), path=path)


def _patterns(files: Sequence[Path]) -> Expr:
    names = [glob.escape(str(file)) for file in files]
    if len(files) < _MANY_FILES:
        return list_of(names)
    # DuckDB's parser takes 7 kB for each item of a list. No path has two slashes inside it.
    return sql("string_split({0}, ' //\n')", " //\n".join(names))


def _group_by_schema(database: Local, files: Sequence[Path]) -> list[_Group]:
    groups: dict[pa.Schema, _Group] = {}
    for file in files:
        schema = _schema(file).remove_metadata()
        if schema not in groups:
            with reading(file):
                types = database.types(parquet_query([file], Sql("*")))
            pairs = zip(schema, types.items(), strict=True)
            groups[schema] = _Group([], [_Column(x.name, *stored, x.type) for x, stored in pairs])
        groups[schema].paths.append(file)
    return list(groups.values())


def _columns_named(groups: Sequence[_Group], name: str) -> list[_Column]:
    return [found for group in groups if (found := group.find(name))]


def _widest_types(database: Local, groups: Sequence[_Group]) -> dict[str, str]:
    """The type that DuckDB would choose for each column across the groups, by lower-case name."""
    query = step("io/read_parquet_types", files=_patterns([group.paths[0] for group in groups]))
    return {name.casefold(): type_ for name, type_ in database.types(query).items()}


def _common_type(columns: Sequence[_Column], widest: dict[str, str]) -> str:
    if any(x.arrow == pa.float16() for x in columns):
        return "DOUBLE"
    if len({x.type for x in columns}) == 1:
        return columns[0].type
    type_ = widest[columns[0].stored.casefold()]
    return {"FLOAT": "DOUBLE", ZONED: "TIMESTAMP", "TIMESTAMP_NS": "TIMESTAMP"}.get(type_, type_)


def _categorical_notes(file: Path) -> dict[str, Any]:
    """What pandas noted in a file about each categorical."""
    noted = (_schema(file).pandas_metadata or {}).get("columns", ())
    return {x.get("field_name"): x["metadata"] for x in noted if x["pandas_type"] == "categorical"}


def _meaning(groups: Sequence[_Group], name: str, note: dict[str, Any]) -> Meaning:
    if units := [x.units_per_day for x in _columns_named(groups, name) if x.units_per_day]:
        return Meaning(units_per_day=max(units))
    found = groups[0].find(name)
    if found and pa.types.is_dictionary(found.arrow) and found.arrow.ordered:
        return categories(_levels(groups[0].paths, name), ordered=True)
    # A partition's levels are only in the names of its folders.
    return Meaning(
        categorical=note.get("num_categories", 0) > 2,
        order_is_lost=not found and note.get("ordered", False),
    )


def _levels(files: Sequence[Path], name: str) -> list[str]:
    import pyarrow.parquet as pq

    for path in files:
        with reading(path), pq.ParquetFile(path) as file:
            first = next(file.iter_batches(1, columns=[name]), None)
        if first and (levels := first.column(0).dictionary.to_pylist()):
            return levels
    return []


def _schema(file: Path) -> pa.Schema:
    import pyarrow.parquet as pq

    with reading(file), file.open("rb") as stream:
        try:
            return pq.read_schema(stream)
        except (pa.ArrowException, OSError, UnicodeError):
            raise DataError("it is damaged, or is not Parquet. Copy or export it again.") from None
