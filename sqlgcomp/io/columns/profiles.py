"""Count how the values in columns of text are spelled.

One query recognises numbers and dates as programs write them. Columns that it leaves in doubt get
a second query, which tries each decimal mark, or each order of day and month.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from sqlgcomp.engine.aggregates import count, summarise
from sqlgcomp.engine.steps import step
from sqlgcomp.io.columns import dates, numbers
from sqlgcomp.io.columns.text import has_value, matches, trimmed
from sqlgcomp.io.sources import Source
from sqlgcomp.language.compound import choose, first_of
from sqlgcomp.language.tree import FALSE, Expr, Kind, column, integer, sql, test

_RAW, _TEXT = column("raw", Kind.TEXT), column("text", Kind.TEXT)


class Attempt(NamedTuple):
    """The result of reading a column with one decimal mark or date format."""

    rows_read: int
    values_read: int
    values_unread: int
    example: str
    """A value that could not be read."""


@dataclass
class Profile:
    """A column of text, and its rows counted by what they look like."""

    name: str
    raw: Expr
    filled: int = 0
    plain: int = 0
    """Numbers as programs write them."""
    with_point: int = 0
    eight_digits: int = 0
    iso: int = 0
    like_dates: int = 0
    like_numbers: int = 0
    with_units: int = 0
    with_signs: int = 0
    labels: int = 0
    """Distinct values that are like neither a number nor a date."""
    labels_in_lower_case: int = 0
    example_date: str | None = None
    attempts: dict[str, Attempt] = field(default_factory=dict)
    spellings_differ: bool = False
    """Whether two attempts read some row as different values."""

    @property
    def may_be_dates(self) -> bool:
        return 2 * (self.iso + self.like_dates) > self.filled

    @property
    def may_be_numbers(self) -> bool:
        return not self.may_be_dates and bool(self.plain or self.like_numbers or self.with_signs)

    @property
    def best(self) -> list[str]:
        """The decimal marks or date formats that read the most rows."""
        return [key for key, x in self.attempts.items() if x.rows_read == self.filled - self.unread]

    @property
    def unread(self) -> int:
        """The rows that even the best attempt could not read."""
        return self.filled - max(attempt.rows_read for attempt in self.attempts.values())


def profile_columns(source: Source, texts: Mapping[str, Expr]) -> list[Profile]:
    section, labels = source.section, _profile_labels(source, texts)
    others = {name: raw for name, raw in texts.items() if name not in labels}
    columns = (_profile_forms(source, others) if others else []) + list(labels.values())
    commas = source.semicolons or section.decimal == ","
    commas |= any(x.like_numbers and x.may_be_numbers for x in columns)
    if doubtful := [
        x for x in columns if x.may_be_numbers and (x.plain < x.filled or (commas and x.with_point))
    ]:
        marks = {mark: numbers.written(_TEXT, mark) for mark in section.decimal or ".,"}
        _attempt(source, doubtful, marks)
    if doubtful := [x for x in columns if x.may_be_dates and x.iso < x.filled]:
        orders = [section.date_format] if section.date_format else dates.ORDERS
        _attempt(source, doubtful, {order: dates.written(_TEXT, order) for order in orders})
    return columns


def _profile_labels(source: Source, texts: Mapping[str, Expr]) -> dict[str, Profile]:
    """Find with a cheap query the columns of a typed format that hold only labels, as most do."""
    if source.is_text or source.section.date_format or not texts:
        return {}
    forms = "|".join([numbers.LIKE_A_NUMBER, numbers.WITH_A_SIGN, dates.LIKE_A_DATE])
    value = rf"(?i)\s*({forms}|true|false|-?inf)\s*"
    aggregates = {}
    for name, raw in texts.items():
        aggregates[name, "filled"] = count(raw > "")
        aggregates[name, "values"] = count(matches(raw, value))
        aggregates[name, "labels"] = sql("count(DISTINCT {0})", raw)
        aggregates[name, "labels_in_lower_case"] = sql("count(DISTINCT lower({0}))", raw)
    found = summarise(source.database, source.relation, aggregates)
    keys = ("filled", "labels", "labels_in_lower_case")
    return {
        name: Profile(name, raw, **{key: found[name, key] for key in keys})
        for name, raw in texts.items()
        if not found[name, "values"]
    }


def _profile_forms(source: Source, texts: Mapping[str, Expr]) -> list[Profile]:
    date_format = source.section.date_format or ""
    like_a_date = matches(_TEXT, f"(?i){dates.LIKE_A_DATE}")
    if date_format:
        like_a_date |= ~dates.written(_TEXT, date_format).is_missing
    forms = {
        "plain": ~numbers.plain(_RAW).is_missing,
        "blank": ~has_value(_TEXT).is_true,
        "iso": FALSE if re.match("%Y.%d", date_format) else ~dates.iso(_RAW).is_missing,
        "like_dates": like_a_date,
        "like_numbers": matches(_TEXT, numbers.LIKE_A_NUMBER),
        "with_units": matches(_TEXT, numbers.WITH_A_UNIT),
        "with_signs": matches(_TEXT, numbers.WITH_A_SIGN),
    }
    form = column("form", Kind.TEXT)
    label = choose(form.among(["with_units", "with_signs", "word"]), _TEXT)
    aggregates = {name: _rows(form.equals(name)) for name in forms if name != "blank"} | {
        "filled": _rows(~form.equals("blank")),
        "with_point": _rows(_RAW.equals("0.5")),
        "eight_digits": _rows(_RAW.equals("20000101")),
        "labels": sql("count(DISTINCT {0})", label),
        "labels_in_lower_case": sql("count(DISTINCT lower({0}))", label),
        "example_date": sql("min({0})", choose(form.equals("like_dates"), _RAW)),
    }
    # Plain numbers may all differ, so each is replaced by a stand-in of the same shape.
    shape = first_of(
        [
            (test("contains({0}, '.')", _RAW), "0.5"),
            (test("(strlen({0}) = 8 AND {0} BETWEEN '1900' AND '2100')", _RAW), "20000101"),
        ],
        "0",
    )
    representative = choose(numbers.decimal(_RAW).is_missing, _RAW, shape)
    readings = {"form": first_of([(holds, name) for name, holds in forms.items()], "word")}
    found = _summarise(source, list(texts.values()), representative, readings, aggregates)
    return [Profile(*item, **found.get(i, {})) for i, item in enumerate(texts.items())]


def _attempt(source: Source, columns: list[Profile], spellings: Mapping[str, Expr]) -> None:
    readings = {f"reading_{i}": tree for i, tree in enumerate(spellings.values())}
    values = [column(name) for name in readings]
    aggregates: dict[Any, Expr] = {"differ": _rows(~values[0].equals(values[-1]))}
    for spelling, value in zip(spellings, values, strict=True):
        unread = choose(value.is_missing & test("has_value"), _TEXT)
        aggregates[spelling, "rows_read"] = _rows(~value.is_missing)
        aggregates[spelling, "values_read"] = sql("count({0})", value)
        aggregates[spelling, "values_unread"] = sql("count({0})", unread)
        aggregates[spelling, "example"] = sql("coalesce(min({0}), '')", unread)
    readings["has_value"] = has_value(_TEXT)
    raws = [x.raw for x in columns]
    for position, found in _summarise(source, raws, _RAW, readings, aggregates).items():
        columns[position].spellings_differ = bool(found["differ"])
        columns[position].attempts = {
            spelling: Attempt(*(found[spelling, key] for key in Attempt._fields))
            for spelling in spellings
        }


def _rows(condition: Expr) -> Expr:
    return sql("sum(CASE WHEN {0} THEN rows ELSE 0 END)", condition)


def _summarise(
    source: Source,
    raws: Sequence[Expr],
    representative: Expr,
    readings: Mapping[str, Expr],
    aggregates: Mapping[Any, Expr],
) -> dict[int, dict[Any, Any]]:
    query = step(
        "io/count_spellings",
        relation=source.relation,
        positions=[integer(position) for position in range(len(raws))],
        columns=raws,
        representative=representative,
        text=trimmed(column("value", Kind.TEXT)),
        readings=readings,
        aggregates=list(aggregates.values()),
    )
    return {
        row[0]: dict(zip(aggregates, row[1:], strict=True)) for row in source.database.rows(query)
    }
