"""An intervention at baseline, by the g-formula on a hazard model (Breskin et al. 2020).

The estimand is the risk by time t, had the intervention g set everyone's first-period treatment
and had nobody been censored. Later treatment runs its course. With X the first-period covariates,
h the outcome's hazard and d the competing event's,

    F_t(X, a) = Σ_{s ≤ t} S_s · (1 − d_s(X, a)) · h_s(X, a)      the cumulative incidence
    risk_t = the mean of F_t(X, g) over the population

where S_s is the chance of reaching period s. The hazards are pooled logistic, or Cox's.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sqlgcomp.cohort.cohort import Cohort
from sqlgcomp.estimators.baseline.hazards import first_period_view, fit_hazards, plan_hazards
from sqlgcomp.estimators.baseline.risks import Risks
from sqlgcomp.estimators.curves import Curves
from sqlgcomp.estimators.first_row import Input, inputs_of_strategy
from sqlgcomp.estimators.standardisation import Population, standardise
from sqlgcomp.interventions.rules import Intervention
from sqlgcomp.interventions.strategies import Strategy
from sqlgcomp.models.binding import ModelBinder
from sqlgcomp.models.events import event_models
from sqlgcomp.models.fitter import Fitter


class Baseline:
    weight_models = None

    def __init__(self, cohort: Cohort, interventions: Sequence[Intervention]) -> None:
        self._view = first_period_view(cohort)
        self._strategies = [Strategy.of(x).at_baseline() for x in interventions]
        self.models = event_models(cohort, ModelBinder(cohort, self._view))
        self._events = plan_hazards(cohort, self._strategies, self.models)
        self.fitted_rows = self._events[0].rows

    def fit(self, fitter: Fitter) -> dict[Strategy, Risks]:
        """F_t(X, g), for each strategy."""
        hazards = fit_hazards(fitter, self._strategies, self._events)
        return {g: Risks(g, hazards, self._view) for g in self._strategies}

    def first_row_inputs(self, intervention: Intervention) -> list[Input]:
        (g,) = (g for g in self._strategies if g.intervention == intervention)
        return inputs_of_strategy(g, (x for event in self._events for x in event.regressions))

    def estimate(self, fitter: Fitter, population: Population) -> Curves:
        risks = {g.name: [own] for g, own in self.fit(fitter).items()}
        curves, others = standardise(population, fitter, risks, fitter.cohort.times, over_time=True)
        # The share whom g changed: among those at risk, on average over time, and at the start.
        at_risk, changed = others[:, :, 0], others[:, :, 1]
        shares = [(changed / at_risk).mean(axis=2), changed[:, :, 0]]
        return replace(curves, changed=np.stack(shares, axis=2))
