"""The steps of an analysis, from a study to its result."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path
from typing import Any

from threadpoolctl import ThreadpoolController

from sqlgcomp.checking import bindable_part, gathering, readable_part
from sqlgcomp.cohort.building import build_cohort, person_periods
from sqlgcomp.cohort.cohort import Cohort
from sqlgcomp.cohort.data_warnings import data_warnings
from sqlgcomp.cohort.extract import Extract
from sqlgcomp.cohort.sampling import draw_sample
from sqlgcomp.diagnostics.drift import drift_warnings
from sqlgcomp.diagnostics.extreme_values import extreme_value_warnings
from sqlgcomp.diagnostics.fit_checks import FitChecks, penalty_warnings
from sqlgcomp.diagnostics.fit_warnings import fit_warnings, sampling_warnings
from sqlgcomp.diagnostics.missing_terms import DEFAULT_TIMING, missing_term_warnings
from sqlgcomp.diagnostics.natural_course import compare
from sqlgcomp.diagnostics.observations import observe
from sqlgcomp.diagnostics.support import count_support, support_warnings
from sqlgcomp.engine.checkpoint import Checkpoint, MemoryCheckpoint
from sqlgcomp.engine.connecting import connect
from sqlgcomp.engine.limits import Limits
from sqlgcomp.engine.monitor import Monitor
from sqlgcomp.errors import DataError
from sqlgcomp.estimators.methods import ESTIMATORS, Estimator
from sqlgcomp.estimators.observed import Observed
from sqlgcomp.estimators.standardisation import Population
from sqlgcomp.export import fitted as export
from sqlgcomp.fitting.packing import same_estimate
from sqlgcomp.fitting.rows import Replicates
from sqlgcomp.fitting.workspace import Workspace
from sqlgcomp.inference.estimates import infer
from sqlgcomp.interventions.binding import bind_interventions
from sqlgcomp.interventions.rules import Intervention
from sqlgcomp.io.sources import Source, open_source
from sqlgcomp.language.tree import ONE, TIME
from sqlgcomp.models.fitter import Fitter
from sqlgcomp.models.resampling import draw_replicates
from sqlgcomp.results import tables
from sqlgcomp.results.flow import flow
from sqlgcomp.results.rare_labels import find_rare_labels
from sqlgcomp.results.record import cohort_counts, is_of_this_version, record_of
from sqlgcomp.results.result import Result
from sqlgcomp.results.staging import staged
from sqlgcomp.results.summary import cohort_line
from sqlgcomp.study import Inference, Study
from sqlgcomp.study.fingerprint import study_fingerprint
from sqlgcomp.study.unused_keys import unused_keys
from sqlgcomp.weights.censoring import chances_of_remaining


@dataclass(frozen=True)
class Analysis:
    study: Study
    data: Any
    """In place of the study's source, unless None."""
    limits: Limits
    monitor: Monitor
    engine: Any = field(default=None, repr=False)
    """A URL, which may hold a password, or an Ibis connection."""
    checkpoint: Checkpoint = field(default_factory=Checkpoint)

    def run(self) -> Result:
        result = self._run(Extract(self.study, self.data), {})
        assert result
        return result

    def _estimate(self, cohort: Cohort, fingerprints: Mapping[str, str]) -> Result:
        interventions, estimator, observed = self._sample_and_bind(cohort)
        if self.checkpoint.is_of_another_version:
            self._try_checkpoint(cohort, estimator, observed)
        with self._workspace(cohort) as workspace:
            with self._fitting(cohort, interventions, workspace) as (fitter, checks):
                curves = estimator.estimate(fitter, Population(cohort))
                with self.monitor.stage("Computing the observed curve"):
                    observed_curve = observed.estimate(fitter)
            estimates = infer(fitter, observed_curve, curves)
        with self.monitor.stage("Diagnosing"):
            observations = observe(cohort, observed)
            comparisons = compare(cohort, observations, observed_curve, curves)
            support = count_support(cohort, interventions)
        self._warn(*drift_warnings(cohort, comparisons))
        self._warn(*support_warnings(cohort, support))
        rows_fitted = dict(cohort.totals([TIME], [ONE], estimator.fitted_rows, sampled=True))
        found = tables.estimate_tables(cohort, estimates) | {
            "coefficients": tables.coefficients(cohort, fitter.fitted),
            "intervened": tables.intervened(cohort, curves),
            "risk_sets": tables.risk_sets(cohort, rows_fitted),
            "trajectories": tables.trajectories(cohort, observations, curves),
            "natural_course": tables.natural_course(cohort, comparisons),
            "support": tables.support(cohort, support),
            "models": tables.models(cohort, checks),
            "calibration": tables.calibration(checks),
        }
        failed = fitter.replicates.count - 1 - len(estimates.replicate_numbers)
        record = record_of(cohort, fingerprints, failed, self.data)
        record |= find_rare_labels(cohort, fitter.fitted, found)
        return Result(found, record | {"resumed_parts": self.checkpoint.resumed})

    def run_if_changed(self, record: Mapping[str, Any]) -> Result | None:
        """None if `record` is that of this version's run of this very study on these very data."""
        # Writing out a default changes no fingerprint, but does answer that warning.
        is_answered = "timing" in self.study.estimator.model_fields_set and any(
            warning.startswith(DEFAULT_TIMING) for warning in record.get("warnings", ())
        )
        if is_answered or not is_of_this_version(record):
            record = {}
        extract = Extract(self.study, self.data)
        if extract.is_all_files and self._fingerprints(extract).items() <= record.items():
            return None
        result = self._run(extract, record)
        # The result is sound for what was read, but that may have been half of an export.
        _refuse_changes(extract)
        return result

    def _run(self, extract: Extract, record: Mapping[str, Any]) -> Result | None:
        with self._cohort() as (source, cohort):
            fingerprints = self._fingerprints(extract, source, *cohort.table.cleaning_log.sources)
            _refuse_changes(extract)
            if fingerprints.items() <= record.items():
                return None
            if self.study.inference.method == "bootstrap":
                self.checkpoint.open(self.monitor.warn, *fingerprints.values())
            return self._estimate(cohort, fingerprints)

    def _fingerprints(self, extract: Extract, *sources: Source) -> dict[str, str]:
        return {
            "study_fingerprint": study_fingerprint(self.study),
            "input_fingerprint": extract.fingerprint(sources),
        }

    def _try_checkpoint(self, cohort: Cohort, estimator: Estimator, observed: Observed) -> None:
        """Another version's parts are kept only if this one gives the estimate that they hold."""
        fresh = MemoryCheckpoint()
        with self._workspace(cohort) as workspace:
            fitter = Fitter(cohort, Replicates(workspace), checkpoint=fresh)
            estimator.estimate(fitter, Population(cohort))
            chances_of_remaining(fitter, observed.censoring)
        self.checkpoint.keep_if_same(fresh, same_estimate, self.monitor.warn)

    @contextmanager
    def _workspace(self, cohort: Cohort) -> Iterator[Workspace]:
        limits = self.limits
        workspace = Workspace(limits.spool_memory, cohort.database.scratch, limits.threads)
        # The workspace's threads share the rows, so BLAS needs none of its own.
        with closing(workspace), _blas().limit(limits=1, user_api="blas"):
            yield workspace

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
            self._sample_and_bind(cohort)
            return flow(cohort)

    def write_periods(self, file: Path) -> str:
        with self._cohort(to_fit=False) as (_, cohort), staged(file.parent) as staging:
            cohort.database.write_parquet(person_periods(cohort), staging / file.name)
            return cohort_line(cohort_counts(cohort), self.study.outcome.type)

    def script(self) -> str:
        """The fitted analysis as SQL. It holds the point estimate, so no replicate is fitted."""
        export.refuse_learners(self.study)
        point = replace(self, study=self.study.model_copy(update={"inference": Inference()}))
        with point._cohort() as (source, cohort):
            export.refuse_python_sources(cohort, source)
            with cohort.table.temporary_columns():
                interventions, estimator, observed = self._sample_and_bind(cohort)
                with (
                    self._workspace(cohort) as workspace,
                    self._fitting(cohort, interventions, workspace) as (fitter, _),
                ):
                    writer = export.fit_writer(estimator, observed, fitter)
            return export.write_script(cohort, source, writer)

    @contextmanager
    def _cohort(self, to_fit: bool = True) -> Iterator[tuple[Source, Cohort]]:
        with connect(self.limits, self.monitor, self.engine, self.data) as database:
            with self.monitor.stage("Reading the data"):
                source = open_source(database, self.study.data, self.data)
                cohort = build_cohort(database, source, self.study, to_fit)
            names = (f"{tree.value} is `{name}`" for name, tree in cohort.table.columns.items())
            self.monitor.on_note(f"From here on, {', '.join(names)}.")
            yield source, cohort

    def _sample_and_bind(self, cohort: Cohort) -> tuple[list[Intervention], Estimator, Observed]:
        self._warn(*unused_keys(self.study), *data_warnings(cohort))
        if self.study.sampling:
            with self.monitor.stage("Sampling"):
                cohort.sample = draw_sample(cohort, self.study.sampling)
        with self.monitor.stage("Checking the models"):
            interventions = bind_interventions(cohort)
            estimator = ESTIMATORS[self.study.estimator.method](cohort, interventions)
            observed = Observed(cohort)
            if not (self.monitor.problems and self.monitor.problems.found):
                models, censoring = estimator.models, observed.censoring
                self._warn(*missing_term_warnings(cohort, interventions, models, censoring))
                every_model = models + [x.model for x in censoring.submodels]
                self._warn(*extreme_value_warnings(cohort, every_model))
            return interventions, estimator, observed

    @contextmanager
    def _fitting(
        self, cohort: Cohort, interventions: Sequence[Intervention], workspace: Workspace
    ) -> Iterator[tuple[Fitter, FitChecks]]:
        """Lend a fitter, and then warn about the fits that it made."""
        treatments = {column for intervention in interventions for column in intervention.columns}
        replicates, checks = draw_replicates(cohort, workspace), FitChecks()
        fitter = Fitter(cohort, replicates, treatments, checks, self.checkpoint)
        try:
            yield fitter, checks
        finally:
            self._warn(*fit_warnings(fitter))
        self._warn(*sampling_warnings(fitter), *penalty_warnings(checks))

    def _warn(self, *warnings: str) -> None:
        for warning in warnings:
            self.monitor.warn(warning)


def _refuse_changes(extract: Extract) -> None:
    if extract.has_changed:
        raise DataError(
            "The data's files changed during the run. Run it again once they are whole."
        )


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController()
