"""Risk sets: who is at risk in each period, and how the period ends for them.

A person is at risk from time zero until the outcome, a competing event, censoring or the horizon.
Within a period, censoring comes before the outcome. No other module decides who is at risk.
The papers' censoring has two forms here: CENSORED during a period, and LEAVES after it.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from sqlgcomp.cohort.cleaning_log import PEOPLE, ROWS
from sqlgcomp.cohort.layouts.persons import (
    ADMIN_CENSORED,
    EARLY_EVENT,
    LAST_PERIOD,
    PARTLY_FOLLOWED,
    PARTLY_OBSERVED,
)
from sqlgcomp.cohort.names import event_columns
from sqlgcomp.cohort.table import FIRST_PERIOD, Fault, Joined, Table
from sqlgcomp.engine.steps import step
from sqlgcomp.errors import DataError, StudyError, counted, located
from sqlgcomp.language.binding import Scope
from sqlgcomp.language.compound import choose, first_of
from sqlgcomp.language.functions import convert
from sqlgcomp.language.tree import FALSE, NULL, TIME, TRUE, ZERO, Expr, Kind, Sql, column, number
from sqlgcomp.study import Study

# Columns of sql/cohort/risk_sets.sql, which says what each means.
EVENT, COMPETES, CENSORED, STAYS, LEAVES, LOST = (
    column(name, Kind.CONDITION)
    for name in ("event", "competes", "censored", "stays", "leaves", "lost")
)
SURVIVES = ~(CENSORED | COMPETES | EVENT)
IN_FOLLOW_UP = TIME >= 1
"""Whether a row is in follow-up, and not in the history before time zero."""


@dataclass(frozen=True)
class Events:
    """Conditions on a row of the data. At most one of the first three holds."""

    event: Expr
    competes: Expr
    censored: Expr
    lost: Expr
    """The row says that its person left in a way that a censoring model describes."""
    faults: list[Fault]
    miscoded: list[Fault]
    """The faults in which a column has a value other than 0 or 1."""
    overruled: Expr
    """The row has the outcome, but counts as censored."""


def read_events(table: Table, study: Study) -> Events:
    """Interpret the columns of the outcome, the competing event and censoring."""
    names = dict(reversed(event_columns(study).items()))
    written = {role: table.scope.column(name) for role, name in names.items()}
    miscoded = list(_coding_faults(study, names, written))
    faults = list(miscoded)
    columns = {"outcome": ZERO, "competing": ZERO, "censoring": ZERO} | written
    lost = TRUE
    if "censoring" in written:
        administrative = ADMIN_CENSORED if study.data.observed_until else FALSE
        lost = _is_one(written["censoring"]) & ~administrative
    if study.data.is_expanded:
        observed = _as_observed(study, *columns.values())
        placed = dict(zip(columns, _in_last_period(table, study, *observed), strict=True))
        columns |= table.add({role: placed[role] for role in names})
        for role in names:
            table.rebind(written[role], columns[role])
    outcome, competing, censoring = columns.values()
    happens, competes = _happens(study, outcome), _is_one(competing)
    if study.competing and study.competing.ties is None:
        message = (
            f"`{names['outcome']}` and `{names['competing']}` both happen in {ROWS}, first in "
            f'period {FIRST_PERIOD}. Say which came first under [competing]: ties = "outcome" or '
            'ties = "competing".'
        )
        faults.append((happens & competes, message))
    elif study.competing and study.competing.ties == "outcome":
        competes &= ~happens
    unknown = FALSE if study.outcome.at_the_end else outcome.is_missing & IN_FOLLOW_UP
    censored = ~competes & (_is_one(censoring) | unknown)
    if study.competing:
        unsure = competing.is_missing & ~outcome.is_missing & ~happens & ~censored & IN_FOLLOW_UP
        message = (
            f"`{names['competing']}` is missing in {ROWS} where `{names['outcome']}` is known, "
            f"first in period {FIRST_PERIOD}. Fill it with 0 or 1, or mark those rows as censored."
        )
        faults.append((unsure, message))
    event = happens & ~competes & ~censored
    return Events(event, competes, censored, lost, faults, miscoded, happens & censored)


def drop_after_events(table: Table, event: Expr, time: Expr) -> None:
    """`after_event = "drop"`: leave out what follows a person's first terminal event."""
    (event,) = table.over_columns([event])
    table.replace(step("cohort/after_events", rows=table.relation, event=event, time=time))
    after = column("after_event", Kind.CONDITION)
    message = f"Left out {ROWS} of {PEOPLE} after their first event (`data.after_event`)."
    table.cleaning_log.note(table.relation, after, message)
    table.keep(~after)


def form_risk_sets(
    table: Table,
    study: Study,
    events: Events,
    people: Sql,
    horizon: int,
    unnamed: Sequence[Expr] = (),
) -> None:
    """Keep the eligible people's rows up to their exit or the horizon, and how each row ends.

    The columns that stay are the study's, and any `unnamed` ones.
    """
    outcome, competes, censored = study.outcome, events.competes, events.censored
    if outcome.at_the_end:
        censored |= TIME.equals(horizon) & table.scope.column(outcome.column).is_missing & ~competes
    if not study.competing_risk:
        competes, censored = FALSE, censored | competes
    values = {tree.value: tree for tree in (*table.columns.values(), *unnamed)}
    faults = []
    for index, (condition, message) in enumerate(events.faults):
        values[f"fault_{index}"] = condition
        faults.append((column(f"fault_{index}", Kind.CONDITION), message))
    query = step(
        "cohort/risk_sets",
        periods=table.relation,
        values=values | {"overruled": events.overruled},
        people=people,
        event=events.event,
        competes=competes,
        censored=censored,
        horizon=horizon,
    )
    table.replace(query, Joined(people, column("number")))
    table.forget()
    table.refuse(faults)
    if study.censoring and study.censoring.column:
        for rows, period in table.find({0: column("overruled", Kind.CONDITION)}).values():
            table.warn(
                f"`{outcome.column}` has an event in {counted(rows, 'row')} where "
                f"`{study.censoring.column}` is 1, first in period {period}. Censoring comes first "
                "in a period, so these count as censored."
            )


def eliminated(study: Study, scope: Scope) -> Expr:
    """The CENSORED rows that ended in a competing event, where the study eliminates it."""
    if study.competing is None or study.competing_risk:
        return FALSE
    competes = CENSORED & _is_one(scope.column(study.competing.column))
    is_overruled = study.competing.ties == "outcome"
    return (
        competes & ~_happens(study, scope.column(study.outcome.column))
        if is_overruled
        else competes
    )


def terminal_states(study: Study, outcome: Expr) -> list[Expr]:
    with located("`outcome.terminal`"):
        return [convert(number(state), outcome.kind) for state in study.outcome.terminal]


def _is_one(indicator: Expr) -> Expr:
    """A missing value is not 1. ZERO stands for a column that the study does not have."""
    return FALSE if indicator == ZERO else indicator.equals(1).is_true


def _happens(study: Study, outcome: Expr) -> Expr:
    """Whether a row has an outcome that ends follow-up."""
    if study.outcome.type == "survival":
        return _is_one(outcome)
    return outcome.among(terminal_states(study, outcome)).is_true


def _as_observed(
    study: Study, outcome: Expr, competing: Expr, censoring: Expr
) -> tuple[Expr, Expr, Expr]:
    """Set aside the events that come after administrative censoring, or after a dated event."""
    unseen = ADMIN_CENSORED if study.data.observed_until else FALSE
    earlier = unseen | (EARLY_EVENT if study.dated_events else FALSE)
    if study.outcome.type != "multistate":
        nothing = NULL if study.outcome.at_the_end else ZERO
        outcome = choose(unseen if study.outcome.date else earlier, nothing, outcome)
    if study.competing:
        competing = choose(unseen if study.competing.date else earlier, ZERO, competing)
    if not study.dated_events:
        return outcome, competing, choose(unseen, ZERO, censoring)
    competes = _is_one(competing)
    happens = _is_one(outcome) if study.outcome.type == "survival" else FALSE
    if study.competing and study.competing.ties == "competing":
        outcome = choose(happens & competes, ZERO, outcome)
    else:
        competing = choose(happens, ZERO, competing)
    return outcome, competing, choose(unseen | happens | competes, ZERO, censoring)


def _in_last_period(
    table: Table, study: Study, outcome: Expr, competing: Expr, censoring: Expr
) -> tuple[Expr, Expr, Expr]:
    """Put the events of a person's one row, which say how follow-up ended, in their last period."""
    cut = LAST_PERIOD & PARTLY_OBSERVED if study.data.observed_until else FALSE
    cut_short = cut | (LAST_PERIOD & PARTLY_FOLLOWED & ~_is_one(competing))
    if study.outcome.type == "survival":
        outcome = first_of([(~LAST_PERIOD, ZERO), (cut_short & outcome.equals(0), NULL)], outcome)
    elif study.outcome.at_the_end:
        outcome = choose(LAST_PERIOD, outcome)
    elif outcome in table.added:
        outcome = choose(~cut_short | (_happens(study, outcome) & ~cut), outcome)
    else:
        raise StudyError(
            "In the persons layout, a multistate outcome is an expression of time in [derive], "
            'such as "CASE WHEN day >= t_death THEN 3 WHEN day >= t_ill THEN 2 ELSE 1 END".'
        )
    return outcome, choose(LAST_PERIOD, competing, ZERO), choose(cut_short, censoring, ZERO)


def _coding_faults(
    study: Study, names: dict[str, str], columns: dict[str, Expr]
) -> Iterator[Fault]:
    for role, tree in columns.items():
        kind = study.outcome.type if role == "outcome" else "binary"
        if kind == "multistate":
            continue
        if tree.kind is not Kind.NUMBER:
            raise DataError(
                f"The {role} column `{names[role]}` is {tree.kind.value}, not numbers. Name a "
                f"recoding from [derive] instead, such as event = \"{names[role]} = 'yes'\"."
            )
        if kind != "continuous":
            message = (
                f"The {role} column `{names[role]}` must be 0, 1 or missing, but has another value "
                f"in {ROWS}, first in period {FIRST_PERIOD}. Name a recoding from [derive] "
                f'instead, such as event = "{names[role]} = 2".'
            )
            if getattr(study, role).otherwise not in (None, 0, 1):
                message += (
                    f" A blank takes the value of `{role}.otherwise` where `when` is false: write "
                    "0 or 1."
                )
            yield ~tree.among([0, 1]), message
