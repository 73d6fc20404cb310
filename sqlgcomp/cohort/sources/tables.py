"""Ibis tables. One that is on the run's engine is read there, and any other is streamed in."""

from collections.abc import Sequence
from typing import Any

import pyarrow as pa

from sqlgcomp.cohort.sources.frames import columns_of, fields_of
from sqlgcomp.cohort.sources.source import Field, Reader, Source, numbered
from sqlgcomp.cohort.sources.spooling import batch_rows, spool
from sqlgcomp.engine.connecting import backend_of
from sqlgcomp.engine.database import Database
from sqlgcomp.engine.types import type_name
from sqlgcomp.engine.warehouse import Warehouse
from sqlgcomp.language.tree import Sql
from sqlgcomp.study.source import Sourced


def find_table(backend: Any, name: str) -> Any:
    """`table`, `schema.table` or `catalog.schema.table`. None if there is no such table."""
    from ibis.common.exceptions import TableNotFound

    *place, table = name.split(".")
    try:
        return backend.table(table, database=tuple(place) if place[1:] else "".join(place) or None)
    except (TableNotFound, ValueError):
        return None


def open_table(database: Database, table: Any, section: Sourced) -> Source:
    backend = backend_of(table)
    if isinstance(database, Warehouse) and backend is database.backend:
        return Source(database, _in_place(database, table), section)
    if backend.name != "duckdb":
        database.monitor.warn(
            f"Queries do not run on {backend.name} here, so the columns that the study needs are "
            "streamed from it into DuckDB on this machine."
        )
    local = database.local

    def read(asked: Sequence[Field]) -> Sql:
        chosen = table.select([field.name for field in asked])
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
    plain = kind.is_primitive() or kind.is_string() or kind.is_temporal() or kind.is_uuid()
    return type_name(kind.to_pyarrow()) if plain else str(kind)


def _batches(backend: Any, table: Any, rows: int) -> pa.RecordBatchReader:
    if backend.name != "duckdb":
        return table.to_pyarrow_batches(chunk_size=rows, limit=None)
    # Ibis 12 streams through a method that DuckDB 2 no longer has.
    backend._run_pre_execute_hooks(table)
    return backend.con.sql(backend.compile(table)).to_arrow_reader(rows)
