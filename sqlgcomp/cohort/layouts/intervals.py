"""The intervals layout: a row for each spell. A person's spells join into one follow-up."""

from sqlgcomp.cohort.cleaning_log import PEOPLE
from sqlgcomp.cohort.layouts.calendar import ROUNDING, Calendar, is_row_value
from sqlgcomp.cohort.layouts.persons import bind_time, calendar_of, expand_persons
from sqlgcomp.cohort.names import event_columns
from sqlgcomp.cohort.risk_sets import drop_after_events
from sqlgcomp.cohort.table import Table
from sqlgcomp.engine.aggregates import count, summarise
from sqlgcomp.engine.steps import select, step
from sqlgcomp.errors import StudyError, located
from sqlgcomp.language.binding import find_name
from sqlgcomp.language.compound import any_of
from sqlgcomp.language.functions import call
from sqlgcomp.language.tree import ZERO, Expr, Kind, Sql, column, literal, sql
from sqlgcomp.study import Study


def expand_intervals(table: Table, study: Study) -> None:
    """Expand from the first spell's entry to the last one's exit, then add the spells' values."""
    data, scope = study.data, table.scope
    calendar = calendar_of(table, study)
    kind, events = calendar.entry.kind, _events(table, study)
    final_events = {
        name: column(f"final_event_{i}", events[name].kind) for i, name in enumerate(events)
    }
    if data.after_event == "drop":
        terminal = [study.outcome if study.outcome.type == "survival" else None, study.competing]
        ends = [events.get(find_name(x.column, events) or "", ZERO) for x in terminal if x]
        happened = any_of([tree.equals(1) for tree in ends if tree.kind is Kind.NUMBER])
        drop_after_events(table, happened, calendar.entry)
    final = {final_events[x].value: sql("last_value({0}) OVER spells", events[x]) for x in events}
    query = step(
        "cohort/layouts/order_spells",
        spells=table.relation,
        entry=calendar.entry,
        exit=bind_time(table, study, "data.exit", data.exit, calendar.entry),
        final=final | {"final_exit": sql("last_value(spell_exit) OVER spells")},
    )
    spells = table.store("spells", query, table.size)
    _flag_faults(table, study, spells, events, kind)
    changing = [tree for name, tree in scope.columns.items() if name not in events]
    scope.columns |= final_events
    scope.derived = {name: text for name, text in scope.derived.items() if name not in events}
    table.relation = select(spells, where=column("place").equals(1)).relation
    expand_persons(table, study, column("final_exit", kind))
    if changing := [tree for tree in changing if scope.label(tree)]:
        from_entry = Calendar(calendar.step, column("first_entry", kind))
        first_time = from_entry.first_from(column("spell_entry", kind))
        table.apply(
            "cohort/layouts/spell_in_force", spells=spells, first_time=first_time, columns=changing
        )


def _events(table: Table, study: Study) -> dict[str, Expr]:
    """The columns that say how a spell ended."""
    scope, events = table.scope, {}
    for role, name in event_columns(study).items():
        if name not in (event.column for event in study.dated_events):
            with located(f"[{role}]"):
                tree = scope.column(name)
                if not is_row_value(tree):
                    raise StudyError(f"`{name}` says how a spell ended, so it has no history.")
            events[str(find_name(name, scope.names))] = tree
    return events


def _flag_faults(
    table: Table, study: Study, spells: Sql, events: dict[str, Expr], kind: Kind
) -> None:
    data = study.data
    entry, exit_, following = (column(x, kind) for x in ("spell_entry", "spell_exit", "next_entry"))
    # With dates, the next spell may start on the day on which one ends, or on the day after.
    slack = int(kind is Kind.DATE)
    apart = call("-", following, exit_)
    measured = study.outcome.column.casefold() if study.outcome.at_the_end else None
    happened = [
        ~x.equals(0)
        for name, x in events.items()
        if x.kind is Kind.NUMBER and name.casefold() != measured
    ]
    length = call("-", exit_, entry) + slack
    # A follow-up of 0 is one period, but a spell of no length among others is never in force.
    is_only_spell = column("place").equals(1) & following.is_missing & literal(kind is Kind.NUMBER)
    faults = {
        entry.is_missing | exit_.is_missing | (length < 0) | (length.equals(0) & ~is_only_spell): (
            f"A spell (`{data.entry}` to `{data.exit}`) is missing an end, or has no length, for "
            f"{PEOPLE}. Correct it, or remove it."
        ),
        apart < -ROUNDING: (
            f"Spells overlap for {PEOPLE}. Start each spell where the one before it ends."
        ),
        apart > slack + ROUNDING: (
            f"There is a gap between spells for {PEOPLE}. Add a spell for that time, or remove the "
            "spells after it."
        ),
        any_of(happened) & ~following.is_missing: (
            f"There are spells after an event or after censoring for {PEOPLE}. Follow-up ends "
            "there: remove the later spells, or correct that one."
        ),
    }
    found = summarise(table.database, spells, {fault: count(fault) for fault in faults})
    for fault, message in faults.items():
        if found[fault]:
            table.cleaning_log.fault(spells, fault, message)
