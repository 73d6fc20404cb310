"""Missed visits: `max_gap` carries a row over the periods that follow it, up to a limit."""

from sqlgcomp.cohort.cleaning_log import PEOPLE, SKIPPED_PERIODS
from sqlgcomp.cohort.layouts.calendar import refuse_too_many_rows
from sqlgcomp.cohort.table import Table
from sqlgcomp.errors import counted
from sqlgcomp.language.binding import find_name
from sqlgcomp.language.compound import choose
from sqlgcomp.language.functions import call
from sqlgcomp.language.tree import NULL, TIME, Expr, Kind, column, sql
from sqlgcomp.study import Study

_SKIPPED = column("skipped", Kind.CONDITION)


def recorded_time(study: Study) -> Expr:
    """The period in which a row's values were recorded, which is earlier if the row fills a gap."""
    fills = study.data.max_gap is not None and study.data.layout == "long"
    return column("recorded_time") if fills else TIME


def fill_gaps(table: Table, study: Study) -> None:
    most = study.data.max_gap
    if most is None or study.data.layout != "long":
        return
    table.apply("cohort/layouts/find_gaps", most=most)
    rows = table.aggregate(sql("coalesce(sum(carried_to - time + 1), 0)"))
    refuse_too_many_rows(rows, "Lower `data.max_gap`, or number the periods in steps of 1.")
    table.size = int(rows)
    table.apply("cohort/layouts/fill_gaps")
    filled = f"Filled {SKIPPED_PERIODS} of {PEOPLE} with the values before them (`data.max_gap`)."
    table.cleaning_log.filled(table.relation, _SKIPPED, filled)
    limit = counted(most, "period")
    censored = f"Censored {PEOPLE} in a gap of more than {limit} (`data.max_gap`)."
    table.cleaning_log.censored(table.relation, TIME.equals(column("censored_after")), censored)
    events = table.add(_events(table, study))
    table.scope.columns |= events
    # These replace columns that were read, and so they count as recorded.
    table.added.difference_update(events.values())


def _events(table: Table, study: Study) -> dict[str, Expr]:
    """The event columns after filling: a skipped period has no event and no measured outcome."""
    columns, events = table.scope.columns, {}
    for section in filter(None, [study.outcome, study.competing]):
        name, is_outcome = find_name(section.column, columns), section is study.outcome
        if not name or columns[name].kind is not Kind.NUMBER:
            continue
        if is_outcome and study.outcome.at_the_end:
            events[name] = choose(_SKIPPED, NULL, columns[name])
        elif not is_outcome or study.outcome.type == "survival":
            # A row of history may leave its events blank.
            from_history = _SKIPPED & (recorded_time(study) < 1)
            events[name] = choose(from_history, call("coalesce", columns[name], 0), columns[name])
    return events
