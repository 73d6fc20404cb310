"""The steps from a source to a checked cohort."""

from collections.abc import Collection, Mapping

from sqlgcomp.cohort.cohort import TRIAL, Cohort
from sqlgcomp.cohort.data_warnings import warn_of_blank_outcomes
from sqlgcomp.cohort.follow_up import follow_eligible_people
from sqlgcomp.cohort.horizon import check_times, choose_horizon, require_an_outcome
from sqlgcomp.cohort.immortal_time import warn_of_immortal_time
from sqlgcomp.cohort.layouts.expansion import expand_to_person_periods
from sqlgcomp.cohort.layouts.gaps import fill_gaps
from sqlgcomp.cohort.missing import fill_or_censor_missing
from sqlgcomp.cohort.names import TRIAL_NAME, event_columns, free_name, intervened_columns
from sqlgcomp.cohort.risk_sets import drop_after_events, form_risk_sets, read_events
from sqlgcomp.cohort.states_and_groups import find_groups, find_states
from sqlgcomp.cohort.target.building import read_target
from sqlgcomp.cohort.trials.expansion import nest_trials, refuse_unknowable
from sqlgcomp.engine.database import Database
from sqlgcomp.engine.steps import Step, step
from sqlgcomp.errors import DataError, located
from sqlgcomp.io.sources import Source
from sqlgcomp.language.binding import find_name
from sqlgcomp.language.functions import defined
from sqlgcomp.language.tree import PERIOD, TIME, Expr, column, is_random, quoted, sql
from sqlgcomp.study import Study


def build_cohort(database: Database, source: Source, study: Study, to_fit: bool = True) -> Cohort:
    """Build the study's cohort. One that is not `to_fit` may have periods with no outcome seen."""
    # Time zero, and one row for each person in each period from there.
    table = expand_to_person_periods(database, source, study)
    if study.trials:
        refuse_unknowable(table.scope, study, study.trials)
    warn_of_immortal_time(table, study)

    # Missed visits and missing values: carry forward, or censor.
    fill_gaps(table, study)
    fill_or_censor_missing(table, study)
    warn_of_blank_outcomes(table, study)

    # The outcome, the competing event and censoring in each period.
    events = read_events(table, study)
    if study.data.after_event == "drop" and study.data.layout == "long":
        drop_after_events(table, events.event | events.competes, TIME)

    # Eligibility at time zero, and the end of each eligible person's follow-up.
    follow_up = follow_eligible_people(table, study, events)
    people = follow_up.people
    table.cleaning_log.refuse_faults(people)

    # The risk set of each period up to the horizon, of people or of person-trials.
    if study.trials:
        cohort, follow_up = nest_trials(table, study, study.trials, events, follow_up, to_fit)
    else:
        horizon = choose_horizon(table, study, follow_up, to_fit)
        form_risk_sets(table, study, events, people, horizon)
        table.cleaning_log.report_changes(table.relation, people)
        cohort = Cohort(
            study, table, people, follow_up.read, follow_up.eligible, horizon, follow_up.longest
        )

    # What the analysis asks of the cohort: its times, clusters, states and subgroups.
    check_times(cohort)
    if to_fit:
        require_an_outcome(cohort, follow_up)
    if study.cluster and study.inference.method != "none" and cohort.units < 2:
        raise DataError(
            f"`{study.cluster}` has the same value for everyone, and one cluster gives no standard "
            "error. Name another column in `inference.cluster`, or none."
        )
    if study.trials and study.inference.method != "none" and cohort.units < 2:
        raise DataError("All the trials are of one person, which gives no standard error.")
    if study.outcome.type == "multistate":
        find_states(cohort)
    if study.estimator.grouping:
        with located("`estimator.by`"):
            find_groups(cohort, study.estimator.grouping)
    # A mistake in [derive] is refused even if nothing reads the name.
    for name in table.scope.derived:
        table.scope.column(name)
    if to_fit:
        cohort.target = read_target(cohort)
    return cohort


def person_periods(cohort: Cohort, weights: Mapping[str, Expr] | None = None) -> Step:
    """The table for users to see: the study's columns and [derive], under their own names, and
    then any columns of `weights`, which are by intervention."""
    table, scope, study = cohort.table, cohort.scope, cohort.study
    trees = table.columns | {name: defined(scope.column(name)) for name in scope.derived}
    trees = {name: tree for name, tree in trees.items() if not is_random(tree)}
    last = [*intervened_columns(study), *event_columns(study).values()]
    for name in filter(None, (find_name(name, trees) for name in last)):
        trees[name] = trees.pop(name)
    numbering = ({TRIAL_NAME: TRIAL} if cohort.trials else {}) | {table.time_name: PERIOD}
    whole = {name: sql("CAST({0} AS BIGINT)", tree) for name, tree in numbering.items()}
    trees = whole | trees | whole
    id_name = study.data.id or free_name(["id", "row"], trees)
    trees = {id_name: column("id")} | trees | {id_name: column("id")}
    trees |= _named_weights(cohort, weights or {}, trees)
    return step(
        "cohort/person_periods",
        values=dict(zip(map(quoted, trees), table.over_columns(trees.values()), strict=True)),
        periods=table.relation,
        people=cohort.people,
    )


def _named_weights(
    cohort: Cohort, weights: Mapping[str, Expr], taken: Collection[str]
) -> dict[str, Expr]:
    """Each as weight_NAME, with a number added if a column has that name in any letter case."""
    wanted, named = {name: f"weight_{name}" for name in weights}, dict[str, Expr]()
    for intervention, name in wanted.items():
        used, folded = [*taken, *named], name.casefold()
        if folded in map(str.casefold, used):
            name += free_name([folded], [*used, *wanted.values()]).removeprefix(folded)
            cohort.monitor.warn(
                f"`{wanted[intervention]}` is taken, so the weights of `{intervention}` are in "
                f"`{name}`."
            )
        named[name] = weights[intervention]
    return named
