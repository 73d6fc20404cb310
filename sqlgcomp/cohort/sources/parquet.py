"""Parquet files, which DuckDB reads where they lie."""

import glob
import re
from collections.abc import Sequence
from pathlib import Path

import pyarrow as pa

from sqlgcomp.cohort.sources.paths import Files, reading
from sqlgcomp.cohort.sources.source import Field, Reader
from sqlgcomp.engine.local import Local
from sqlgcomp.engine.steps import Step, step
from sqlgcomp.errors import DataError
from sqlgcomp.language.tree import TRUE, Sql, literal
from sqlgcomp.study.source import Sourced


def open_parquet(database: Local, files: Files, section: Sourced) -> Reader:
    folders = {folder for file in files.paths for folder in file.relative_to(files.root).parts[:-1]}
    partitions = {folder.partition("=")[0].casefold() for folder in folders if "=" in folder}
    with reading(files.paths[0] if len(files.paths) == 1 else files.root):
        query = parquet_query(files.paths, partitioned=bool(partitions))
        view = database.create(database.new_name("source"), query, view=True)
        types = database.types(step("select", values=Sql("*"), relation=view, condition=TRUE))
    names = list(types)
    if _may_be_renamed(names):
        written = _column_names(files.paths[0])
        names[: len(written)] = written
    fields = [Field(name, *stored) for name, stored in zip(names, types.items(), strict=True)]

    def read(asked: Sequence[Field]) -> Sql:
        if len(files.paths) > 1:
            inside = [field.name for field in asked if field.name.casefold() not in partitions]
            _refuse_absent(files.paths, inside)
        return view

    return Reader(fields, read)


def parquet_query(files: Sequence[Path], partitioned: bool = False) -> Step:
    names = [literal(glob.escape(str(file))) for file in files]
    return step("read_parquet", files=names, partitioned=partitioned)


def _may_be_renamed(names: Sequence[str]) -> bool:
    """DuckDB reads the columns `y` and `Y` as `y` and `Y_1`."""
    folded = {name.casefold() for name in names}
    return any((match := re.fullmatch(r"(.*)_\d+", name)) and match[1] in folded for name in folded)


def _refuse_absent(files: Sequence[Path], names: Sequence[str]) -> None:
    """DuckDB would take a column that one file lacks as missing in that file's rows."""
    for file in files:
        present = {name.casefold() for name in _column_names(file)}
        if absent := [name for name in names if name.casefold() not in present]:
            raise DataError(f"{file} has no column `{absent[0]}`, as the other files do. Add it.")


def _column_names(file: Path) -> list[str]:
    import pyarrow.parquet as pq

    with reading(file):
        try:
            return pq.read_schema(file).names
        except pa.ArrowException:
            raise DataError("it is damaged, or is not Parquet.") from None
