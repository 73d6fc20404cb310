"""Numbers written as text, with either decimal mark and with thousands grouped."""

from sqlgcomp.io.columns.text import matches, replaced
from sqlgcomp.language.tree import Expr, choose, sql, test

_GAPS = " '’\u00a0\u202f\u2009"
LIKE_A_NUMBER = rf"[-+−]?[\d.,{_GAPS}]*\d[\d.,]*([eE][-+]?\d+)?"
WITH_A_UNIT = r"[$€£¥] *[-+−]?[\d., ]+|[-+−]?\d[\d.,]* *([%$€£¥]|[a-zA-Zµμ°][a-zA-Zµμ/²³2]*)"
WITH_A_SIGN = r"[-+−]?[\d.,]*\d *[-−+*]|\( *[-−$€£¥]?[\d.,]*\d *%?\)|[<>≤≥~]=? *[-−]?[\d.,]*\d"
"""As accounts write a negative number, and laboratories one beyond their range."""


def decimal(raw: Expr) -> Expr:
    """As programs write numbers. DuckDB alone would read the label 1_2 as twelve."""
    possible = test("({0} < ':' AND NOT contains({0}, '_'))", raw)
    value = choose(possible, sql("try_cast({0} AS DOUBLE)", raw))
    return sql("nullif({0}, CAST('nan' AS DOUBLE))", value)


def plain(raw: Expr) -> Expr:
    """Those, and the numbers that are words."""
    words = "WHEN 'true' THEN 1e0 WHEN 'false' THEN 0e0 WHEN 'inf' THEN CAST('inf' AS DOUBLE)"
    return sql(f"coalesce({{0}}, CASE lower(trim({{1}})) {words} END)", decimal(raw), raw)


def written(text: Expr, mark: str) -> Expr:
    """As people write numbers, with this decimal mark. The other can only group thousands."""
    other = "," if mark == "." else "."
    group = f"[{other}{_GAPS}]"
    whole = rf"\d*|[1-9]\d{{0,2}}({group}\d{{3}})+|[1-9]\d?({group}\d\d)+{group}\d{{3}}"
    fits = matches(text, rf"(?i)[-+−]?(({whole})([{mark}]\d*)?(e[-+]?\d+)?|inf)")
    digits = sql("replace(replace({0}, ',', '.'), '−', '-')", replaced(text, group, ""))
    truth = sql("CASE lower({0}) WHEN 'true' THEN 1e0 WHEN 'false' THEN 0e0 END", text)
    return choose(fits, sql("try_cast({0} AS DOUBLE)", digits), truth)


def not_nan(number: Expr) -> Expr:
    return choose(~test("isnan({0})", number), number)
