"""Text that holds only numbers, or only dates, becomes that.

One pass settles columns as programs write them. Only what it leaves open gets a second, which
tries the spellings of people. A spelling is chosen for a whole column, never for one value.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from sqlgcomp.cohort.columns import dates, numbers
from sqlgcomp.cohort.columns.text import category, has_value, matches, trimmed
from sqlgcomp.cohort.queries import count, summarise
from sqlgcomp.cohort.sources import Source
from sqlgcomp.engine.database import Database
from sqlgcomp.errors import DataError, counted
from sqlgcomp.language.tree import Expr, Kind, choose, first_of, sql, test

_MOST_DOSES = 12
"""Up to so many values, such as `10 mg` and `20 mg`, may well be meant as categories."""


@dataclass(frozen=True)
class Reading:
    tree: Expr
    stray: str | None = None
    """For a column of numbers that holds some text: the error for using it as it is."""


@dataclass
class _Column:
    name: str
    raw: Expr
    found: dict[Any, Any]

    @property
    def filled(self) -> int:
        return self.found["plain"] + self.found["other"]

    @property
    def may_be_dates(self) -> bool:
        return 2 * self.found["like_dates"] > self.filled

    @property
    def may_be_numbers(self) -> bool:
        return not self.may_be_dates and bool(self.found["plain"] or self.found["like_numbers"])

    def best(self, spellings: Mapping[str, Expr]) -> list[str]:
        """The spellings that read the most values."""
        most = max(self.found[spelling] for spelling in spellings)
        return [spelling for spelling in spellings if self.found[spelling] == most]


def read_text(database: Database, source: Source, texts: Mapping[str, Expr]) -> dict[str, Reading]:
    columns = [_Column(name, raw, {}) for name, raw in texts.items()]
    _survey(database, source, columns, lambda column: _first_look(column.raw, source))
    commas = (
        source.semicolons
        or source.section.decimal == ","
        or any(column.found["like_numbers"] and column.may_be_numbers for column in columns)
    )
    unsettled = [column for column in columns if not _is_settled(column, commas)]
    _survey(database, source, unsettled, lambda column: _second_look(column, source))
    # A column that reads in only one way shows how the others were written.
    shown = {
        best[0]
        for column in unsettled
        if len(best := column.best(_spellings(column, source))) == 1
        and column.found[best[0]] == column.filled
    }
    readings = {
        column.name: _read_closely(column, source, shown)
        if column in unsettled
        else _read_plainly(column, source)
        for column in columns
    }
    for column in columns:
        if doubt := _doubt(column, readings[column.name], source):
            database.monitor.warn(doubt)
    return readings


def _survey(
    database: Database,
    source: Source,
    columns: list[_Column],
    look: Callable[[_Column], Mapping[Any, Expr]],
) -> None:
    if not columns:
        return
    aggregates = {
        (position, key): tree
        for position, column in enumerate(columns)
        for key, tree in look(column).items()
    }
    for (position, key), value in summarise(database, source.relation, aggregates).items():
        columns[position].found[key] = value


def _first_look(raw: Expr, source: Source) -> dict[str, Expr]:
    number, text = numbers.plain(raw), trimmed(raw)
    like_a_date = matches(text, dates.LIKE_A_DATE)
    if source.section.date_format:
        like_a_date |= ~dates.formatted(raw, source.section.date_format).is_missing
    # Each value is tested only until it is recognised, and the counts share that work.
    form = first_of(
        [
            (~dates.iso(raw).is_missing, 1),
            (~number.is_missing, 2),
            (~has_value(text).is_true, None),
            (like_a_date, 3),
            (matches(text, numbers.LIKE_A_NUMBER), 4),
            (matches(text, numbers.WITH_A_UNIT), 5),
        ],
        6,
    )
    look = {
        "plain": count(form.equals(2)),
        "other": count(~form.equals(2)),
        "iso": count(form.equals(1)),
        "like_dates": count(form.equals(1) | form.equals(3)),
        "like_numbers": count(form.equals(4)),
        "with_units": count(form.equals(5)),
        "pointed": count(test("contains({0}, '.')", raw)),
        "eight_digits": count(test("(strlen({0}) = 8 AND {0} BETWEEN '1900' AND '2100')", raw)),
    }
    if source.is_text:
        words = choose(form >= 5, text)
        look["kinds"] = sql("count(DISTINCT {0})", words)
        look["kinds in lower case"] = sql("count(DISTINCT lower({0}))", words)
    return look


def _is_settled(column: _Column, commas: bool) -> bool:
    found = column.found
    if not found["other"]:
        return not (commas and found["pointed"])
    return found["iso"] == column.filled or not (column.may_be_dates or column.may_be_numbers)


def _spellings(column: _Column, source: Source) -> dict[str, Expr]:
    section, raw = source.section, column.raw
    if not column.may_be_dates:
        return {mark: numbers.written(raw, mark) for mark in section.decimal or ".,"}
    if section.date_format:
        return {section.date_format: dates.formatted(raw, section.date_format)}
    return {order: dates.written(raw, order) for order in (dates.DAY_FIRST, dates.MONTH_FIRST)}


def _second_look(column: _Column, source: Source) -> dict[Any, Expr]:
    spellings, text = _spellings(column, source), trimmed(column.raw)
    first, *_, last = [*spellings.values()] * 2
    look: dict[Any, Expr] = {"differ": count(~first.equals(last))}
    for spelling, value in spellings.items():
        unread = choose(value.is_missing, choose(has_value(text), text))
        look[spelling] = sql("count({0})", value)
        look[spelling, "example"] = sql("min({0})", unread)
        look[spelling, "kinds unread"] = sql("count(DISTINCT {0})", unread)
        look[spelling, "kinds"] = sql("approx_count_distinct({0})", value)
    return look


def _read_plainly(column: _Column, source: Source) -> Reading:
    found = column.found
    if not found["other"]:
        return Reading(numbers.plain(column.raw))
    if found["iso"] == column.filled:
        return Reading(dates.iso(column.raw))
    text = category(column.raw, source.is_text)
    if source.is_text and found["with_units"] == column.filled and found["kinds"] > _MOST_DOSES:
        return Reading(
            text,
            f"`{column.name}` holds numbers with a unit or a currency beside them, "
            f"{found['kinds']:,} different ones. Leave only the numbers in the data.",
        )
    return Reading(text)


def _read_closely(column: _Column, source: Source, shown: set[str]) -> Reading:
    spellings, found = _spellings(column, source), column.found
    best = column.best(spellings)
    unread = column.filled - found[best[0]]
    if len(best) > 1 and found["differ"] and not unread:
        best = [_settle(column, source, shown & set(best))]
    value = spellings[best[0]]
    if not unread:
        return Reading(value)
    rows = counted(unread, "row has", "rows have")
    example = found[best[0], "example"][:40]
    if column.may_be_dates:
        raise DataError(
            f"`{column.name}` holds dates, but {rows} something else, such as `{example}`. Correct "
            "it or leave it empty. For a year of two digits or another spelling, set "
            "`date_format`, "
            'as to "%d/%m/%y".'
        )
    text = category(column.raw, source.is_text)
    varied = found[best[0], "kinds"] > max(2 * found[best[0], "kinds unread"], _MOST_DOSES)
    if 2 * unread >= column.filled and not varied and not found["like_numbers"] >= unread:
        return Reading(text)
    if found["like_numbers"]:
        # So that the conversion which the message offers does not lose 43,4.
        text = sql("coalesce(CAST({0} AS VARCHAR), {1})", value, text, kind=Kind.TEXT)
    name = column.name
    return Reading(
        text,
        f"`{name}` holds numbers, but {rows} text, such as `{example}`. Correct it in the data, or "
        f'convert it in [derive]: {name}_number = "coalesce(try_cast({name} AS DOUBLE), 90)".',
    )


def _settle(column: _Column, source: Source, shown: set[str]) -> str:
    """Choose between two spellings that both read every value, and disagree."""
    if column.may_be_dates:
        if len(shown) == 1:
            return shown.pop()
        raise DataError(
            f"The dates in `{column.name}` could have the day or the month first, as 03/04/2020 "
            f'could. Set `date_format = "{dates.DAY_FIRST}"` or `"{dates.MONTH_FIRST}"` beside '
            "`source`, with the file's own separators."
        )
    has_commas = bool(column.found["other"])
    if shown == {"."} or (shown == {","} and (has_commas or source.semicolons)):
        return shown.pop()
    if not (shown or has_commas or source.semicolons):
        return "."
    raise DataError(
        f"The mark in the numbers of `{column.name}` could be a decimal mark or group thousands, "
        f'as in {"1,234" if has_commas else "1.234"}. Set `decimal = "."` or `","` beside `source`.'
    )


def _doubt(column: _Column, reading: Reading, source: Source) -> str | None:
    name, found = column.name, column.found
    if not column.filled or reading.stray:
        return None
    if reading.tree.kind is Kind.TEXT and found["with_units"] == column.filled and source.is_text:
        return (
            f"`{name}` holds numbers with a unit beside them, so it is read as categories. If it "
            "is a quantity, leave only the numbers in the data."
        )
    if reading.tree.kind is Kind.TEXT and found.get("kinds") != found.get("kinds in lower case"):
        return (
            f"`{name}` has values that differ only in letter case, and each is a category of its "
            f"own. If they mean the same, use lower({name}) in its place."
        )
    if reading.tree.kind is not Kind.NUMBER:
        return None
    if found["eight_digits"] == column.filled and not found["pointed"]:
        return (
            None
            if source.section.date_format == dates.COMPACT
            else (
                f"`{name}` is read as numbers. If they are dates such as 20200131, set "
                f'`date_format = "{dates.COMPACT}"` beside `source`.'
            )
        )
    if not source.is_text:
        return (
            f"`{name}` is stored as text but holds only numbers, so it is read as numbers. "
            f"If they are codes, write C({name}) in the models."
        )
    return None
