"""A sheet of an Excel or OpenDocument workbook, through python-calamine."""

import re
import zipfile
from collections.abc import Iterator, Sequence
from datetime import date
from itertools import islice
from pathlib import Path
from typing import Any

from sqlgcomp.engine.local import Local
from sqlgcomp.errors import DataError, counted
from sqlgcomp.io.sources import grid
from sqlgcomp.io.sources.arrow import spool
from sqlgcomp.io.sources.paths import Files, reading
from sqlgcomp.io.sources.source import Field, Reader, choose_table, import_optional
from sqlgcomp.language.tree import Sql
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
        sheets = _sheets(file, section.table)
        if not sheets:
            raise DataError("the sheet is empty.")
        headers = {name: _header(sheet, section) for name, sheet in sheets.items()}
        with_id = [name for name, x in headers.items() if x and x.id_column is not None]
        name = choose_table(with_id or sheets, None, "sheet")
        header = grid.require_header(headers[name], section.id)
        if errors := _error_cells(file):
            database.monitor.warn(
                f"{file.name} has an error such as #DIV/0! in {counted(errors, 'cell')}. In a "
                "column that the study reads, it counts as missing."
            )

    def warn(message: str) -> None:
        database.monitor.warn(f"In {file.name}: {message}")

    def read(asked: Sequence[Field]) -> Sql:
        below, width = islice(_rows(sheets[name], section), header.row, None), len(header.names)
        rows = grid.data_rows(below, header, range(width, width + 1), warn)
        return spool(database, asked, grid.text_batches(database, rows, header, asked))

    return Reader(header.fields, read, is_text=True)


def _sheets(file: Path, wanted: str | None) -> dict[str, Any]:
    """The sheet that is named, or else the visible sheets, by name. Empty ones do not count."""
    calamine = import_optional("python_calamine", "excel")
    try:
        with file.open("rb") as stream, calamine.CalamineWorkbook.from_filelike(stream) as book:
            names = [
                about.name
                for about in book.sheets_metadata
                if about.typ == calamine.SheetTypeEnum.WorkSheet
                and (wanted or about.visible == calamine.SheetVisibleEnum.Visible)
            ]
            chosen = [choose_table(names, wanted, "sheet")] if wanted else names
            return {x.name: x for x in map(book.get_sheet_by_name, chosen) if x.start}
    except calamine.CalamineError:
        raise DataError("it is damaged, or has a password. Save it again without one.") from None


def _error_cells(file: Path) -> int:
    """Count cells such as #DIV/0! in the XML of all sheets, since calamine reads them as empty."""
    if not zipfile.is_zipfile(file):
        return 0
    with zipfile.ZipFile(file) as archive:
        sheets = map(archive.read, filter(_SHEET.fullmatch, archive.namelist()))
        return sum(xml.count(mark) for xml in sheets for mark in _ERRORS)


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
