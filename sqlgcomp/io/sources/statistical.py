"""SAS, Stata and SPSS files, through pyreadstat.

A labelled value is read as its code. Special missing values, such as SAS's .A or those that an
SPSS file declares, are missing.
"""

import codecs
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import date
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from sqlgcomp.engine.local import Local
from sqlgcomp.errors import DataError
from sqlgcomp.io.sources.arrow import Columns, batch_rows, spool
from sqlgcomp.io.sources.floats import shortest_decimal, untruncated
from sqlgcomp.io.sources.paths import Files, reading
from sqlgcomp.io.sources.source import Field, Reader, import_optional, numbered, plain_name
from sqlgcomp.io.sources.xpt import LIBRARY_HEADER, extract_member
from sqlgcomp.language.binding import find_name
from sqlgcomp.language.tree import Sql
from sqlgcomp.study.source import Sourced

_DAY = 86_400  # seconds


@dataclass(frozen=True)
class Format:
    function: str
    """The name of pyreadstat's reader."""
    epoch: date
    units_per_day: dict[str, int]
    """The unit of a date, which is a number, by a pattern for its display format."""


_SAS_DATES = {
    r"(DATETIME|DATEAMPM|DTDATE|MDYAMPM|NLDATM[A-Z]*|(E|B|IS)8601D[TNZX])[\d.]*": _DAY,
    r"(DATE|(YYMMDD|MMDDYY|DDMMYY|YYMM|MMYY|YYQ)[BCDNPS]?|(E|B|IS)8601DA|MONYY|YYMON|JULIAN"
    r"|(WEEK|WORD)DAT[EX]|NLDATE[A-Z]*|EURDF(DD|DE|MY|WDX|WKX))[\d.]*": 1,
}
_SPSS_DATES = {r"([AEJS]?DATE|DATETIME|YMDHMS|MOYR|QYR)[\d.]*": _DAY}
_SAS = Format("read_sas7bdat", date(1960, 1, 1), _SAS_DATES)
XPORT = Format("read_xport", date(1960, 1, 1), _SAS_DATES)
_STATA = Format("read_dta", date(1960, 1, 1), {r"%-?t?d.*": 1, r"%-?t[cC].*": 1000 * _DAY})
_SPSS = Format("read_sav", date(1582, 10, 14), _SPSS_DATES)
_ARROW = {"VARCHAR": pa.string(), "DOUBLE": pa.float64(), "FLOAT": pa.float64()}


def format_of(file: Path) -> Format | None:
    with file.open("rb") as stream:
        start, suffix = stream.read(64), file.suffix.lower()
    if start[12:20] == bytes.fromhex("c2ea8160b31411cf"):
        return _SAS
    if start.startswith(LIBRARY_HEADER):
        return XPORT
    # Before Stata 13, a file began with nothing but its version and its byte order.
    if start.startswith(b"<stata_dta>") or (suffix == ".dta" and start[1:2] in (b"\1", b"\2")):
        return _STATA
    return _SPSS if start.startswith((b"$FL2", b"$FL3")) else None


class _File:
    def __init__(self, database: Local, path: Path, section: Sourced) -> None:
        self.path, self._encoding = path, section.encoding and _iconv_name(section.encoding)
        with reading(path):
            if (found := format_of(path)) is None:
                raise DataError(
                    "it is not a SAS, Stata or SPSS file, as the first that matches is."
                )
            self._format = found
            self._content = extract_member(database, path, section) if found is XPORT else path
            self._library = import_optional("pyreadstat", "statistical")
            _, self._metadata = self._call(metadataonly=True)
        self.types = {name: self._type(name) for name in self._metadata.column_names}

    def batches(self, fields: Sequence[Field], rows: int) -> Iterator[Columns]:
        with reading(self.path):
            names = [self._column_for(field) for field in fields]
            for offset in count(0, rows):
                values, _ = self._call(usecols=names, row_offset=offset, row_limit=rows)
                columns = [self._array(name, values.get(name, [])) for name in names]
                yield columns
                if len(columns[0]) < rows or offset + rows == self._metadata.number_rows:
                    return

    def _column_for(self, field: Field) -> str:
        name = find_name(plain_name(field.name), self.types)
        if name is None or _ARROW.get(self.types[name]) != _ARROW.get(field.type):
            raise DataError(
                f"`{field.name}` is absent, or not of the type that the first file has."
            )
        return name

    def _call(self, **options: Any) -> Any:
        try:
            return getattr(self._library, self._format.function)(
                str(self._content),
                encoding=self._encoding,
                disable_datetime_conversion=True,
                output_format="dict",
                **options,
            )
        except (self._library.ReadstatError, self._library.PyreadstatError, UnicodeError) as error:
            if "unsupported character set" in str(error):
                raise DataError(
                    f"this format cannot be read as {self._encoding}. Set another `encoding`."
                ) from None
            if isinstance(error, UnicodeError) or "encoding" in str(error):
                raise DataError(
                    'its text is in another encoding. Set `encoding`, as to "windows-1252".'
                ) from None
            raise DataError(f"it is damaged or cut short ({error}). Export it again.") from None

    def _type(self, name: str) -> str:
        stored = self._metadata.readstat_variable_types[name]
        if stored == "string":
            return "VARCHAR"
        return "DATE" if self._units_per_day(name) else "FLOAT" if stored == "float" else "DOUBLE"

    def _units_per_day(self, name: str) -> int | None:
        display = self._metadata.original_variable_types[name] or ""
        patterns = self._format.units_per_day.items()
        return next((units for form, units in patterns if re.fullmatch(form, display, re.I)), None)

    def _array(self, name: str, values: Any) -> pa.Array:
        type_, width = self.types[name], self._metadata.variable_storage_width[name]
        if type_ == "FLOAT":
            return shortest_decimal(pa.array(values, pa.float32(), from_pandas=True))
        if type_ == "DOUBLE" and self._format in (_SAS, XPORT) and width < 8:
            values = untruncated(np.array(values, dtype=float), width)
        if type_ != "DATE":
            return pa.array(values, _ARROW[type_], from_pandas=True)
        days = np.floor(np.array(values, dtype=float) / (self._units_per_day(name) or 1))
        days += (self._format.epoch - date(1970, 1, 1)).days
        if (np.abs(days) > 3e6).any():
            raise DataError(f"`{name}` has a date's format, but numbers too large to be dates.")
        return pa.array(days, from_pandas=True).cast(pa.int32()).cast(pa.date32())


def _iconv_name(encoding: str) -> str:
    """ReadStat knows encodings by iconv's names, and a study by Python's."""
    name = codecs.lookup(encoding).name
    return {"mac-roman": "macintosh", "utf-8-sig": "utf-8"}.get(name, name.replace("_", "-"))


def open_statistical(database: Local, files: Files, section: Sourced) -> Reader:
    opened = [_File(database, path, section) for path in files.paths]

    def read(asked: Sequence[Field]) -> Sql:
        # In most of these formats each batch reads past the earlier ones, so batches are large.
        rows = 3 * batch_rows(database, asked)
        return spool(database, asked, (part for f in opened for part in f.batches(asked, rows)))

    types = opened[0].types
    return Reader(numbered(list(types), list(types.values())), read)
