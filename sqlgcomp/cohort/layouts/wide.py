"""The wide layout: a row for each person, and a list of columns for each value that changes."""

from collections.abc import Iterable

from sqlgcomp.cohort.names import event_columns, intervened_columns, names_used
from sqlgcomp.cohort.table import Table
from sqlgcomp.engine.aggregates import count
from sqlgcomp.engine.steps import step
from sqlgcomp.errors import StudyError, located
from sqlgcomp.language.binding import Scope, find_name
from sqlgcomp.language.compound import any_of, first_of
from sqlgcomp.language.functions import call
from sqlgcomp.language.tree import PERIOD, TIME, Expr, column
from sqlgcomp.study import Study


def expand_wide(table: Table, study: Study) -> None:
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
        if meaning := scope.meanings.get(find_name(entries[0], scope.columns) or ""):
            scope.meanings[name] = meaning
        values[f"w{index}"] = first_of(parts)
        stacked[name] = column(f"w{index}", values[f"w{index}"].kind)
    periods = len(next(iter(lists.values())))
    table.relation = step(
        "cohort/layouts/expand_wide", values=values, source=table.relation, periods=periods
    ).relation
    if study.trials:
        visit = any_of([~tree.is_missing for tree in stacked.values()])
        query = step("cohort/layouts/from_first_visit", periods=table.relation, visit=visit)
        table.relation = query.relation
    used = names_used(study)
    scope.columns = stacked | {
        name: tree
        for name, tree in scope.columns.items()
        if find_name(name, used) and not find_name(name, lists)
    }
    scope.columns[table.time_name] = PERIOD
    if periods > 1:
        _refuse_undated_events(scope, study, {PERIOD, *stacked.values()}, periods)


def _refuse_undated_events(scope: Scope, study: Study, changing: set[Expr], periods: int) -> None:
    """An event with one column for all periods would always fall in the first period."""
    for place, name in event_columns(study).items():
        with located(f"[{place}]"):
            if changing.intersection(scope.column(name).columns):
                continue
        if place != "outcome" or not study.outcome.at_the_end:
            at_the_end = ' If it is read once, at the end, set `type` to "binary" or "continuous".'
            raise StudyError(
                f"The {place} column `{name}` has one value a person, which does not say in which "
                "period it happened. List its columns under [data.columns]."
                + (at_the_end if place == "outcome" else "")
            )
        if (study.estimator.horizon or periods) < periods:
            raise StudyError(
                f"`{name}` has one value a person, which is taken to follow the last of the "
                f"{periods} periods. Remove `estimator.horizon`, or list a column for each period "
                "under [data.columns]."
            )


def refuse_period_columns(scope: Scope, study: Study, trees: Iterable[Expr], time: int) -> None:
    """Refuse expressions that name one period's column, such as `A2`, before it is known.

    Under that name it keeps its observed value in every period, whatever a rule sets.
    """
    lists = study.data.columns or {}
    ruled, events = intervened_columns(study), event_columns(study).values()
    # These two methods know only a person's first row.
    known = 1 if study.estimator.method in ("nice", "baseline") else time
    for read in scope.labels({x for tree in trees for x in tree.columns}):
        for name, entries in lists.items():
            if find_name(read, lists) or not (entry := find_name(read, entries)):
                continue
            seen = 0 if find_name(name, ruled) else known - bool(find_name(name, events))
            if entry not in entries[:seen]:
                raise StudyError(
                    f"`{read}` is one period's column of `{name}`. Under that name it keeps its "
                    "observed value, even before it was measured and whatever a rule sets. "
                    f"Write `{name}`, `lag({name})` or `baseline({name})`."
                )
