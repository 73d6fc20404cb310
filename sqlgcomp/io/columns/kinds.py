"""Each column that a study reads, as a number, text or a date."""

import re
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field, replace

from sqlgcomp.engine.aggregates import count, summarise
from sqlgcomp.engine.types import ZONED
from sqlgcomp.errors import DataError, StudyError, counted, suggestion
from sqlgcomp.io.columns import dates, numbers
from sqlgcomp.io.columns.codes import meaning_of_codes
from sqlgcomp.io.columns.spellings import Reading, read_text
from sqlgcomp.io.columns.text import has_value, trimmed
from sqlgcomp.io.sources import Source
from sqlgcomp.language.binding import find_name
from sqlgcomp.language.meanings import PLAIN, Meaning
from sqlgcomp.language.tree import Expr, Kind, choose, sql

_NUMERIC = re.compile(r"U?(TINY|SMALL|BIG|HUGE)INT|U?INTEGER|DECIMAL(\(.*\))?|BOOLEAN|\"?NULL\"?")


@dataclass
class Typed:
    """A source's columns as trees over its relation."""

    columns: dict[str, Expr] = field(default_factory=dict)
    stray_text: dict[str, str] = field(default_factory=dict)
    meanings: dict[str, Meaning] = field(default_factory=dict)
    """Of the columns that have one."""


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
    spans: Collection[str] = (),
) -> Typed:
    """`codes` are the columns that the study uses as categories, those of one variable together.

    `spans` are those that place follow-up, and so may be durations in any unit.
    """
    stored = {name: _as_stored(source, name) for name in names}
    meanings = {name: _meaning(source, name, bool(find_name(name, spans))) for name in stored}
    texts = {name: tree for name, tree in stored.items() if tree.kind is Kind.TEXT}
    readings = read_text(source, texts)
    for group in ([name for name in group if name in texts] for group in codes):
        as_number = readings[group[0]].as_number if group else None
        if not as_number or not all(readings[name].as_number for name in group):
            continue
        if meaning := meaning_of_codes(source, group[0], [texts[x] for x in group], as_number):
            for name, text in ((name, trimmed(texts[name])) for name in group):
                readings[name] = Reading(choose(~as_number(text).is_missing, text))
                meanings[name] = meaning
    typed = Typed(stored | {name: reading.tree for name, reading in readings.items()})
    for name, reading in readings.items():
        if reading.stray:
            typed.stray_text[name] = reading.stray
            meanings[name] = replace(meanings[name], without_blanks=_without_blanks)
        if reading.doubt:
            source.database.monitor.warn(reading.doubt)
            meanings[name] = replace(meanings[name], categorical=False)
    typed.meanings = {name: meaning for name, meaning in meanings.items() if meaning != PLAIN}
    if dates.is_compact(source.section.date_format):
        typed.columns |= _compact_dates(source, typed.columns)
    return typed


def _meaning(source: Source, name: str, is_span: bool) -> Meaning:
    meaning = Meaning(a_day=1) if source.types[name] == "INTERVAL" else source.meanings[name]
    if meaning.a_day not in (None, 1) and not is_span:
        source.database.monitor.warn(
            f"`{name}` is a duration that Parquet stores as a count, and is read as that count. "
            f"For days, write {name} / {meaning.a_day:.0f}."
        )
    return meaning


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
    if stored == "FLOAT":
        # Through its shortest spelling, or 0.7 would become 0.699999988 and fail `x >= 0.7`.
        return numbers.not_nan(sql("CAST(CAST({0} AS VARCHAR) AS DOUBLE)", raw))
    if stored == "DOUBLE":
        return numbers.not_nan(sql("CAST({0} AS DOUBLE)", raw))
    if _NUMERIC.fullmatch(stored):
        return sql("CAST({0} AS DOUBLE)", raw)
    raise DataError(f"`{name}` is of type {stored}. Make it a number, text or a date.")


def _compact_dates(source: Source, columns: dict[str, Expr]) -> dict[str, Expr]:
    """The columns of numbers whose every value is a date such as 20200131."""
    values = {name: tree for name, tree in columns.items() if tree.kind is Kind.NUMBER}
    date_format = str(source.section.date_format)
    as_dates = {name: dates.compact(tree, date_format) for name, tree in values.items()}
    aggregates = {}
    for name, tree in values.items():
        aggregates[name, "numbers"] = count(~tree.is_missing)
        aggregates[name, "dates"] = count(~as_dates[name].is_missing)
    found = summarise(source.database, source.relation, aggregates) if aggregates else {}
    for name in values:
        if (wrong := found[name, "numbers"] - found[name, "dates"]) and wrong < found[
            name, "dates"
        ]:
            raise DataError(
                f"`{name}` holds dates of eight digits, but "
                f"{counted(wrong, 'row has', 'rows have')} a number that is no date. Correct it "
                "in the data, or leave it empty."
            )
    return {
        name: tree
        for name, tree in as_dates.items()
        if found[name, "dates"] == found[name, "numbers"] > 0
    }
