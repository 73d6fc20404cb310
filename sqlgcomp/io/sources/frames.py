"""Tables passed from Python: pandas, Polars and anything that speaks Arrow."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache
from itertools import chain, islice
from typing import Any
from uuid import UUID

import duckdb
import numpy as np
import pyarrow as pa

from sqlgcomp.engine.database import WIDE
from sqlgcomp.engine.ibis_tables import is_from
from sqlgcomp.engine.local import Local
from sqlgcomp.engine.types import KNOWN, enum_levels, type_name
from sqlgcomp.errors import DataError, StudyError
from sqlgcomp.io.sources.floats import as_typed
from sqlgcomp.io.sources.source import Field, Reader, categories, numbered
from sqlgcomp.io.sources.spooling import Columns, batch_rows, spool, stored_table
from sqlgcomp.language.meanings import PLAIN, Meaning
from sqlgcomp.language.tree import Sql


def open_frame(database: Local, data: Any) -> Reader:
    if is_from("pandas", data, "columns"):
        return _in_memory(database, _from_pandas(data))
    if is_from("polars", data, "lazy"):
        return _polars(database, data.lazy())
    if isinstance(data, pa.Table):
        return _in_memory(database, data)
    if isinstance(data, duckdb.DuckDBPyRelation):
        return _relation(database, data)
    if is_from("pyarrow", data, "scanner"):
        return _dataset(database, data)
    if is_from("pyarrow", data, "projected_schema"):
        return _stream(database, data.to_reader())
    if hasattr(data, "__arrow_c_stream__"):
        try:
            return _stream(database, pa.RecordBatchReader.from_stream(data))
        except pa.ArrowInvalid:
            pass  # A stream of one column, such as a Series.
    raise StudyError(
        f"`data` is a {type(data).__name__}. Pass a path, a DataFrame, or an Arrow or Ibis table."
    )


def _in_memory(database: Local, table: pa.Table) -> Reader:
    fields = fields_of(table)
    return Reader(
        fields, lambda asked: _load(database, asked, table.select(list(map(fields.index, asked))))
    )


def _polars(database: Local, frame: Any) -> Reader:
    import polars as pl

    # Arrow has no integers of 128 bits. As text they keep every digit.
    schema = frame.collect_schema()
    wide = [name for name, kind in schema.items() if "Int128" in str(kind)]
    nested = [name for name in wide if schema[name].is_nested()]
    frame = frame.drop(nested).with_columns(
        pl.col(name).cast(pl.String) for name in wide if name not in nested
    )

    def read(asked: Sequence[Field]) -> Sql:
        return _load(database, asked, frame.select([f.name for f in asked]).collect().to_arrow())

    def declared(field: Field) -> Field:
        if isinstance(kind := schema[field.name], pl.Enum):
            return replace(field, meaning=categories(kind.categories, ordered=True))
        return replace(field, type="HUGEINT" if field.name in wide else field.type, meaning=PLAIN)

    return Reader(list(map(declared, fields_of(frame.clear().collect().to_arrow()))), read)


def _dataset(database: Local, dataset: Any) -> Reader:
    def read(asked: Sequence[Field]) -> Sql:
        names, rows = [field.name for field in asked], batch_rows(database, asked)
        for file in getattr(dataset, "files", ()):
            _refuse_widening(dataset.format.inspect(file, dataset.filesystem), asked)
        batches = dataset.scanner(
            columns=names, batch_size=rows, batch_readahead=1, fragment_readahead=1
        ).to_reader()
        return spool(database, asked, columns_of(batches, batches.schema))

    return Reader(fields_of(dataset.head(1)), read)


def _refuse_widening(stored: pa.Schema, asked: Sequence[Field]) -> None:
    single = {field.name for field in stored if type_name(field.type) == "FLOAT"}
    for field in (field for field in asked if field.type == "DOUBLE" and field.name in single):
        raise DataError(
            f"Some of the dataset's files hold `{field.name}` in single precision, and Arrow would "
            "widen 5.7 to just under 5.7. Pass the folder's path in place of the dataset."
        )


def _relation(database: Local, relation: Any) -> Reader:
    """DuckDB hands its enums to Arrow without saying that they have an order."""
    reader = _stream(database, pa.RecordBatchReader.from_stream(relation))
    orders = enum_levels(relation)
    fields = [
        replace(x, meaning=categories(orders[x.name], ordered=True)) if x.name in orders else x
        for x in reader.fields
    ]
    return replace(reader, fields=fields)


def _stream(database: Local, batches: pa.RecordBatchReader) -> Reader:
    """A stream can be read only once, so all its columns that could be used are kept."""
    first = list(islice(batches, 1))
    fields = fields_of(pa.Table.from_batches(first, batches.schema))
    usable = [position for position, field in enumerate(fields) if field.type in (*KNOWN, "UUID")]
    schema = pa.schema([batches.schema.field(position) for position in usable])

    @cache
    def everything() -> Sql:
        kept = columns_of((batch.select(usable) for batch in chain(first, batches)), schema)
        return spool(database, [fields[position] for position in usable], kept)

    return Reader(fields, lambda _: everything())


def columns_of(batches: Iterator[pa.RecordBatch], schema: pa.Schema) -> Iterator[Columns]:
    yield [_plain(pa.nulls(0, type_)) for type_ in schema.types]
    for batch in batches:
        yield [
            _plain(values if pa.types.is_interval(values.type) else values.cast(field.type))
            for values, field in zip(batch.columns, schema, strict=True)
        ]


def _load(database: Local, fields: Sequence[Field], table: pa.Table) -> Sql:
    if len(fields) >= WIDE:
        batches = table.to_batches(batch_rows(database, fields))
        return spool(database, fields, columns_of(iter(batches), table.schema))
    columns = [_plain(values) for values in table.columns]
    return database.load(database.new_name("source"), stored_table(fields, columns))


def fields_of(table: pa.Table) -> list[Field]:
    """A categorical's levels come with its first row, so the table need hold no more."""
    types = [type_name(type_) for type_ in table.schema.types]
    # Durations are days by the time that DuckDB has them.
    types = ["DOUBLE" if type_ == "INTERVAL" else type_ for type_ in types]
    return numbered(table.schema.names, types, list(map(_meaning, table.columns)))


def _meaning(values: pa.ChunkedArray) -> Meaning:
    if not pa.types.is_dictionary(values.type):
        return Meaning(a_day=1) if type_name(values.type) == "INTERVAL" else PLAIN
    if type_name(values.type) not in KNOWN:
        return PLAIN
    levels = [level for chunk in values.chunks for level in chunk.dictionary.to_pylist()]
    return categories(dict.fromkeys(levels), values.type.ordered)


def _plain(values: Any) -> Any:
    """An Arrow column in a type that every DuckDB reads as `fields_of` says."""
    type_ = values.type
    if pa.types.is_null(type_):
        return values.cast(pa.float64())
    if pa.types.is_float16(type_):
        return as_typed(values)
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
    """As DuckDB and PostgreSQL count an interval."""
    return months // 12 * 365.25 + months % 12 * 30 + days + nanoseconds / 86_400e9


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
