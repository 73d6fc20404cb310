"""The horizon, which is the last period analysed, and the checks that depend on it."""

from sqlgcomp.cohort.cohort import Cohort
from sqlgcomp.cohort.follow_up import FollowUp
from sqlgcomp.cohort.layouts.calendar import MOST_PERIODS
from sqlgcomp.cohort.table import Table
from sqlgcomp.errors import DataError, StudyError, counted
from sqlgcomp.study import Study


def choose_horizon(table: Table, study: Study, follow_up: FollowUp, to_fit: bool) -> int:
    """`estimator.horizon`, or else the longest follow-up that the models can be fitted on."""
    longest, uncensored = follow_up.longest, follow_up.last_uncensored
    horizon = study.estimator.horizon or min(longest, MOST_PERIODS)
    if horizon > longest:
        raise StudyError(
            f"`estimator.horizon` is {horizon}, but nobody is followed for more than "
            f"{counted(longest, 'period')}. Lower it."
        )
    if not to_fit or study.outcome.at_the_end or not 0 < uncensored < horizon:
        return horizon
    problem = f"Everyone at risk in period {table.period(horizon)} is censored during it"
    if study.estimator.horizon is None and study.fits_by_period(study.outcome):
        table.warn(f"{problem}, so the horizon is {uncensored}.")
        return uncensored
    table.warn(
        f"{problem}, so the data say nothing of time {horizon}. Set `estimator.horizon` to "
        f"{uncensored}."
    )
    return horizon


def check_times(cohort: Cohort) -> None:
    outcome, cuts = cohort.study.outcome, cohort.study.estimator.hazard_ratio
    times, horizon = cohort.reported_times, cohort.horizon
    if times[-1] > horizon:
        raise StudyError(f"`estimator.times` goes past the horizon, {horizon}. Times count from 1.")
    if outcome.at_the_end and times != [horizon]:
        raise StudyError(
            f"A {outcome.type} outcome is read in the last period, so `estimator.times` can hold "
            f"only {horizon}. For another time, set `estimator.horizon`."
        )
    if isinstance(cuts, tuple) and max(cuts, default=0) >= horizon:
        raise StudyError(
            f"The cut points in `estimator.hazard_ratio` must be below the horizon, {horizon}."
        )


def require_an_outcome(cohort: Cohort, follow_up: FollowUp) -> None:
    outcome = cohort.study.outcome
    if outcome.at_the_end and cohort.risk_sets[-1].left_during == cohort.risk_sets[-1].at_risk:
        raise DataError(
            f"`{outcome.column}` is missing or censored for everyone in period "
            f"{cohort.table.period(cohort.horizon)}, where a {outcome.type} outcome is read. Set "
            "`estimator.horizon` to the time at which it was measured."
        )
    if not follow_up.last_uncensored:
        raise DataError(
            f"Everyone is censored in their first period, so `{outcome.column}` is never seen. "
            "Check that it is 0, and not blank, where there is no event."
        )
