"""A marginal structural model (Hernán, Brumback and Robins 2000).

One pooled logistic hazard is fitted to the weighted rows of all the interventions, stacked:

    logit P(event in period t | at risk, under g, V) = m(g, t, V; β)

where V is read in the first period. Each person's risk then follows as under `baseline`. A
competing event gets a second hazard, and an outcome at the horizon gets one regression.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress

from sqlgcomp.cohort.causal_order import after_treatment
from sqlgcomp.cohort.cohort import Cohort
from sqlgcomp.cohort.risk_sets import IN_FOLLOW_UP
from sqlgcomp.cohort.sampling import add_sampling_weights
from sqlgcomp.errors import DataError, StudyError, listed, located
from sqlgcomp.estimators.baseline.hazards import first_period_view
from sqlgcomp.estimators.baseline.risks import Risks
from sqlgcomp.estimators.ipw.stacking import INTERVENTION, StackedRows, in_arm
from sqlgcomp.estimators.standardisation import PersonPredictions
from sqlgcomp.interventions.rules import Intervention
from sqlgcomp.interventions.strategies import Choice, Strategy
from sqlgcomp.language import history
from sqlgcomp.language.binding import find_name
from sqlgcomp.language.factors import Factor, Level
from sqlgcomp.language.tree import ONE, PERIOD, TRUE, Expr, literal, number
from sqlgcomp.models.binding import Model, ModelBinder
from sqlgcomp.models.events import hazard_response
from sqlgcomp.models.fitter import Fitted, Fitter
from sqlgcomp.models.missing_values import require_values
from sqlgcomp.models.predictions import check_predictions
from sqlgcomp.models.regressions import Regression, within
from sqlgcomp.models.submodels import Submodel
from sqlgcomp.study.models import Modelled
from sqlgcomp.weights.models import FittedWeights

_KEY = "estimator.msm"


class StructuralModel:
    def __init__(self, cohort: Cohort, interventions: Sequence[Intervention]) -> None:
        """`interventions` lack the natural course."""
        study, self._cohort, self._view = cohort.study, cohort, first_period_view(cohort)
        self._names = [x.name for x in interventions]
        binder = ModelBinder(cohort, self._view, {"intervention": INTERVENTION})
        fitter = "native" if study.outcome.has_learner else study.outcome.fitter
        section = Modelled(model=study.estimator.msm, fitter=fitter)
        self.model = binder.bind(study.outcome.column, "outcome", section, cohort.times, _KEY)
        with located(f"`{_KEY}`"):
            self._check(interventions)
            require_values(cohort, [(self.model, TRUE)])
            models = [
                replace(self.model, times=cohort.times[-1:])
                if study.outcome.at_the_end
                else self.model
            ]
            if study.competing_risk:
                models.append(
                    replace(self.model, name=study.competing_risk.column, place="competing")
                )
            self.events = list(map(self._plan, models))
            """The outcome's, and then any competing event's."""
        self._strategies = list(map(self._strategy, self._names))
        check_predictions(
            cohort, self._strategies, [x.regressions[0] for x in self.events], IN_FOLLOW_UP
        )
        self._sampling_weight = add_sampling_weights(cohort)

    def _check(self, interventions: Sequence[Intervention]) -> None:
        cohort, trees = self._cohort, self.model.trees
        if len(interventions) > 1 and not any(INTERVENTION in tree.walk() for tree in trees):
            raise StudyError("it has no term for `intervention`, so all would seem alike. Add one.")
        ruled = {column for x in interventions for column in x.columns}
        own = find_name("intervention", cohort.scope.names)
        if own and not find_name(own, cohort.study.treatments):
            cohort.monitor.warn(
                f"In `{_KEY}`, `intervention` is the study's interventions, and not the data's "
                f"column `{own}`. To use that column, give it another name in [derive]."
            )
        affected = ruled | after_treatment(cohort, ruled)
        for name in cohort.scope.labels(history.all_read_now(trees) & affected):
            raise StudyError(
                f"it reads `{name}`, which an intervention changes. Write `intervention` for the "
                "treatment, and adjust only for what comes before it."
            )
        if not cohort.study.estimator.grouping or cohort.study.estimator.fit_by_group:
            return
        by, read = cohort.study.estimator.grouping, {x for tree in trees for x in tree.columns}
        if not set(cohort.grouping.columns) <= read:
            raise StudyError(
                f"it must contain the grouping of `estimator.by`. Add `intervention * C({by})`."
            )

    def _plan(self, model: Model) -> Submodel:
        response = hazard_response(self._cohort, model)
        rows, formula = within(model.times) & response.rows, model.by_time[1]
        levels = {x: self._levels(x, rows) for x in formula.factors if x.has_levels}
        return Submodel(
            model, response, [Regression(model, response, None, rows, formula.design(levels))]
        )

    def _levels(self, factor: Factor, rows: Expr) -> list[Level]:
        found: set[Level] = set(self._names) if factor.value == INTERVENTION else set()
        for value in () if found else {in_arm(name, factor.value) for name in self._names}:
            found.update(self._cohort.levels(factor.text, value, rows).get(0, []))
        if factor.reference is not None and factor.reference not in found:
            raise DataError(f"`{factor.text}` names a reference level that its rows do not hold.")
        return sorted(found)

    def _strategy(self, name: str) -> Strategy:
        """The model's terms under an intervention. A fit at the horizon knows no other period."""
        cohort = self._cohort
        last = {PERIOD: literal(cohort.table.period(cohort.horizon))}
        period = last if cohort.study.outcome.at_the_end else {}
        choice = Choice(ONE, lambda tree: in_arm(name, tree).substitute(period))
        return Strategy(Intervention(name, ()), (choice,), frozenset())

    @property
    def trees(self) -> list[Expr]:
        """What its fits need of the panel."""
        trees = [
            number(x) for y in self.events for x in (y.regressions[0].rows, *y.response.values)
        ]
        design = [x for event in self.events for x in event.regressions[0].design.trees]
        return [
            self._sampling_weight,
            *trees,
            *(in_arm(name, x) for name in self._names for x in design),
        ]

    def fit(self, fitter: Fitter, weights: FittedWeights) -> dict[str, PersonPredictions]:
        """By intervention: each person's risks, or the mean of their outcome."""
        arms, fits = {name: weights.by_name[name] for name in self._names}, {}
        for event in self.events:
            (regression,) = event.regressions
            rows = StackedRows(weights.panel, arms, regression.rows, self._sampling_weight)
            with fitter.cohort.monitor.stage("Fitting"):
                fitted = fitter.fit(replace(regression, weighted=rows))
            if fitted is None:
                raise DataError(
                    f"Nobody follows any intervention long enough to fit `{_KEY}`. Lower "
                    "`estimator.horizon`."
                )
            self._require_effect(fitted, weights)
            fits[event] = dict.fromkeys(event.model.times, fitted)
        if self._cohort.study.outcome.at_the_end:
            mean = fits[self.events[0]][self._cohort.horizon].prediction()
            return {g.name: mean.map(g.choices[0].apply) for g in self._strategies}
        return {g.name: Risks(g, fits, self._view) for g in self._strategies}

    def _require_effect(self, fitted: Fitted, weights: FittedWeights) -> None:
        kept = compress(fitted.regression.design.trees, fitted.fit.basis.kept)
        followed = weights.summary.is_followed[:, 1:, fitted.regression.times[0] - 1].max(axis=0)
        if followed.sum() > 1 and not any(INTERVENTION in tree.walk() for tree in kept):
            raise DataError(
                f"Every term of `{_KEY}` that reads `intervention` is constant in the fit, so all "
                f"would seem alike. Check the names in it: {listed(self._names)}."
            )
