"""From one row a person to periods: time zero, the end of follow-up, and how it ended."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace

from sqlgcomp.cohort.cleaning_log import INELIGIBLE, NO_RECORD
from sqlgcomp.cohort.immortal_time import warn_of_selection
from sqlgcomp.cohort.layouts.calendar import (
    MOST_PERIODS,
    NO_DATE,
    ROUNDING,
    Calendar,
    moment,
    moment_syntax,
    refuse_too_many_rows,
)
from sqlgcomp.cohort.layouts.open_ends import settle_open_ends
from sqlgcomp.cohort.names import modelled_columns, names_used
from sqlgcomp.cohort.records.dates import add_dates
from sqlgcomp.cohort.records.overlapping_summaries import overlap_warnings
from sqlgcomp.cohort.records.reading import read_records
from sqlgcomp.cohort.records.summaries import add_summaries
from sqlgcomp.cohort.table import Table
from sqlgcomp.engine.aggregates import count
from sqlgcomp.engine.steps import step
from sqlgcomp.errors import StudyError, located, people
from sqlgcomp.language.binding import find_name
from sqlgcomp.language.functions import call, convert
from sqlgcomp.language.parsing import parse
from sqlgcomp.language.tree import (
    FALSE,
    ONE,
    ZERO,
    Expr,
    Kind,
    Sql,
    any_of,
    choose,
    column,
    number,
    sql,
)
from sqlgcomp.study import Study
from sqlgcomp.study.durations import Duration

# Columns of sql/cohort/layouts/expand_persons.sql.
CLOSING, PARTIAL, CUT, UNSEEN, OVERTAKEN = (
    column(name, Kind.CONDITION) for name in ("closing", "partial", "cut", "unseen", "overtaken")
)
Faults = dict[Expr, Callable[[int], str]]


def expand_persons(table: Table, study: Study, exit_: Expr | None = None) -> None:
    """`exit_` stands in for the study's, where each person has several."""
    data, records = study.data, read_records(table, study)
    add_dates(table, study, records)
    calendar = calendar_of(table, study)
    key, text = ("follow_up", data.follow_up) if data.follow_up else ("exit", data.exit)
    exit_ = exit_ or bound_moment(table, study, f"data.{key}", text, calendar.entry)
    values, faults = person_ending(table, study, calendar, exit_, settle_open_ends)
    rows = _keep_entrants(table, study, calendar, values, faults)
    if periodic := [name for name, section in study.records.items() if not section.is_date]:
        calendar = replace(calendar, entry=column("entry", calendar.entry.kind))
        add_summaries(table, study, records, calendar, rows)
        for warning in overlap_warnings(study):
            table.database.monitor.warn(warning)
    else:
        table.relation = step(
            "cohort/layouts/expand_persons", people=table.relation, first_time=1 - data.history
        ).relation
    table.size, table.entry = rows, column("entry", calendar.entry.kind)
    used = [*names_used(study, in_periods=True), *periodic]
    table.scope.columns = {
        name: tree
        for name, tree in table.scope.columns.items()
        if name.casefold() in map(str.casefold, used)
    }


def _span(table: Table, study: Study, text: str) -> Expr:
    """A key that places follow-up. If it is a duration, it is in the unit of the period."""
    scope, period = table.scope, study.data.period or 1
    a_day = scope.meaning(moment_syntax([*scope.columns, *scope.derived], text)).a_day
    if a_day and isinstance(period, str):
        return moment(scope, text) / a_day
    # A Parquet file's own count, such as of seconds, may be cut into periods of an hour or more.
    if a_day and (a_day == 1 or float(period) < a_day / 24):
        raise StudyError(
            f'`{text}` holds durations, so `data.period` needs a unit, as in period = "30 days".'
        )
    return moment(scope, text)


def calendar_of(table: Table, study: Study) -> Calendar:
    data = study.data
    with located("`data.entry`"):
        entry = _span(table, study, data.entry) if data.entry else ZERO
    length = data.step
    if entry.kind is Kind.DATE and isinstance(days := data.period, float) and days.is_integer():
        length = Duration(int(days)) if days < 100_000 else length
    with located("[data]"):
        calendar = Calendar(length, entry)
    if data.entry and entry.kind is Kind.NUMBER and isinstance(data.period, str):
        _warn_of_dates_as_numbers(table, data.entry, entry)
    return calendar


def _warn_of_dates_as_numbers(table: Table, name: str, entry: Expr) -> None:
    """A count of days in which nobody enters for ten years is likely to be a program's dates."""
    if not table.summarise({"early": count(entry < 3650)})["early"]:
        table.database.monitor.warn(
            f"`{name}` is read as numbers, so follow-up does not count its first day. If they are "
            f"dates, convert entry and exit: \"DATE '1899-12-30' + {name}\" for Excel's, "
            '1960-01-01 for those of SAS and Stata, or `date_format = "%Y%m%d"` for 20200131.'
        )


def bound_moment(table: Table, study: Study, key: str, text: str | None, entry: Expr) -> Expr:
    """A date or a number, whichever the entry is."""
    with located(f"`{key}`"):
        tree = _span(table, study, str(text))
        if tree.kind is entry.kind:
            return tree
        # A column that is blank for everyone has no kind of its own.
        if entry.kind is Kind.DATE and not table.summarise({0: count(~tree.is_missing)})[0]:
            return NO_DATE
        raise StudyError(
            f"`{text}` is {tree.kind.value}, where {entry.kind.value} is needed. The start and "
            "end of follow-up and the times of events are all dates, or all numbers."
        )


def person_ending(
    table: Table,
    study: Study,
    calendar: Calendar,
    exit_: Expr,
    open_ends: Callable[[Table, Study, Expr, Expr], Expr] = lambda *_: FALSE,
) -> tuple[dict[str, Expr], Faults]:
    """A person's columns in sql/cohort/layouts/expand_persons.sql, and those of dated events."""
    data, end, faults = study.data, exit_, Faults()
    dates = {
        event.column: bound_moment(
            table, study, f"{type(event).__name__.lower()}.date", event.date, calendar.entry
        )
        for event in study.dated_events
    }
    if dates:
        (end,) = table.add([choose(~exit_.is_missing, call("least", exit_, *dates.values()))])
        happened = [number(date.equals(end).is_true) for date in dates.values()]
        table.scope.columns |= zip(dates, table.add(happened), strict=True)
    for name, date in dates.items():
        faults[calendar.is_before_entry(date).is_true] = _prevalent(name)
    values, seen = {OVERTAKEN.value: (end < exit_).is_true} if dates else {}, end
    if data.observed_until:
        until = bound_moment(
            table, study, "data.observed_until", data.observed_until, calendar.entry
        )
        seen = choose(until < end, until, end)
    length = calendar.through(seen)
    periods = call("greatest", call("ceil", length - ROUNDING), 1)
    cut = FALSE
    if data.observed_until:
        cut = (calendar.through(until) < periods - ROUNDING).is_true
        values |= {CUT.value: cut, UNSEEN.value: cut | (until < end).is_true}
    name = data.follow_up or f"{data.entry}` to `{data.exit}"
    empty = (length.is_undefined | calendar.is_before_entry(seen)) & ~any_of(list(faults))
    faults[empty] = _no_follow_up(name)
    endless = open_ends(table, study, calendar.entry, seen)
    if (study.estimator.horizon or table.last_time or MOST_PERIODS + 1) > MOST_PERIODS:
        faults[(periods > MOST_PERIODS) & ~empty & ~endless] = _too_long(name)
    # Someone with a fault gets one period, in which to be found eligible or not.
    return values | {
        "periods": choose(any_of([*faults, endless]), ONE, periods),
        PARTIAL.value: (length < periods - ROUNDING) & ~cut,
    }, faults


def _keep_entrants(
    table: Table, study: Study, calendar: Calendar, values: dict[str, Expr], faults: Faults
) -> int:
    """Leave out those already known not to be eligible. Returns the rows that the rest make."""
    data, cleaning_log = study.data, table.cleaning_log
    absent = calendar.entry.is_missing if data.entry else FALSE
    criteria = list(_personal_criteria(table, study))
    warn_of_selection(table, study, calendar.entry, criteria)
    excluded = any_of([(~part).is_true for part in criteria]) & ~absent
    enters = ~absent & ~excluded
    horizon = study.estimator.horizon or table.last_time or MOST_PERIODS
    last_time = call("least", values["periods"], horizon)
    rows = sql("coalesce(sum({0}), 0)", choose(enters, last_time + data.history))
    counts = {tree: count(tree) for tree in (absent, excluded, *faults)}
    found = table.summarise(counts | {rows: rows})
    recorded = {table.scope.columns.get(name) for name in study.records}
    reason = NO_RECORD if recorded & set(calendar.entry.columns) else "have no `data.entry`"
    cleaning_log.left_out |= {reason: found[absent], INELIGIBLE: found[excluded]}
    for fault, wording in faults.items():
        if found[fault]:
            cleaning_log.fault(table.relation, fault, wording)
    refuse_too_many_rows(found[rows], "Use longer periods, or set `estimator.horizon`.")
    values = values | {"entry": calendar.entry, "last_time": sql("CAST({0} AS BIGINT)", last_time)}
    table.relation = step(
        "engine/select", values=[Sql("*"), values], relation=table.relation, condition=enters
    ).relation
    return int(found[rows])


def _personal_criteria(table: Table, study: Study) -> Iterator[Expr]:
    """The conditions that `where` joins with AND and that a person's own row settles."""
    changed = [*study.missing, *(name for _, name, _ in modelled_columns(study) if name)]
    scope = table.scope
    own = replace(
        scope,
        columns={name: x for name, x in scope.columns.items() if not find_name(name, changed)},
        derived={name: x for name, x in scope.derived.items() if not find_name(name, changed)},
    )
    waiting = [parse(study.data.where)] if study.data.where else []
    while waiting:
        part = waiting.pop()
        if (part.op, part.value) == ("call", "and"):
            waiting += part.args
            continue
        # What cannot be bound yet is judged, or refused, with the whole of `where`.
        with suppress(StudyError):
            yield convert(moment(replace(own, _open=[]), part), Kind.CONDITION)


def _prevalent(name: str) -> Callable[[int], str]:
    return lambda found: (
        f"The date of `{name}` comes before follow-up starts for {people(found)}. Exclude them "
        'with `data.where`, or give the records of the event `after = "entry"`.'
    )


def _no_follow_up(name: str) -> Callable[[int], str]:
    return lambda found: (
        f"Follow-up (`{name}`) is missing or negative for {people(found)}. Correct it, or "
        "exclude them with `data.where`."
    )


def _too_long(name: str) -> Callable[[int], str]:
    return lambda found: (
        f"Follow-up (`{name}`) is longer than the limit of {MOST_PERIODS:,} periods for "
        f"{people(found)}. Use longer periods, or set `estimator.horizon`."
    )
