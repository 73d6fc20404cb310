"""The steps of an analysis, from a study to its result."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path
from typing import Any

from threadpoolctl import ThreadpoolController

from sqlgcomp.checking import bindable_part, gathering, readable_part
from sqlgcomp.cohort.building import build_cohort, person_periods
from sqlgcomp.cohort.cohort import Cohort
from sqlgcomp.cohort.sampling import draw_sample
from sqlgcomp.cohort.sources import Source, fingerprint, open_source
from sqlgcomp.diagnostics.drift import drift_warnings
from sqlgcomp.diagnostics.models import Inspection, penalty_warnings
from sqlgcomp.diagnostics.natural_course import compare
from sqlgcomp.diagnostics.observations import observe
from sqlgcomp.diagnostics.support import count_support, support_warnings
from sqlgcomp.engine.connecting import connect
from sqlgcomp.engine.limits import Limits
from sqlgcomp.engine.monitor import Monitor
from sqlgcomp.estimators.baseline import Baseline
from sqlgcomp.estimators.curves import Estimator
from sqlgcomp.estimators.ice import Ice
from sqlgcomp.estimators.nice import Nice
from sqlgcomp.estimators.observed import Observed
from sqlgcomp.estimators.regressions import Fitter
from sqlgcomp.estimators.resampling import draw_replicates
from sqlgcomp.estimators.rules import Intervention, bind_interventions
from sqlgcomp.estimators.troubles import fit_warnings, sampling_warnings
from sqlgcomp.fitting.workspace import Workspace
from sqlgcomp.inference.findings import infer
from sqlgcomp.language.tree import ONE, TIME
from sqlgcomp.results import tables
from sqlgcomp.results.flow import flow
from sqlgcomp.results.record import cohort_counts, record_of
from sqlgcomp.results.result import Result
from sqlgcomp.results.staging import staged
from sqlgcomp.results.summary import cohort_line
from sqlgcomp.scripts import fitted as scripts
from sqlgcomp.study import Inference, Study
from sqlgcomp.study.idle import idle_keys

ESTIMATORS: dict[str, Callable[[Cohort, Sequence[Intervention]], Estimator]] = {
    "nice": Nice,
    "ice": Ice,
    "baseline": Baseline,
}


@dataclass(frozen=True)
class Analysis:
    study: Study
    data: Any
    """In place of the study's source, unless None."""
    limits: Limits
    monitor: Monitor
    engine: Any = field(default=None, repr=False)
    """A URL, which may hold a password, or an Ibis connection."""

    def run(self) -> Result:
        with self._cohort() as (source, cohort):
            interventions, estimator, observed = self._plan(cohort)
            inspection = Inspection()
            with self._fitter(cohort, interventions, inspection) as fitter:
                with self._warning_of_fits(fitter, inspection):
                    curves = estimator.estimate(fitter)
                    with self.monitor.stage("Computing the observed curve"):
                        observed_curve = observed.estimate(fitter)
                findings = infer(fitter, observed_curve, curves)
            with self.monitor.stage("Diagnosing"):
                observations = observe(cohort, observed)
                comparisons = compare(cohort, observations, observed_curve, curves)
                support = count_support(cohort, interventions)
            self._warn(*drift_warnings(cohort, comparisons), *support_warnings(cohort, support))
            fitted = dict(cohort.totals([TIME], [ONE], estimator.fitted_rows, sampled=True))
            found = tables.finding_tables(cohort, findings) | {
                "coefficients": tables.coefficients(cohort, fitter.fitted),
                "intervened": tables.intervened(cohort, curves),
                "risk_sets": tables.risk_sets(cohort, fitted),
                "trajectories": tables.trajectories(cohort, observations, curves),
                "natural_course": tables.natural_course(cohort, comparisons),
                "support": tables.support(cohort, support),
                "models": tables.models(cohort, inspection),
                "calibration": tables.calibration(inspection),
            }
            failed = fitter.replicates.count - 1 - len(findings.replicate_numbers)
            digest = fingerprint(source, *cohort.table.ledger.sources)
            return Result(found, record_of(cohort, digest, failed, self.data))

    def check(self) -> str:
        """All the checks of a run, without any fit. Returns the cohort's flow."""
        with (
            gathering(self.monitor) as problems,
            connect(self.limits, self.monitor, self.engine, self.data) as database,
        ):
            with self.monitor.stage("Reading the data"):
                source = open_source(database, self.study.data, self.data)
                study = readable_part(self.study, source.types, problems)
                cohort = build_cohort(database, source, study)
            cohort.study = bindable_part(cohort, problems)
            self._plan(cohort)
            return flow(cohort)

    def write_periods(self, file: Path) -> str:
        with self._cohort(to_fit=False) as (_, cohort), staged(file.parent) as staging:
            cohort.database.write_parquet(person_periods(cohort), staging / file.name)
            return cohort_line(cohort_counts(cohort), self.study.outcome.type)

    def script(self) -> str:
        """The fitted analysis as SQL. It holds the point estimate, so no replicate is fitted."""
        scripts.refuse_learners(self.study)
        point = replace(self, study=self.study.model_copy(update={"inference": Inference()}))
        with point._cohort() as (source, cohort):
            scripts.refuse_python_sources(cohort, source)
            with cohort.table.borrowed():
                interventions, estimator, observed = self._plan(cohort)
                inspection = Inspection()
                with (
                    self._fitter(cohort, interventions, inspection) as fitter,
                    self._warning_of_fits(fitter, inspection),
                ):
                    writers = scripts.fit_writers(estimator, observed, fitter)
            return scripts.write_script(cohort, source, writers)

    @contextmanager
    def _cohort(self, to_fit: bool = True) -> Iterator[tuple[Source, Cohort]]:
        with connect(self.limits, self.monitor, self.engine, self.data) as database:
            with self.monitor.stage("Reading the data"):
                source = open_source(database, self.study.data, self.data)
                cohort = build_cohort(database, source, self.study, to_fit)
            yield source, cohort

    def _plan(self, cohort: Cohort) -> tuple[list[Intervention], Estimator, Observed]:
        self._warn(*idle_keys(self.study))
        if self.study.sampling:
            with self.monitor.stage("Sampling"):
                cohort.sample = draw_sample(cohort, self.study.sampling)
        with self.monitor.stage("Checking the models"):
            interventions = bind_interventions(cohort)
            estimator = ESTIMATORS[self.study.estimator.method](cohort, interventions)
            return interventions, estimator, Observed(cohort)

    @contextmanager
    def _warning_of_fits(self, fitter: Fitter, inspection: Inspection) -> Iterator[None]:
        try:
            yield
        finally:
            self._warn(*fit_warnings(fitter))
        self._warn(*sampling_warnings(fitter), *penalty_warnings(inspection))

    def _warn(self, *warnings: str) -> None:
        for warning in warnings:
            self.monitor.warn(warning)

    @contextmanager
    def _fitter(
        self, cohort: Cohort, interventions: Sequence[Intervention], inspection: Inspection
    ) -> Iterator[Fitter]:
        watched = {rule.column for intervention in interventions for rule in intervention.rules}
        workspace = Workspace(
            self.limits.spool_memory, cohort.database.scratch, self.limits.threads
        )
        # The workspace's threads share the rows, so BLAS needs none of its own.
        with closing(workspace), _blas().limit(limits=1, user_api="blas"):
            yield Fitter(cohort, draw_replicates(cohort, workspace), watched, inspection)


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController()
