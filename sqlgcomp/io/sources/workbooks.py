"""A sheet of an Excel or OpenDocument workbook, through python-calamine."""

import re
import zipfile
from collections.abc import Iterator, Sequence
from datetime import date
from itertools import islice
from pathlib import Path
from typing import Any

from sqlgcomp.engine.local import Local
from sqlgcomp.errors import DataError, StudyError, counted, listed, suggestion
from sqlgcomp.io.sources import grid
from sqlgcomp.io.sources.paths import Files, optional_reader, reading
from sqlgcomp.io.sources.source import Field, Reader, numbered
from sqlgcomp.io.sources.spooling import Columns, batch_rows, spool
from sqlgcomp.language.binding import find_name
from sqlgcomp.study.source import Sourced

_PARTS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}
_SHEET = re.compile(r"xl/worksheets/[^/]*\.xml|content\.xml")
_ERRORS = (b' t="e"', b':value-type="error"')


def is_workbook(file: Path, start: bytes) -> bool:
    if not start.startswith(b"PK\3\4"):
        return start.startswith(bytes.fromhex("d0cf11e0"))
    try:
        with zipfile.ZipFile(file) as archive:
            return bool(_PARTS.intersection(archive.namelist()))
    except zipfile.BadZipFile:
        raise DataError("it is damaged or cut short. Save it again.") from None


def open_workbook(database: Local, files: Files, section: Sourced) -> Reader:
    file = files.only("workbook")
    with reading(file):
        sheet = _choose(_sheets(file, section.table), section)
        header = grid.checked(_header(sheet, section), section.id)
        if errors := _error_cells(file):
            database.monitor.warn(
                f"{file.name} has an error such as #DIV/0! in {counted(errors, 'cell')}. In a "
                "column that the study reads, it counts as missing."
            )

    def batches(asked: Sequence[Field]) -> Iterator[Columns]:
        below = (row for row in _rows(sheet, section) if row[0] > header.row)
        width = len(header.names)
        rows = grid.body(
            below,
            header,
            range(width, width + 1),
            lambda message: database.monitor.warn(f"In {file.name}: {message}"),
        )
        positions = [header.position(field) for field in asked]
        return grid.text_batches(rows, positions, batch_rows(database, asked))

    fields = numbered(header.names, ["VARCHAR"] * len(header.names))
    return Reader(fields, lambda asked: spool(database, asked, batches(asked)), is_text=True)


def _sheets(file: Path, wanted: str | None) -> list[Any]:
    """The sheet that is named, or else those that are visible. Empty ones do not count."""
    calamine = optional_reader("python_calamine", "excel")
    try:
        with file.open("rb") as stream, calamine.CalamineWorkbook.from_filelike(stream) as book:
            names = [
                about.name
                for about in book.sheets_metadata
                if about.typ == calamine.SheetTypeEnum.WorkSheet
                and (wanted or about.visible == calamine.SheetVisibleEnum.Visible)
            ]
            if wanted:
                if not (found := find_name(wanted, names)):
                    raise StudyError(f"there is no sheet `{wanted}`. {suggestion(wanted, names)}")
                names = [found]
            return [sheet for sheet in map(book.get_sheet_by_name, names) if sheet.start]
    except calamine.CalamineError:
        raise DataError("it is damaged, or has a password. Save it again without one.") from None


def _error_cells(file: Path) -> int:
    """The reader gives them as empty cells, so they are counted in the XML, over all sheets."""
    if not zipfile.is_zipfile(file):
        return 0
    with zipfile.ZipFile(file) as archive:
        sheets = map(archive.read, filter(_SHEET.fullmatch, archive.namelist()))
        return sum(xml.count(mark) for xml in sheets for mark in _ERRORS)


def _choose(sheets: list[Any], section: Sourced) -> Any:
    if not sheets:
        raise DataError("the sheet is empty.")
    with_id = [s for s in sheets if (header := _header(s, section)) and header.key is not None]
    candidates = with_id or sheets
    if len(candidates) > 1:
        names = listed(sheet.name for sheet in candidates)
        raise StudyError(f"there are several sheets. Set `table` to one of {names}.")
    return candidates[0]


def _header(sheet: Any, section: Sourced) -> grid.Header | None:
    return grid.find_header(list(islice(_rows(sheet, section), grid.HEAD_ROWS)), section.id)


def _rows(sheet: Any, section: Sourced) -> Iterator[grid.Row]:
    for number, cells in enumerate(sheet.iter_rows(), 1):
        yield number, [_text(cell, section.decimal or ".") for cell in cells]


def _text(cell: Any, decimal: str) -> str:
    """A column may mix numbers and dates with text that spells them, so all become text."""
    if isinstance(cell, float):
        if not cell.is_integer():
            return repr(cell).replace(".", decimal)
        # A spreadsheet keeps 15 digits. The exponent marks a longer id as one that has lost some.
        return f"{cell:.0f}" if abs(cell) < 1e15 else f"{cell:.16E}".replace(".", decimal)
    return cell.isoformat() if isinstance(cell, date) else str(cell)
