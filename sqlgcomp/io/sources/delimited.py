"""Delimited text. DuckDB reads a regular file; Python reads any other, and finds its faults."""

import csv
import glob
import re
from collections import Counter
from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from sqlgcomp.engine.aggregates import count, summarise
from sqlgcomp.engine.local import Local
from sqlgcomp.engine.steps import step
from sqlgcomp.errors import DataError
from sqlgcomp.io.sources import decoding, grid
from sqlgcomp.io.sources.arrow import Columns, spool
from sqlgcomp.io.sources.paths import Files, reading
from sqlgcomp.io.sources.source import Field, Reader
from sqlgcomp.language.tree import Kind, Sql, column, literal, test
from sqlgcomp.study.data import Data
from sqlgcomp.study.source import Sourced

_SEPARATORS = ",;\t|"


@dataclass(frozen=True)
class Layout:
    separator: str
    header: grid.Header
    widths: range
    """The numbers of fields that a row may have. They differ only by unnamed fields at its end."""
    regular: bool
    """Whether the first rows are spelled as DuckDB expects, with no padding before a quote."""


class TextFile:
    def __init__(self, database: Local, path: Path, section: Sourced) -> None:
        self._database, self._path, self._section = database, path, section
        with reading(path), self._lines() as lines:
            first = next(lines, "")
            if "\0" in first or first.startswith("ARROW1"):
                raise DataError(decoding.NOT_TEXT)
            self.layout = self._find_layout([first, *islice(lines, 2 * grid.HEAD_ROWS)])

    def plain_path(self, copies: ExitStack) -> Path:
        """The file if DuckDB can read it, or else a copy in UTF-8, from its header on."""
        header_row = self.layout.header.row
        with reading(self._path):
            if header_row == 1 and decoding.is_utf8(self._path, self._section.encoding):
                return self._path
            # Archives are copied too, since DuckDB would not notice one that is cut short.
            path = self._database.scratch / f"{self._database.new_name('text')}.csv"
            copies.callback(path.unlink, missing_ok=True)
            with self._lines() as lines, path.open("w", encoding="utf-8", newline="") as copy:
                copy.write("header\n")
                copy.writelines(islice(lines, header_row, None))
            return path

    def batches(self, asked: Sequence[Field]) -> Iterator[Columns]:
        """Read the file row by row, in Python."""
        header = self.layout.header
        with reading(self._path), self._lines() as lines:
            below = _split(islice(lines, header.row, None), self.layout.separator, header.row)
            rows = grid.data_rows(below, header, self.layout.widths, self._warn)
            yield from grid.text_batches(self._database, rows, header, asked)

    def _lines(self) -> closing[Generator[str]]:
        return closing(decoding.lines(self._path, self._section.encoding, self._warn))

    def _warn(self, message: str) -> None:
        self._database.monitor.warn(f"In {self._path.name}: {message}")

    def _find_layout(self, head: list[str]) -> Layout:
        id_name = self._section.id
        separator = _separator(_separator_sample(head, id_name), self._section)
        top = list(islice(_split_leniently(head, separator), grid.HEAD_ROWS))
        header = grid.require_header(grid.find_header(top, id_name), id_name)
        below = head[header.row :]
        rows = [cells for _, cells in _split_leniently(below, separator) if "".join(cells).strip()]
        width = len(header.names)
        usual = Counter(map(len, rows)).most_common(1)[0][0] if rows else width
        typical = [cells for cells in rows if len(cells) == usual]
        if usual == width + 1 and self._has_row_names(head[header.row - 1], separator, typical):
            id_column = None if header.id_column is None else header.id_column + 1
            header, width = grid.Header(header.row, ("", *header.names), id_column), usual
        elif usual > width and not any("".join(cells[width:]).strip() for cells in typical):
            width = usual
        named = max(position for position, name in enumerate(header.names, 1) if name)
        padded_quote = rf'^ +"|{re.escape(separator)}  +"'
        regular = not re.search(padded_quote, "".join(below), re.MULTILINE)
        return Layout(separator, header, range(named, width + 1), regular)

    def _has_row_names(self, header: str, separator: str, rows: list[list[str]]) -> bool:
        """R's write.table puts a name before each row, and none above them."""
        if len({cells[0] for cells in rows}) < len(rows) or not any(c[-1].strip() for c in rows):
            return False
        if header.startswith('"'):
            return True
        # Between commas, one field too many is more often a decimal comma.
        if separator != ",":
            self._warn(
                "the rows have one more field than the header, so the first is taken as R's row "
                "names. If it is not, name every column."
            )
        return separator != ","


def open_delimited(database: Local, files: Files, section: Sourced) -> Reader:
    opened = [TextFile(database, path, section) for path in files.paths]
    layout = opened[0].layout
    alike = layout.regular and all(file.layout == layout for file in opened)

    def read(asked: Sequence[Field]) -> Sql:
        table = _read_directly(database, opened, asked) if alike else None
        return table or spool(database, asked, (x for file in opened for x in file.batches(asked)))

    return Reader(layout.header.fields, read, is_text=True, semicolons=layout.separator == ";")


def _read_directly(database: Local, files: list[TextFile], asked: Sequence[Field]) -> Sql | None:
    """The fields as a table, or None if the files must be read row by row."""
    layout = files[0].layout
    key = f"field_{layout.header.key}"
    with ExitStack() as copies:
        paths = [file.plain_path(copies) for file in files]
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


def _separator_sample(head: list[str], id_name: str | None) -> str:
    """The id's name with the marks beside it, or else the header. Other names may hold commas."""
    lines = [line.replace('"', "") for line in head[: grid.HEAD_ROWS]]
    rows = [re.split(f"([{_SEPARATORS}])", line) for line in lines]
    header = grid.find_header([(i, row[::2]) for i, row in enumerate(rows)], id_name)
    if header and header.id_column is not None:
        return "".join(rows[header.row][max(2 * header.key - 1, 0) : 2 * header.key + 2])
    spaced = grid.find_header(list(enumerate(map(str.split, lines))), id_name)
    if header is None or (spaced and spaced.id_column is not None):
        return ""
    return re.sub(r'"[^"]*"|\([^)]*\)', "", head[header.row])


def _separator(header: str, section: Sourced) -> str:
    sniffer = csv.Sniffer()
    # The commonest separator then wins, and not always a comma.
    sniffer.preferred = []
    try:
        return sniffer.sniff(header, _SEPARATORS).delimiter
    except csv.Error:
        # No separator means spaces, except in a list of codes, which may be a single column.
        return " " if section.id or isinstance(section, Data) else ","


def _split_leniently(lines: Iterable[str], separator: str) -> Iterator[grid.Row]:
    """Rows of the top of a file, which may be cut anywhere and split by the wrong separator."""
    with suppress(DataError):
        yield from _split(lines, separator, 0, strict=False)


def _split(
    lines: Iterable[str], separator: str, above: int, strict: bool = True
) -> Iterator[grid.Row]:
    if separator == " ":
        # Columns may be aligned, and R writes a quote inside text as \".
        lines = (re.sub(r'\\"(?!$| ["\d])', '""', line.strip()) + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)
    last = above
    try:
        for cells in reader:
            last = above + reader.line_num
            yield last, cells
    except csv.Error:
        raise DataError(
            f"a quoted value on line {last + 1:,} is not closed, or has text after its closing "
            'quote. Inside quotes, write a quote as "".'
        ) from None
