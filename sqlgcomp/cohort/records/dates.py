"""`first_date` and `last_date`: one date a person, from which time zero and events can come."""

from dataclasses import replace
from graphlib import CycleError, TopologicalSorter

from sqlgcomp.cohort.records.reading import RecordSet
from sqlgcomp.cohort.records.scales import washout_starts
from sqlgcomp.cohort.table import Table
from sqlgcomp.engine.aggregates import count
from sqlgcomp.engine.steps import step
from sqlgcomp.errors import StudyError, listed, located
from sqlgcomp.language.tree import PERSON, column, sql
from sqlgcomp.study import Study

_DATES = {"first_date": sql("min(day)"), "last_date": sql("max(last_day)")}


def add_dates(table: Table, study: Study, records: list[RecordSet]) -> None:
    """Give a table of one row a person a column for each date, in the order that `after` needs."""
    scope = table.scope
    dates = {column(f"date_{i}", x.kind): x for i, x in enumerate(records) if x.section.is_date}
    scope.columns |= {own.name: date for date, own in dates.items()}
    afters = {date: own.after(scope, study) for date, own in dates.items()}
    needs = {date: after.columns if after else [] for date, after in afters.items()}
    try:
        order = [date for date in TopologicalSorter(needs).static_order() if date in dates]
    except CycleError as error:
        circle = listed(dates[date].name for date in error.args[1][1:])
        raise StudyError(
            f"The `after` of {circle} in [records] depends on its own result. A date that defines "
            "entry cannot look only from entry on."
        ) from None
    for date in order:
        own = _new_use(table, study, dates[date]) if dates[date].section.washout else dates[date]
        rows = own.joined_to(table.relation, {"person": PERSON}, afters[date])
        value = {date.value: _DATES[own.section.summary]}
        table.replace(
            step("cohort/records/record_dates", people=table.relation, records=rows, summary=value)
        )
    for date, found in table.summarise({date: count(~date.is_missing) for date in dates}).items():
        if not found:
            table.warn(dates[date].no_match)


def _new_use(table: Table, study: Study, records: RecordSet) -> RecordSet:
    """The days on which use starts anew. Records before `after` count against them too."""
    if records.section.after is None:
        table.warn(
            f"`records.{records.name}.washout` changes nothing without `after`, since nothing "
            "comes before a person's first record. Set `after` to the start of their observation "
            "plus the washout."
        )
    with located(f"[records.{records.name}]"):
        starts = washout_starts(records.days[0], records.section, study)
    query = step("cohort/records/washout", records=records.relation, washout_starts=starts)
    return replace(records, relation=query.relation)
