"""Estimate on one cohort with one grouping: by the main method, and any compared with it."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import pandas as pd

from sqlgcomp.cohort.cohort import Cohort
from sqlgcomp.diagnostics.disagreement import disagreement_warnings
from sqlgcomp.diagnostics.observations import Observations, observe
from sqlgcomp.engine.checkpoint import Checkpoint, MemoryCheckpoint
from sqlgcomp.estimation import BoundMethod, bind_methods, comparing
from sqlgcomp.estimators.curves import Curves
from sqlgcomp.fitting.batches import Replicates
from sqlgcomp.fitting.packing import same_estimate
from sqlgcomp.inference.comparison import compare, uncertainty_of
from sqlgcomp.inference.contrasts import Contrast
from sqlgcomp.inference.estimates import infer
from sqlgcomp.inference.uncertainty import Uncertainty
from sqlgcomp.models.fitter import Fitter
from sqlgcomp.models.regressions import Regression
from sqlgcomp.results import tables
from sqlgcomp.weights.censoring import chances_of_remaining


@dataclass
class Estimated:
    """What the main method found. A comparison adds to the last three."""

    cohort: Cohort
    curves: Curves
    contrasts: Sequence[Contrast]
    uncertainty: Uncertainty
    observations: Observations
    failed_replicates: set[int]
    tables: dict[str, pd.DataFrame]
    regressions: list[Regression]
    weight_tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    """Those of the first method that weights."""


def estimate(cohort: Cohort, checkpoint: Checkpoint) -> Estimated:
    main, *others = methods = bind_methods(cohort)
    if checkpoint.is_of_another_version:
        _try_checkpoint(methods, checkpoint)
    found = _by_main_method(cohort, main, checkpoint, is_compared=bool(others))
    if others:
        _add_comparison(found, main, others, checkpoint)
    found.tables |= found.weight_tables
    return found


def _by_main_method(
    cohort: Cohort, main: BoundMethod, checkpoint: Checkpoint, is_compared: bool
) -> Estimated:
    with main.workspace() as workspace:
        with main.fitting(workspace, checkpoint) as (fitter, checks):
            curves = main.estimator.estimate(fitter, main.population)
            with cohort.monitor.stage("Computing the observed curve"):
                observed = main.observed.estimate(fitter, curves.weights)
        of_weights = main.weight_tables(curves)
        estimates = infer(fitter, observed, curves, is_compared=is_compared)
    with cohort.monitor.stage("Diagnosing"):
        observations = observe(main.cohort, main.observed)
        found = tables.estimate_tables(cohort, estimates)
        found["coefficients"] = tables.coefficients(cohort, fitter.fitted)
        found |= main.diagnostic_tables(observations, observed, curves, checks)
    return Estimated(
        cohort=cohort,
        curves=curves,
        contrasts=estimates.contrasts,
        uncertainty=estimates.uncertainty,
        observations=observations,
        failed_replicates=set(range(1, fitter.replicates.count)) - set(estimates.replicate_numbers),
        tables=found,
        regressions=[fitted.regression for fitted in fitter.fitted],
        weight_tables=of_weights,
    )


def _add_comparison(
    found: Estimated, main: BoundMethod, others: Sequence[BoundMethod], checkpoint: Checkpoint
) -> None:
    """Run each of the other methods, and set its contrasts beside the main method's."""
    cohort, ours = found.cohort, found.uncertainty
    compared = [compare(main.cohort, ours, ours)]
    for other in others:
        with comparing(cohort, other.name), other.workspace() as workspace:
            with other.fitting(workspace, checkpoint) as (fitter, _):
                curves = other.estimator.estimate(fitter, other.population)
            found.weight_tables = found.weight_tables or other.weight_tables(curves)
            compared.append(compare(other.cohort, ours, uncertainty_of(fitter, curves, ours)))
        found.regressions += [fitted.regression for fitted in fitter.fitted]
    cohort.monitor.warn(*disagreement_warnings(cohort, found.curves, found.observations, compared))
    found.tables["comparison"] = tables.comparison(cohort, compared)


def _try_checkpoint(methods: Sequence[BoundMethod], checkpoint: Checkpoint) -> None:
    """Another version's parts are kept only if this one gives the estimate that they hold."""
    fresh = MemoryCheckpoint()
    for method in methods:
        with method.workspace() as workspace:
            fitter = Fitter(method.cohort, Replicates(workspace), checkpoint=fresh)
            method.estimator.estimate(fitter, method.population)
            if method is methods[0]:
                chances_of_remaining(fitter, method.observed.censoring)
    checkpoint.keep_if_same(fresh, same_estimate, methods[0].cohort.monitor.warn)
