"""The entrance: users' columns get safe names, and one of three kinds (number, text or date)."""

from collections.abc import Iterable
from dataclasses import dataclass, field

from sqlgcomp.cohort.queries import count, summarise
from sqlgcomp.cohort.sources import Source
from sqlgcomp.engine.database import Database
from sqlgcomp.errors import DataError, StudyError, counted, suggestion
from sqlgcomp.language.binding import find_name
from sqlgcomp.language.tree import Expr, Kind, choose, column, quoted, sql, test

_NUMERIC = ("INT", "DOUBLE", "FLOAT", "DECIMAL", "BOOLEAN", "NULL")
_BLANKS = ("", "NA", ".", "NaN", "nan")


@dataclass
class Typed:
    """A source's columns as trees over its relation."""

    columns: dict[str, Expr] = field(default_factory=dict)
    stray_text: dict[str, str] = field(default_factory=dict)


def require(source: Source, name: str, key: str) -> str:
    found = find_name(name, source.types)
    if found is None:
        hint = suggestion(name, source.types)
        raise StudyError(f"`{key}` names `{name}`, which is no column of the data. {hint}")
    return found


def identifier(source: Source, name: str) -> Expr:
    """An id, as it is stored: as a double, a long one would lose digits."""
    raw = column(quoted(name), Kind.TEXT)
    if source.types[name] in ("DOUBLE", "FLOAT"):
        return _finite(raw)
    return _text(raw) if source.types[name] == "VARCHAR" else raw


def type_columns(database: Database, source: Source, names: Iterable[str]) -> Typed:
    typed = Typed()
    for name in names:
        raw, stored = column(quoted(name), Kind.TEXT), source.types[name]
        if stored.startswith(("DATE", "TIMESTAMP")):
            typed.columns[name] = sql("CAST({0} AS DATE)", raw, kind=Kind.DATE)
        elif stored.startswith("ENUM") or stored in ("VARCHAR", "UUID"):
            typed.columns[name] = sql("CAST({0} AS VARCHAR)", raw, kind=Kind.TEXT)
        elif (
            any(word in stored for word in _NUMERIC) and stored[-1] != "]" and stored != "INTERVAL"
        ):
            number = sql("CAST({0} AS DOUBLE)", raw)
            typed.columns[name] = _finite(number) if stored in ("DOUBLE", "FLOAT") else number
        else:
            raise DataError(f"`{name}` is of type {stored}. Make it a number, text or a date.")
    _read_text(database, source, typed)
    return typed


def _finite(number: Expr) -> Expr:
    return choose(~test("isnan({0})", number), number)


def _text(raw: Expr) -> Expr:
    trimmed = sql("trim({0})", raw, kind=Kind.TEXT)
    return choose(~trimmed.among(_BLANKS), trimmed)


def _number(text: Expr) -> Expr:
    truth = "CASE lower({0}) WHEN 'true' THEN 1e0 WHEN 'false' THEN 0e0 END"
    return sql(f"coalesce(try_cast({{0}} AS DOUBLE), {truth})", text)


def _date(text: Expr) -> Expr:
    iso = test(r"regexp_matches({0}, '^\d\d\d\d-\d\d-\d\d($|[ T]\d)')", text)
    return choose(iso, sql("try_cast({0} AS DATE)", text, kind=Kind.DATE))


def _read_text(database: Database, source: Source, typed: Typed) -> None:
    """Text that holds only numbers, or only dates, becomes that."""
    texts = {name: _text(tree) for name, tree in typed.columns.items() if tree.kind is Kind.TEXT}
    aggregates = {}
    for name, text in texts.items():
        aggregates[name, "filled"] = count(~text.is_missing)
        aggregates[name, "numbers"] = count(~_number(text).is_missing)
        aggregates[name, "dates"] = count(~_date(text).is_missing)
        aggregates[name, "stray"] = sql("min({0})", choose(_number(text).is_missing, text))
    found = summarise(database, source.relation, aggregates)
    for name, text in texts.items():
        filled, numbers = found[name, "filled"], found[name, "numbers"]
        if numbers == filled:
            typed.columns[name] = _number(text)
            if filled and not source.is_text:
                database.monitor.warn(
                    f"`{name}` is stored as text but holds only numbers, so it is read as numbers. "
                    f"If they are codes, write C({name}) in the models."
                )
        elif found[name, "dates"] == filled:
            typed.columns[name] = _date(text)
        else:
            typed.columns[name] = text if source.is_text else typed.columns[name]
            if 2 * numbers > filled:
                typed.stray_text[name] = (
                    f"`{name}` holds numbers, but "
                    f"{counted(filled - numbers, 'row has', 'rows have')} text, such as "
                    f"`{found[name, 'stray'][:40]}`. Correct it in the data, or convert "
                    f'it in [derive]: {name}_number = "coalesce(try_cast({name} AS DOUBLE), 90)".'
                )
