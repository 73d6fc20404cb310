"""Trimming text, and recognising the ways in which programs write a missing value."""

from sqlgcomp.language.compound import choose
from sqlgcomp.language.tree import Expr, Kind, sql, test

_MISSING = ("", "NA", ".", "NaN", "nan", "NULL", "null", "\\N", "#N/A", "<NA>")
# These could be categories, so they are missing only among numbers or dates.
_NO_VALUE = r"(?i)n/a|na|nan|nat|\.[a-z_]|0000-00-00( 00:00:00)?"


def trimmed(raw: Expr) -> Expr:
    # With one argument, trim() takes every width of space but no control character.
    controls = "chr(0) || chr(9) || chr(10) || chr(13) || ' '"
    padded = test("({0} < ' ' OR right({0}, 1) < ' ')", raw)
    stripped = sql(f"trim({{0}}, {controls})", raw, kind=Kind.TEXT)
    return sql("trim({0})", choose(padded, stripped, raw), kind=Kind.TEXT)


def filled(text: Expr) -> Expr:
    """The text, unless it stands for a missing value."""
    return choose(~text.among(_MISSING), text)


def category(raw: Expr, is_text: bool) -> Expr:
    """A category's label. A typed format has its own missing value, so there `NA` is a label."""
    text = trimmed(raw)
    kept = filled(text) if is_text else sql("nullif({0}, '')", text, kind=Kind.TEXT)
    return sql("nfc_normalize({0})", kept, kind=Kind.TEXT)


def has_value(text: Expr) -> Expr:
    """Whether text that should be a number or a date is more than a mark for missing."""
    return ~text.among(_MISSING) & ~matches(text, _NO_VALUE)


def matches(text: Expr, pattern: str) -> Expr:
    return test("regexp_full_match({0}, {1})", text, pattern)


def replaced(text: Expr, pattern: str, replacement: str) -> Expr:
    return sql("regexp_replace({0}, {1}, {2}, 'g')", text, pattern, replacement, kind=Kind.TEXT)
