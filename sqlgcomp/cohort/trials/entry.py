"""Who enters which trial: each period in which one begins, and its criteria in that period."""

from collections.abc import Iterator

from sqlgcomp.cohort.cleaning_log import Reason
from sqlgcomp.cohort.cohort import WEIGHT
from sqlgcomp.cohort.eligibility import (
    ELIGIBLE,
    NO_WEIGHT,
    Exclusions,
    bind_criteria,
    eligibility,
    excluded_by,
    listed_reasons,
    warn_of_unstated,
)
from sqlgcomp.cohort.follow_up import weight_by_trial
from sqlgcomp.cohort.names import event_columns, intervened_columns
from sqlgcomp.cohort.risk_sets import IN_FOLLOW_UP
from sqlgcomp.cohort.table import Table
from sqlgcomp.engine.aggregates import count, summarise
from sqlgcomp.engine.steps import Step, step
from sqlgcomp.errors import DataError, StudyError, counted, listed, located, spelled
from sqlgcomp.language import history
from sqlgcomp.language.compound import any_of, choose
from sqlgcomp.language.functions import convert
from sqlgcomp.language.tree import PERIOD, TRUE, Expr, Kind, Sql, column, sql
from sqlgcomp.study import Study
from sqlgcomp.study.trials import Trials

NO_CHANCE = Reason(
    "are at risk in no period in which a trial begins", "At risk when a trial begins"
)


def begins(period: Expr, first: Expr | int, every: Expr | int, last: Expr | int | None) -> Expr:
    """Whether a trial begins in a period, which is in the data's numbering."""
    since = sql("CAST({0} AS BIGINT)", period - first)
    in_turn = TRUE if every == 1 else sql("({0} % CAST({1} AS BIGINT))", since, every).equals(0)
    return (period >= first) & in_turn & (TRUE if last is None else period <= last)


def candidates_query(
    periods: Sql, trial: Expr, scheduled: Expr, status: Expr, weight: Expr = WEIGHT
) -> Step:
    return step(
        "cohort/trials/candidates",
        periods=periods,
        trial=sql("CAST({0} AS DOUBLE)", trial),
        begins=scheduled,
        weight=weight,
        eligibility=status,
    )


def judge_candidates(
    table: Table, study: Study, trials: Trials, people: int
) -> tuple[Sql, dict[Reason, int]]:
    """The rows of sql/cohort/trials/candidates.sql, and how many each reason excludes.

    `table` has the risk sets of so many people.
    """
    first = table.start if trials.first is None else trials.first
    scheduled = begins(PERIOD, first, trials.every, trials.last)
    if first < table.start and table.count(scheduled & ~IN_FOLLOW_UP):
        raise StudyError(
            f"`trials.first` is {first}, but the rows before period {table.start} are only "
            "history. Raise it, or start follow-up earlier with `data.start`."
        )
    exclusions, weight = bind_criteria(table.scope, trials.stated), WEIGHT
    if weight_by_trial(study):
        with located("`data.weight`"):
            weight = convert(table.value(str(study.data.weight)), Kind.NUMBER)
        exclusions[NO_WEIGHT] = weight.equals(0)
    stored = table.over_columns([PERIOD, scheduled, eligibility(exclusions.values()), weight])
    query = candidates_query(table.relation, *stored)
    candidates = table.database.create(table.database.new_name("candidates"), query)
    left_out = _count(table, study, candidates, exclusions, people)
    entrants = scheduled & IN_FOLLOW_UP & ~any_of([x.is_true for x in exclusions.values()])
    table.database.monitor.warn(*_warnings(table, study, trials, entrants))
    return candidates, left_out


def _count(
    table: Table, study: Study, candidates: Sql, exclusions: Exclusions, people: int
) -> dict[Reason, int]:
    weight = column("trial_weight")
    counts = {
        "all": count(TRUE),
        "people": sql("count(DISTINCT individual)"),
        "weight": count(ELIGIBLE & (weight.is_undefined | (weight < 0))),
    }
    by_reason = {reason: count(rows) for reason, rows in excluded_by(exclusions).items()}
    found = summarise(table.database, candidates, {**counts, **by_reason})
    left_out = {reason: found[reason] for reason in exclusions}
    if not found["all"]:
        raise DataError(
            "Nobody is at risk in a period in which a trial begins. Check `trials.first`, "
            f"`trials.last` and `trials.every`, which are in the numbering of `{table.time_name}`."
        )
    total = counted(found["all"], "person-trial")
    if sum(left_out.values()) == found["all"]:
        raise DataError(
            f"Nobody is eligible for any trial. Of {total}, {listed_reasons(left_out)}. Check "
            "`trials.eligible`."
        )
    if found["weight"]:
        raise DataError(
            f"The weight `{study.data.weight}` must be one number, 0 or more, for each "
            f"person-trial. It is missing or out of range for {found['weight']:,} of them."
        )
    if people > found["people"]:
        table.cleaning_log.left_out[NO_CHANCE] = people - found["people"]
    warn_of_unstated(table, left_out, total)
    return left_out


def _warnings(table: Table, study: Study, trials: Trials, entrants: Expr) -> Iterator[str]:
    """Of criteria that read what a trial's first period has yet to decide."""
    scope, treatments = table.scope, dict[str, str]()
    events = {scope.column(name) for name in event_columns(study).values()}
    if study.outcome.at_the_end:
        # Its value when the trial begins is a covariate.
        events.remove(scope.column(study.outcome.column))
    for criterion in trials.stated:
        read = history.read_now(scope.bind(criterion.condition, Kind.CONDITION))
        opening = f"In {criterion.place}: it reads"
        if names := scope.labels(read & events):
            yield (
                f"{opening} {listed(names)} in the trial's first period, which says how that "
                "period ended. So it selects people by their outcome. Only those at risk start a "
                f"trial anyway. For the period before, write lag({names[0]})."
            )
        treatments |= {x: opening for x in intervened_columns(study) if scope.column(x) in read}
    values = table.extremes({name: choose(entrants, scope.column(name)) for name in treatments})
    for name, (lowest, highest) in values.items():
        if lowest == highest:
            yield (
                f"{treatments[name]} `{name}` in the trial's first period, and then everyone "
                f"starts with {name} = {spelled(lowest)}, so there is nobody to compare them with. "
                f'For those not yet treated, write "lag(cummax({name})) = 0".'
            )
