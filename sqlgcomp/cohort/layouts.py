"""Each layout of the data, as one row a person-period."""

import re
from collections.abc import Callable

from sqlgcomp.cohort.columns import identifier, require, type_columns
from sqlgcomp.cohort.names import names_used
from sqlgcomp.cohort.queries import count
from sqlgcomp.cohort.sources import Source
from sqlgcomp.cohort.table import Table
from sqlgcomp.engine.database import Database
from sqlgcomp.engine.steps import step
from sqlgcomp.errors import DataError, StudyError, counted, listed, located, people
from sqlgcomp.language import history
from sqlgcomp.language.binding import Scope, find_name
from sqlgcomp.language.functions import call
from sqlgcomp.language.tree import (
    PERIOD,
    PERSON,
    TIME,
    TRUE,
    Expr,
    Kind,
    Sql,
    column,
    first_of,
    integer,
    sql,
)
from sqlgcomp.study import Study

MOST_PERIODS = 100_000
CLUSTER = column("cluster", Kind.TEXT)
CLOSING, PARTIAL = column("closing", Kind.CONDITION), column("partial", Kind.CONDITION)


def lay_out(database: Database, source: Source, study: Study) -> Table:
    """Person-periods with the columns that the study reads. Nothing is checked across rows yet."""
    table = _enter(database, source, study)
    found = table.summarise({"rows": count(TRUE), "blank": count(PERSON.is_missing)})
    table.size = found["rows"]
    if not found["rows"]:
        raise DataError("The data have no rows.")
    if found["blank"]:
        raise DataError(
            f"`{study.data.id}` is missing in {counted(found['blank'], 'row')}. Every row needs "
            "an id."
        )
    _LAYOUTS[study.data.layout](table, study)
    table.scope.columns[find_name(study.data.time, table.scope.columns) or study.data.time] = PERIOD
    table.forget()
    return table


def _enter(database: Database, source: Source, study: Study) -> Table:
    data = study.data
    read = [require(source, data.time, "data.time")] if data.layout == "long" else []
    for name, entries in (data.columns or {}).items():
        read += [require(source, entry, f"data.columns.{name}") for entry in entries]
    used = names_used(study)
    made = _made_names(study)
    read += [found for name in used if (found := find_name(name, source.types))]
    if clashes := [name for name in made if find_name(name, source.types)]:
        clashes = [name for name in clashes if not find_name(name, _wide_entries(study))]
    if clashes:
        raise StudyError(
            f"The study defines {listed(clashes)}, but the data have a column of that name. "
            "Give the new one another name."
        )
    typed = type_columns(database, source, dict.fromkeys(read))
    safe = {
        name: column(f"c{i}", tree.kind) for i, (name, tree) in enumerate(typed.columns.items())
    }
    values = {safe[name].value: tree for name, tree in typed.columns.items()}
    values["person"] = identifier(source, require(source, data.id, "data.id"))
    if study.inference.cluster:
        cluster = require(source, study.inference.cluster, "inference.cluster")
        values[CLUSTER.value] = identifier(source, cluster)
    query = step("select", values=values, relation=source.relation, condition=TRUE)
    relation = database.create("entered", query, view=not source.is_text)
    table = Table(database, relation, data.start or 0)
    table.scope.columns = safe
    table.scope.unread = list(source.types)
    table.scope.stray_text = {safe[name]: error for name, error in typed.stray_text.items()}
    _declare(table.scope, study)
    return table


def _wide_entries(study: Study) -> list[str]:
    return [entry for entries in (study.data.columns or {}).values() for entry in entries]


def _made_names(study: Study) -> list[str]:
    observed = [name for name, variable in study.variables.items() if variable.observed]
    time = [] if study.data.layout == "long" else [study.data.time]
    return [*study.derive, *observed, *(study.data.columns or {}), *time]


def _declare(scope: Scope, study: Study) -> None:
    scope.lag_fill = study.data.lag_fill
    scope.derived = dict(study.derive)
    for name, variable in study.variables.items():
        if variable.observed and find_name(name, study.derive):
            raise StudyError(f"`{name}` has both `observed` and an entry in [derive]. Keep one.")
        if variable.observed:
            scope.derived[name] = variable.observed


def _extend(table: Table, values: dict[str, Expr]) -> None:
    query = step("select", values=[Sql("*"), values], relation=table.relation, condition=TRUE)
    table.relation = query.relation


def _long(table: Table, study: Study) -> None:
    name = study.data.time
    period = table.scope.column(name)
    if period.kind is not Kind.NUMBER:
        raise DataError(f"`{name}` is {period.kind.value}. Number the periods 0, 1, 2 and so on.")
    broken = period.is_undefined | ~period.equals(call("floor", period))
    found = table.summarise(
        {"broken": count(broken), "first": sql("min({0})", period), "last": sql("max({0})", period)}
    )
    if found["broken"]:
        raise DataError(
            f"`{name}` is missing or not a whole number in {counted(found['broken'], 'row')}. "
            "Number the periods 0, 1, 2 and so on."
        )
    table.start = max(int(found["first"]), 0) if study.data.start is None else study.data.start
    _refuse_too_long(max(found["last"], table.start) - min(found["first"], table.start), name)
    table.span = found["last"] - found["first"] + 1
    _extend(table, {"time": sql("CAST({0} AS INTEGER)", period - (table.start - 1))})


def _refuse_repeats(table: Table, study: Study) -> None:
    found = table.summarise({"rows": count(TRUE), "ids": sql("count(DISTINCT {0})", PERSON)})
    if repeats := found["rows"] - found["ids"]:
        raise DataError(
            f"The {study.data.layout} layout has one row a person, but `{study.data.id}` is "
            f"duplicated in {counted(repeats, 'row')}. Remove the duplicates, or for a row a "
            "period "
            'set `layout = "long"`.'
        )


def _refuse_too_long(periods: float, name: str) -> None:
    if periods > MOST_PERIODS:
        raise DataError(
            f"`{name}` spans {periods:,.0f} periods, and the limit is {MOST_PERIODS:,}. "
            "Use longer periods."
        )


def _wide(table: Table, study: Study) -> None:
    _refuse_repeats(table, study)
    scope, lists = table.scope, study.data.columns or {}
    values, stacked = {}, {}
    for index, (name, entries) in enumerate(lists.items()):
        with located(f"`data.columns.{name}`"):
            parts = [(TIME.equals(i), scope.column(entry)) for i, entry in enumerate(entries, 1)]
            # An entry that is blank for everyone has no kind of its own.
            if len({part.kind for _, part in parts}) > 1:
                filled = table.summarise({part: count(~part.is_missing) for _, part in parts})
                parts = [(time, part) for time, part in parts if filled[part]]
            call("coalesce", *(part for _, part in parts))
        values[f"w{index}"] = first_of(parts)
        stacked[name] = column(f"w{index}", values[f"w{index}"].kind)
    periods = len(next(iter(lists.values())))
    query = step("expand_wide", values=[Sql("*"), values], source=table.relation, periods=periods)
    table.relation = query.relation
    used = names_used(study)
    scope.columns = stacked | {
        name: tree
        for name, tree in scope.columns.items()
        if find_name(name, used) and not find_name(name, lists)
    }


def _persons(table: Table, study: Study) -> None:
    _refuse_repeats(table, study)
    data = study.data
    with located("[data]"):
        length = _length_in_periods(table, study)
    if any(history.is_history(node) for node in length.walk()):
        raise StudyError("In [data]: the length of follow-up cannot use a history function.")
    found = table.summarise(
        {"bad": count(length.is_undefined | (length <= 0)), "longest": sql("max({0})", length)}
    )
    name = data.follow_up or f"{data.entry}` to `{data.exit}"
    if found["bad"]:
        raise DataError(
            f"Follow-up (`{name}`) is missing, zero or negative for {people(found['bad'])}. "
            "Correct it, or remove those people from the data."
        )
    horizon = study.estimator.horizon or MOST_PERIODS
    _refuse_too_long(study.estimator.horizon or found["longest"], name)
    # The margin keeps 0.3 / 0.1 at three whole periods.
    periods = call("greatest", call("ceil", length - 1e-9), 1)
    table.relation = step(
        "expand_persons",
        source=table.relation,
        periods=periods,
        partial=length < periods - 1e-9,
        horizon=integer(horizon),
    ).relation


def _length_in_periods(table: Table, study: Study) -> Expr:
    data = study.data
    size, unit = _period(data.period)
    if data.follow_up:
        length = table.value(data.follow_up)
        if length.kind is not Kind.NUMBER or unit == "month":
            raise StudyError("`follow_up` is a number, so `period` is one too, or a count of days.")
        return length / size
    entry, exit_ = table.value(data.entry or ""), table.value(data.exit or "")
    if entry.kind is exit_.kind is Kind.NUMBER and unit != "month":
        return (exit_ - entry) / size
    if not (entry.kind is exit_.kind is Kind.DATE and unit):
        raise StudyError(
            "`entry` and `exit` must both be numbers, or both be dates (as 2020-01-31) with a "
            '`period` such as "30 days" or "6 months".'
        )
    if unit == "day":
        return (call("-", exit_, entry) + 1) / size
    return _months(entry, call("+", exit_, 1)) / size


def _months(entry: Expr, end: Expr) -> Expr:
    """Calendar months from `entry` to `end`. A part of a month counts as a half."""
    crossed = call("date_diff", "month", entry, end)
    anniversary = sql("CAST({0} + to_months(CAST({1} AS INTEGER)) AS DATE)", entry, crossed)
    return crossed + sql("sign({0} - {1})", end, anniversary) * 0.5


def _period(written: float | str | None) -> tuple[float, str | None]:
    if not isinstance(written, str):
        return written or 1, None
    match = re.fullmatch(r"\s*([1-9]\d*)\s*(day|week|month|year)s?\s*", written.lower())
    if not match:
        raise StudyError(f'cannot read the period `{written}`. Write 1, "30 days" or "6 months".')
    factor, unit = {"week": (7, "day"), "year": (12, "month")}.get(match[2], (1, match[2]))
    return int(match[1]) * factor, unit


_LAYOUTS: dict[str, Callable[[Table, Study], None]] = {
    "long": _long,
    "wide": _wide,
    "persons": _persons,
}
