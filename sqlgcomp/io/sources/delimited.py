"""Delimited text. DuckDB reads a regular file; Python reads any other, and finds its faults."""

import glob
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing
from itertools import islice
from pathlib import Path

from sqlgcomp.engine.aggregates import count, summarise
from sqlgcomp.engine.local import Local
from sqlgcomp.engine.steps import step
from sqlgcomp.errors import DataError
from sqlgcomp.io.sources import grid
from sqlgcomp.io.sources.arrow import Columns, spool
from sqlgcomp.io.sources.paths import Files, reading
from sqlgcomp.io.sources.source import Field, Reader
from sqlgcomp.io.sources.text_file import Layout, TextFile
from sqlgcomp.language.tree import Kind, Sql, column, literal, test
from sqlgcomp.study.source import Sourced


def open_delimited(database: Local, files: Files, section: Sourced) -> Reader:
    opened = [TextFile(path, section, database.monitor) for path in files.paths]
    layout = opened[0].layout
    alike = layout.regular and all(file.layout == layout for file in opened)

    def read(asked: Sequence[Field]) -> Sql:
        table = _read_directly(database, opened, asked) if alike else None
        return table or spool(database, asked, _batches(database, opened, asked))

    return Reader(layout.header.fields, read, is_text=True, semicolons=layout.separator == ";")


def _read_directly(database: Local, files: list[TextFile], asked: Sequence[Field]) -> Sql | None:
    """The fields as a table, or None if the files must be read row by row."""
    layout = files[0].layout
    key = f"field_{layout.header.key}"
    with ExitStack() as copies:
        paths = [_plain_path(database, file, copies) for file in files]
        query = step(
            "io/read_csv",
            values=[Sql(name) for name in dict.fromkeys([key, *(f.stored for f in asked)])],
            files=[literal(glob.escape(str(path))) for path in paths],
            separator=literal(layout.separator),
            fields=[Sql(f"field_{position}: 'VARCHAR'") for position in range(layout.widths[-1])],
        )
        try:
            table = database.create(database.new_name("source"), query)
        except DataError:
            return None
    if _may_hold_notes(database, table, key, layout):
        database.drop(table)
        return None
    return table


def _plain_path(database: Local, file: TextFile, copies: ExitStack) -> Path:
    """The file itself if DuckDB can read it, or else a copy in UTF-8, from its header on."""
    with reading(file.path):
        if file.is_plain:
            return file.path
        # Archives are copied too, since DuckDB would not notice one that is cut short.
        path = database.scratch / f"{database.new_name('text')}.csv"
        copies.callback(path.unlink, missing_ok=True)
        with closing(file.lines()) as lines, path.open("w", encoding="utf-8", newline="") as copy:
            copy.write("header\n")
            copy.writelines(islice(lines, file.layout.header.row, None))
        return path


def _may_hold_notes(database: Local, table: Sql, key: str, layout: Layout) -> bool:
    """Whether any row may be blank, a heading, a total or a note, going by its id."""
    written = column(key, Kind.TEXT)
    unlike_an_id = rf"(?i)^\s*({grid.TOTAL})?\s*$|\S\s+\S|:\s*$|^\s*[^0-9a-z\s]"
    other = test(
        "CASE WHEN {0} >= '0' AND {0} < ':' AND NOT contains({0}, ' ') THEN false "
        "ELSE {0} IS NULL OR regexp_matches({0}, {1}) OR trim({0}) = {2} END",
        written,
        unlike_an_id,
        layout.header.names[layout.header.key],
    )
    return bool(summarise(database, table, {"other": count(other)})["other"])


def _batches(database: Local, files: list[TextFile], asked: Sequence[Field]) -> Iterator[Columns]:
    for file in files:
        with reading(file.path):
            yield from grid.text_batches(database, file.rows(), file.layout.header, asked)
