"""Numbers written as text, with either decimal mark and with thousands grouped."""

from sqlgcomp.cohort.columns.text import matches, replaced, trimmed
from sqlgcomp.language.tree import Expr, Kind, choose, sql, test

_GAPS = " '’\u00a0\u202f\u2009"
LIKE_A_NUMBER = rf"[-+−]?[\d.,{_GAPS}]*\d[\d.,]*([eE][-+]?\d+)?"
WITH_A_UNIT = r"[$€£¥]\s*[-+−]?[\d., ]+|[-+−]?\d[\d.,]*\s*(%|[$€£¥]|[\pL°][\pL°/²³2]*)"


def plain(raw: Expr) -> Expr:
    """As programs write numbers, or true and false."""
    # DuckDB would read the label 1_2 as twelve.
    cast = "CASE WHEN NOT contains({0}, '_') THEN try_cast({0} AS DOUBLE) END"
    truth = "CASE lower(trim({0})) WHEN 'true' THEN 1e0 WHEN 'false' THEN 0e0 END"
    return sql(f"coalesce(nullif({cast}, CAST('nan' AS DOUBLE)), {truth})", raw)


def written(raw: Expr, decimal: str) -> Expr:
    """As people write numbers, where the other mark can only group thousands."""
    text, other = trimmed(raw), "," if decimal == "." else "."
    group = f"[{other}{_GAPS}]"
    whole = rf"\d*|[1-9]\d{{0,2}}({group}\d{{3}})+|[1-9]\d?({group}\d\d)+{group}\d{{3}}"
    fits = matches(text, rf"[-+−]?({whole})([{decimal}]\d*)?([eE][-+]?\d+)?")
    digits = sql("translate({0}, ',−', '.-')", replaced(text, group, ""), kind=Kind.TEXT)
    simple = choose(~test("contains({0}, {1})", raw, other), plain(raw))
    return sql("coalesce({0}, {1})", simple, choose(fits, sql("try_cast({0} AS DOUBLE)", digits)))


def not_nan(number: Expr) -> Expr:
    return choose(~test("isnan({0})", number), number)
