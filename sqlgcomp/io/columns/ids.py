"""Ids and codes, which are compared and never calculated with."""

from sqlgcomp.engine.aggregates import summarise
from sqlgcomp.errors import DataError
from sqlgcomp.io.columns.text import filled, matches, replaced, trimmed
from sqlgcomp.io.sources import Source
from sqlgcomp.language.compound import first_of
from sqlgcomp.language.tree import Expr, Kind, sql, test

_EXACT_BELOW = {"DOUBLE": 2.0**53, "FLOAT": 2.0**24}


def identifier(source: Source, name: str) -> Expr:
    """A column as an id. Whole numbers that a program wrote as decimals become whole again."""
    text, raw = as_code(source, name), source.column(name)
    if source.meanings[name].caseless:
        lower = sql("lower({0})", text, kind=Kind.TEXT)
        spellings = {x: sql("count(DISTINCT {0})", x) for x in (text, lower)}
        found = summarise(source.database, source.relation, spellings)
        return lower if found[lower] < found[text] else text
    if not source.is_text:
        return text
    # pandas writes the id 12 as 12.0, R 100000 as 1e+05, and Excel a long id as 1.23457E+15.
    whole = sql("CAST(CAST(CAST({0} AS DOUBLE) AS BIGINT) AS VARCHAR)", text, kind=Kind.TEXT)
    branches = [
        (matches(raw, r"\d+"), raw),
        (matches(text, r"\d+\.0"), replaced(text, r"\.0$", "")),
        (matches(text, r"\d(\.\d+)?e\+(0\d|1[0-4])"), whole),
        (matches(text, r"\d([.,]\d+)?[eE]\+\d\d"), _lost_digits(name)),
    ]
    return first_of(branches, text)


def as_code(source: Source, name: str) -> Expr:
    """A column in its stored type. As a double, a long code would lose digits, and 250.0 its 0."""
    raw, stored = source.column(name), source.types[name]
    if stored in _EXACT_BELOW:
        too_long = sql("abs({0})", raw) > _EXACT_BELOW[stored]
        refused = sql("CAST({0} AS DOUBLE)", _lost_digits(name))
        return first_of([(test("isnan({0})", raw), None), (too_long, refused)], raw)
    if stored.endswith(("]", ">")) or stored.startswith(("STRUCT", "MAP")):
        raise DataError(f"`{name}` is of type {stored}. Make it a whole number or text.")
    return filled(trimmed(raw)) if stored == "VARCHAR" else raw


def _lost_digits(name: str) -> Expr:
    """An error that the query which reads the ids raises itself, to save a pass over them."""
    message = (
        f"`{name}` was saved as a number too long to keep all its digits, so different ids may "
        "now look alike. Export it again, as text."
    )
    return sql("error({0})", message, kind=Kind.TEXT)
