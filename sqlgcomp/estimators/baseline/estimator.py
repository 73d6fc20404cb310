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
from sqlgcomp.cohort.risk_sets import FOLLOWED
from sqlgcomp.estimators.baseline.hazards import (
    Hazard,
    first_period_view,
    fit_hazard,
    refuse_time_terms,
)
from sqlgcomp.estimators.baseline.risks import Course, Risks
from sqlgcomp.estimators.curves import Curves
from sqlgcomp.estimators.standardisation import Population, standardise
from sqlgcomp.interventions.rules import Intervention
from sqlgcomp.interventions.strategies import Choice, Strategy
from sqlgcomp.language.tree import TIME, TRUE, any_of, number
from sqlgcomp.models.binding import ModelBinder
from sqlgcomp.models.estimability import (
    Alias,
    has_term,
    require_estimable,
    require_mention,
    require_term,
)
from sqlgcomp.models.events import event_models, hazard_model
from sqlgcomp.models.fitter import Fitted, Fitter
from sqlgcomp.models.missing_values import require_values
from sqlgcomp.models.predictions import check_predictions
from sqlgcomp.models.submodels import every_fit


class Baseline:
    def __init__(self, cohort: Cohort, interventions: Sequence[Intervention]) -> None:
        self._view = first_period_view(cohort)
        self.strategies = [Strategy.of(x).at_baseline() for x in interventions]
        self.models = event_models(cohort, ModelBinder(cohort, self._view))
        require_values(cohort, [(model, TRUE) for model in self.models])
        self._events = [hazard_model(cohort, model) for model in self.models]
        regressions = [regression for event in self._events for regression in event.regressions]
        if cohort.study.estimator.hazard == "cox":
            refuse_time_terms(regressions)
        check_predictions(cohort, self.strategies, regressions, FOLLOWED)
        require_mention(cohort, interventions, self.models)
        self.fitted_rows = self._events[0].rows

    def estimate(self, fitter: Fitter, population: Population) -> Curves:
        risks = {g.name: [own] for g, own in self.fit(fitter).items()}
        curves, others = standardise(population, fitter, risks, fitter.cohort.times, over_time=True)
        at_risk, changed = others[:, :, 0], others[:, :, 1]
        shares = [(changed / at_risk).mean(axis=2), changed[:, :, 0]]
        return replace(curves, changed=np.stack(shares, axis=2))

    def fit(self, fitter: Fitter) -> dict[Strategy, Risks]:
        """F_t(X, g), for each strategy."""
        with fitter.cohort.monitor.stage("Fitting"):
            fits = {event: fit_hazard(fitter, event) for event in self._events}
        self._require_effects(fitter, every_fit(fits))

        def course(g: Strategy, choice: Choice) -> Course:
            changed = any_of([choice.changes(self._view(x.column)) for x in g.intervention.rules])
            hazards = [Hazard.of(event, by_time, choice) for event, by_time in fits.items()]
            return Course(choice.chance, number(changed), hazards)

        return {g: Risks([course(g, choice) for choice in g.choices]) for g in self.strategies}

    def _require_effects(self, fitter: Fitter, fits: Sequence[Fitted]) -> None:
        for g in self.strategies:
            for rule in g.intervention.rules:
                found = has_term(fitter, fits, rule.column, g)
                changed = TIME.equals(1) & (g.chance_of_changing(rule.column) > 0)
                if not found.all() and fitter.cohort.table.find({0: changed}):
                    require_term(fitter, g.intervention, rule, found)
        require_estimable(fitter, self.strategies, Alias.among(fits))
