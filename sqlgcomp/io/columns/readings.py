"""Decide whether a column of text holds numbers, dates or categories, and how to read it.

A decimal mark or a date format is chosen for a whole column, never for one value.
"""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial

from sqlgcomp.errors import DataError, counted, shown
from sqlgcomp.io.columns import dates, numbers
from sqlgcomp.io.columns.profiles import Profile, profile_columns
from sqlgcomp.io.columns.text import category, trimmed
from sqlgcomp.io.sources import Source
from sqlgcomp.language.functions import call
from sqlgcomp.language.tree import Expr, Kind, sql

_MOST_CATEGORIES = 12
"""Up to so many values, such as `10 mg` and `20 mg`, may well be meant as categories."""


@dataclass(frozen=True)
class Reading:
    tree: Expr
    stray_error: str | None = None
    """For a column of numbers that holds some text: the error for using it as it is."""
    as_number: Callable[[Expr], Expr] | None = None
    """For a column of numbers: the function that reads its text."""
    warning: str | None = None


def read_text(source: Source, texts: Mapping[str, Expr]) -> dict[str, Reading]:
    columns = profile_columns(source, texts)
    # A column that reads in only one way shows how the others were written.
    evident = {
        column.best[0]
        for column in columns
        if column.attempts and len(column.best) == 1 and not column.unread
    }
    readings = {}
    for column in columns:
        if not column.attempts:
            reading = _as_written(column, source)
        elif column.may_be_dates:
            reading = _as_dates(column, evident)
        else:
            reading = _as_numbers(column, source, evident)
        if source.meanings[column.name].caseless and column.labels_in_lower_case < column.labels:
            if reading.tree.kind is Kind.TEXT:
                reading = replace(reading, tree=call("lower", reading.tree))
        elif column.filled and not reading.stray_error:
            reading = replace(reading, warning=_warning(column, reading, source))
        readings[column.name] = reading
    return readings


def _as_written(column: Profile, source: Source) -> Reading:
    if column.plain == column.filled:
        return Reading(numbers.plain(column.raw), as_number=numbers.plain)
    if column.iso == column.filled:
        return Reading(dates.iso(column.raw))
    text = category(column.raw, source.is_text)
    if source.is_text and column.with_units == column.filled and column.labels > _MOST_CATEGORIES:
        return Reading(
            text,
            f"`{column.name}` holds {column.labels:,} different numbers with a unit or a currency "
            "beside them. Leave only the numbers in the data.",
        )
    return Reading(text)


def _as_dates(column: Profile, evident: set[str]) -> Reading:
    best, attempt = column.best, column.attempts[column.best[0]]
    if unread := column.unread:
        raise DataError(
            f"`{column.name}` holds dates, but {counted(unread, 'row has', 'rows have')} something "
            f"else, such as {shown(attempt.example)}. Correct it or leave it empty. For a year of "
            'two digits or another spelling, set `date_format`, as to "%d/%m/%y".'
        )
    if len(best) > 1 and column.spellings_differ:
        best = [order for order in best if order in evident]
        if len(best) != 1:
            raise DataError(
                f"The dates in `{column.name}` could have the day or the month first, as "
                '03/04/2020 could. Set `date_format = "%d/%m/%Y"` or `"%m/%d/%Y"` beside `source`.'
            )
    return Reading(dates.written_like(column.raw, best[0], column.example_date or ""))


def _as_numbers(column: Profile, source: Source, evident: set[str]) -> Reading:
    mark, unread = column.best[0], column.unread
    attempt = column.attempts[mark]
    if len(column.best) > 1 and column.spellings_differ and not unread:
        mark = _decimal_mark(column, source, evident & {".", ","})
    value = numbers.written(trimmed(column.raw), mark)
    if not unread:
        return Reading(value, as_number=partial(numbers.written, mark=mark))
    text = category(column.raw, source.is_text)
    varied = attempt.values_read > max(2 * attempt.values_unread, _MOST_CATEGORIES)
    # A few values such as `<5` and `90+` are categories. Many such values are numbers.
    varied |= 2 * column.with_signs >= unread and attempt.values_unread > _MOST_CATEGORIES
    if 2 * unread >= column.filled and not varied and column.like_numbers < unread:
        return Reading(text)
    if column.like_numbers:
        # So that the conversion which the message offers does not lose 43,4.
        text = sql("coalesce(CAST({0} AS VARCHAR), {1})", value, text, kind=Kind.TEXT)
    return Reading(
        text,
        f"`{column.name}` holds numbers, but {counted(unread, 'row has', 'rows have')} text, such "
        f"as {shown(attempt.example)}. Correct it in the data, or convert it, under [derive] or as "
        f"a record's `value`. {_conversion_advice(column, mark)}",
    )


def _conversion_advice(column: Profile, mark: str) -> str:
    """Suggest an expression that converts the example alone. Its cast refuses any other text."""
    x = column.name if column.name.isidentifier() else f"`{column.name}`"
    example = column.attempts[mark].example
    if negative := re.fullmatch(r"([\d.,]*\d) *-|\(([\d.,]*\d)\)", example):
        end = example[-1]
        digits = f"left({x}, -1)" if end == "-" else f"substr(left({x}, -1), 2)"
        # The last mark is a decimal one unless three digits follow, or the column says otherwise.
        last = re.search(r"([.,])(\d{1,2}|\d{4,})$", negative[1] or negative[2])
        if evident := mark if len(column.best) == 1 else last and last[1]:
            digits = f"replace({digits}, '{'.' if evident == ',' else ','}', '')"
            digits = f"replace({digits}, ',', '.')" if evident == "," else digits
        return (
            f"If such a number is negative: \"CASE WHEN ends_with({x}, '{end}') THEN "
            f'-cast({digits} AS DOUBLE) ELSE cast({x} AS DOUBLE) END".'
        )
    text = example if shown(example) == f"`{example}`" else "TEXT"
    return (
        f"Give each such text its own number, or NULL: "
        f"\"CASE WHEN {x} = '{text}' THEN VALUE ELSE cast({x} AS DOUBLE) END\". "
        f"If they are categories, write C({x})."
    )


def _decimal_mark(column: Profile, source: Source, evident: set[str]) -> str:
    """The decimal mark of a column that either mark can read, with different results."""
    is_plain = column.plain == column.filled
    if is_plain and not source.semicolons:
        # 1.234 is as programs write it, unless the file has decimal commas too.
        evident = evident | {"."}
    if len(evident) == 1:
        return min(evident)
    raise DataError(
        f"The mark in the numbers of `{column.name}` could be a decimal mark or group thousands, "
        f'as in {"1.234" if is_plain else "1,234"}. Set `decimal = "."` or `","` beside `source`.'
    )


def _warning(column: Profile, reading: Reading, source: Source) -> str | None:
    name, kind = column.name, reading.tree.kind
    if kind is Kind.TEXT and source.is_text and column.with_units == column.filled:
        return (
            f"`{name}` holds numbers with a unit beside them, so it is read as categories. If it "
            "is a quantity, leave only the numbers in the data."
        )
    if kind is Kind.TEXT and column.labels_in_lower_case < column.labels:
        return (
            f"`{name}` has values that differ only in letter case, and each is a category of its "
            f"own. If they mean the same, use lower({name}) in its place."
        )
    if column.eight_digits == column.filled:
        if dates.is_compact(source.section.date_format):
            return None
        return (
            f"`{name}` is read as numbers. If they are dates such as 20200131, set "
            '`date_format = "%Y%m%d"` beside `source`.'
        )
    if kind is Kind.NUMBER and not source.is_text:
        return (
            f"`{name}` is stored as text but holds only numbers, so it is read as numbers. "
            f"If they are codes, write C({name}) in the models."
        )
    return None
