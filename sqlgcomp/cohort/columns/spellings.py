"""Text that holds only numbers, or only dates, becomes that.

A spelling is chosen for a whole column, never for one value.
"""

from collections.abc import Mapping
from dataclasses import dataclass

from sqlgcomp.cohort.columns import dates, numbers
from sqlgcomp.cohort.columns.survey import Surveyed, survey
from sqlgcomp.cohort.columns.text import category, trimmed
from sqlgcomp.cohort.sources import Source
from sqlgcomp.errors import DataError, counted
from sqlgcomp.language.tree import Expr, Kind, sql

_MOST_DOSES = 12
"""Up to so many values, such as `10 mg` and `20 mg`, may well be meant as categories."""


@dataclass(frozen=True)
class Reading:
    tree: Expr
    stray: str | None = None
    """For a column of numbers that holds some text: the error for using it as it is."""


def read_text(source: Source, texts: Mapping[str, Expr]) -> dict[str, Reading]:
    columns = survey(source, texts)
    # A column that reads in only one way shows how the others were written.
    shown = {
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
            reading = _as_dates(column, shown)
        else:
            reading = _as_numbers(column, source, shown)
        if column.filled and not reading.stray and (doubt := _doubt(column, reading, source)):
            source.database.monitor.warn(doubt)
        readings[column.name] = reading
    return readings


def _plainly(column: Surveyed, source: Source) -> Reading:
    if column.plain == column.filled:
        return Reading(numbers.plain(column.raw))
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


def _as_dates(column: Surveyed, shown: set[str]) -> Reading:
    best, trial = column.best, column.trials[column.best[0]]
    if unread := column.filled - trial.read:
        raise DataError(
            f"`{column.name}` holds dates, but {counted(unread, 'row has', 'rows have')} something "
            f"else, such as `{trial.example[:40]}`. Correct it or leave it empty. For a year of "
            'two digits or another spelling, set `date_format`, as to "%d/%m/%y".'
        )
    if len(best) > 1 and column.spellings_differ:
        best = [order for order in best if order in shown]
        if len(best) != 1:
            raise DataError(
                f"The dates in `{column.name}` could have the day or the month first, as "
                '03/04/2020 could. Set `date_format = "%d/%m/%Y"` or `"%m/%d/%Y"` beside `source`.'
            )
    return Reading(dates.known(column.raw, best[0], like=column.a_date or ""))


def _as_numbers(column: Surveyed, source: Source, shown: set[str]) -> Reading:
    mark, trial = column.best[0], column.trials[column.best[0]]
    unread = column.filled - trial.read
    if len(column.best) > 1 and column.spellings_differ and not unread:
        mark = _decimal_mark(column, source, shown & {".", ","})
    value = numbers.written(trimmed(column.raw), mark)
    if not unread:
        return Reading(value)
    text = category(column.raw, source.is_text)
    varied = trial.values_read > max(2 * trial.values_unread, _MOST_DOSES)
    if 2 * unread >= column.filled and not varied and column.like_numbers < unread:
        return Reading(text)
    if column.like_numbers:
        # So that the conversion which the message offers does not lose 43,4.
        text = sql("coalesce(CAST({0} AS VARCHAR), {1})", value, text, kind=Kind.TEXT)
    name = column.name
    written = name if name.isidentifier() else f"`{name}`"
    return Reading(
        text,
        f"`{name}` holds numbers, but {counted(unread, 'row has', 'rows have')} text, such as "
        f"`{trial.example[:40]}`. Correct it in the data, or convert it, under [derive] or as a "
        f'record\'s `value`: "coalesce(try_cast({written} AS DOUBLE), VALUE)".',
    )


def _decimal_mark(column: Surveyed, source: Source, shown: set[str]) -> str:
    """Choose where both marks read every value, and disagree."""
    is_plain = column.plain == column.filled
    if is_plain and not source.semicolons:
        # 1.234 is as programs write it, unless the file has decimal commas too.
        shown = shown | {"."}
    if len(shown) == 1:
        return min(shown)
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
