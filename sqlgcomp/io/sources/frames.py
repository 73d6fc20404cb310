"""Tables passed from Python: pandas, Polars and anything that exports Arrow."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache
from itertools import chain, islice
from typing import Any

import duckdb
import pyarrow as pa

from sqlgcomp.engine.ibis_tables import is_from
from sqlgcomp.engine.local import Local
from sqlgcomp.engine.types import KNOWN, enum_levels, type_name
from sqlgcomp.errors import DataError, StudyError
from sqlgcomp.io.sources.arrow import batch_rows, fields_of, load, spool_batches
from sqlgcomp.io.sources.source import Field, Reader
from sqlgcomp.language.tree import Sql


def open_frame(database: Local, data: Any) -> Reader:
    if is_from("pandas", data, "columns"):
        return _in_memory(database, _from_pandas(data))
    if is_from("polars", data, "lazy"):
        return _polars(database, data.lazy())
    if isinstance(data, pa.Table):
        return _in_memory(database, data)
    if isinstance(data, duckdb.DuckDBPyRelation):
        return _stream(database, pa.RecordBatchReader.from_stream(data), enum_levels(data))
    if is_from("pyarrow", data, "scanner"):
        return _dataset(database, data)
    if is_from("pyarrow", data, "projected_schema"):
        return _stream(database, data.to_reader())
    if hasattr(data, "__arrow_c_stream__"):
        # A stream of one column, such as a Series, is invalid as a table.
        with suppress(pa.ArrowInvalid):
            return _stream(database, pa.RecordBatchReader.from_stream(data))
    raise StudyError(
        f"`data` is a {type(data).__name__}. Pass a path, a DataFrame, or an Arrow or Ibis table."
    )


def _in_memory(database: Local, table: pa.Table) -> Reader:
    fields = fields_of(table)
    return Reader(
        fields, lambda asked: load(database, asked, table.select(list(map(fields.index, asked))))
    )


def _polars(database: Local, frame: Any) -> Reader:
    import polars as pl

    # Arrow has no integers of 128 bits. As text they keep every digit.
    schema = frame.collect_schema()
    huge = [name for name, kind in schema.items() if "Int128" in str(kind)]
    nested = [name for name in huge if schema[name].is_nested()]
    frame = frame.drop(nested).with_columns(
        pl.col(name).cast(pl.String) for name in huge if name not in nested
    )

    def read(asked: Sequence[Field]) -> Sql:
        return load(database, asked, frame.select([f.name for f in asked]).collect().to_arrow())

    enums = {name: kind.categories for name, kind in schema.items() if isinstance(kind, pl.Enum)}
    fields = fields_of(frame.clear().collect().to_arrow(), enums)
    return Reader([replace(x, type="HUGEINT") if x.name in huge else x for x in fields], read)


def _dataset(database: Local, dataset: Any) -> Reader:
    def read(asked: Sequence[Field]) -> Sql:
        names, rows = [field.name for field in asked], batch_rows(database, asked)
        for file in getattr(dataset, "files", ()):
            _refuse_widening(dataset.format.inspect(file, dataset.filesystem), asked)
        batches = dataset.scanner(
            columns=names, batch_size=rows, batch_readahead=1, fragment_readahead=1
        ).to_reader()
        return spool_batches(database, asked, batches, batches.schema)

    return Reader(fields_of(dataset.head(1)), read)


def _refuse_widening(stored: pa.Schema, asked: Sequence[Field]) -> None:
    single = {field.name for field in stored if type_name(field.type) == "FLOAT"}
    if widened := [x.name for x in asked if x.type == "DOUBLE" and x.name in single]:
        raise DataError(
            f"Some of the dataset's files hold `{widened[0]}` in single precision, and Arrow would "
            "widen 5.7 to just under 5.7. Pass the folder's path in place of the dataset."
        )


def _stream(database: Local, stream: pa.RecordBatchReader, enums: Mapping[str, Any] = {}) -> Reader:
    """A stream can be read only once, so every column of a usable type is kept."""
    first = list(islice(stream, 1))
    head = pa.Table.from_batches(first, stream.schema)
    fields = fields_of(head, enums)
    usable = [position for position, field in enumerate(fields) if field.type in (*KNOWN, "UUID")]
    schema = head.select(usable).schema

    @cache
    def everything() -> Sql:
        kept = (batch.select(usable) for batch in chain(first, stream))
        return spool_batches(database, [fields[i] for i in usable], kept, schema)

    return Reader(fields, lambda _: everything())


def _from_pandas(frame: Any) -> pa.Table:
    """A frame's columns, and the named levels of its index."""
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
        # Values of several types, such as numbers and one `>89`, are read as a CSV's text is.
        texts = [str(value) for value in values]
        return pa.array(texts, pa.string(), mask=values.isna().__array__())
