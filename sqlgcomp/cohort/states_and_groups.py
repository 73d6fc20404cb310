"""The levels that results are given for: a multistate outcome's states, and the groups of `by`."""

from sqlgcomp.cohort.cleaning_log import ROWS
from sqlgcomp.cohort.cohort import UNIT, Cohort
from sqlgcomp.cohort.layouts.calendar import parse_key
from sqlgcomp.cohort.risk_sets import CENSORED, IN_FOLLOW_UP, LEAVES, STAYS, terminal_states
from sqlgcomp.engine.aggregates import summarise
from sqlgcomp.engine.steps import select
from sqlgcomp.errors import DataError, StudyError, counted, listed, located, spelled
from sqlgcomp.language.binding import Use
from sqlgcomp.language.compound import choose, first_of
from sqlgcomp.language.functions import call, convert
from sqlgcomp.language.tree import TIME, TRUE, Expr, Kind, integer, literal, number, sql

MOST_STATES, MOST_GROUPS = 50, 200


def find_states(cohort: Cohort) -> None:
    """Set `cohort.states`, and the state in which each person starts."""
    table, outcome, section = cohort.table, cohort.outcome, cohort.study.outcome
    name = section.column
    states = set(cohort.levels(name, outcome, IN_FOLLOW_UP & ~CENSORED).get(0, []))
    terminal = [state.value for state in terminal_states(cohort.study, outcome)]
    if unseen := [spelled(state) for state in terminal if state not in states]:
        raise DataError(
            f"`outcome.terminal` names {listed(unseen)}, which `{name}` never takes. Choose from "
            f"{listed(cohort.public_name(outcome, state) for state in sorted(states))}."
        )
    if not states:
        raise DataError(f"`{name}` is missing in every row of follow-up.")
    initial, before = literal(min(states)), call("coalesce", outcome, min(states))
    if section.initial:
        with located("`outcome.initial`"):
            given = table.add_one(_time_fixed(cohort, section.initial))
            before = initial = convert(given, outcome.kind)
    # The state before the first period is `initial`, else what a row of history says.
    stored = table.add_one(outcome if cohort.trials else choose(IN_FOLLOW_UP, outcome, before))
    table.rebind(outcome, stored)
    table.scope.before_first_row[stored] = initial
    starts = cohort.levels(name, cohort.state_before, TIME.equals(1))[0]
    if absorbed := [spelled(state) for state in starts if state in terminal]:
        raise DataError(
            f"People start in the terminal state {listed(absorbed)}. Name the column of starting "
            "states in `outcome.initial`, and exclude anyone whose state is terminal."
        )
    cohort.states = tuple(sorted(states | set(starts)))
    if not 2 <= len(cohort.states) <= MOST_STATES:
        raise DataError(
            f"`{name}` takes {counted(len(cohort.states), 'value')}, and a multistate outcome has "
            f"from 2 to {MOST_STATES} states."
        )
    _warn_of_absorbing_states(cohort)


def _warn_of_absorbing_states(cohort: Cohort) -> None:
    """An absorbing state that `outcome.terminal` omits would be taken for loss to follow-up."""
    stayers = cohort.totals([cohort.outcome], [number(STAYS)], IN_FOLLOW_UP & (STAYS | LEAVES))
    if states := sorted(state for state, staying in stayers if not staying):
        names = [cohort.public_name(cohort.outcome, state) for state in states]
        cohort.table.warn(
            f"Nobody has a row after reaching the state {listed(names)}, so those people count as "
            "lost, and as free to move on. If nobody can leave it, add it to `outcome.terminal`."
        )


def find_groups(cohort: Cohort, name: str) -> None:
    """Set `cohort.groups`, and the group of each person."""
    written = parse_key(cohort.scope.names, name)
    if written.op == "call" and written.value in ("c", "cut", "qcut"):
        raise StudyError(
            f"`{name}` is a term of a model. Name the column, write a condition such as "
            "age >= 65, or make the groups in [derive] with CASE."
        )
    value = cohort.grouping = _time_fixed(cohort, name, Use.CATEGORY)
    cohort.groups = tuple(cohort.levels(name, value, TIME.equals(1))[0])
    if len(cohort.groups) > MOST_GROUPS:
        raise DataError(f"`{name}` has more than {MOST_GROUPS} levels. Group them in [derive].")
    indices = [(value.equals(level), integer(i)) for i, level in enumerate(cohort.groups)]
    cohort.group = cohort.table.add_one(first_of(indices))


def lowest_group(cohort: Cohort) -> int:
    """Its index in `cohort.groups`. An ordered categorical has an order of its own."""
    written = parse_key(cohort.scope.names, str(cohort.study.estimator.grouping))
    labels = list(map(spelled, cohort.groups))
    ranked = (spelled(level) for level in cohort.scope.meaning(written).order)
    return next((labels.index(label) for label in ranked if label in labels), 0)


def units_by_group(cohort: Cohort) -> list[int]:
    """How many of the people or clusters that are resampled each group holds."""
    counts = {
        index: sql("count(DISTINCT {0})", choose(cohort.group.equals(index), UNIT))
        for index in range(len(cohort.groups))
    }
    first_rows = select(cohort.table.relation, where=TIME.equals(1)).relation
    return list(summarise(cohort.database, first_rows, counts).values())


def _time_fixed(cohort: Cohort, text: str, use: Use = Use.VALUE) -> Expr:
    """Bind a key whose value must be known for everyone, and constant within a person."""
    value = cohort.table.value(text, use)
    if value.kind not in (Kind.NUMBER, Kind.TEXT):
        raise StudyError(f"`{text}` is {value.kind.value}. Make it a number or text in [derive].")
    if changing := cohort.table.varying([value], IN_FOLLOW_UP if cohort.trials else TRUE):
        raise DataError(
            f"`{text}` changes over time in {cohort.members(changing[value])}. For its first "
            f"value, write baseline({text})."
        )
    message = f"`{text}` is missing in {ROWS}. Fill it in."
    cohort.table.refuse([(value.is_missing & IN_FOLLOW_UP, message)])
    return value
