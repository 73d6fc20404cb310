"""Each layout of the data, as one row a person-period."""

from collections.abc import Callable

from sqlgcomp.cohort.calendar import MOST_PERIODS
from sqlgcomp.cohort.columns import identifier, require, type_columns
from sqlgcomp.cohort.intervals import expand_intervals
from sqlgcomp.cohort.names import names_used
from sqlgcomp.cohort.persons import expand_persons
from sqlgcomp.cohort.queries import count
from sqlgcomp.cohort.records.reading import OWNER
from sqlgcomp.cohort.sources import Source
from sqlgcomp.cohort.table import Table
from sqlgcomp.cohort.wide import expand_wide
from sqlgcomp.engine.database import Database
from sqlgcomp.engine.steps import step
from sqlgcomp.errors import DataError, StudyError, counted, listed
from sqlgcomp.language.binding import Scope, find_name
from sqlgcomp.language.functions import call
from sqlgcomp.language.tree import (
    PERIOD,
    PERSON,
    TRUE,
    Expr,
    Kind,
    Sql,
    column,
    sql,
)
from sqlgcomp.study import Study

CLUSTER = column("cluster", Kind.TEXT)


def lay_out(database: Database, source: Source, study: Study) -> Table:
    """Person-periods with the columns that the study reads. Nothing is checked across rows yet."""
    table = _enter(database, source, study)
    ids = {study.data.id: PERSON} | ({study.data.person: OWNER} if study.data.person else {})
    found = table.summarise({TRUE: count(TRUE)} | {x: count(x.is_missing) for x in ids.values()})
    table.size = found[TRUE]
    if not table.size:
        raise DataError("The data have no rows.")
    for name, tree in ids.items():
        if found[tree]:
            raise DataError(
                f"`{name}` is missing in {counted(found[tree], 'row')}. Every row needs an id."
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
    made = made_names(study)
    read += [found for name in used if (found := find_name(name, source.types))]
    if clashes := [name for name in made if find_name(name, source.types)]:
        clashes = [name for name in clashes if not find_name(name, _wide_entries(study))]
    if clashes:
        raise StudyError(
            f"The study defines {listed(clashes)}, but the data have a column of that name. "
            "Give the new one another name."
        )
    values = {"person": identifier(source, require(source, data.id, "data.id"))}
    if data.person:
        values[OWNER.value] = identifier(source, require(source, data.person, "data.person"))
    if study.cluster:
        cluster = require(source, study.cluster, "inference.cluster")
        values[CLUSTER.value] = identifier(source, cluster)
    typed = type_columns(source, dict.fromkeys(read))
    safe = {
        name: column(f"c{i}", tree.kind) for i, (name, tree) in enumerate(typed.columns.items())
    }
    values |= {safe[name].value: tree for name, tree in typed.columns.items()}
    query = step("select", values=values, relation=source.relation, condition=TRUE)
    if source.database is database:
        relation = database.create("entered", query, view=not source.is_text)
    else:
        relation = database.receive(source.database, query)
    table = Table(database, relation, data.start or 0)
    table.scope.columns = safe
    table.scope.unread = list(source.types)
    table.scope.stray_text = {safe[name]: error for name, error in typed.stray_text.items()}
    _declare(table.scope, study)
    return table


def _wide_entries(study: Study) -> list[str]:
    return [entry for entries in (study.data.columns or {}).values() for entry in entries]


def made_names(study: Study) -> list[str]:
    observed = [name for name, variable in study.variables.items() if variable.observed]
    time = [] if study.data.layout == "long" else [study.data.time]
    dated = [event.column for event in study.dated_events]
    return [*study.derive, *study.records, *dated, *observed, *(study.data.columns or {}), *time]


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
    expand_wide(table, study)


def _persons(table: Table, study: Study) -> None:
    _refuse_repeats(table, study)
    expand_persons(table, study)


_LAYOUTS: dict[str, Callable[[Table, Study], None]] = {
    "long": _long,
    "wide": _wide,
    "persons": _persons,
    "intervals": expand_intervals,
}
