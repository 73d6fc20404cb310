"""`after_event = "drop"`: leave out what follows a person's first terminal event."""

from sqlgcomp.cohort.table import Table
from sqlgcomp.engine.steps import step
from sqlgcomp.errors import counted, people
from sqlgcomp.language.tree import Expr, Kind, column

_AFTER = column("after_event", Kind.CONDITION)


def drop_after_events(table: Table, event: Expr, time: Expr) -> None:
    (event,) = table.over_columns([event])
    table.replace(step("cohort/after_events", rows=table.relation, event=event, time=time))
    table.cleaning_log.note(
        table.relation,
        _AFTER,
        lambda rows, persons: (
            f"Left out {counted(rows, 'row')} of {people(persons)} after their first event "
            "(`data.after_event`)."
        ),
    )
    table.keep(~_AFTER)
