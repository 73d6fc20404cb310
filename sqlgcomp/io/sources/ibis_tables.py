"""Ibis tables. One that is on the run's engine is read there, and any other is streamed in."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import pyarrow as pa

from sqlgcomp.engine.database import Database
from sqlgcomp.engine.declared import Declared, declared_types
from sqlgcomp.engine.ibis_tables import backend_of, compiled, plain, unfit_encoding
from sqlgcomp.engine.types import type_name
from sqlgcomp.engine.warehouse import Warehouse, local_of
from sqlgcomp.io.sources.arrow import batch_rows, spool_batches
from sqlgcomp.io.sources.source import Field, Reader, Source, categories, numbered
from sqlgcomp.language.meanings import PLAIN, Meaning
from sqlgcomp.language.tree import Sql
from sqlgcomp.study.source import Sourced

_IBIS_TYPES = {"VARCHAR": "string", "DOUBLE": "float64"}


def open_ibis(database: Database, table: Any, section: Sourced) -> Source:
    backend = backend_of(table)
    declared = declared_types(table)
    kinds = table.schema()
    types = [declared[x].type if x in declared else _type(kinds[x]) for x in kinds]
    meanings = [_meaning(declared[x]) if x in declared else PLAIN for x in kinds]
    casts = {name: _IBIS_TYPES[x.type] for name, x in declared.items()}
    fields = numbered(table.columns, types, meanings)

    def chosen(asked: Sequence[Field]) -> Any:
        names = [field.name for field in asked]
        return table.select([table[x].cast(casts[x]).name(x) if x in casts else x for x in names])

    if isinstance(database, Warehouse) and backend is database.backend:

        def in_place(asked: Sequence[Field]) -> Sql:
            return database.open(chosen(asked), {field.name: field.stored for field in asked})

        return Source(database, Reader(fields, in_place), section)
    if backend.name != "duckdb" and not unfit_encoding(backend):
        database.monitor.warn(
            f"The table's {backend.name} connection does not run the queries, so the columns that "
            "the study needs are streamed from it into DuckDB on this machine."
        )
    local = local_of(database)

    def streamed(asked: Sequence[Field]) -> Sql:
        rows = chosen(asked)
        rows = rows.select([_streamable(rows[x], backend).name(x) for x in rows.columns])
        batches = _batches(backend, rows, batch_rows(local, asked))
        return spool_batches(local, asked, batches, rows.schema().to_pyarrow())

    return Source(local, Reader(fields, streamed, via_arrow=True), section)


def _type(kind: Any) -> str:
    """DuckDB's name for an Ibis type. An unusable type is refused only if its column is read."""
    if kind.is_decimal() or kind.is_interval():
        return type(kind).__name__.upper()
    known = kind.is_primitive() or kind.is_string() or kind.is_temporal() or kind.is_uuid()
    return type_name(kind.to_pyarrow()) if known else f"<{type(kind).__name__.lower()}>"


def _meaning(declared: Declared) -> Meaning:
    return replace(categories(declared.levels, ordered=True), caseless=declared.caseless)


def _streamable(column: Any, backend: Any) -> Any:
    if column.type().is_decimal() and backend.name == "postgres":
        # Arrow's decimals have no NaN.
        return column.cast("float64").isnan().ifelse(None, column)
    return plain(column) if column.type().is_uuid() else column


def _batches(backend: Any, table: Any, rows: int) -> pa.RecordBatchReader:
    if backend.name != "duckdb":
        return table.to_pyarrow_batches(chunk_size=rows, limit=None)
    # Ibis 12 streams through a method that DuckDB 2 lacks.
    return backend.con.sql(compiled(table)).to_arrow_reader(rows)
