"""Rows that only Python can read pass through a scratch file, a batch at a time."""

from collections.abc import Iterable, Sequence

import pyarrow as pa

from sqlgcomp.engine.local import Local
from sqlgcomp.io.sources.parquet import parquet_query
from sqlgcomp.io.sources.source import Field
from sqlgcomp.language.tree import Sql

Columns = Sequence[pa.Array | pa.ChunkedArray]


def spool(database: Local, fields: Sequence[Field], batches: Iterable[Columns]) -> Sql:
    """A relation of the batches, of which there must be at least one, if only an empty one."""
    import pyarrow.parquet as pq

    name = database.new_name("source")
    file = database.scratch / f"{name}.parquet"
    tables = (stored_table(fields, columns) for columns in batches)
    first = next(tables)
    with pq.ParquetWriter(file, first.schema) as writer:
        writer.write_table(first)
        for table in tables:
            writer.write_table(table)
    return database.create(name, parquet_query([file], Sql("*")), view=True)


def stored_table(fields: Sequence[Field], columns: Columns) -> pa.Table:
    return pa.table(list(columns), names=[field.stored for field in fields])


def batch_rows(database: Local, fields: Sequence[Field]) -> int:
    return max(database.limits.batch_values // len(fields), 1)
