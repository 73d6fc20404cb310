"""One method's part in a run: bind its models and rules, fit them, and diagnose the result."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from functools import cache

import pandas as pd
from threadpoolctl import ThreadpoolController

from sqlgcomp.cohort.cohort import Cohort
from sqlgcomp.cohort.data_warnings import data_warnings
from sqlgcomp.cohort.sampling import draw_sample
from sqlgcomp.diagnostics import natural_course
from sqlgcomp.diagnostics.drift import drift_warnings
from sqlgcomp.diagnostics.extreme_values import extreme_value_warnings
from sqlgcomp.diagnostics.fit_checks import FitChecks, penalty_warnings
from sqlgcomp.diagnostics.fit_warnings import fit_warnings, sampling_warnings
from sqlgcomp.diagnostics.missing_terms import missing_term_warnings, timed_pairs
from sqlgcomp.diagnostics.observations import Observations
from sqlgcomp.diagnostics.support import count_support, support_warnings
from sqlgcomp.diagnostics.transport import check_transport
from sqlgcomp.diagnostics.weight_checks import check_weights
from sqlgcomp.engine.checkpoint import Checkpoint
from sqlgcomp.errors import StudyError, located
from sqlgcomp.estimators.baseline.estimator import Baseline
from sqlgcomp.estimators.curves import Curves
from sqlgcomp.estimators.ice.estimator import Ice
from sqlgcomp.estimators.methods import ESTIMATORS
from sqlgcomp.estimators.nice.estimator import Nice
from sqlgcomp.estimators.observed import Observed
from sqlgcomp.estimators.standardisation import Population
from sqlgcomp.fitting.workspace import Workspace
from sqlgcomp.inference.comparison import require_same_estimand
from sqlgcomp.interventions.binding import bind_interventions
from sqlgcomp.language.tree import ONE, TIME
from sqlgcomp.models.events import refuse_mediators
from sqlgcomp.models.fitter import Fitter
from sqlgcomp.models.resampling import draw_replicates
from sqlgcomp.results import tables
from sqlgcomp.sample_size import sampled_fits
from sqlgcomp.study.sections import NATURAL
from sqlgcomp.study.unused_keys import unused_keys


class BoundMethod:
    """A method whose models and rules are bound to the cohort and checked. Nothing is fitted."""

    def __init__(self, cohort: Cohort) -> None:
        """`cohort` is as the method sees it. It gets any sample, sized for these fits."""
        self.cohort, self.name = cohort, cohort.study.estimator.method
        study, stage = cohort.study, cohort.monitor.stage
        with stage("Checking the rules"):
            self.interventions = bind_interventions(cohort)
        if study.sampling and study.fits_a_sample:
            with stage("Sampling"):
                fits = sampled_fits(cohort, self.interventions)
                cohort.sample = draw_sample(cohort, study.sampling, fits)
        with stage("Checking the models"):
            self._bind_models()

    def _bind_models(self) -> None:
        cohort = self.cohort
        self.estimator = ESTIMATORS[self.name](cohort, self.interventions)
        self.population = Population.of(cohort)
        self.observed = Observed(cohort, self.estimator.weight_models)
        monitor, models, censoring = cohort.monitor, self.estimator.models, self.observed.censoring
        if not (monitor.problems and monitor.problems.found):
            monitor.warn(*missing_term_warnings(cohort, self.interventions, models, censoring))
            monitor.warn(
                *extreme_value_warnings(cohort, models + [x.model for x in censoring.submodels])
            )
        if cohort.target:
            self._check_target()

    def _check_target(self) -> None:
        estimator, population = self.estimator, self.population
        assert isinstance(estimator, Nice | Ice | Baseline), "the others refuse a target"
        followed = (x for x in self.interventions if population.can_follow(x.name))
        inputs = {x: estimator.first_row_inputs(x) for x in followed}
        drawn = estimator.joint.drawn_at_first if isinstance(estimator, Nice) else set()
        check_transport(self.cohort, population, inputs, drawn)

    @contextmanager
    def workspace(self) -> Iterator[Workspace]:
        database, limits = self.cohort.database, self.cohort.database.limits
        workspace = Workspace(limits.spool_memory, database.scratch, limits.threads)
        # The workspace's threads share the rows, so BLAS needs none of its own.
        with closing(workspace), _blas().limit(limits=1, user_api="blas"):
            yield workspace

    @contextmanager
    def fitting(
        self, workspace: Workspace, checkpoint: Checkpoint
    ) -> Iterator[tuple[Fitter, FitChecks]]:
        """Lend a fitter, and then warn about the fits that it made."""
        treatments = {column for x in self.interventions for column in x.columns}
        replicates, checks = draw_replicates(self.cohort, workspace), FitChecks()
        fitter, monitor = (
            Fitter(self.cohort, replicates, treatments, checks, checkpoint),
            self.cohort.monitor,
        )
        try:
            yield fitter, checks
        finally:
            monitor.warn(*fit_warnings(fitter))
        monitor.warn(*sampling_warnings(fitter), *penalty_warnings(checks))

    def diagnostic_tables(
        self, observations: Observations, observed: Curves, curves: Curves, checks: FitChecks
    ) -> dict[str, pd.DataFrame]:
        cohort = self.cohort
        comparisons = natural_course.compare(
            cohort, observations, observed, curves.in_cohort or curves
        )
        if not self.population.can_follow(NATURAL):
            # Whom a rule changes depends on what they would have had.
            curves = replace(curves, changed=None)
        support = count_support(cohort, self.interventions)
        # IPW does not model the natural course, and weights have warnings of their own for support.
        cohort.monitor.warn(*drift_warnings(cohort, comparisons) if self.name != "ipw" else ())
        cohort.monitor.warn(*support_warnings(cohort, support) if not curves.weights else ())
        rows_fitted = dict(cohort.totals([TIME], [ONE], self.estimator.fitted_rows, sampled=True))
        return {
            "intervened": tables.intervened(cohort, curves),
            "risk_sets": tables.risk_sets(cohort, rows_fitted),
            "trajectories": tables.trajectories(cohort, observations, curves),
            "natural_course": tables.natural_course(cohort, comparisons),
            "support": tables.support(cohort, support),
            "models": tables.models(cohort, checks),
            "calibration": tables.calibration(checks),
        }

    def weight_tables(self, curves: Curves) -> dict[str, pd.DataFrame]:
        """Diagnose any weights, while their workspace is open."""
        cohort, weights = self.cohort, curves.weights
        if weights is None:
            return {}
        with cohort.monitor.stage("Diagnosing"):
            checks = check_weights(cohort, weights)
        cohort.monitor.warn(*checks.warnings)
        return {
            "weights": tables.weights(cohort, weights),
            "balance": tables.balance(cohort, checks.balance),
            "overlap": tables.overlap(checks.overlap),
        }


def bind_methods(cohort: Cohort) -> list[BoundMethod]:
    """Bind the main method and then those that it is compared with."""
    study, monitor = cohort.study, cohort.monitor
    monitor.warn(*unused_keys(study), *data_warnings(cohort))
    methods = [BoundMethod(cohort.under(study.estimator.method))]
    for name in study.estimator.methods[1:]:
        with comparing(cohort, name):
            methods.append(BoundMethod(cohort.under(name)))
            require_same_estimand(cohort, methods[0].interventions, methods[-1].interventions)
    for method in methods if methods[1:] else ():
        places = ["outcome", *(["competing"] if study.competing_risk else [])]
        of_events = [x for x in method.estimator.models if x.place in places]
        refuse_mediators(cohort, of_events, "`estimator.compare`")
        if method.name == "nice":
            _require_same_timing(method)
    return methods


def _require_same_timing(nice: BoundMethod) -> None:
    """Under the other methods a later covariate responds at once, and a treatment does not."""
    study = nice.cohort.study
    for later, ruled in timed_pairs(nice.cohort, nice.interventions, nice.estimator.models):
        theirs = "end" if later in study.treatments else "immediate"
        if study.estimator.timing != theirs:
            raise StudyError(
                f"The model for `{later}` reads `{ruled}`, so the timing of a rule matters, and "
                "`nice` has another estimand than the methods that it is compared with. Set "
                f'`timing = "{theirs}"` under [estimator].'
            )


@contextmanager
def comparing(cohort: Cohort, method: str) -> Iterator[None]:
    """The block's errors and warnings say that they are of a method other than the main one."""
    place = f"the comparison with `{method}`"
    with located(place), cohort.monitor.opening_with(f"In {place}: "):
        yield


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController()
