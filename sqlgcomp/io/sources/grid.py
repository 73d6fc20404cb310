"""Find the table in a text file or a sheet, without the titles, blank rows and notes around it."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from operator import itemgetter

import pyarrow as pa

from sqlgcomp.engine.local import Local
from sqlgcomp.errors import DataError, counted, listed, suggestion
from sqlgcomp.io.sources.arrow import Columns
from sqlgcomp.io.sources.source import Field, numbered, plain_name

HEAD_ROWS = 200
"""How far down the header is looked for."""
TOTAL = (
    r"(grand |sub)?(totals?|totale|totaal|totalt|sum|summe|suma|summa|somme|gesamt|mean|average"
    r"|итого|всего|合计|总计|合計|총계|합계)\s*:?"
)
_MOST_NOTES = 50

Row = tuple[int, list[str]]
"""A row's number, as an editor or a spreadsheet shows it, and its cells."""


@dataclass(frozen=True)
class Header:
    row: int
    names: tuple[str, ...]
    id_column: int | None
    """The position of the id, if the header names it."""

    @property
    def key(self) -> int:
        """The position of the cell that tells data from notes: the id, or else the first."""
        return self.id_column or 0

    @property
    def named(self) -> int:
        return sum(map(bool, self.names))

    @property
    def fields(self) -> list[Field]:
        return numbered(self.names, ["VARCHAR"] * len(self.names))

    def position(self, field: Field) -> int:
        """The position of a field, which may have come from the header of another file."""
        names, name = self.names, field.name
        if name not in names:
            names, name = tuple(map(str.casefold, names)), name.casefold()
        if names.count(name) != 1:
            raise DataError(f"it needs one column `{field.name}`, as the first file has.")
        return names.index(name)


def find_header(head: Sequence[Row], id_name: str | None) -> Header | None:
    """The fullest row that names the id, or else the first that is more than half full."""
    rows = [(number, tuple(map(plain_name, cells))) for number, cells in head]
    wanted = plain_name(id_name or "").casefold()
    naming = [
        Header(number, names, folded.index(wanted))
        for number, names in rows
        if wanted and wanted in (folded := [name.casefold() for name in names])
    ]
    if naming:
        return max(naming, key=lambda header: header.named)
    others = [Header(number, names, None) for number, names in rows]
    fullest = max((header.named for header in others), default=0)
    return next((header for header in others if 2 * header.named > fullest), None)


def require_header(header: Header | None, id_name: str | None) -> Header:
    if header is None:
        raise DataError("it holds no table. Export it again.")
    if header.id_column is None and id_name:
        # A row with a number or a date in it may be a patient's, so it is never shown.
        shown = not any(re.search(r"(^|[\s,;|])[-+.]?\d", name) for name in header.names)
        hint = suggestion(id_name, filter(None, header.names)) if shown else "Add a header row."
        raise DataError(f"none of the first {HEAD_ROWS} rows names a column `{id_name}`. {hint}")
    return header


def data_rows(
    rows: Iterable[Row], header: Header, widths: range, warn: Callable[[str], None]
) -> Iterator[list[str]]:
    """The rows of data below a header. Each must have a number of cells that is in `widths`."""
    key, started = header.key, False
    # With no id column, a first cell such as `average` is a value if a row of data has had it.
    values: set[str] = set()
    left_out: list[int] = []
    footer: list[Row] = []
    for number, cells in rows:
        ordinary = len(cells) in widths and cells[key].isdigit()
        if not ordinary:
            if not "".join(cells).strip():
                continue
            if _is_header(cells, header) or (not started and _is_subheading(cells, header)):
                left_out.append(number)
                continue
            if len(footer) < _MOST_NOTES and cells[0] not in values and _is_footer(cells, header):
                footer.append((number, cells))
                continue
        if footer or not ordinary:
            # What looked like a footer has data below it, so it is data too.
            yield from (_check_width(row, widths) for row in (*footer, (number, cells)))
            values.update(row[0] for _, row in footer if header.id_column is None)
            footer.clear()
        else:
            yield cells
        started = True
    if left_out := left_out + [number for number, _ in footer]:
        warn(
            f"left out {counted(len(left_out), 'row')} of headings, totals or notes, at "
            f"{listed(left_out).replace('`', '')}."
        )


def text_batches(
    database: Local, rows: Iterator[list[str]], header: Header, fields: Sequence[Field]
) -> Iterator[Columns]:
    positions = list(map(header.position, fields))
    # Given one position, itemgetter would return no tuple.
    chosen = map(itemgetter(*positions, positions[0]), rows)
    yield [pa.array([], pa.string()) for _ in positions]
    while batch := list(islice(chosen, database.batch_rows(len(fields)))):
        yield [pa.array(map(itemgetter(i), batch), pa.string()) for i in range(len(positions))]


def _check_width(row: Row, widths: range) -> list[str]:
    number, cells = row
    if len(cells) not in widths:
        many = len(cells) > widths[-1]
        raise DataError(
            f"line {number:,} has {counted(len(cells), 'field')}, where the table has "
            f"{widths[-1] if many else widths[0]}. "
            + (
                "Put quotes round a value that holds the separator, or name every column."
                if many
                else "Complete or remove the line. If it is the last, the file may be cut short."
            )
        )
    return cells


def _is_header(cells: list[str], header: Header) -> bool:
    """Whether a row repeats the header, as in files that were joined end to end."""
    if header.key >= len(cells) or plain_name(cells[header.key]) != header.names[header.key]:
        return False
    return list(filter(None, map(plain_name, cells))) == list(filter(None, header.names))


def _is_subheading(cells: list[str], header: Header) -> bool:
    """Whether a row holds units or a ruled line: no id, and no number."""
    if header.id_column is None:
        return not re.search(r"\w", "".join(cells))
    has_id = header.key < len(cells) and re.search(r"\w", cells[header.key])
    return not has_id and not any(re.match(r"\s*[-+.]?\d", cell) for cell in cells)


def _is_footer(cells: list[str], header: Header) -> bool:
    id_cell = cells[header.key].strip() if header.key < len(cells) else ""
    filled = [text for cell in cells if (text := cell.strip())]
    if id_cell in ("", filled[0]) and re.fullmatch(TOTAL, filled[0], re.IGNORECASE):
        return True
    if len(cells) < header.named and filled[0].startswith("#"):
        return True
    is_prose = re.search(r"[^\W\d]\S*\s|\s[^\W\d]|:$|^\W", filled[0])
    return len(filled) == 1 and bool(is_prose) and (header.named > 2 or len(cells) < header.named)
