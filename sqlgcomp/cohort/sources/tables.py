"""Ibis tables. One that is on the run's engine is read there, and any other is streamed in."""

from collections.abc import Sequence
from typing import Any

import pyarrow as pa

from sqlgcomp.cohort.sources.frames import columns_of, fields_of
from sqlgcomp.cohort.sources.source import Field, Reader, Source, numbered
from sqlgcomp.cohort.sources.spooling import batch_rows, spool
from sqlgcomp.engine.database import Database
from sqlgcomp.engine.ibis_tables import backend_of, compiled, plain
from sqlgcomp.engine.types import type_name
from sqlgcomp.engine.warehouse import Warehouse
from sqlgcomp.language.tree import Sql
from sqlgcomp.study.source import Sourced


def open_table(database: Database, table: Any, section: Sourced) -> Source:
    backend = backend_of(table)
    if isinstance(database, Warehouse) and backend is database.backend:
        return Source(database, _in_place(database, table), section)
    if backend.name != "duckdb":
        database.monitor.warn(
            f"The table's {backend.name} connection does not run the queries, so the columns that "
            "the study needs are streamed from it into DuckDB on this machine."
        )
    local = database.local

    def read(asked: Sequence[Field]) -> Sql:
        chosen = table.select([_streamed(table[field.name]).name(field.name) for field in asked])
        batches = _batches(backend, chosen, batch_rows(local, asked))
        return spool(local, asked, columns_of(batches, chosen.schema().to_pyarrow()))

    return Source(local, Reader(fields_of(table.schema().to_pyarrow()), read), section)


def _in_place(warehouse: Warehouse, table: Any) -> Reader:
    def read(asked: Sequence[Field]) -> Sql:
        return warehouse.open(table, {field.name: field.stored for field in asked})

    return Reader(numbered(table.columns, list(map(_type, table.schema().types))), read)


def _type(kind: Any) -> str:
    """A column of a type that Arrow lacks matters only if the study reads it."""
    if kind.is_decimal():
        return "DECIMAL"
    known = kind.is_primitive() or kind.is_string() or kind.is_temporal() or kind.is_uuid()
    return type_name(kind.to_pyarrow()) if known else kind.name.lower()


def _streamed(column: Any) -> Any:
    return plain(column) if column.type().is_uuid() else column


def _batches(backend: Any, table: Any, rows: int) -> pa.RecordBatchReader:
    if backend.name != "duckdb":
        return table.to_pyarrow_batches(chunk_size=rows, limit=None)
    # Ibis 12 streams through a method that DuckDB 2 no longer has.
    return backend.con.sql(compiled(table)).to_arrow_reader(rows)
