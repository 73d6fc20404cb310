"""Dates written as text. A time of day after the date is ignored."""

import re

from sqlgcomp.io.columns.text import matches, replaced, trimmed
from sqlgcomp.language.compound import choose
from sqlgcomp.language.tree import Expr, Kind, sql, test

_TIME = r"(,? +|T|:)\d\d?:\d\d.*"
_SEPARATORS = r"[-/., ]+"
_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
# In lower case, so match it with (?i).
LIKE_A_DATE = (
    rf"(\d{{4}}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](\d\d|\d{{4}})"
    rf"|\d\d?[-/. ]*{_MONTH}[-/., ]*\d{{2,4}}|{_MONTH}[. ]+\d\d?[, ]+\d{{4}})({_TIME})?"
)
_UNAMBIGUOUS = ("%Y/%m/%d", "%d/%b/%Y", "%d%b%Y", "%d/%B/%Y", "%b/%d/%Y", "%B/%d/%Y")
ORDERS = ["%d/%m/%Y", "%m/%d/%Y"]


def iso(raw: Expr) -> Expr:
    """A date written as 2020-01-31."""
    fits = matches(raw, r"\d{4}-\d\d-\d\d([ T]\d.*)?")
    return choose(fits, sql("try_cast(left({0}, 10) AS DATE)", raw, kind=Kind.DATE))


def written(text: Expr, date_format: str) -> Expr:
    """A date in this format, whatever its separators, or in a format that cannot be mistaken."""
    slashed = replaced(replaced(text, _TIME, ""), _SEPARATORS, "/")
    wanted = re.sub(_SEPARATORS, "/", re.sub(r"[ T:]%[HI].*", "", date_format.replace("%-", "%")))
    # %Y would take 20 as the year 20.
    has_century = matches(slashed, r".*\d{4}.*")
    if "%y" in wanted:
        return choose(
            has_century, _parsed(slashed, *_UNAMBIGUOUS, wanted), _parsed(slashed, wanted)
        )
    return choose(has_century, _parsed(slashed, wanted, *_UNAMBIGUOUS))


def written_like(raw: Expr, date_format: str, example: str) -> Expr:
    """A faster `written`, which first tries the exact format of an example from the column."""
    general = written(trimmed(raw), date_format)
    if re.fullmatch(r"\d\d[a-zA-Z]{3}\d{4}", example):
        usual = "%d%b%Y"
    elif date_format in ORDERS and (x := re.fullmatch(r"\d\d?([-/.])\d\d?\1\d{4}", example)):
        usual = date_format.replace("/", x[1])
    else:
        return general
    return sql("coalesce({0}, {1})", _parsed(raw, usual), general, kind=Kind.DATE)


def is_compact(date_format: str | None) -> bool:
    return bool(re.fullmatch("(%[Ymd]){3}", date_format or ""))


def compact(number: Expr, date_format: str) -> Expr:
    """A date of eight digits, such as 20200131, which may have lost a leading zero."""
    digits = sql("lpad(CAST(CAST({0} AS INTEGER) AS VARCHAR), 8, '0')", number, kind=Kind.TEXT)
    whole = test("({0} = floor({0}))", number)
    date = choose((number > 1e6) & (number < 1e8) & whole, _parsed(digits, date_format))
    return choose(sql("year({0})", date) >= 1800, date)


def _parsed(text: Expr, *formats: str) -> Expr:
    slots = ", ".join(f"{{{position}}}" for position in range(1, len(formats) + 1))
    return sql(f"CAST(try_strptime({{0}}, [{slots}]) AS DATE)", text, *formats, kind=Kind.DATE)
