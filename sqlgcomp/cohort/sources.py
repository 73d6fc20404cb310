"""Open a file, a glob or a table from Python as a relation, under its own column names."""

import glob
import hashlib
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pyarrow as pa

from sqlgcomp.engine.database import Database
from sqlgcomp.engine.steps import step
from sqlgcomp.errors import DataError, StudyError, located
from sqlgcomp.language.tree import TRUE, Sql, literal
from sqlgcomp.study.source import Sourced


@dataclass(frozen=True)
class Source:
    relation: Sql
    types: dict[str, str]
    files: tuple[Path, ...] = ()
    is_text: bool = False
    """Whether the format stores no types, so that each column's must be read from its values."""


def open_source(database: Database, section: Sourced, data: Any = None) -> Source:
    """The section's table, or `data` in its place, under a relation name of its own."""
    data = section.source if data is None else data
    if data is None:
        raise StudyError("The study names no data. Set `data.source`, or pass --data.")
    if isinstance(data, str | os.PathLike):
        return _open_files(database, _files(Path(data)))
    relation = database.load(database.new_name("source"), _arrow(data))
    everything = step("select", values=Sql("*"), relation=relation, condition=TRUE)
    return Source(relation, database.types(everything))


def fingerprint(database: Database, *sources: Source) -> str:
    """A digest of the files' bytes, or of a table's rows."""
    digest = hashlib.sha256()
    for path in dict.fromkeys(path for source in sources for path in source.files):
        with path.open("rb") as file:
            digest.update(hashlib.file_digest(file, "sha256").digest())
    for source in sources:
        if not source.files:
            digest.update(repr(database.rows(step("fingerprint", source=source.relation))).encode())
    return digest.hexdigest()


def _files(path: Path) -> tuple[Path, ...]:
    if path.is_dir():
        found = list(path.rglob("*.parquet"))
    elif path.is_file():
        found = [path]
    else:
        # The folders that exist are no part of the pattern, whatever brackets their names hold.
        root = next(folder for folder in path.absolute().parents if folder.is_dir())
        found = list(root.glob(str(path.absolute().relative_to(root))))
    if not found:
        raise DataError(f"No data file matches {path}. Paths are relative to the study file.")
    return tuple(sorted(file for file in found if file.is_file()))


def _open_files(database: Database, files: tuple[Path, ...]) -> Source:
    names = [literal(glob.escape(str(file))) for file in files]
    with located(str(files[0])):
        try:
            with files[0].open("rb") as file:
                is_text = file.read(4) != b"PAR1"
        except OSError as error:
            raise DataError(f"cannot read it: {error.strerror}.") from None
        query = step("read_csv" if is_text else "read_parquet", files=names)
        relation = database.create(database.new_name("source"), query, view=not is_text)
        everything = step("select", values=Sql("*"), relation=relation, condition=TRUE)
        return Source(relation, database.types(everything), files, is_text)


def _arrow(data: Any) -> Any:
    library = type(data).__module__.partition(".")[0]
    try:
        if library == "ibis":
            return data.to_pyarrow()
        if library == "pandas":
            return pa.Table.from_pandas(data)
        if hasattr(data, "__arrow_c_stream__"):
            return pa.RecordBatchReader.from_stream(data)
    except (pa.ArrowException, ValueError) as error:
        raise DataError(f"Cannot read the table: {error.args[-1]}. Give it one type.") from None
    raise StudyError(
        f"`data` is a {type(data).__name__}. Pass a path, a DataFrame, or an Arrow or Ibis table."
    )
