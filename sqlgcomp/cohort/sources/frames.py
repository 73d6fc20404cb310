"""Tables passed from Python: Ibis, pandas, Polars and anything that speaks Arrow."""

from collections.abc import Callable, Iterator, Sequence
from functools import cache
from typing import Any

import pyarrow as pa

from sqlgcomp.cohort.sources.source import Field, Reader, numbered
from sqlgcomp.cohort.sources.spooling import Columns, batch_rows, spool, stored_table
from sqlgcomp.engine.database import Database
from sqlgcomp.errors import DataError, StudyError
from sqlgcomp.language.tree import Sql

_TYPES: dict[str, tuple[Callable[[pa.DataType], bool], ...]] = {
    "BIGINT": (pa.types.is_integer,),
    "FLOAT": (pa.types.is_float32, pa.types.is_float16),
    "DOUBLE": (pa.types.is_float64, pa.types.is_null),
    "DECIMAL": (pa.types.is_decimal,),
    "BOOLEAN": (pa.types.is_boolean,),
    "VARCHAR": (pa.types.is_string, pa.types.is_large_string, pa.types.is_string_view),
    "DATE": (pa.types.is_date,),
    "TIMESTAMP": (pa.types.is_timestamp,),
}


def open_frame(database: Database, data: Any) -> Reader:
    libraries = {base.__module__.partition(".")[0] for base in type(data).__mro__}
    if "ibis" in libraries and hasattr(data, "columns"):
        return _ibis(database, data)
    if "pandas" in libraries and hasattr(data, "columns"):
        return _in_memory(database, _from_pandas(data))
    if "polars" in libraries and hasattr(data, "lazy"):
        return _polars(database, data.lazy())
    if isinstance(data, pa.Table):
        return _in_memory(database, data)
    if hasattr(data, "__arrow_c_stream__"):
        try:
            return _stream(database, pa.RecordBatchReader.from_stream(data))
        except pa.ArrowInvalid:
            pass  # A stream of one column, such as a Series.
    raise StudyError(
        f"`data` is a {type(data).__name__}. Pass a path, a DataFrame, or an Arrow or Ibis table."
    )


def _in_memory(database: Database, table: pa.Table) -> Reader:
    fields = _fields(table.schema)
    return Reader(
        fields, lambda asked: _load(database, asked, table.select(list(map(fields.index, asked))))
    )


def _polars(database: Database, frame: Any) -> Reader:
    def read(asked: Sequence[Field]) -> Sql:
        return _load(database, asked, frame.select([f.name for f in asked]).collect().to_arrow())

    return Reader(_fields(frame.clear().collect().to_arrow().schema), read)


def _ibis(database: Database, table: Any) -> Reader:
    def read(asked: Sequence[Field]) -> Sql:
        chosen = table.select([field.name for field in asked])
        batches = _ibis_batches(chosen, batch_rows(database, asked))
        return spool(database, asked, _columns(batches, chosen.schema().to_pyarrow()))

    return Reader(_fields(table.schema().to_pyarrow()), read)


def _ibis_batches(table: Any, rows: int) -> pa.RecordBatchReader:
    import ibis

    try:
        backend = ibis.get_backend(table)
    except ibis.IbisError:
        raise StudyError("The Ibis table has no connection. Take it from a backend.") from None
    if backend.name != "duckdb":
        return table.to_pyarrow_batches(chunk_size=rows, limit=None)
    # Ibis 12 streams through a method that DuckDB 2 no longer has.
    backend._run_pre_execute_hooks(table)
    return backend.con.sql(backend.compile(table)).to_arrow_reader(rows)


def _stream(database: Database, batches: pa.RecordBatchReader) -> Reader:
    """A stream can be read only once, so all its columns that could be used are kept."""
    fields = _fields(batches.schema)
    usable = [position for position, field in enumerate(fields) if field.type in _TYPES]
    schema = pa.schema([batches.schema.field(position) for position in usable])

    @cache
    def everything() -> Sql:
        kept = _columns((batch.select(usable) for batch in batches), schema)
        return spool(database, [fields[position] for position in usable], kept)

    return Reader(fields, lambda _: everything())


def _columns(batches: Iterator[pa.RecordBatch], schema: pa.Schema) -> Iterator[Columns]:
    yield [_plain(values) for values in schema.empty_table().columns]
    for batch in batches:
        yield [
            _plain(values.cast(field.type))
            for values, field in zip(batch.columns, schema, strict=True)
        ]


def _load(database: Database, fields: Sequence[Field], table: pa.Table) -> Sql:
    columns = [_plain(values) for values in table.columns]
    return database.load(database.new_name("source"), stored_table(fields, columns))


def _fields(schema: pa.Schema) -> list[Field]:
    return numbered(schema.names, [_type_name(type_) for type_ in schema.types])


def _type_name(type_: pa.DataType) -> str:
    if pa.types.is_dictionary(type_):
        return _type_name(type_.value_type)
    if getattr(type_, "extension_name", None) == "arrow.uuid":
        return "UUID"
    known = (name for name, tests in _TYPES.items() if any(test(type_) for test in tests))
    return next(known, str(type_))


def _plain(values: Any) -> Any:
    """An Arrow column in a type that every DuckDB reads as `_type_name` says."""
    type_ = values.type
    if pa.types.is_null(type_):
        return values.cast(pa.float64())
    if pa.types.is_float16(type_):
        return values.cast(pa.float32())
    if pa.types.is_timestamp(type_) and type_.tz:
        import pyarrow.compute as pc

        return pc.local_timestamp(values)
    return values


def _from_pandas(frame: Any) -> pa.Table:
    """The columns, and the named levels of the index."""
    columns = [(str(name), values) for name, values in frame.items()]
    levels = [name for name in frame.index.names if name is not None and name not in frame]
    columns += [(str(name), frame.index.get_level_values(name)) for name in levels]
    if not columns:
        raise DataError("The data have no columns.")
    return pa.table([_array(values) for _, values in columns], names=[name for name, _ in columns])


def _array(values: Any) -> Any:
    try:
        return pa.array(values, from_pandas=True)
    except (pa.ArrowException, OverflowError, TypeError):
        # Values of several types, such as numbers and one `>89`, are judged as a CSV's are.
        texts = [str(value) for value in values]
        return pa.array(texts, pa.string(), mask=values.isna().__array__())
