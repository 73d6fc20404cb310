"""Choose the reader for a source. A file's format is told from its first bytes."""

import os
import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from sqlgcomp.engine.database import Database
from sqlgcomp.engine.ibis_tables import find_table, is_from
from sqlgcomp.engine.local import Local
from sqlgcomp.engine.warehouse import local_of
from sqlgcomp.errors import DataError, StudyError, listed
from sqlgcomp.io.sources.delimited import open_delimited
from sqlgcomp.io.sources.duckdb_files import open_duckdb
from sqlgcomp.io.sources.frames import open_frame
from sqlgcomp.io.sources.ibis_tables import open_ibis
from sqlgcomp.io.sources.parquet import open_parquet
from sqlgcomp.io.sources.paths import Files, find_files, reading
from sqlgcomp.io.sources.source import Reader, Source
from sqlgcomp.io.sources.statistical import XPORT, format_of, open_statistical
from sqlgcomp.io.sources.workbooks import is_workbook, open_workbook
from sqlgcomp.language.binding import find_name
from sqlgcomp.study.source import BareName, Sourced


def open_source(database: Database, section: Sourced, data: Any = None) -> Source:
    """Open the table that a section of the study names, or `data` in its place."""
    given = section.source if data is None else data
    if given is None:
        raise StudyError("The study names no data. Set `data.source`, or pass --data.")
    if isinstance(given, str | os.PathLike) and re.search(r"\w\w:/+[^/]*:.*@", str(given)):
        raise StudyError("A source is a file or a table's name. Give a database's URL to --engine.")
    if database.backend is not None and (name := _bare_name(given)):
        given = _table_or_files(database.backend, name, Path(given))
        if section.table and data is None and not isinstance(given, Path):
            raise StudyError("An engine's table is named by `source` alone. Remove `table`.")
    local = local_of(database)
    if isinstance(given, str | os.PathLike):
        source = _open_files(local, Path(given).expanduser(), section, data is None)
    elif is_from("ibis", given, "columns"):
        source = open_ibis(database, given, section)
    else:
        source = Source(local, replace(open_frame(local, given), via_arrow=True), section)
    if section.id and (name := find_name(section.id, source.types)):
        source.column(name)
    return source


def plain_files(given: Any) -> Files | None:
    """A source's files, or None unless a hash of their bytes identifies its rows.

    A DuckDB file's latest rows may be in its log, and its bytes change when its rows do not.
    """
    if not isinstance(given, str | os.PathLike):
        return None
    files = find_files(Path(given).expanduser())
    return None if _opener(files.paths[0]) is open_duckdb else files


def _bare_name(given: Any) -> str | None:
    """A source that has no folder and no wildcard, and so may name a table of the engine."""
    if not isinstance(given, str | os.PathLike) or re.search(r"[*?[]", Path(given).name):
        return None
    is_bare = isinstance(given, BareName) or str(given) == Path(given).name
    return Path(given).name if is_bare else None


def _table_or_files(backend: Any, name: str, path: Path) -> Any:
    try:
        table = find_table(backend, name)
    except DataError as error:
        # An engine reads `visits.csv` as a table in the schema `visits`, and may object to that.
        if path.exists():
            return path
        raise DataError(f"{error}\nThere is no file {path} either.") from None
    if table is None and not path.exists():
        raise DataError(
            f"`{name}` is no table of the {backend.name} engine, and there is no file {path}. "
            "Name a table as `schema.table`, in its own letter case."
        )
    if table is not None and path.exists():
        raise StudyError(
            f"`{name}` is both a table of the engine and a file or folder. For the table, put its "
            f'schema before it. Otherwise write "./{name}".'
        )
    return path if table is None else table


def _open_files(database: Local, path: Path, section: Sourced, is_from_study: bool) -> Source:
    files = find_files(path)
    opener = _opener(files.paths[0])
    has_tables = opener in (open_duckdb, open_workbook) or format_of(files.paths[0]) is XPORT
    if section.table and is_from_study and not has_tables:
        raise StudyError(
            "`table` names a sheet of a workbook, a table of a DuckDB file or a member of an xpt "
            f"file, and {path} is none of them. Remove it."
        )
    if files.skipped:
        database.monitor.warn(
            f"Left out of {files.root}: {listed(x.name for x in files.skipped)}, whose ending "
            "is not that of a data file. If it holds rows of the table, end its name in .parquet."
        )
    hashed = () if opener is open_duckdb else files.paths
    return Source(database, opener(database, files, section), section, hashed)


def _opener(file: Path) -> Callable[[Local, Files, Sourced], Reader]:
    with reading(file), file.open("rb") as stream:
        start = stream.read(64)
        if not start:
            raise DataError("the file is empty. Export it again.")
        if start.startswith(b"PAR1"):
            return open_parquet
        if start[8:12] == b"DUCK" and b"\0" in start:
            return open_duckdb
        if is_workbook(file, start):
            return open_workbook
        return open_statistical if format_of(file) else open_delimited
