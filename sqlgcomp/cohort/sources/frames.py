"""Tables passed from Python: pandas, Polars and anything that speaks Arrow."""

from collections.abc import Iterator, Sequence
from functools import cache
from typing import Any

import pyarrow as pa

from sqlgcomp.cohort.sources.source import Field, Reader, numbered
from sqlgcomp.cohort.sources.spooling import Columns, spool, stored_table
from sqlgcomp.engine.ibis_tables import is_from
from sqlgcomp.engine.local import Local
from sqlgcomp.engine.types import KNOWN, type_name
from sqlgcomp.errors import DataError, StudyError
from sqlgcomp.language.tree import Sql


def open_frame(database: Local, data: Any) -> Reader:
    if is_from("pandas", data, "columns"):
        return _in_memory(database, _from_pandas(data))
    if is_from("polars", data, "lazy"):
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


def _in_memory(database: Local, table: pa.Table) -> Reader:
    fields = fields_of(table.schema)
    return Reader(
        fields, lambda asked: _load(database, asked, table.select(list(map(fields.index, asked))))
    )


def _polars(database: Local, frame: Any) -> Reader:
    def read(asked: Sequence[Field]) -> Sql:
        return _load(database, asked, frame.select([f.name for f in asked]).collect().to_arrow())

    return Reader(fields_of(frame.clear().collect().to_arrow().schema), read)


def _stream(database: Local, batches: pa.RecordBatchReader) -> Reader:
    """A stream can be read only once, so all its columns that could be used are kept."""
    fields = fields_of(batches.schema)
    usable = [position for position, field in enumerate(fields) if field.type in KNOWN]
    schema = pa.schema([batches.schema.field(position) for position in usable])

    @cache
    def everything() -> Sql:
        kept = columns_of((batch.select(usable) for batch in batches), schema)
        return spool(database, [fields[position] for position in usable], kept)

    return Reader(fields, lambda _: everything())


def columns_of(batches: Iterator[pa.RecordBatch], schema: pa.Schema) -> Iterator[Columns]:
    yield [_plain(values) for values in schema.empty_table().columns]
    for batch in batches:
        yield [
            _plain(values.cast(field.type))
            for values, field in zip(batch.columns, schema, strict=True)
        ]


def _load(database: Local, fields: Sequence[Field], table: pa.Table) -> Sql:
    columns = [_plain(values) for values in table.columns]
    return database.load(database.new_name("source"), stored_table(fields, columns))


def fields_of(schema: pa.Schema) -> list[Field]:
    return numbered(schema.names, [type_name(type_) for type_ in schema.types])


def _plain(values: Any) -> Any:
    """An Arrow column in a type that every DuckDB reads as `type_name` says."""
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
    if values.dtype.name == "category" and values.dtype.categories.dtype.name == "interval":
        # What pd.cut and pd.qcut make.
        return pa.array(values.array.rename_categories(str), from_pandas=True)
    try:
        return pa.array(values, from_pandas=True)
    except (pa.ArrowException, OverflowError, TypeError):
        # Values of several types, such as numbers and one `>89`, are judged as a CSV's are.
        texts = [str(value) for value in values]
        return pa.array(texts, pa.string(), mask=values.isna().__array__())
