"""Numbers written as text, with either decimal mark and with thousands grouped."""

from sqlgcomp.io.columns.text import matches, replaced
from sqlgcomp.language.compound import choose
from sqlgcomp.language.tree import Expr, sql, test

_GROUP_MARKS = " '’\u00a0\u202f\u2009"
LIKE_A_NUMBER = rf"[-+−]?[\d.,{_GROUP_MARKS}]*\d[\d.,]*([eE][-+]?\d+)?"
WITH_A_UNIT = r"[$€£¥] *[-+−]?[\d., ]+|[-+−]?\d[\d.,]* *([%$€£¥]|[a-zA-Zµμ°][a-zA-Zµμ/²³2]*)"
WITH_A_SIGN = r"[-+−]?[\d.,]*\d *[-−+*]|\( *[-−$€£¥]?[\d.,]*\d *%?\)|[<>≤≥~]=? *[-−]?[\d.,]*\d"
"""A negative number as accountants write it, or a laboratory's value such as <5."""


def decimal(raw: Expr) -> Expr:
    """A number as programs write it. DuckDB alone would read the label 1_2 as twelve."""
    possible = test("({0} < ':' AND NOT contains({0}, '_'))", raw)
    value = choose(possible, sql("try_cast({0} AS DOUBLE)", raw))
    return sql("nullif({0}, CAST('nan' AS DOUBLE))", value)


def plain(raw: Expr) -> Expr:
    """A number as programs write it, or true, false or inf."""
    words = "WHEN 'true' THEN 1e0 WHEN 'false' THEN 0e0 WHEN 'inf' THEN CAST('inf' AS DOUBLE)"
    return sql(f"coalesce({{0}}, CASE lower(trim({{1}})) {words} END)", decimal(raw), raw)


def written(text: Expr, mark: str) -> Expr:
    """A number as people write it, with this decimal mark. The other mark may group thousands."""
    other = "," if mark == "." else "."
    group = f"[{other}{_GROUP_MARKS}]"
    whole = rf"\d*|[1-9]\d{{0,2}}({group}\d{{3}})+|[1-9]\d?({group}\d\d)+{group}\d{{3}}"
    fits = matches(text, rf"(?i)[-+−]?(({whole})([{mark}]\d*)?(e[-+]?\d+)?|inf)")
    digits = sql("replace(replace({0}, ',', '.'), '−', '-')", replaced(text, group, ""))
    truth = sql("CASE lower({0}) WHEN 'true' THEN 1e0 WHEN 'false' THEN 0e0 END", text)
    return choose(fits, sql("try_cast({0} AS DOUBLE)", digits), truth)
