"""From a source to a checked cohort."""

from sqlgcomp.cohort.after_events import drop_after_events
from sqlgcomp.cohort.cohort import Cohort
from sqlgcomp.cohort.data_warnings import warn_of_blanks
from sqlgcomp.cohort.follow_up import FollowUp, follow_up
from sqlgcomp.cohort.immortal_time import warn_of_immortal_time
from sqlgcomp.cohort.layouts.calendar import MOST_PERIODS
from sqlgcomp.cohort.layouts.expansion import lay_out
from sqlgcomp.cohort.layouts.gaps import fill_gaps
from sqlgcomp.cohort.missing import MissingValues
from sqlgcomp.cohort.modelled_values import settle_values
from sqlgcomp.cohort.names import free_name, modelled_columns
from sqlgcomp.cohort.risk_sets import (
    CENSORED,
    FOLLOWED,
    LEAVES,
    STAYS,
    Events,
    read_events,
    terminal_states,
)
from sqlgcomp.cohort.table import Table
from sqlgcomp.engine.database import Database
from sqlgcomp.engine.steps import Step, step
from sqlgcomp.errors import DataError, StudyError, counted, listed, located, people
from sqlgcomp.io.sources import Source
from sqlgcomp.language.binding import Use, find_name
from sqlgcomp.language.functions import call, convert, defined
from sqlgcomp.language.tree import (
    FALSE,
    PERIOD,
    TIME,
    Expr,
    Kind,
    choose,
    column,
    first_of,
    integer,
    is_random,
    literal,
    number,
    quoted,
    spelled,
    sql,
)
from sqlgcomp.study import Study

MOST_STATES, MOST_GROUPS = 50, 200


def build_cohort(database: Database, source: Source, study: Study, to_fit: bool = True) -> Cohort:
    """Unless it is `to_fit`, it keeps a last period in which there is nobody to fit."""
    table = lay_out(database, source, study)
    warn_of_immortal_time(table, study)
    fill_gaps(table, study)
    missing = MissingValues(table, study)
    missing.carry_recorded()
    raw = missing.finish(settle_values(table, study))
    warn_of_blanks(table, study)
    endings = read_events(table, study)
    if study.data.after_event == "drop" and study.data.layout == "long":
        drop_after_events(table, endings.event | endings.competes, TIME)
    followed = follow_up(table, study, endings, raw)
    table.cleaning_log.refuse_faults(followed.people)
    horizon = _horizon(table, study, followed, to_fit)
    _keep_risk_sets(table, study, endings, followed, horizon)
    table.cleaning_log.report_changes(table.relation, followed.people)
    cohort = Cohort(
        study, table, followed.people, followed.read, followed.eligible, horizon, followed.longest
    )
    _check_times(cohort)
    if to_fit:
        _require_an_outcome(cohort, followed)
    if study.cluster and study.inference.method != "none" and cohort.units < 2:
        raise DataError(
            f"`{study.cluster}` has the same value for everyone, and one cluster gives no standard "
            "error. Name another column in `inference.cluster`, or none."
        )
    if study.outcome.type == "multistate":
        _find_states(cohort)
    if study.estimator.by:
        with located("`estimator.by`"):
            _find_groups(cohort, study.estimator.by)
    for name in table.scope.derived:
        table.scope.column(name)
    return cohort


def _horizon(table: Table, study: Study, followed: FollowUp, to_fit: bool) -> int:
    horizon = study.estimator.horizon or min(table.last_time or MOST_PERIODS, followed.longest)
    if horizon > followed.longest:
        raise StudyError(
            f"`estimator.horizon` is {horizon}, but nobody is followed for more than "
            f"{counted(followed.longest, 'period')}. Lower it."
        )
    if not to_fit or study.outcome.at_the_end or not 0 < followed.seen < horizon:
        return horizon
    unseen = f"Everyone at risk in period {table.period(horizon)} is censored during it"
    if study.estimator.horizon is None and study.fits_by_period(study.outcome):
        table.database.monitor.warn(f"{unseen}, so the horizon is {followed.seen}.")
        return followed.seen
    table.database.monitor.warn(
        f"{unseen}, so the data say nothing of time {horizon}. Set `estimator.horizon` to "
        f"{followed.seen}."
    )
    return horizon


def _require_an_outcome(cohort: Cohort, followed: FollowUp) -> None:
    outcome = cohort.study.outcome
    if outcome.at_the_end and cohort.risk_sets[-1].left_during == cohort.risk_sets[-1].at_risk:
        raise DataError(
            f"`{outcome.column}` is missing or censored for everyone in period "
            f"{cohort.table.period(cohort.horizon)}, where a {outcome.type} outcome is read. Set "
            "`estimator.horizon` to the time at which it was measured."
        )
    if not followed.seen:
        raise DataError(
            f"Everyone is censored in their first period, so `{outcome.column}` is never seen. "
            "Check that it is 0, and not blank, where there is no event."
        )


def _check_times(cohort: Cohort) -> None:
    estimator, horizon = cohort.study.estimator, cohort.horizon
    if cohort.reported_times[-1] > horizon:
        raise StudyError(f"`estimator.times` goes past the horizon, {horizon}. Times count from 1.")
    if cohort.study.outcome.at_the_end and cohort.reported_times != [horizon]:
        raise StudyError(
            f"A {cohort.study.outcome.type} outcome is read in the last period, so "
            f"`estimator.times` can hold only {horizon}. For another time, set "
            "`estimator.horizon`."
        )
    if (
        isinstance(estimator.hazard_ratio, tuple)
        and max(estimator.hazard_ratio, default=0) >= horizon
    ):
        raise StudyError(
            f"The cut points in `estimator.hazard_ratio` must be below the horizon, {horizon}."
        )


def _keep_risk_sets(
    table: Table, study: Study, endings: Events, followed: FollowUp, horizon: int
) -> None:
    competes, censored = endings.competes, endings.censored
    if study.outcome.at_the_end:
        unread = TIME.equals(horizon) & table.scope.column(study.outcome.column).is_missing
        censored |= unread & ~competes
    if not study.competing_risk:
        competes, censored = FALSE, censored | competes
    flags = {f"fault_{i}": condition for i, (condition, _) in enumerate(endings.faults)}
    flags["overruled"] = endings.overruled
    values = {tree.value: tree for tree in table.scope.columns.values() if tree != PERIOD}
    query = step(
        "cohort/risk_sets",
        values=values | flags,
        periods=table.relation,
        people=followed.people,
        event=endings.event,
        competes=competes,
        censored=censored,
        horizon=horizon,
    )
    table.replace(query)
    table.forget()
    table.refuse(
        (column(name, Kind.CONDITION), wording)
        for name, (_, wording) in zip(flags, endings.faults, strict=False)
    )
    if study.censoring and study.censoring.column:
        for rows, period in table.find({0: column("overruled", Kind.CONDITION)}).values():
            table.database.monitor.warn(
                f"`{study.outcome.column}` has an event in {counted(rows, 'row')} where "
                f"`{study.censoring.column}` is 1, first in period {period}. Censoring comes first "
                "in a period, so these count as censored."
            )


def _find_states(cohort: Cohort) -> None:
    table, outcome, name = cohort.table, cohort.outcome, cohort.study.outcome.column
    states = set(cohort.levels(name, outcome, FOLLOWED & ~CENSORED).get(0, []))
    terminal = [state.value for state in terminal_states(cohort.study, outcome)]
    if unseen := [spelled(state) for state in terminal if state not in states]:
        raise DataError(
            f"`outcome.terminal` names {listed(unseen)}, which `{name}` never takes. Choose from "
            f"{listed(cohort.public_name(outcome, state) for state in sorted(states))}."
        )
    if not states:
        raise DataError(f"`{name}` is missing in every row of follow-up.")
    initial, before = literal(min(states)), call("coalesce", outcome, min(states))
    if cohort.study.outcome.initial:
        with located("`outcome.initial`"):
            (initial,) = table.add([_per_person(cohort, cohort.study.outcome.initial)])
            before = initial = convert(initial, outcome.kind)
    # The state before the first period is `initial`, else what a row of history says.
    (stored,) = table.add([choose(FOLLOWED, outcome, before)])
    cohort.scope.columns[str(cohort.scope.label(outcome))] = stored
    cohort.scope.before_first_row[stored] = initial
    starts = cohort.levels(name, cohort.state_before, TIME.equals(1))[0]
    if dead := [spelled(state) for state in starts if state in terminal]:
        raise DataError(
            f"People start in the terminal state {listed(dead)}. Name the column of starting "
            "states in `outcome.initial`, and exclude anyone whose state is terminal."
        )
    cohort.states = tuple(sorted(states | set(starts)))
    if not 2 <= len(cohort.states) <= MOST_STATES:
        raise DataError(
            f"`{name}` takes {counted(len(cohort.states), 'value')}, and a multistate outcome has "
            f"from 2 to {MOST_STATES} states."
        )
    _warn_of_dead_ends(cohort)


def _warn_of_dead_ends(cohort: Cohort) -> None:
    """A terminal state that is not named as one would be taken for people leaving."""
    ways = cohort.totals([cohort.outcome], [number(STAYS)], FOLLOWED & (STAYS | LEAVES))
    if ends := sorted(state for state, staying in ways if not staying):
        ends = [cohort.public_name(cohort.outcome, state) for state in ends]
        cohort.database.monitor.warn(
            f"Nobody has a row after reaching the state {listed(ends)}, so those people count as "
            "lost, and as free to move on. If nobody can leave it, add it to `outcome.terminal`."
        )


def _find_groups(cohort: Cohort, name: str) -> None:
    value = cohort.grouping = _per_person(cohort, name, Use.CATEGORY)
    cohort.groups = tuple(cohort.levels(name, value, TIME.equals(1))[0])
    if len(cohort.groups) > MOST_GROUPS:
        raise DataError(f"`{name}` has more than {MOST_GROUPS} levels. Group them in [derive].")
    place = first_of([(value.equals(level), integer(i)) for i, level in enumerate(cohort.groups)])
    (cohort.group,) = cohort.table.add([place])


def _per_person(cohort: Cohort, text: str, use: Use = Use.VALUE) -> Expr:
    """A value that every person has exactly one of."""
    value = cohort.table.value(text, use)
    if value.kind not in (Kind.NUMBER, Kind.TEXT):
        raise StudyError(f"`{text}` is {value.kind.value}. Make it a number or text in [derive].")
    if changing := cohort.table.varying([value]):
        raise DataError(
            f"`{text}` changes over time in {people(changing[value])}. For its first value, write "
            f"baseline({text})."
        )
    cohort.table.refuse(
        [
            (
                value.is_missing & FOLLOWED,
                lambda rows, _: f"`{text}` is missing in {counted(rows, 'row')}. Fill it in.",
            )
        ]
    )
    return value


def person_periods(cohort: Cohort) -> Step:
    """The table for users to see: the study's columns and [derive], under their own names."""
    scope, data = cohort.scope, cohort.study.data
    trees = {name: tree for name, tree in scope.columns.items() if tree != PERIOD}
    trees |= {name: defined(scope.column(name)) for name in scope.derived}
    trees = {name: tree for name, tree in trees.items() if not is_random(tree)}
    study = cohort.study
    last = [name for rules in study.interventions.values() for name in rules]
    last += [name for _, name, _ in modelled_columns(study) if name and name not in study.variables]
    for name in filter(None, (find_name(name, trees) for name in last)):
        trees[name] = trees.pop(name)
    trees = {cohort.table.time_name: sql("CAST({0} AS BIGINT)", PERIOD)} | trees
    id_name = data.id or free_name(["id", "row"], trees)
    values = {id_name: column("id")} | dict(
        zip(trees, cohort.table.plain(trees.values()), strict=True)
    )
    values[id_name] = column("id")
    return step(
        "cohort/person_periods",
        values={quoted(name): tree for name, tree in values.items()},
        periods=cohort.table.relation,
        people=cohort.people,
    )
