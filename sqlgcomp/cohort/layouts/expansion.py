"""Each layout of the data, as one row a person-period."""

from collections.abc import Callable, Collection, Iterator, Sequence

from sqlgcomp.cohort.layouts.calendar import MOST_PERIODS, moment
from sqlgcomp.cohort.layouts.intervals import expand_intervals
from sqlgcomp.cohort.layouts.persons import expand_persons
from sqlgcomp.cohort.layouts.wide import expand_wide
from sqlgcomp.cohort.names import free_name, names_in, names_of_categories, names_used
from sqlgcomp.cohort.records.reading import OWNER
from sqlgcomp.cohort.table import Table
from sqlgcomp.engine.aggregates import count
from sqlgcomp.engine.database import WIDE, Database
from sqlgcomp.engine.local import Local
from sqlgcomp.engine.steps import step
from sqlgcomp.errors import DataError, StudyError, counted, listed, located
from sqlgcomp.io.columns import identifier, require, type_columns
from sqlgcomp.io.sources import Source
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
    ids = {str(study.data.id): PERSON} | ({study.data.person: OWNER} if study.data.person else {})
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
    table.scope.columns[find_name(table.time_name, table.scope.columns) or table.time_name] = PERIOD
    table.forget()
    return table


def _enter(database: Database, source: Source, study: Study) -> Table:
    data = study.data
    is_read = data.layout == "long" and not find_name(data.time, study.derive)
    read = [require(source, data.time, "data.time")] if is_read else []
    for name, entries in (data.columns or {}).items():
        read += [require(source, entry, f"data.columns.{name}") for entry in entries]
    used = names_used(study)
    made = made_names(study, source.types)
    read += [found for name in used if (found := find_name(name, source.types))]
    if clashes := [name for name in made if find_name(name, source.types)]:
        clashes = [name for name in clashes if not find_name(name, _wide_entries(study))]
    if clashes:
        raise StudyError(
            f"The study defines {listed(clashes)}, but the data have a column of that name. "
            "Give the new one another name."
        )
    values = {"person": identifier(source, require(source, data.id, "data.id"))} if data.id else {}
    if data.person:
        values[OWNER.value] = identifier(source, require(source, data.person, "data.person"))
    if study.cluster:
        cluster = require(source, study.cluster, "inference.cluster")
        values[CLUSTER.value] = identifier(source, cluster)
    spans = names_in([data.follow_up, data.entry, data.exit, data.observed_until])
    typed = type_columns(source, dict.fromkeys(read), _codes(source, study), spans)
    safe = {
        name: column(f"c{i}", tree.kind) for i, (name, tree) in enumerate(typed.columns.items())
    }
    values |= {safe[name].value: tree for name, tree in typed.columns.items()}
    if not data.id:
        values["person"] = _row_number(source, list(values.values()))
    query = step("engine/select", values=values, relation=source.relation, condition=TRUE)
    is_view = bool(data.id) and not source.is_text
    if source.database is not database:
        relation = database.receive(source.database, query)
    elif len(values) >= WIDE and not is_view:
        relation = database.create_compact("entered", query)
    else:
        relation = database.create("entered", query, view=is_view)
    table = Table(database, relation, data.start or 0)
    table.time_name = _time_name(study, source.types)
    table.scope.columns, table.scope.meanings = safe, typed.meanings
    table.scope.unread = list(source.types)
    table.scope.stray_text = {safe[name]: error for name, error in typed.stray_text.items()}
    _declare(table.scope, study)
    return table


def _wide_entries(study: Study) -> list[str]:
    return [entry for entries in (study.data.columns or {}).values() for entry in entries]


def _codes(source: Source, study: Study) -> Iterator[list[str]]:
    lists = study.data.columns or {}
    for name in names_of_categories(study):
        entries = lists.get(find_name(name, lists) or "", [name])
        yield list(filter(None, (find_name(entry, source.types) for entry in entries)))


def _row_number(source: Source, values: Sequence[Expr]) -> Expr:
    """A file's rows have an order, and a warehouse's have none but that of their values."""
    keys = [] if isinstance(source.database, Local) else values
    order = ", ".join(f"{{{place}}}" for place in range(len(keys)))
    return sql(f"row_number() OVER ({order and 'ORDER BY ' + order})", *keys)


def made_names(study: Study, columns: Collection[str]) -> list[str]:
    time = [] if study.data.layout == "long" else [_time_name(study, columns)]
    return [*_defined_names(study), *time]


def _defined_names(study: Study) -> list[str]:
    observed = [name for name, variable in study.variables.items() if variable.observed]
    dated = [event.column for event in study.dated_events]
    return [*study.derive, *study.records, *dated, *observed, *(study.data.columns or {})]


def _time_name(study: Study, columns: Collection[str]) -> str:
    if study.data.names_the_period:
        return study.data.time
    return free_name(["time", "period"], [*columns, *_defined_names(study)])


def _declare(scope: Scope, study: Study) -> None:
    scope.lag_fill = study.data.lag_fill
    scope.derived = dict(study.derive)
    for name, variable in study.variables.items():
        if variable.observed and find_name(name, study.derive):
            raise StudyError(f"`{name}` has both `observed` and an entry in [derive]. Keep one.")
        if variable.observed:
            scope.derived[name] = variable.observed


def _extend(table: Table, values: dict[str, Expr]) -> None:
    query = step(
        "engine/select", values=[Sql("*"), values], relation=table.relation, condition=TRUE
    )
    table.relation = query.relation


def _long(table: Table, study: Study) -> None:
    name = study.data.time
    with located("`data.time`"):
        period = moment(table.scope, name)
    if derived := find_name(name, table.scope.derived):
        del table.scope.derived[derived]
        # Like the period itself, they have values even on empty padding.
        table.added.update(period.columns)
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
    if not study.data.id:
        return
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
