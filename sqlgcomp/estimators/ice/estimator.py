"""Iterated conditional expectations (Bang and Robins 2005; Wen et al. 2021).

The estimand is the risk by a horizon K, had everyone followed the intervention g and remained in
the study. With H_t the history, A_t the treatment, Y_t the event and D_t the competing event,

    Z_K = Y_K,   Z_t = Y_t + (1 − Y_t)(1 − D_t) · Q_{t+1}(g)      the pseudo-outcome
    Q_t = E[Z_t | H_t, A_t], among the uncensored in the risk set   a regression
    risk = the mean of Q_1(g) over the population

where Q(g) is the prediction with the treatment set by g. The hazard variant regresses Q_{t+1}(g)
among the survivors alone, and joins it to the fitted hazards. For a multistate outcome, Q is a
vector of shares (D'Alessio et al. 2026). A competing event has a recursion of its own.
"""

from collections.abc import Sequence

from sqlgcomp.cohort.cohort import Cohort
from sqlgcomp.engine.monitor import Advance
from sqlgcomp.estimators.curves import Curves
from sqlgcomp.estimators.ice.hazards import Hazards, fit_hazards, with_first_state
from sqlgcomp.estimators.ice.pseudo_outcome import pseudo_outcome
from sqlgcomp.estimators.ice.regressions import plan_strata, regress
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
    def __init__(self, cohort: Cohort, interventions: Sequence[Intervention]) -> None:
        estimator = cohort.study.estimator
        whole_curve = estimator.hazard_ratio is not False or estimator.time_in_state
        self._horizons = list(cohort.times) if whole_curve else cohort.reported_times
        self.strategies = [Strategy.of(intervention) for intervention in interventions]
        self.models = event_models(cohort, ModelBinder(cohort))
        self._strata = plan_strata(cohort, self.strategies, self.models, self._horizons[-1])
        self.fitted_rows = self._strata[0][0].observed.rows

    def estimate(self, fitter: Fitter, population: Population) -> Curves:
        first_q, horizons = self.fit(fitter), self._horizons
        by_name = {g.name: [q for k in horizons for q in first_q[g, k]] for g in self.strategies}
        return standardise(population, fitter, by_name, horizons)[0]

    def fit(self, fitter: Fitter) -> FirstQ:
        cohort, horizons = fitter.cohort, self._horizons
        first_q: FirstQ = {}
        work = horizons[-1] * sum(map(len, self._strata))
        with cohort.monitor.stage("Fitting", work) as advance:
            for stratum in self._strata:
                for hazards in fit_hazards(fitter, stratum, horizons):
                    for key, q in iterate(fitter, hazards, horizons, advance).items():
                        first_q.setdefault(key, []).append(with_first_state(cohort, q))
        return first_q


def iterate(fitter: Fitter, hazards: Hazards, horizons: Sequence[int], advance: Advance) -> Q:
    """One event's recursions, from each horizon back to Q_1(g)."""
    event, next_q = hazards.event, Q()
    for time in range(horizons[-1], 0, -1):
        q, fits = Q(), hazards.fits(time) if time in horizons or event.by_hazard else []
        if next_q:
            z = pseudo_outcome(fitter, event, time, list(next_q.values()))
            fits.append(regress(fitter, event.of_pseudo_outcome[time], z))
            q = {key: fits[-1].prediction(place) for place, key in enumerate(next_q)}
        if event.by_hazard:
            q = {key: hazards.risk(time) + hazards.survival(time) * x for key, x in q.items()}
        if time in horizons:
            q |= {(g, time): hazards.last(time) for g in event.strategies}
        event.require_effects(fitter, time, fits)
        next_q = {(g, horizon): under(g, x) for (g, horizon), x in q.items()}
        advance(1)
    return next_q
