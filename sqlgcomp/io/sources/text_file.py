"""One file of delimited text: its separator and header, and its rows as Python reads them."""

import csv
import re
from collections import Counter
from collections.abc import Generator, Iterable, Iterator
from contextlib import closing, suppress
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from sqlgcomp.engine.monitor import Monitor
from sqlgcomp.errors import DataError
from sqlgcomp.io.sources import decoding, grid
from sqlgcomp.io.sources.paths import reading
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
    def __init__(self, path: Path, section: Sourced, monitor: Monitor) -> None:
        self.path, self._section, self._monitor = path, section, monitor
        with reading(path), closing(self.lines()) as lines:
            first = next(lines, "")
            if "\0" in first or first.startswith("ARROW1"):
                raise DataError(decoding.NOT_TEXT)
            self.layout = self._find_layout([first, *islice(lines, 2 * grid.HEAD_ROWS)])

    @property
    def is_plain(self) -> bool:
        """Whether DuckDB can read the file directly: UTF-8, with its header on the first line."""
        return self.layout.header.row == 1 and decoding.is_utf8(self.path, self._section.encoding)

    def lines(self) -> Generator[str]:
        return decoding.lines(self.path, self._section.encoding, self._warn)

    def rows(self) -> Iterator[list[str]]:
        header = self.layout.header
        with closing(self.lines()) as lines:
            below = _split(islice(lines, header.row, None), self.layout.separator, header.row)
            yield from grid.data_rows(below, header, self.layout.widths, self._warn)

    def _warn(self, message: str) -> None:
        self._monitor.warn(f"In {self.path.name}: {message}")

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
