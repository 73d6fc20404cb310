"""Each column that a study reads, as a number, text or a date."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field

from sqlgcomp.cohort.columns import dates, numbers
from sqlgcomp.cohort.columns.spellings import Reading, read_text
from sqlgcomp.cohort.columns.survey import respellings
from sqlgcomp.cohort.columns.text import trimmed
from sqlgcomp.cohort.queries import count, summarise
from sqlgcomp.cohort.sources import Source
from sqlgcomp.engine.types import ZONED
from sqlgcomp.errors import DataError, StudyError, counted, suggestion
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
    source: Source, names: Iterable[str], codes: Iterable[Sequence[str]] = ()
) -> Typed:
    """`codes` are the columns that the study uses as categories, those of one variable together."""
    typed = Typed({name: _as_stored(source, name) for name in names})
    for name in typed.columns:
        meaning = source.meanings[name]
        if source.types[name] == "INTERVAL":
            meaning = Meaning(is_duration=True)
        typed.meanings |= {name: meaning} if meaning != PLAIN else {}
    texts = {name: tree for name, tree in typed.columns.items() if tree.kind is Kind.TEXT}
    readings = read_text(source, texts)
    for group in codes:
        if as_number := _reading_of_codes(
            source, [x for x in group if x in texts], texts, readings
        ):
            for name in filter(texts.__contains__, group):
                text = trimmed(texts[name])
                readings[name] = Reading(choose(~as_number(text).is_missing, text))
                typed.meanings[name] = Meaning(as_number=as_number)
    for name, reading in readings.items():
        typed.columns[name] = reading.tree
        if reading.stray:
            typed.stray_text[name] = reading.stray
        if reading.doubt:
            source.database.monitor.warn(reading.doubt)
    if dates.is_compact(source.section.date_format):
        typed.columns |= _compact_dates(source, typed.columns)
    return typed


def _reading_of_codes(
    source: Source, names: Sequence[str], texts: Mapping[str, Expr], readings: Mapping[str, Reading]
) -> Callable[[Expr], Expr] | None:
    """Theirs as numbers, if they hold several spellings of one, such as 250.1 and 250.10."""
    as_number = readings[names[0]].as_number if names else None
    if as_number is None or not all(readings[name].as_number for name in names):
        return None
    extra, beyond_zeros = respellings(source, [texts[name] for name in names], as_number)
    if extra and not beyond_zeros and source.is_text:
        source.database.monitor.warn(
            f"`{names[0]}` spells a number both as 1 and as 1.0 would be, and each spelling is a "
            f"category of its own. If they mean the same, use {names[0]} + 0 in its place."
        )
    return as_number if extra else None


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
