"""Read each column that a study uses as a number, text or a date."""

import re
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace

from sqlgcomp.engine.aggregates import count, summarise
from sqlgcomp.engine.types import ZONED
from sqlgcomp.errors import DataError, StudyError, counted, suggestion
from sqlgcomp.io.columns import dates
from sqlgcomp.io.columns.codes import meaning_of_codes
from sqlgcomp.io.columns.readings import Reading, read_text
from sqlgcomp.io.columns.text import has_value, trimmed
from sqlgcomp.io.sources import Source
from sqlgcomp.language.binding import find_name
from sqlgcomp.language.compound import choose
from sqlgcomp.language.meanings import PLAIN, Meaning
from sqlgcomp.language.tree import Expr, Kind, sql, test

_NUMERIC = re.compile(r"U?(TINY|SMALL|BIG|HUGE)INT|U?INTEGER|DECIMAL(\(.*\))?|BOOLEAN|\"?NULL\"?")


@dataclass
class Typed:
    """A source's columns as expressions over its relation."""

    columns: dict[str, Expr]
    stray_text: dict[str, str]
    """For each column of numbers that holds some text: the error for using it as it is."""
    meanings: dict[str, Meaning]


def require(source: Source, name: str, key: str) -> str:
    """The source's own spelling of a column that the study must have."""
    found = find_name(name, source.types)
    if found is None:
        hint = suggestion(name, source.types)
        raise StudyError(f"`{key}` names `{name}`, which is no column of the data. {hint}")
    source.column(found)
    return found


def type_columns(
    source: Source,
    names: Iterable[str],
    codes: Iterable[Sequence[str]] = (),
    durations: Collection[str] = (),
) -> Typed:
    """Choose each column's kind, and warn of doubtful choices.

    `codes` are the columns that are used as categories, in groups that share their levels.
    `durations` are the columns whose unit of time the caller converts, so they need no warning.
    """
    warn = source.database.monitor.warn
    columns = {name: _as_stored(source, name) for name in names}
    meanings = {name: source.meanings[name] for name in columns}
    for name, meaning in meanings.items():
        if not find_name(name, durations) and meaning.units_per_day not in (None, 1):
            warn(
                f"`{name}` is a duration that Parquet stores as a count, and is read as that "
                f"count. For days, write {name} / {meaning.units_per_day:.0f}."
            )
    texts = {name: tree for name, tree in columns.items() if tree.kind is Kind.TEXT}
    readings = read_text(source, texts)
    for group in ([name for name in group if name in texts] for group in codes):
        as_number = readings[group[0]].as_number if group else None
        if not as_number or not all(readings[name].as_number for name in group):
            continue
        if coded := meaning_of_codes(source, group[0], [texts[x] for x in group], as_number):
            for name, text in ((name, trimmed(texts[name])) for name in group):
                readings[name] = Reading(choose(~as_number(text).is_missing, text))
                meanings[name] = coded
    for name, reading in readings.items():
        columns[name] = reading.tree
        if reading.stray_error:
            meanings[name] = replace(meanings[name], without_blanks=_without_blanks)
        if reading.warning:
            warn(reading.warning)
            meanings[name] = replace(meanings[name], categorical=False)
    if dates.is_compact(source.section.date_format):
        columns |= _compact_dates(source, columns)
    errors = {name: x.stray_error for name, x in readings.items() if x.stray_error}
    return Typed(columns, errors, {name: x for name, x in meanings.items() if x != PLAIN})


def _without_blanks(text: Expr) -> Expr:
    return choose(has_value(text), text)


def _as_stored(source: Source, name: str) -> Expr:
    raw, stored = source.column(name), source.types[name]
    if stored == "INTERVAL":
        return sql("CAST(epoch({0}) AS DOUBLE)", raw) / 86_400
    if stored == ZONED:
        # A plain cast would give the date in this machine's time zone.
        return sql("CAST(make_timestamp(epoch_us({0})) AS DATE)", raw, kind=Kind.DATE)
    if re.fullmatch(r"DATE|TIMESTAMP\w*", stored):
        return sql("CAST({0} AS DATE)", raw, kind=Kind.DATE)
    if re.fullmatch(r"VARCHAR|UUID|ENUM\(.*\)", stored, re.DOTALL):
        return sql("CAST({0} AS VARCHAR)", raw, kind=Kind.TEXT)
    if stored in ("FLOAT", "DOUBLE"):
        # A FLOAT goes through text, or 0.7 would become 0.699999988 and fail `x >= 0.7`.
        exact = sql("CAST({0} AS VARCHAR)", raw) if stored == "FLOAT" else raw
        value = sql("CAST({0} AS DOUBLE)", exact)
        return choose(~test("isnan({0})", value), value)
    if _NUMERIC.fullmatch(stored):
        return sql("CAST({0} AS DOUBLE)", raw)
    raise DataError(f"`{name}` is of type {stored}. Make it a number, text or a date.")


def _compact_dates(source: Source, columns: dict[str, Expr]) -> dict[str, Expr]:
    """The columns of numbers whose every value is a date such as 20200131."""
    date_format = str(source.section.date_format)
    as_dates = {
        name: dates.compact(tree, date_format)
        for name, tree in columns.items()
        if tree.kind is Kind.NUMBER
    }
    if not as_dates:
        return {}
    trees = [tree for name, date in as_dates.items() for tree in (columns[name], date)]
    filled = summarise(source.database, source.relation, {x: count(~x.is_missing) for x in trees})
    for name, date in as_dates.items():
        if 0 < (wrong := filled[columns[name]] - filled[date]) < filled[date]:
            raise DataError(
                f"`{name}` holds dates of eight digits, but "
                f"{counted(wrong, 'row has', 'rows have')} a number that is no date. Correct it "
                "in the data, or leave it empty."
            )
    return {name: x for name, x in as_dates.items() if filled[x] == filled[columns[name]] > 0}
