"""The fits that a method would make on a case-control sample, which set the sample's least size.

They are planned on all the rows, before the sample is drawn, so its size does not depend on which
levels a draw happens to hold.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

from sqlgcomp.cohort.cohort import Cohort
from sqlgcomp.cohort.sampling import SampledFit
from sqlgcomp.estimators.baseline.hazards import first_period_view
from sqlgcomp.estimators.ice.recursion import horizons_of, recursions_of
from sqlgcomp.estimators.ipw.msm import StructuralModel
from sqlgcomp.estimators.nice.models import JointModel
from sqlgcomp.interventions.adherence import departures
from sqlgcomp.interventions.rules import Intervention
from sqlgcomp.interventions.strategies import Strategy
from sqlgcomp.language import history
from sqlgcomp.language.compound import any_of
from sqlgcomp.language.tree import TRUE, Expr, number
from sqlgcomp.models.binding import ModelBinder
from sqlgcomp.models.events import Censoring, event_models, hazard_model
from sqlgcomp.models.regressions import Regression
from sqlgcomp.models.submodels import Submodel
from sqlgcomp.study.sections import WEIGHTING


def sampled_fits(cohort: Cohort, interventions: Sequence[Intervention]) -> Iterator[SampledFit]:
    method = cohort.study.estimator.method
    if method == "nice":
        yield from _of_submodels(JointModel(cohort, interventions).submodels)
    elif method == "baseline":
        models = event_models(cohort, ModelBinder(cohort, first_period_view(cohort)))
        yield from _of_submodels(hazard_model(cohort, x) for x in models)
    elif method == "ipw":
        ruled = interventions[1:]
        followers = any_of(list(map(_could_have_followed, ruled)))
        for fit in _of_submodels(StructuralModel(cohort, ruled).events):
            yield replace(fit, rows=fit.rows & followers)
    else:
        yield from _of_recursions(cohort, interventions)
    if method not in WEIGHTING:
        # The observed curve's. A weighting method fits these on all the rows.
        yield from _of_submodels(Censoring.of(cohort, eliminated=True).submodels)


def _of_recursions(cohort: Cohort, interventions: Sequence[Intervention]) -> Iterator[SampledFit]:
    strategies, last = list(map(Strategy.of, interventions)), horizons_of(cohort)[-1]
    models, folds = event_models(cohort, ModelBinder(cohort)), cohort.study.folds
    for recursion in (x for stratum in recursions_of(cohort, strategies, models) for x in stratum):
        of_stayers = (x for by_time in recursion.of_stayers.values() for x in by_time.values())
        for regression in (*recursion.regressions, *of_stayers):
            if regression.times[0] <= last:
                yield _of_regression(regression, 1 - 1 / folds if folds > 1 else 1)


def _of_submodels(submodels: Iterable[Submodel]) -> Iterator[SampledFit]:
    return (_of_regression(x) for submodel in submodels for x in submodel.regressions)


def _of_regression(regression: Regression, share: float = 1) -> SampledFit:
    response = regression.response
    coefficients = (1 + len(regression.design.columns)) * len(response.labels)
    return SampledFit(coefficients, regression.times, response.rows & regression.model.when, share)


def _could_have_followed(intervention: Intervention) -> Expr:
    """The rows whose weight under the intervention need not be 0."""
    departs = departures(intervention, ranges={})
    return TRUE if departs is None else history.cummax(number(departs)).equals(0)
