"""AIPW (Bang and Robins 2005, in one step) and TMLE (van der Laan and Gruber 2012).

The estimand is ICE's: the risk by a horizon K, had everyone followed the intervention g and
remained in the study. With Z_t and Q_t from ICE's classical recursion, and IPW's weights W_t,

    φ = Q_1(g) + Σ_t W_t · (Z_t − Q_t), over a person's uncensored rows

    aipw   the mean of φ
    tmle   the mean of Q_1(g), where each Q_t is first moved until Σ W_t · (Z_t − Q_t) = 0

Either is right if the outcome's regressions are, or else the weights' models. Where both are, φ
less the estimate is the efficient influence function, which gives the confidence intervals.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from sqlgcomp.cohort.cohort import Cohort
from sqlgcomp.cohort.folds import deal_folds
from sqlgcomp.cohort.risk_sets import IN_FOLLOW_UP
from sqlgcomp.estimators.curves import Curves
from sqlgcomp.estimators.ice.recursion import Recursion, horizons_of, require_regressors
from sqlgcomp.estimators.robust.influence_function import mean_curves
from sqlgcomp.estimators.robust.recursion import Expansion, iterate, needed_trees
from sqlgcomp.estimators.robust.scaling import Scale
from sqlgcomp.estimators.robust.targeting import Targeting
from sqlgcomp.estimators.robust.treatment_terms import check_treatment_terms
from sqlgcomp.estimators.standardisation import Population
from sqlgcomp.estimators.weighted_curve import WeightedCurve
from sqlgcomp.interventions.rules import Intervention
from sqlgcomp.interventions.strategies import Strategy
from sqlgcomp.language.tree import TIME, TRUE
from sqlgcomp.models.binding import ModelBinder
from sqlgcomp.models.events import event_models, refuse_mediators
from sqlgcomp.models.fitter import Fitter
from sqlgcomp.models.predictions import check_predictions
from sqlgcomp.weights.models import FittedWeights, WeightModels


class DoublyRobust:
    def __init__(self, cohort: Cohort, interventions: Sequence[Intervention]) -> None:
        study, self._horizons = cohort.study, horizons_of(cohort)
        self._is_targeted = study.estimator.method == "tmle"
        self._strategies = [Strategy.of(intervention) for intervention in interventions]
        models = event_models(cohort, ModelBinder(cohort))
        refuse_mediators(cohort, models, f"`{study.estimator.method}`")
        check_treatment_terms(cohort, models[0])
        self.weight_models = WeightModels(cohort, self._strategies)
        self.models = models + self.weight_models.models
        require_regressors(cohort, models, self._horizons[-1])
        self._scale = Scale.of(cohort, models[0]) if self._is_targeted else Scale()
        self._recursions = [
            Recursion(cohort, *self._scale.applied(cohort, x), self._strategies) for x in models
        ]
        self.fitted_rows = self._recursions[0].observed.rows
        for recursion in self._recursions:
            recursion.check_leavers(self._strategies[0])
        if study.folds > 1:
            cohort.fold = deal_folds(cohort)
        elif study.has_learner:
            cohort.monitor.warn(
                "With `folds = 1` a learner is not cross-fitted, so its overfitting can bias the "
                "estimate and narrow the confidence intervals. Remove `estimator.folds`."
            )

    def fit(self, fitter: Fitter) -> tuple[FittedWeights, list[dict[Strategy, Expansion]]]:
        """The weights; and the terms of φ, by event and strategy."""
        cohort = fitter.cohort
        trees = (x for recursion in self._recursions for x in needed_trees(cohort, recursion))
        weights = self.weight_models.fit(fitter, [*trees, *WeightedCurve(cohort).cells.trees])
        horizons = dict(self._followed_horizons(cohort, weights))
        targeting = Targeting(fitter, weights) if self._is_targeted else None
        with cohort.monitor.stage("Fitting", self._horizons[-1] * len(self._recursions)) as advance:
            return weights, [
                iterate(fitter, x, horizons, targeting, advance) for x in self._recursions
            ]

    def estimate(self, fitter: Fitter, population: Population) -> Curves:
        assert population.where == TRUE, "the weights stand for the whole cohort"
        weights, expansions = self.fit(fitter)
        by_name = {g.name: [own[g] for own in expansions] for g in self._strategies}
        curves = mean_curves(
            fitter, weights, by_name, self._horizons, self._scale, self._is_targeted
        )
        return replace(curves.while_followed(weights), is_bounded=self._is_targeted)

    def _followed_horizons(
        self, cohort: Cohort, weights: FittedWeights
    ) -> Iterator[tuple[Strategy, list[int]]]:
        """Each strategy's recursions start only from the times that someone follows it to."""
        regressions = [x for recursion in self._recursions for x in recursion.regressions]
        for g, followed in zip(
            self._strategies, weights.summary.is_followed.max(axis=0), strict=True
        ):
            own = [time for time in self._horizons if followed[time - 1]]
            check_predictions(
                cohort, [g], regressions, IN_FOLLOW_UP & (max(own, default=0) >= TIME)
            )
            yield g, own
