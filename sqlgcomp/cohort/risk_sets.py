"""How a period ends for a person: the one owner of who is at risk."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

from sqlgcomp.cohort.layouts.persons import CLOSING, CUT, OVERTAKEN, PARTIAL, UNSEEN
from sqlgcomp.cohort.table import Table
from sqlgcomp.errors import DataError, StudyError, counted, located
from sqlgcomp.language.functions import convert
from sqlgcomp.language.tree import (
    FALSE,
    NULL,
    TIME,
    TRUE,
    ZERO,
    Expr,
    Kind,
    choose,
    column,
    first_of,
    literal,
    number,
)
from sqlgcomp.study import Study

# Columns of the checked table: see sql/cohort/risk_sets.sql.
EVENT, COMPETES, CENSORED, STAYS, LEAVES, LOST = (
    column(name, Kind.CONDITION)
    for name in ("event", "competes", "censored", "stays", "leaves", "lost")
)
FOLLOWED = TIME >= 1
Fault = tuple[Expr, Callable[[int, int], str]]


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
    """Those of `faults` in which a column has a value that it cannot take."""
    overruled: Expr
    """The row has an outcome that its censoring column sets aside."""


def read_events(table: Table, study: Study) -> Events:
    scope = table.scope
    names = _event_columns(study)
    written = {role: scope.column(name) for role, name in names.items()}
    miscoded = list(_coding_faults(study, names, written))
    faults = list(miscoded)
    outcome, competing = written["outcome"], written.get("competing", ZERO)
    censoring = written.get("censoring", ZERO)
    lost = censoring.equals(1).is_true if "censoring" in written else TRUE
    if study.data.observed_until and "censoring" in written:
        lost &= ~UNSEEN
    if study.data.is_expanded:
        outcome, competing, censoring = _as_seen(study, outcome, competing, censoring)
        outcome, competing, censoring = _in_last_period(table, study, outcome, competing, censoring)
        placed = {"outcome": outcome, "competing": competing, "censoring": censoring}
        stored = dict(zip(names, table.add([placed[role] for role in names]), strict=True))
        scope.columns |= {str(scope.label(written[role])): stored[role] for role in names}
        outcome, competing, censoring = (stored.get(role, ZERO) for role in placed)
    happens = _happens(study, outcome)
    competes = competing.equals(1).is_true if study.competing else FALSE
    if study.competing and study.competing.ties is None:
        faults.append((happens & competes, _tie(names)))
    elif study.competing and study.competing.ties == "outcome":
        competes &= ~happens
    flagged = censoring.equals(1).is_true if "censoring" in names else FALSE
    unknown = FALSE if study.outcome.at_the_end else outcome.is_missing & FOLLOWED
    censored = ~competes & (flagged | unknown)
    if study.competing:
        unsure = competing.is_missing & ~outcome.is_missing & ~happens & ~censored & FOLLOWED
        faults.append((unsure, _unknown_competing(names)))
    event = happens & ~competes & ~censored
    return Events(event, competes, censored, lost, faults, miscoded, happens & censored)


def terminal_states(study: Study, outcome: Expr) -> list[Expr]:
    with located("`outcome.terminal`"):
        return [convert(number(literal(state)), outcome.kind) for state in study.outcome.terminal]


def _event_columns(study: Study) -> dict[str, str]:
    events = {"outcome": study.outcome, "competing": study.competing, "censoring": study.censoring}
    return {role: event.column for role, event in events.items() if event and event.column}


def _happens(study: Study, outcome: Expr) -> Expr:
    if study.outcome.type == "survival":
        return outcome.equals(1).is_true
    return outcome.among(terminal_states(study, outcome)).is_true


def _as_seen(
    study: Study, outcome: Expr, competing: Expr, censoring: Expr
) -> tuple[Expr, Expr, Expr]:
    """Set aside what the event columns say, where follow-up ended before that."""
    unseen = UNSEEN if study.data.observed_until else FALSE
    earlier = unseen | (OVERTAKEN if study.dated_events else FALSE)
    if study.outcome.type != "multistate":
        nothing = NULL if study.outcome.at_the_end else ZERO
        outcome = choose(unseen if study.outcome.date else earlier, nothing, outcome)
    if study.competing:
        competing = choose(unseen if study.competing.date else earlier, ZERO, competing)
    if not study.dated_events:
        return outcome, competing, choose(unseen, ZERO, censoring)
    competes = competing.equals(1).is_true if study.competing else FALSE
    happens = outcome.equals(1).is_true if study.outcome.type == "survival" else FALSE
    if study.competing and study.competing.ties == "competing":
        outcome = choose(happens & competes, ZERO, outcome)
    else:
        competing = choose(happens, ZERO, competing)
    return outcome, competing, choose(unseen | happens | competes, ZERO, censoring)


def _in_last_period(
    table: Table, study: Study, outcome: Expr, competing: Expr, censoring: Expr
) -> tuple[Expr, Expr, Expr]:
    """With one row a person or a spell, the event columns say how follow-up ended."""
    cut = CLOSING & CUT if study.data.observed_until else FALSE
    cut_short = cut | (CLOSING & PARTIAL & ~competing.equals(1).is_true)
    if study.outcome.type == "survival":
        outcome = first_of([(~CLOSING, ZERO), (cut_short & outcome.equals(0), NULL)], outcome)
    elif study.outcome.at_the_end:
        outcome = choose(CLOSING, outcome)
    elif outcome in table.added:
        outcome = choose(~cut_short | (_happens(study, outcome) & ~cut), outcome)
    else:
        raise StudyError(
            "In the persons layout, a multistate outcome is an expression of time in [derive], "
            'such as "CASE WHEN day >= t_death THEN 3 WHEN day >= t_ill THEN 2 ELSE 1 END".'
        )
    return outcome, choose(CLOSING, competing, ZERO), choose(cut_short, censoring, ZERO)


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
            yield ~tree.among([0, 1]), _miscoded(role, names[role], getattr(study, role).otherwise)


def _miscoded(role: str, name: str, otherwise: object) -> Callable[[int, int], str]:
    filled = f" A blank takes the value of `{role}.otherwise` where `when` is false: write 0 or 1."
    return lambda rows, period: (
        f"The {role} column `{name}` must be 0, 1 or missing, but has another value in "
        f"{counted(rows, 'row')}, first in period {period}. Name a recoding from [derive] instead, "
        f'such as event = "{name} = 2".' + ("" if otherwise in (None, 0, 1) else filled)
    )


def _tie(names: dict[str, str]) -> Callable[[int, int], str]:
    return lambda rows, period: (
        f"`{names['outcome']}` and `{names['competing']}` both happen in {counted(rows, 'row')}, "
        f'first in period {period}. Say which came first under [competing]: ties = "outcome" or '
        'ties = "competing".'
    )


def _unknown_competing(names: dict[str, str]) -> Callable[[int, int], str]:
    return lambda rows, period: (
        f"`{names['competing']}` is missing in {counted(rows, 'row')} where `{names['outcome']}` "
        f"is known, first in period {period}. Fill it with 0 or 1, or mark those rows as censored."
    )
