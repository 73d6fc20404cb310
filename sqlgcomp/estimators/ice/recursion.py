"""Who is in each of ICE's regressions, and the checks that they can answer the question.

                            the event's own fit               the pseudo-outcome's
    classical               the uncensored                    the uncensored
    hazard variant          and, for Y, with no competing     survivors who have a next row; if
                            event                             multistate, all survivors
    outcome at the horizon  the uncensored, at the horizon    survivors who have a next row

The doubly robust estimators always have the classical rows. A stratum is the rows that some
strategies share: everyone's, or under `stratify` one's followers'.
"""

from collections.abc import Sequence
from dataclasses import replace

from sqlgcomp.cohort.cohort import Cohort
from sqlgcomp.cohort.risk_sets import (
    CENSORED,
    COMPETES,
    EVENT,
    IN_FOLLOW_UP,
    LEAVES,
    STAYS,
    SURVIVES,
)
from sqlgcomp.interventions.adherence import follows
from sqlgcomp.interventions.strategies import Strategy
from sqlgcomp.language.tree import ONE, TIME, TRUE, ZERO, Expr
from sqlgcomp.models.binding import Model
from sqlgcomp.models.estimability import Alias, require_estimable, require_mention, require_terms
from sqlgcomp.models.events import hazard_response
from sqlgcomp.models.fitter import Fitted, Fitter
from sqlgcomp.models.missing_values import require_values
from sqlgcomp.models.predictions import check_predictions
from sqlgcomp.models.quantities import Quantity, known
from sqlgcomp.models.regressions import Regression, Response, plan_regressions
from sqlgcomp.models.submodels import Submodel


class Recursion:
    """The regressions of one event's backward recursion, in one stratum."""

    def __init__(
        self,
        cohort: Cohort,
        model: Model,
        response: Response,
        strategies: Sequence[Strategy],
        followers: Expr = TRUE,
    ) -> None:
        self._cohort, self.model, self.strategies, self._followers = (
            cohort,
            model,
            strategies,
            followers,
        )
        outcome, estimator = cohort.study.outcome, cohort.study.estimator
        self.by_hazard = estimator.variant == "hazard" and not outcome.at_the_end
        is_plain = estimator.method == "ice"
        self.among_survivors = self.by_hazard or (outcome.at_the_end and is_plain)
        rows = (response.rows if self.by_hazard else ~CENSORED) & followers
        name = strategies[0].name if estimator.stratify else None
        self.observed = Submodel.of(cohort, model, replace(response, rows=rows, followers_of=name))
        # Survivors who stay stand for the rest, unless they differ in the state that they reached.
        stayers_only = self.among_survivors and not cohort.states
        rows = STAYS if stayers_only else SURVIVES if self.among_survivors else ~CENSORED
        self.of_pseudo_outcome = self._plan(cohort.times[:-1], rows & followers)
        self.regressions = [*self.observed.regressions, *self.of_pseudo_outcome.values()]
        leavers = {} if stayers_only else _leavers(cohort, followers, sampled=is_plain)
        self.of_stayers = {
            state: self._plan(times, state & STAYS & followers) for state, times in leavers.items()
        }
        """By the state in which people left after a period, and time: a regression among their
        like who stayed."""

    @property
    def observed_event(self) -> Quantity:
        """Y_t, in a period before the horizon. For a multistate outcome, each terminal state."""
        if self._cohort.study.outcome.at_the_end:
            return known(ZERO)
        happened = COMPETES if self.model.place == "competing" else EVENT
        return known(*(happened & value for value in self.observed.response.values))

    def check_leavers(self, natural: Strategy) -> None:
        for state, by_time in self.of_stayers.items():
            rows = state & LEAVES & self._followers
            check_predictions(self._cohort, [natural], list(by_time.values()), rows)

    def _plan(self, times: Sequence[int], rows: Expr) -> dict[int, Regression]:
        model = self.model.for_pseudo_outcomes(self._cohort.times[:-1])
        response = replace(self.observed.response, rows=rows, is_observed=False)
        planned = plan_regressions(self._cohort, model, response) if times else []
        return {time: planned[time - 1] for time in times}

    def require_effects(self, fitter: Fitter, time: int, used: Sequence[Fitted | None]) -> None:
        """Unless stratified, each fit needs a term for every treatment that a rule changes."""
        cohort, fits = self._cohort, list(filter(None, used))
        if cohort.study.estimator.stratify:
            return
        where = f" for `{self.model.name}` in period {cohort.table.period(time)}"
        for g in self.strategies if self.model.place == "outcome" else ():
            require_terms(fitter, g, time, [[fitted] for fitted in fits], where)
        require_estimable(fitter, self.strategies, Alias.among(fits))


def plan_strata(
    cohort: Cohort, strategies: Sequence[Strategy], models: Sequence[Model], last: int
) -> list[list[Recursion]]:
    """By stratum and event, for recursions from the period `last`. Nothing is fitted."""
    needed = require_regressors(cohort, models, last)
    if not cohort.study.estimator.stratify:
        require_mention(cohort, [g.intervention for g in strategies], models)
    strata = recursions_of(cohort, strategies, models)
    for stratum in strata:
        each = [regression for recursion in stratum for regression in recursion.regressions]
        check_predictions(cohort, stratum[0].strategies, each, IN_FOLLOW_UP & needed)
        for recursion in stratum:
            recursion.check_leavers(strategies[0])
    return strata


def recursions_of(
    cohort: Cohort, strategies: Sequence[Strategy], models: Sequence[Model]
) -> list[list[Recursion]]:
    """By stratum and event, without the checks of `plan_strata`."""
    rows: list[tuple[Sequence[Strategy], Expr]] = [(strategies, TRUE)]
    if cohort.study.estimator.stratify:
        rows = [([g], follows(cohort, g)) for g in strategies]
    return [
        [Recursion(cohort, model, hazard_response(cohort, model), *stratum) for model in models]
        for stratum in rows
    ]


def require_regressors(cohort: Cohort, models: Sequence[Model], last: int) -> Expr:
    """Refuse missing values in recursions from the period `last`. Returns the rows of those."""
    needed = TRUE if last == cohort.horizon else last >= TIME
    before = cohort.times[:-1]
    earlier = [(x.for_pseudo_outcomes(before), needed) for x in models if before]
    require_values(cohort, [*earlier, *((x, TRUE if x.pooled else needed) for x in models)])
    return needed


def horizons_of(cohort: Cohort) -> list[int]:
    """The times from which a recursion starts: those that the results need."""
    estimator = cohort.study.estimator
    whole_curve = estimator.hazard_ratio is not False or estimator.time_in_state
    return list(cohort.times) if whole_curve else cohort.reported_times


def regress(fitter: Fitter, regression: Regression, responses: Sequence[Quantity]) -> Fitted:
    fitted = fitter.fit(regression, responses)
    if fitted is None:
        raise regression.nobody_left(fitter.cohort)
    return fitted


def _leavers(cohort: Cohort, rows: Expr, sampled: bool) -> dict[Expr, list[int]]:
    """The periods after which people leave, by the state in which they leave."""
    if not any(risk_set.left_after for risk_set in cohort.risk_sets):
        return {}
    state = cohort.outcome if cohort.states else ZERO
    found: dict[Expr, list[int]] = {}
    for level, time, _ in sorted(cohort.totals([state, TIME], [ONE], LEAVES & rows, sampled)):
        found.setdefault(state.equals(level).is_true if cohort.states else TRUE, []).append(time)
    return found
