"""Arrow data to DuckDB: what their types mean, and loading their rows."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import chain
from typing import Any
from uuid import UUID

import numpy as np
import pyarrow as pa

from sqlgcomp.engine.database import WIDE
from sqlgcomp.engine.local import Local
from sqlgcomp.engine.types import KNOWN, type_name
from sqlgcomp.io.sources.floats import shortest_decimal
from sqlgcomp.io.sources.parquet import parquet_query
from sqlgcomp.io.sources.source import Field, categories, numbered
from sqlgcomp.language.meanings import PLAIN, Meaning
from sqlgcomp.language.tree import Sql

Columns = Sequence[pa.Array | pa.ChunkedArray]


def fields_of(table: pa.Table, enums: Mapping[str, Iterable[str]] = {}) -> list[Field]:
    """Describe a table from its first row. `enums` has the levels of ordered columns, by name."""
    meanings = [
        categories(enums[name], ordered=True) if name in enums else _meaning(values)
        for name, values in zip(table.schema.names, table.columns, strict=True)
    ]
    return numbered(table.schema.names, list(map(type_name, table.schema.types)), meanings)


def _meaning(values: pa.ChunkedArray) -> Meaning:
    if not pa.types.is_dictionary(values.type) or type_name(values.type) not in KNOWN:
        return PLAIN
    levels = [level for chunk in values.chunks for level in chunk.dictionary.to_pylist()]
    return categories(dict.fromkeys(levels), values.type.ordered)


def load(database: Local, fields: Sequence[Field], table: pa.Table) -> Sql:
    """Copy a table that is in memory into DuckDB, or to a scratch file if it is wide."""
    if len(fields) >= WIDE:
        batches = table.to_batches(batch_rows(database, fields))
        return spool_batches(database, fields, batches, table.schema)
    rows = _table(fields, list(map(_readable, table.columns)))
    return database.load(database.new_name("source"), rows)


def spool_batches(
    database: Local, fields: Sequence[Field], batches: Iterable[pa.RecordBatch], schema: pa.Schema
) -> Sql:
    """Spool record batches, each cast to `schema`."""

    def cast(values: pa.Array, type_: pa.DataType) -> pa.Array:
        return _readable(values if pa.types.is_interval(values.type) else values.cast(type_))

    empty = [_readable(pa.nulls(0, type_)) for type_ in schema.types]
    rest = (list(map(cast, batch.columns, schema.types)) for batch in batches)
    return spool(database, fields, chain([empty], rest))


def spool(database: Local, fields: Sequence[Field], batches: Iterable[Columns]) -> Sql:
    """Write batches to a scratch Parquet file, and give a view of it. The first sets the types."""
    import pyarrow.parquet as pq

    name = database.new_name("source")
    file = database.scratch / f"{name}.parquet"
    tables = (_table(fields, columns) for columns in batches)
    first = next(tables)
    with pq.ParquetWriter(file, first.schema) as writer:
        for table in chain([first], tables):
            writer.write_table(table)
    return database.create(name, parquet_query([file], Sql("*")), view=True)


def batch_rows(database: Local, fields: Sequence[Field]) -> int:
    return max(database.limits.batch_values // len(fields), 1)


def _table(fields: Sequence[Field], columns: Columns) -> pa.Table:
    return pa.table(list(columns), names=[field.stored for field in fields])


def _readable(values: Any) -> Any:
    """A column in a type that all versions of DuckDB read alike. Durations become days."""
    type_ = values.type
    if pa.types.is_null(type_):
        return values.cast(pa.float64())
    if pa.types.is_float16(type_):
        return shortest_decimal(values)
    if type_name(type_) == "UUID":
        ids = values.cast(type_.storage_type).to_pylist()
        return pa.array([x and str(UUID(bytes=x)) for x in ids], pa.string())
    if pa.types.is_duration(type_):
        days = values.to_numpy(zero_copy_only=False) / np.timedelta64(1, "D")
        return pa.array(days, pa.float64(), from_pandas=True)
    if pa.types.is_interval(type_):
        return pa.array([x and _days(*x) for x in values.to_pylist()], pa.float64())
    if pa.types.is_timestamp(type_) and type_.tz:
        import pyarrow.compute as pc

        return pc.local_timestamp(values)
    return values


def _days(months: int, days: int, nanoseconds: int) -> float:
    """An interval's length, as DuckDB and PostgreSQL count it."""
    return months // 12 * 365.25 + months % 12 * 30 + days + nanoseconds / 86_400e9
