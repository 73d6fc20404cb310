"""Count how the values of columns of text are spelled.

A first look settles columns as programs write them. Only what it leaves open gets a second, which
tries the spellings of people.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from sqlgcomp.engine.aggregates import count, summarise
from sqlgcomp.engine.steps import step
from sqlgcomp.io.columns import dates, numbers
from sqlgcomp.io.columns.text import has_value, matches, trimmed
from sqlgcomp.io.sources import Source
from sqlgcomp.language.tree import FALSE, Expr, Kind, choose, column, first_of, integer, sql, test

_RAW, _TEXT = column("raw", Kind.TEXT), column("text", Kind.TEXT)


@dataclass(frozen=True)
class Trial:
    """What one spelling makes of a column."""

    read: int
    values_read: int
    values_unread: int
    example: str
    """One that it cannot read."""


@dataclass(eq=False)
class Surveyed:
    """A column of text, and its rows counted by what they look like."""

    name: str
    raw: Expr
    filled: int = 0
    plain: int = 0
    pointed: int = 0
    eight_digits: int = 0
    iso: int = 0
    like_dates: int = 0
    like_numbers: int = 0
    with_units: int = 0
    with_signs: int = 0
    labels: int = 0
    """Distinct values that are like neither a number nor a date."""
    labels_in_lower_case: int = 0
    a_date: str | None = None
    trials: dict[str, Trial] = field(default_factory=dict)
    spellings_differ: bool = False

    @property
    def may_be_dates(self) -> bool:
        return 2 * (self.iso + self.like_dates) > self.filled

    @property
    def may_be_numbers(self) -> bool:
        return not self.may_be_dates and bool(self.plain or self.like_numbers or self.with_signs)

    @property
    def best(self) -> list[str]:
        """The spellings that read the most rows."""
        most = max(trial.read for trial in self.trials.values())
        return [spelling for spelling, trial in self.trials.items() if trial.read == most]


def survey(source: Source, texts: Mapping[str, Expr]) -> list[Surveyed]:
    section, labels = source.section, _only_labels(source, texts)
    others = {name: raw for name, raw in texts.items() if name not in labels}
    found = _first_look(source, list(others.values())) if others else {}
    columns = [Surveyed(*item, **found.get(i, {})) for i, item in enumerate(others.items())]
    columns += [Surveyed(name, texts[name], **counts) for name, counts in labels.items()]
    commas = source.semicolons or section.decimal == ","
    commas |= any(x.like_numbers and x.may_be_numbers for x in columns)
    if doubtful := [
        x for x in columns if x.may_be_numbers and (x.plain < x.filled or (commas and x.pointed))
    ]:
        marks = {mark: numbers.written(_TEXT, mark) for mark in section.decimal or ".,"}
        _try(source, doubtful, marks)
    if doubtful := [x for x in columns if x.may_be_dates and x.iso < x.filled]:
        orders = [section.date_format] if section.date_format else dates.ORDERS
        _try(source, doubtful, {order: dates.written(_TEXT, order) for order in orders})
    return columns


def _only_labels(source: Source, texts: Mapping[str, Expr]) -> dict[str, dict[str, Any]]:
    """In a format with types, text is nearly always labels, which a far smaller query can show."""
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
    return {
        name: {key: found[name, key] for key in ("filled", "labels", "labels_in_lower_case")}
        for name in texts
        if not found[name, "values"]
    }


def _first_look(source: Source, raws: list[Expr]) -> dict[int, dict[str, Any]]:
    like_a_date = matches(_TEXT, f"(?i){dates.LIKE_A_DATE}")
    if source.section.date_format:
        like_a_date |= ~dates.written(_TEXT, source.section.date_format).is_missing
    forms = {
        "plain": ~numbers.plain(_RAW).is_missing,
        "blank": ~has_value(_TEXT).is_true,
        "iso": ~dates.iso(_RAW).is_missing,
        "like_dates": like_a_date,
        "like_numbers": matches(_TEXT, numbers.LIKE_A_NUMBER),
        "with_units": matches(_TEXT, numbers.WITH_A_UNIT),
        "with_signs": matches(_TEXT, numbers.WITH_A_SIGN),
    }
    if re.match("%Y.%d", source.section.date_format or ""):
        forms["iso"] = FALSE
    form = column("form", Kind.TEXT)
    label = choose(form.among(["with_units", "with_signs", "word"]), _TEXT)
    aggregates = {name: _rows(form.equals(name)) for name in forms if name != "blank"} | {
        "filled": _rows(~form.equals("blank")),
        "pointed": _rows(_RAW.equals("0.5")),
        "eight_digits": _rows(_RAW.equals("20000101")),
        "labels": sql("count(DISTINCT {0})", label),
        "labels_in_lower_case": sql("count(DISTINCT lower({0}))", label),
        "a_date": sql("min({0})", choose(form.equals("like_dates"), _RAW)),
    }
    # Plain numbers may all differ, so each is replaced by the one that stands for its shape.
    shape = first_of(
        [
            (test("contains({0}, '.')", _RAW), "0.5"),
            (test("(strlen({0}) = 8 AND {0} BETWEEN '1900' AND '2100')", _RAW), "20000101"),
        ],
        "0",
    )
    representative = choose(numbers.decimal(_RAW).is_missing, _RAW, shape)
    readings = {"form": first_of([(holds, name) for name, holds in forms.items()], "word")}
    return _summarise(source, raws, representative, readings, aggregates)


def _try(source: Source, columns: list[Surveyed], spellings: Mapping[str, Expr]) -> None:
    readings = {f"reading_{i}": tree for i, tree in enumerate(spellings.values())}
    values = [column(name) for name in readings]
    aggregates: dict[Any, Expr] = {"differ": _rows(~values[0].equals(values[-1]))}
    for spelling, value in zip(spellings, values, strict=True):
        unread = choose(value.is_missing & test("said"), _TEXT)
        aggregates[spelling, "read"] = _rows(~value.is_missing)
        aggregates[spelling, "values_read"] = sql("count({0})", value)
        aggregates[spelling, "values_unread"] = sql("count({0})", unread)
        aggregates[spelling, "example"] = sql("coalesce(min({0}), '')", unread)
    readings["said"] = has_value(_TEXT)
    raws = [x.raw for x in columns]
    for position, found in _summarise(source, raws, _RAW, readings, aggregates).items():
        columns[position].spellings_differ = bool(found.pop("differ"))
        columns[position].trials = {
            spelling: Trial(
                **{key: value for (own, key), value in found.items() if own == spelling}
            )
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
        "io/read_spellings",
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
