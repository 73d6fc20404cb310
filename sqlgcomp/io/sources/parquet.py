"""Parquet files, which DuckDB reads where they lie.

Files are read in groups of one schema. DuckDB's own `union_by_name` keeps every file open, widens
5.7 in single precision to 5.69999981, and places a date among instants by the machine's zone.
"""

import glob
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import pyarrow as pa

from sqlgcomp.engine.local import Local
from sqlgcomp.engine.steps import Fragment, Step, step
from sqlgcomp.engine.types import ZONED
from sqlgcomp.errors import DataError
from sqlgcomp.io.sources.floats import half_as_typed
from sqlgcomp.io.sources.partitions import find_partitions
from sqlgcomp.io.sources.paths import Files, reading
from sqlgcomp.io.sources.source import Field, Reader, categories, numbered
from sqlgcomp.language.meanings import Meaning
from sqlgcomp.language.tree import FALSE, TRUE, Expr, Kind, Sql, column, literal, quoted, sql
from sqlgcomp.study.source import Sourced

_PATH = "path of the file"
_MANY, _SMALL = 200, 2**20
"""Files, and bytes in each."""
_A_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}


@dataclass(frozen=True)
class _Column:
    name: str
    """As the file has it."""
    stored: str
    """As DuckDB has it, which reads the columns `y` and `Y` as `y` and `Y_1`."""
    type: str
    arrow: pa.DataType

    @property
    def a_day(self) -> float | None:
        """Parquet stores a duration as a count, and only Arrow's note says of what."""
        is_count = pa.types.is_duration(self.arrow) and self.type == "BIGINT"
        return 86_400.0 * _A_SECOND[self.arrow.unit] if is_count else None

    @property
    def is_half(self) -> bool:
        return pa.types.is_float16(self.arrow)

    def as_field(self, field: Field) -> Expr:
        value, type_, a_day = column(quoted(self.stored)), field.type, field.meaning.a_day
        if self.a_day and a_day and self.a_day != a_day:
            return sql("CAST({0} AS BIGINT)", value * (a_day / self.a_day))
        if self.is_half:
            return half_as_typed(value)
        if self.type == type_:
            return value
        if self.type == "FLOAT":
            value = sql("CAST({0} AS VARCHAR)", value)
        if self.type == ZONED:
            value = sql("make_timestamp(epoch_us({0}))", value)
        return sql(f"CAST({{0}} AS {type_})", value)


@dataclass(frozen=True)
class _Alike:
    """Files of one schema."""

    paths: list[Path]
    columns: list[_Column]

    def find(self, name: str) -> _Column | None:
        return self._by_name.get(name) or self._by_name.get(name.casefold())

    @cached_property
    def _by_name(self) -> dict[str, _Column]:
        return {x.name.casefold(): x for x in self.columns} | {x.name: x for x in self.columns}


def open_parquet(database: Local, files: Files, section: Sourced) -> Reader:
    groups = _grouped(database, files.paths)
    names = [x.name for x in groups[0].columns]
    known = {name.casefold() for name in names}
    others = {x.name.casefold(): x.name for group in groups[1:] for x in group.columns}
    names += [name for folded, name in others.items() if folded not in known]
    partitions = find_partitions(files, known | others.keys())
    names = [name for name in names if name.casefold() not in partitions]
    with reading(files.root):
        types = _common_types(database, groups, names)
    names += [x.key for x in partitions.values()]
    types += [x.type for x in partitions.values()]
    fields = numbered(names, types, _meanings(groups, names))

    def value(group: _Alike, field: Field) -> Expr:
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
    """A scan holds memory for each of its files, so many small ones are copied, some at a time."""
    if len(files) < _MANY or sum(file.stat().st_size for file in files) > len(files) * _SMALL:
        yield parquet_query(files, values, with_paths)
        return
    for start in range(0, len(files), _MANY):
        query = parquet_query(files[start : start + _MANY], values, with_paths)
        copy = database.create_compact(database.new_name("files"), query)
        yield step("engine/select", values=Sql("*"), relation=copy, condition=TRUE)


def parquet_query(files: Sequence[Path], values: Fragment, with_paths: bool = False) -> Step:
    path = literal(_PATH) if with_paths else FALSE
    return step("io/read_parquet", values=values, files=_patterns(files), path=path)


def _patterns(files: Sequence[Path]) -> Expr:
    names = [glob.escape(str(file)) for file in files]
    if len(files) < _MANY:
        return sql("[" + ", ".join(f"{{{i}}}" for i in range(len(names))) + "]", *names)
    # DuckDB's parser takes 7 kB for each item of a list. No path has two slashes inside it.
    return sql("string_split({0}, ' //\n')", " //\n".join(names))


def _grouped(database: Local, files: Sequence[Path]) -> list[_Alike]:
    groups: dict[pa.Schema, _Alike] = {}
    for file in files:
        schema = _schema(file).remove_metadata()
        if schema not in groups:
            with reading(file):
                types = database.types(parquet_query([file], Sql("*")))
            pairs = zip(schema, types.items(), strict=True)
            groups[schema] = _Alike([], [_Column(x.name, *own, x.type) for x, own in pairs])
        groups[schema].paths.append(file)
    return list(groups.values())


def _common_types(database: Local, groups: Sequence[_Alike], names: Sequence[str]) -> list[str]:
    samples = _patterns([group.paths[0] for group in groups])
    widest = database.types(step("io/read_parquet_types", files=samples)) if groups[1:] else {}
    widest = {name.casefold(): type_ for name, type_ in widest.items()}

    def common(name: str) -> str:
        own = [found for group in groups if (found := group.find(name))]
        if any(x.is_half for x in own):
            return "DOUBLE"
        if len({x.type for x in own}) == 1:
            return own[0].type
        type_ = widest[own[0].stored.casefold()]
        return {"FLOAT": "DOUBLE", ZONED: "TIMESTAMP", "TIMESTAMP_NS": "TIMESTAMP"}.get(
            type_, type_
        )

    return list(map(common, names))


def _meanings(groups: Sequence[_Alike], names: Sequence[str]) -> list[Meaning]:
    """Of the categoricals and durations that pandas and Arrow note in a file."""
    noted = (_schema(groups[0].paths[0]).pandas_metadata or {}).get("columns", ())
    notes = {x.get("field_name"): x["metadata"] for x in noted if x["pandas_type"] == "categorical"}

    def meaning(name: str) -> Meaning:
        found, note = groups[0].find(name), notes.get(name) or {}
        if units := [x.a_day for group in groups if (x := group.find(name)) and x.a_day]:
            return Meaning(a_day=max(units))
        if found and pa.types.is_dictionary(found.arrow) and found.arrow.ordered:
            return categories(next(filter(None, _levels(groups[0].paths, name)), ()), True)
        # A partition's levels are only in the names of its folders.
        return Meaning(
            categorical=note.get("num_categories", 0) > 2,
            order_is_lost=not found and note.get("ordered", False),
        )

    return list(map(meaning, names))


def _levels(files: Sequence[Path], name: str) -> Iterator[list[str]]:
    import pyarrow.parquet as pq

    for path in files:
        with reading(path), pq.ParquetFile(path) as file:
            first = next(file.iter_batches(1, columns=[name]), None)
        yield first.column(0).dictionary.to_pylist() if first else []


def _schema(file: Path) -> pa.Schema:
    import pyarrow.parquet as pq

    with reading(file), file.open("rb") as stream:
        try:
            return pq.read_schema(stream)
        except (pa.ArrowException, OSError, UnicodeError):
            raise DataError("it is damaged, or is not Parquet. Copy or export it again.") from None
