"""Iterated conditional expectations (Bang and Robins 2005; Wen et al. 2021).

The estimand is the risk by a horizon K, had everyone followed the intervention g and remained in
the study. With H_t the history, A_t the treatment, Y_t the event and D_t the competing event,

    Z_K = Y_K,   Z_t = Y_t + (1 − Y_t)(1 − D_t) · Q_{t+1}(g)      the pseudo-outcome
    Q_t = E[Z_t | H_t, A_t], among the uncensored in the risk set   a regression
    risk = the mean of Q_1(g) over the population

where Q(g) is the prediction with the treatment set by g, and its lags too unless g depends on the
natural value or on chance. The hazard variant fits h and d in every period, and takes

    Q_t = (1 − d_t)·h_t + (1 − d_t)(1 − h_t) · E[Q_{t+1}(g) | H_t, A_t, survived period t]

Under `stratify`, each regression is among those who have followed g. For a multistate outcome, Q is
a vector of state probabilities (D'Alessio et al. 2026). A competing event has its own recursion.
"""

from collections.abc import Sequence

from sqlgcomp.cohort.cohort import Cohort
from sqlgcomp.engine.monitor import Advance
from sqlgcomp.estimators.curves import Curves
from sqlgcomp.estimators.first_row import Input, inputs_of_strategy
from sqlgcomp.estimators.ice.event_fits import EventFits, fit_events, with_first_state
from sqlgcomp.estimators.ice.pseudo_outcome import pseudo_outcome
from sqlgcomp.estimators.ice.recursion import horizons_of, plan_strata, regress
from sqlgcomp.estimators.standardisation import Population, standardise
from sqlgcomp.interventions.rules import Intervention
from sqlgcomp.interventions.strategies import Strategy
from sqlgcomp.models.binding import ModelBinder
from sqlgcomp.models.events import event_models
from sqlgcomp.models.fitter import Fitter
from sqlgcomp.models.predictions import under
from sqlgcomp.models.quantities import Quantity

Q = dict[tuple[Strategy, int], Quantity]
"""By strategy and horizon. All of a period's regressions share one design, and one pass."""
FirstQ = dict[tuple[Strategy, int], list[Quantity]]
"""Q_1(g) by strategy and horizon: the outcome's, and then any competing event's."""


class Ice:
    weight_models = None

    def __init__(self, cohort: Cohort, interventions: Sequence[Intervention]) -> None:
        self._horizons = horizons_of(cohort)
        self.strategies = [Strategy.of(intervention) for intervention in interventions]
        self.models = event_models(cohort, ModelBinder(cohort))
        self._strata = plan_strata(cohort, self.strategies, self.models, self._horizons[-1])
        self.fitted_rows = self._strata[0][0].observed.rows

    def estimate(self, fitter: Fitter, population: Population) -> Curves:
        first_q, horizons = self.fit(fitter), self._horizons
        by_name = {g.name: [q for k in horizons for q in first_q[g, k]] for g in self.strategies}
        return standardise(population, fitter, by_name, horizons)[0]

    def first_row_inputs(self, intervention: Intervention) -> list[Input]:
        (g,) = (g for g in self.strategies if g.intervention == intervention)
        recursions = (x for stratum in self._strata for x in stratum if g in x.strategies)
        return inputs_of_strategy(g, (y for x in recursions for y in x.regressions if 1 in y.times))

    def fit(self, fitter: Fitter) -> FirstQ:
        cohort, horizons = fitter.cohort, self._horizons
        first_q: FirstQ = {}
        work = horizons[-1] * sum(map(len, self._strata))
        with cohort.monitor.stage("Fitting", work) as advance:
            for recursions in self._strata:
                for events in fit_events(fitter, recursions, horizons):
                    for key, q in iterate(fitter, events, horizons, advance).items():
                        first_q.setdefault(key, []).append(with_first_state(cohort, q))
        return first_q


def iterate(fitter: Fitter, events: EventFits, horizons: Sequence[int], advance: Advance) -> Q:
    """One event's recursions, from each horizon back to Q_1(g)."""
    recursion, next_q = events.recursion, Q()
    for time in range(horizons[-1], 0, -1):
        q, fitted = Q(), None
        if next_q:
            z = pseudo_outcome(fitter, recursion, time, list(next_q.values()))
            fitted = regress(fitter, recursion.of_pseudo_outcome[time], z)
            q = {key: fitted.prediction(index) for index, key in enumerate(next_q)}
        if recursion.by_hazard:
            q = {key: events.happens(time) + events.survives(time) * x for key, x in q.items()}
        if time in horizons:
            # A recursion starts here, with Z_K = Y_K.
            q |= {(g, time): events.q_at_horizon(time) for g in recursion.strategies}
        recursion.require_effects(fitter, time, [events.fitted(time), fitted])
        next_q = {(g, horizon): under(g, x) for (g, horizon), x in q.items()}
        advance(1)
    return next_q
