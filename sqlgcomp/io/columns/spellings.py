"""Text that holds only numbers, or only dates, becomes that.

A spelling is chosen for a whole column, never for one value.
"""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial

from sqlgcomp.errors import DataError, counted, shown
from sqlgcomp.io.columns import dates, numbers
from sqlgcomp.io.columns.survey import Surveyed, survey
from sqlgcomp.io.columns.text import category, trimmed
from sqlgcomp.io.sources import Source
from sqlgcomp.language.tree import Expr, Kind, sql

_MOST_DOSES = 12
"""Up to so many values, such as `10 mg` and `20 mg`, may well be meant as categories."""


@dataclass(frozen=True)
class Reading:
    tree: Expr
    stray: str | None = None
    """For a column of numbers that holds some text: the error for using it as it is."""
    as_number: Callable[[Expr], Expr] | None = None
    """For a column of numbers: how `tree` reads them."""
    doubt: str | None = None
    """A warning, if it is used as it was read."""


def read_text(source: Source, texts: Mapping[str, Expr]) -> dict[str, Reading]:
    columns = survey(source, texts)
    # A column that reads in only one way shows how the others were written.
    evident = {
        column.best[0]
        for column in columns
        if column.trials
        and len(column.best) == 1
        and column.trials[column.best[0]].read == column.filled
    }
    readings = {}
    for column in columns:
        if not column.trials:
            reading = _plainly(column, source)
        elif column.may_be_dates:
            reading = _as_dates(column, evident)
        else:
            reading = _as_numbers(column, source, evident)
        if source.meanings[column.name].caseless and column.labels_in_lower_case < column.labels:
            reading = replace(reading, tree=_in_lower_case(reading.tree))
        elif column.filled and not reading.stray:
            reading = replace(reading, doubt=_doubt(column, reading, source))
        readings[column.name] = reading
    return readings


def _in_lower_case(tree: Expr) -> Expr:
    return sql("lower({0})", tree, kind=Kind.TEXT) if tree.kind is Kind.TEXT else tree


def _plainly(column: Surveyed, source: Source) -> Reading:
    if column.plain == column.filled:
        return Reading(numbers.plain(column.raw), as_number=numbers.plain)
    if column.iso == column.filled:
        return Reading(dates.iso(column.raw))
    text = category(column.raw, source.is_text)
    if source.is_text and column.with_units == column.filled and column.labels > _MOST_DOSES:
        return Reading(
            text,
            f"`{column.name}` holds {column.labels:,} different numbers with a unit or a currency "
            "beside them. Leave only the numbers in the data.",
        )
    return Reading(text)


def _as_dates(column: Surveyed, evident: set[str]) -> Reading:
    best, trial = column.best, column.trials[column.best[0]]
    if unread := column.filled - trial.read:
        raise DataError(
            f"`{column.name}` holds dates, but {counted(unread, 'row has', 'rows have')} something "
            f"else, such as {shown(trial.example)}. Correct it or leave it empty. For a year of "
            'two digits or another spelling, set `date_format`, as to "%d/%m/%y".'
        )
    if len(best) > 1 and column.spellings_differ:
        best = [order for order in best if order in evident]
        if len(best) != 1:
            raise DataError(
                f"The dates in `{column.name}` could have the day or the month first, as "
                '03/04/2020 could. Set `date_format = "%d/%m/%Y"` or `"%m/%d/%Y"` beside `source`.'
            )
    return Reading(dates.known(column.raw, best[0], like=column.a_date or ""))


def _as_numbers(column: Surveyed, source: Source, evident: set[str]) -> Reading:
    mark, trial = column.best[0], column.trials[column.best[0]]
    unread = column.filled - trial.read
    if len(column.best) > 1 and column.spellings_differ and not unread:
        mark = _decimal_mark(column, source, evident & {".", ","})
    value = numbers.written(trimmed(column.raw), mark)
    if not unread:
        return Reading(value, as_number=partial(numbers.written, mark=mark))
    text = category(column.raw, source.is_text)
    varied = trial.values_read > max(2 * trial.values_unread, _MOST_DOSES)
    # A few such as `<5` and `90+` are categories. Many are numbers.
    varied |= 2 * column.with_signs >= unread and trial.values_unread > _MOST_DOSES
    if 2 * unread >= column.filled and not varied and column.like_numbers < unread:
        return Reading(text)
    if column.like_numbers:
        # So that the conversion which the message offers does not lose 43,4.
        text = sql("coalesce(CAST({0} AS VARCHAR), {1})", value, text, kind=Kind.TEXT)
    return Reading(
        text,
        f"`{column.name}` holds numbers, but {counted(unread, 'row has', 'rows have')} text, such "
        f"as {shown(trial.example)}. Correct it in the data, or convert it, under [derive] or as a "
        f"record's `value`. {_conversion(column, mark)}",
    )


def _conversion(column: Surveyed, mark: str) -> str:
    """An expression that changes only what it names. Its cast stops the run at any other text."""
    x = column.name if column.name.isidentifier() else f"`{column.name}`"
    example = column.trials[mark].example
    if negative := re.fullmatch(r"([\d.,]*\d) *-|\(([\d.,]*\d)\)", example):
        end = example[-1]
        digits = f"left({x}, -1)" if end == "-" else f"substr(left({x}, -1), 2)"
        # Its last mark is a decimal one unless three digits follow, or the column says otherwise.
        own = re.search(r"([.,])(\d{1,2}|\d{4,})$", negative[1] or negative[2])
        if evident := mark if len(column.best) == 1 else own and own[1]:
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


def _decimal_mark(column: Surveyed, source: Source, evident: set[str]) -> str:
    """Choose where both marks read every value, and disagree."""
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


def _doubt(column: Surveyed, reading: Reading, source: Source) -> str | None:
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
