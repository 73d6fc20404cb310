"""Dates written as text. A time of day after the date is ignored."""

from sqlgcomp.cohort.columns.text import matches, replaced, trimmed
from sqlgcomp.language.tree import Expr, Kind, choose, sql

_TIME = r"(,? +|T|:)\d\d?:\d\d.*"
_MONTH = "(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-zA-Z]*"
LIKE_A_DATE = (
    rf"(\d{{4}}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](\d\d|\d{{4}})"
    rf"|\d\d?[-/. ]*{_MONTH}[-/., ]*\d{{2,4}}|{_MONTH}[. ]+\d\d?[, ]+\d{{4}})({_TIME})?"
)
_UNAMBIGUOUS = ("%Y/%m/%d", "%d/%b/%Y", "%d%b%Y", "%d/%B/%Y", "%b/%d/%Y", "%B/%d/%Y")
DAY_FIRST, MONTH_FIRST = "%d/%m/%Y", "%m/%d/%Y"
COMPACT = "%Y%m%d"


def iso(raw: Expr) -> Expr:
    """2020-01-31."""
    fits = matches(raw, r"\d{4}-\d\d-\d\d([ T]\d.*)?")
    return choose(fits, sql("try_cast(left({0}, 10) AS DATE)", raw, kind=Kind.DATE))


def written(raw: Expr, order: str) -> Expr:
    """Any spelling with a year of four digits. `order` says how to read 03/04/2020."""
    slashed = replaced(_without_time(raw), r"[-/., ]+", "/")
    return _first(iso(raw), _parsed(slashed, order, *_UNAMBIGUOUS))


def formatted(raw: Expr, date_format: str) -> Expr:
    """The study's own spelling, or any that cannot be mistaken."""
    own = _first(_parsed(trimmed(raw), date_format), _parsed(_without_time(raw), date_format))
    return _first(own, written(raw, _UNAMBIGUOUS[0]))


def compact(number: Expr) -> Expr:
    """20200131."""
    digits = sql("CAST(CAST({0} AS INTEGER) AS VARCHAR)", number, kind=Kind.TEXT)
    return choose((number > 1e7) & (number < 1e8), _parsed(digits, COMPACT))


def _without_time(raw: Expr) -> Expr:
    return replaced(trimmed(raw), _TIME, "")


def _parsed(text: Expr, *formats: str) -> Expr:
    """%Y takes 20 as the year 20, which is no reading at all."""
    date = "CAST(try_strptime({0}, {1}) AS DATE)"
    template = f"(CASE WHEN year({date}) >= 1000 THEN {date} END)"
    return _first(*(sql(template, text, form, kind=Kind.DATE) for form in formats))


def _first(*dates: Expr) -> Expr:
    slots = ", ".join(f"{{{position}}}" for position in range(len(dates)))
    return sql(f"coalesce({slots})", *dates, kind=Kind.DATE)
