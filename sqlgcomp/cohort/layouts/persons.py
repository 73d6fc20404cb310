"""The persons layout: time zero, the end of follow-up, and a row for each period between them."""

from sqlgcomp.cohort.cleaning_log import PEOPLE, Reason
from sqlgcomp.cohort.eligibility import early_exclusions, time_fixed_parts
from sqlgcomp.cohort.immortal_time import warn_of_selection
from sqlgcomp.cohort.layouts.calendar import (
    MOST_PERIODS,
    NO_DATE,
    ROUNDING,
    Calendar,
    parse_key,
    refuse_too_many_rows,
    row_value,
)
from sqlgcomp.cohort.layouts.open_ends import find_open_ends, limiting_keys
from sqlgcomp.cohort.names import names_used
from sqlgcomp.cohort.records.dates import add_dates
from sqlgcomp.cohort.records.overlapping_summaries import overlap_warnings
from sqlgcomp.cohort.records.reading import read_records
from sqlgcomp.cohort.records.summaries import add_summaries
from sqlgcomp.cohort.table import Table
from sqlgcomp.engine.aggregates import count
from sqlgcomp.engine.steps import ALL, select, step
from sqlgcomp.errors import StudyError, located
from sqlgcomp.language.compound import any_of, choose
from sqlgcomp.language.functions import call
from sqlgcomp.language.tree import FALSE, ONE, ZERO, Expr, Kind, column, number, sql
from sqlgcomp.study import Study
from sqlgcomp.study.durations import Duration

# Columns of sql/cohort/layouts/expand_persons.sql, which says what each means.
LAST_PERIOD = column("last_period", Kind.CONDITION)
PARTLY_FOLLOWED = column("partly_followed", Kind.CONDITION)
PARTLY_OBSERVED = column("partly_observed", Kind.CONDITION)
ADMIN_CENSORED = column("admin_censored", Kind.CONDITION)
EARLY_EVENT = column("early_event", Kind.CONDITION)
Faults = dict[Expr, str]
_NO_RECORD = Reason(
    "have no record that gives an entry date", "Has a record that gives an entry date", True
)
_NO_ENTRY = Reason("have no `data.entry`", "Has an entry date")


def expand_persons(table: Table, study: Study, exit_: Expr | None = None) -> None:
    """Expand a table of one row a person. The intervals layout gives its last spell's `exit_`."""
    data, records = study.data, read_records(table, study)
    add_dates(table, study, records)
    calendar = calendar_of(table, study)
    key, text = ("follow_up", data.follow_up) if data.follow_up else ("exit", data.exit)
    exit_ = exit_ or bind_time(table, study, f"data.{key}", text, calendar.entry)
    values, faults = end_of_follow_up(table, study, calendar, exit_, check_open_ends=True)
    rows = _keep_entrants(table, study, calendar.entry, values, faults)
    table.entry = column("entry", calendar.entry.kind)
    if summaries := [x for x in records if not x.section.is_date]:
        add_summaries(table, study, summaries, Calendar(calendar.step, table.entry), rows)
        for warning in overlap_warnings(study):
            table.warn(warning)
    else:
        table.relation = step(
            "cohort/layouts/expand_persons", people=table.relation, first_time=1 - data.history
        ).relation
    table.size = rows
    names = [*names_used(study, in_periods=True), *(x.name for x in summaries)]
    used = {name.casefold() for name in names}
    table.scope.columns = {x: tree for x, tree in table.columns.items() if x.casefold() in used}


def _time_value(table: Table, study: Study, text: str) -> Expr:
    """Bind a key that holds a time. A duration is converted to the unit of `data.period`."""
    scope, period = table.scope, study.data.period or 1
    units_per_day = scope.meaning(parse_key(scope.names, text)).units_per_day
    if units_per_day and isinstance(period, str):
        return row_value(scope, text) / units_per_day
    # A Parquet file's own count, such as of seconds, may be cut into periods of an hour or more.
    if units_per_day and (units_per_day == 1 or float(period) < units_per_day / 24):
        raise StudyError(
            f'`{text}` holds durations, so `data.period` needs a unit, as in period = "30 days".'
        )
    return row_value(scope, text)


def calendar_of(table: Table, study: Study) -> Calendar:
    """Time zero, which is `data.entry` or else 0, and the length of a period."""
    data = study.data
    with located("`data.entry`"):
        entry = _time_value(table, study, data.entry) if data.entry else ZERO
    length = data.step
    if entry.kind is Kind.DATE and isinstance(days := data.period, float) and days.is_integer():
        length = Duration(int(days)) if days < 100_000 else length
    with located("[data]"):
        calendar = Calendar(length, entry)
    if data.entry and entry.kind is Kind.NUMBER and isinstance(data.period, str):
        _warn_of_dates_as_numbers(table, data.entry, entry)
    return calendar


def _warn_of_dates_as_numbers(table: Table, name: str, entry: Expr) -> None:
    """If nobody enters in the first ten years, the days are likely another program's dates."""
    if not table.count(entry < 3650):
        table.warn(
            f"`{name}` is read as numbers, so follow-up does not count its first day. If they are "
            f"dates, convert entry and exit: \"DATE '1899-12-30' + {name}\" for Excel's, "
            '1960-01-01 for those of SAS and Stata, or `date_format = "%Y%m%d"` for 20200131.'
        )


def bind_time(table: Table, study: Study, key: str, text: str | None, entry: Expr) -> Expr:
    """Bind a time on the scale of `entry`: both are dates, or both are numbers."""
    with located(f"`{key}`"):
        tree = _time_value(table, study, str(text))
        if tree.kind is entry.kind:
            return tree
        # A column that is blank for everyone has no kind of its own.
        if entry.kind is Kind.DATE and not table.count(~tree.is_missing):
            return NO_DATE
        raise StudyError(
            f"`{text}` is {tree.kind.value}, where {entry.kind.value} is needed. The start and "
            "end of follow-up and the times of events are all dates, or all numbers."
        )


def end_of_follow_up(
    table: Table, study: Study, calendar: Calendar, exit_: Expr, check_open_ends: bool = False
) -> tuple[dict[str, Expr], Faults]:
    """When follow-up ends: a person's columns for expand_persons.sql, and the possible faults.

    It ends at the first of the exit, the dated events and `data.observed_until`.
    """
    data, entry = study.data, calendar.entry
    end, faults = _end_at_dated_events(table, study, calendar, exit_)
    values = {EARLY_EVENT.value: (end < exit_).is_true} if study.dated_events else {}
    seen, cut = end, FALSE
    if data.observed_until:
        until = bind_time(table, study, "data.observed_until", data.observed_until, entry)
        seen = choose(until < end, until, end)
    length = calendar.through(seen)
    periods = call("greatest", call("ceil", length - ROUNDING), 1)
    if data.observed_until:
        cut = (calendar.through(until) < periods - ROUNDING).is_true
        values |= {PARTLY_OBSERVED.value: cut, ADMIN_CENSORED.value: cut | (until < end).is_true}
    name = data.follow_up or f"{data.entry}` to `{data.exit}"
    empty = (length.is_undefined | calendar.is_before_entry(seen)) & ~any_of(list(faults))
    faults[empty] = (
        f"Follow-up (`{name}`) is missing or negative for {PEOPLE}. Correct it, or exclude them "
        "with `data.where`."
    )
    cap = _reach(table, study, study.estimator.horizon)
    open_ends = find_open_ends(table, study, entry, seen) if check_open_ends and not cap else {}
    if open_ends and (cap := _reach(table, study, max(study.estimator.times or [0]) or None)):
        open_ends = {}
    if not cap or cap > MOST_PERIODS:
        faults[(periods > MOST_PERIODS) & ~any_of([empty, *open_ends])] = (
            f"Follow-up (`{name}`) is longer than the limit of {MOST_PERIODS:,} periods for "
            f"{PEOPLE}. Use longer periods, or set {limiting_keys(study)}."
        )
    faults = open_ends | faults
    values[PARTLY_FOLLOWED.value] = (length < periods - ROUNDING) & ~cut
    # Someone with a fault gets one period, in which to be found eligible or not.
    values["periods"] = periods = choose(any_of(list(faults)), ONE, periods)
    values["last_time"] = sql("CAST({0} AS BIGINT)", call("least", periods, cap or MOST_PERIODS))
    return values, faults


def _reach(table: Table, study: Study, horizon: int | None) -> int | None:
    """How many of a person's periods are needed for a horizon. None is all of them."""
    return study.trials.reach(horizon, table.start) if study.trials else horizon


def _end_at_dated_events(
    table: Table, study: Study, calendar: Calendar, exit_: Expr
) -> tuple[Expr, Faults]:
    """The first of the exit and the events' dates. Each event gets a column, 1 if it is first."""
    dates = {}
    for event in study.dated_events:
        key = f"{type(event).__name__.lower()}.date"
        dates[event.column] = bind_time(table, study, key, event.date, calendar.entry)
    if not dates:
        return exit_, {}
    end = table.add_one(choose(~exit_.is_missing, call("least", exit_, *dates.values())))
    happened = {name: number(date.equals(end).is_true) for name, date in dates.items()}
    table.scope.columns |= table.add(happened)
    return end, {
        calendar.is_before_entry(x).is_true: (
            f"The date of `{name}` comes before follow-up starts for {PEOPLE}. Exclude them with "
            '`data.where`, or give the records of the event `after = "entry"`.'
        )
        for name, x in dates.items()
    }


def _keep_entrants(
    table: Table, study: Study, entry: Expr, values: dict[str, Expr], faults: Faults
) -> int:
    """Leave out those already known not to be eligible. Returns how many rows the rest make."""
    data, cleaning_log = study.data, table.cleaning_log
    absent = entry.is_missing if data.entry else FALSE
    parts = time_fixed_parts(table, study)
    warn_of_selection(table, study, entry, [x for own in parts.values() for x in own if x])
    excluded = {reason: fails & ~absent for reason, fails in early_exclusions(parts).items()}
    enters = ~absent & ~any_of(list(excluded.values()))
    rows = sql("coalesce(sum({0}), 0)", choose(enters, values["last_time"] + data.history))
    counts = {tree: count(tree) for tree in (absent, *excluded.values(), *faults)}
    found = table.summarise(counts | {rows: rows})
    recorded = {table.scope.columns.get(name) for name in study.records}
    if recorded & set(entry.columns):
        cleaning_log.left_out[_NO_RECORD] = found[absent]
    elif found[absent]:
        cleaning_log.left_out[_NO_ENTRY] = found[absent]
    cleaning_log.left_out |= {reason: found[fails] for reason, fails in excluded.items()}
    for fault, message in faults.items():
        if found[fault]:
            cleaning_log.fault(table.relation, fault, message)
    refuse_too_many_rows(found[rows], f"Use longer periods, or set {limiting_keys(study)}.")
    table.relation = select(table.relation, [ALL, values, {"entry": entry}], enters).relation
    return int(found[rows])
