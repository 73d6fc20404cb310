"""Person-period expansion: read the columns that a study uses, and expand the data's layout."""

from collections.abc import Collection, Sequence

from sqlgcomp.cohort.layouts.calendar import MOST_PERIODS, row_value
from sqlgcomp.cohort.layouts.intervals import expand_intervals
from sqlgcomp.cohort.layouts.persons import expand_persons
from sqlgcomp.cohort.layouts.wide import expand_wide
from sqlgcomp.cohort.names import TRIAL_NAME, free_name, names_in, names_of_categories, names_used
from sqlgcomp.cohort.records.reading import OWNER
from sqlgcomp.cohort.table import Table
from sqlgcomp.engine.aggregates import count
from sqlgcomp.engine.database import WIDE, Database
from sqlgcomp.engine.local import Local
from sqlgcomp.engine.steps import ALL, select
from sqlgcomp.errors import DataError, StudyError, counted, listed, located
from sqlgcomp.io.columns import identifier, require, type_columns
from sqlgcomp.io.sources import Source
from sqlgcomp.language.binding import Scope, find_name
from sqlgcomp.language.functions import call
from sqlgcomp.language.tree import PERIOD, PERSON, TRUE, Expr, Kind, column, sql
from sqlgcomp.study import Study

CLUSTER = column("cluster", Kind.TEXT)


def expand_to_person_periods(database: Database, source: Source, study: Study) -> Table:
    """Person-periods with the columns that the study reads. Nothing is checked across rows yet."""
    table = _read_columns(database, source, study)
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
    if study.data.id and study.data.layout in ("wide", "persons"):
        _refuse_repeats(table, study)
    expand = {"wide": expand_wide, "persons": expand_persons, "intervals": expand_intervals}
    expand.get(study.data.layout, _number_periods)(table, study)
    table.scope.columns[find_name(table.time_name, table.scope.columns) or table.time_name] = PERIOD
    if study.trials:
        table.scope.columns[TRIAL_NAME], table.scope.precedes_trials = PERIOD, True
    table.forget()
    return table


def _read_columns(database: Database, source: Source, study: Study) -> Table:
    """The source's rows, typed. Users' column names become c0, c1 and so on."""
    data, lists = study.data, study.data.columns or {}
    is_read = data.layout == "long" and not find_name(data.time, study.derive)
    read = [require(source, data.time, "data.time")] if is_read else []
    for name, entries in lists.items():
        read += [require(source, entry, f"data.columns.{name}") for entry in entries]
    read += [found for name in names_used(study) if (found := find_name(name, source.types))]
    _refuse_clashes(source, study)
    ids = [
        (PERSON, data.id, "data.id"),
        (OWNER, data.person, "data.person"),
        (CLUSTER, study.cluster, "inference.cluster"),
    ]
    values = {
        x.value: identifier(source, require(source, name, key)) for x, name, key in ids if name
    }
    spans = names_in([data.follow_up, data.entry, data.exit, data.observed_until])
    categories = names_of_categories(study)
    # The columns of one list in [data.columns] are one variable.
    groups = (lists.get(find_name(name, lists) or "", [name]) for name in categories)
    codes = ([x for entry in group if (x := find_name(entry, source.types))] for group in groups)
    typed = type_columns(source, dict.fromkeys(read), codes, spans)
    safe = {
        name: column(f"c{i}", tree.kind) for i, (name, tree) in enumerate(typed.columns.items())
    }
    values |= {safe[name].value: tree for name, tree in typed.columns.items()}
    if not data.id:
        values["person"] = _row_number(source, list(values.values()))
    query = select(source.relation, values)
    is_view = bool(data.id) and not source.is_text
    if source.database is not database:
        relation = database.receive(source.database, query)
    elif len(values) >= WIDE and not is_view:
        relation = database.create_compact("entered", query)
    else:
        relation = database.create("entered", query, view=is_view)
    table = Table(database, relation, data.start or 0)
    table.time_name, table.categories = _time_name(study, source.types), categories
    table.scope.columns, table.scope.meanings = safe, typed.meanings
    table.scope.unread = list(source.types)
    table.scope.stray_text = {safe[name]: error for name, error in typed.stray_text.items()}
    _declare_derived(table.scope, study)
    return table


def _refuse_clashes(source: Source, study: Study) -> None:
    entries = [entry for entries in (study.data.columns or {}).values() for entry in entries]
    if study.trials:
        _refuse_another_trial(source, study)
    made = _new_columns(study, source.types)
    if clashes := [x for x in made if find_name(x, source.types) and not find_name(x, entries)]:
        raise StudyError(
            f"The study defines {listed(clashes)}, but the data have a column of that name. "
            "Give the new one another name."
        )


def _refuse_another_trial(source: Source, study: Study) -> None:
    """A column `trial` in the data does no harm while the study leaves that name unread."""
    data = study.data
    own = [*_new_columns(study, source.types), *filter(None, [data.id, data.time])]
    if find_name(TRIAL_NAME, own):
        raise StudyError(
            "[trials] adds the column `trial`, but the study gives that name to another. Rename it."
        )
    if find_name(TRIAL_NAME, source.types) and find_name(TRIAL_NAME, names_used(study)):
        raise StudyError(
            "[trials] adds the column `trial`, but the data have a column of that name, so the "
            "study could mean either. Rename the one in the data."
        )


def _row_number(source: Source, values: Sequence[Expr]) -> Expr:
    """An id for data that have none. A warehouse's rows have no order but that of their values."""
    keys = [] if isinstance(source.database, Local) else values
    order = ", ".join(f"{{{place}}}" for place in range(len(keys)))
    return sql(f"row_number() OVER ({order and 'ORDER BY ' + order})", *keys)


def made_names(study: Study, columns: Collection[str]) -> list[str]:
    """The names that the study has besides the data's `columns`."""
    return _new_columns(study, columns) + [TRIAL_NAME] * bool(study.trials)


def _new_columns(study: Study, columns: Collection[str]) -> list[str]:
    """The names that the study defines, and that the data's `columns` must not have."""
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


def _declare_derived(scope: Scope, study: Study) -> None:
    scope.lag_fill = study.data.lag_fill
    scope.derived = dict(study.derive)
    for name, variable in study.variables.items():
        if variable.observed and find_name(name, study.derive):
            raise StudyError(f"`{name}` has both `observed` and an entry in [derive]. Keep one.")
        if variable.observed:
            scope.derived[name] = variable.observed


def _number_periods(table: Table, study: Study) -> None:
    """The long layout has its rows already. Count `time` from 1 at `data.start`."""
    name = study.data.time
    with located("`data.time`"):
        period = row_value(table.scope, name)
    if derived := find_name(name, table.scope.derived):
        del table.scope.derived[derived]
        # Like the period itself, its inputs have values even on empty padding.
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
    periods = max(found["last"], table.start) - min(found["first"], table.start)
    if periods > MOST_PERIODS:
        raise DataError(
            f"`{name}` spans {periods:,.0f} periods, and the limit is {MOST_PERIODS:,}. "
            "Use longer periods."
        )
    table.span = found["last"] - found["first"] + 1
    time = sql("CAST({0} AS INTEGER)", period - (table.start - 1))
    table.relation = select(table.relation, [ALL, {"time": time}]).relation


def _refuse_repeats(table: Table, study: Study) -> None:
    if repeats := table.size - table.aggregate(sql("count(DISTINCT {0})", PERSON)):
        raise DataError(
            f"The {study.data.layout} layout has one row a person, but `{study.data.id}` is "
            f"duplicated in {counted(repeats, 'row')}. Remove the duplicates, or for a row a "
            'period set `layout = "long"`.'
        )
