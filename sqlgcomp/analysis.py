"""The steps of an analysis, from a study to its result."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import pandas as pd

from sqlgcomp.checking import bindable_part, gathering, readable_part
from sqlgcomp.cohort.building import build_cohort, person_periods
from sqlgcomp.cohort.cohort import Cohort
from sqlgcomp.cohort.extract import Extract
from sqlgcomp.diagnostics.disagreement import disagreement_warnings
from sqlgcomp.diagnostics.missing_terms import DEFAULT_TIMING
from sqlgcomp.diagnostics.observations import Observations, observe
from sqlgcomp.engine.checkpoint import Checkpoint, MemoryCheckpoint
from sqlgcomp.engine.connecting import connect
from sqlgcomp.engine.limits import Limits
from sqlgcomp.engine.monitor import Monitor
from sqlgcomp.errors import DataError
from sqlgcomp.estimation import BoundMethod, bind_methods, comparing
from sqlgcomp.estimators.curves import Curves
from sqlgcomp.export import fitted as export
from sqlgcomp.export.periods import add_weights, weighting_method
from sqlgcomp.fitting.packing import same_estimate
from sqlgcomp.fitting.rows import Replicates
from sqlgcomp.inference.comparison import compare, uncertainty_of
from sqlgcomp.inference.estimates import infer
from sqlgcomp.inference.uncertainty import Uncertainty
from sqlgcomp.io.sources import Source, open_source
from sqlgcomp.models.fitter import Fitter
from sqlgcomp.models.regressions import Regression
from sqlgcomp.results import tables
from sqlgcomp.results.cohort_tables import cohort_tables
from sqlgcomp.results.flow import flow
from sqlgcomp.results.rare_labels import find_rare_labels
from sqlgcomp.results.record import cohort_counts, is_of_this_version, record_of
from sqlgcomp.results.result import Result
from sqlgcomp.results.staging import staged
from sqlgcomp.results.summary import cohort_line
from sqlgcomp.study import Inference, Study
from sqlgcomp.study.fingerprint import study_fingerprint
from sqlgcomp.weights.censoring import chances_of_remaining


@dataclass
class _MainResult:
    """What the main method found. A comparison adds to the last three."""

    curves: Curves
    uncertainty: Uncertainty
    observations: Observations
    failed_replicates: int
    tables: dict[str, pd.DataFrame]
    weight_tables: dict[str, pd.DataFrame]
    """Those of the first method that weights."""
    regressions: list[Regression]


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
        main, *others = methods = bind_methods(cohort)
        if self.checkpoint.is_of_another_version:
            self._try_checkpoint(methods)
        result = self._run_main_method(cohort, main, is_compared=bool(others))
        if others:
            self._add_comparison(cohort, result, main, others)
        found = cohort_tables(cohort)
        found = result.tables | result.weight_tables | found
        record = record_of(cohort, fingerprints, result.failed_replicates, self.data)
        record |= find_rare_labels(cohort, result.regressions, found)
        return Result(found, record | {"resumed_parts": self.checkpoint.resumed})

    def _run_main_method(self, cohort: Cohort, main: BoundMethod, is_compared: bool) -> _MainResult:
        with main.workspace() as workspace:
            with main.fitting(workspace, self.checkpoint) as (fitter, checks):
                curves = main.estimator.estimate(fitter, main.population)
                with self.monitor.stage("Computing the observed curve"):
                    observed = main.observed.estimate(fitter)
            of_weights = main.weight_tables(curves)
            estimates = infer(fitter, observed, curves, is_compared=is_compared)
        with self.monitor.stage("Diagnosing"):
            observations = observe(main.cohort, main.observed)
            found = tables.estimate_tables(cohort, estimates)
            found["coefficients"] = tables.coefficients(cohort, fitter.fitted)
            found |= main.diagnostic_tables(observations, observed, curves, checks)
        return _MainResult(
            curves=curves,
            uncertainty=estimates.uncertainty,
            observations=observations,
            failed_replicates=fitter.replicates.count - 1 - len(estimates.replicate_numbers),
            tables=found,
            weight_tables=of_weights,
            regressions=[fitted.regression for fitted in fitter.fitted],
        )

    def _add_comparison(
        self, cohort: Cohort, result: _MainResult, main: BoundMethod, others: Sequence[BoundMethod]
    ) -> None:
        """Run each of the other methods, and set its contrasts beside the main method's."""
        ours = result.uncertainty
        compared = [compare(main.cohort, ours, ours)]
        for other in others:
            with comparing(cohort, other.name), other.workspace() as workspace:
                with other.fitting(workspace, self.checkpoint) as (fitter, _):
                    curves = other.estimator.estimate(fitter, other.population)
                result.weight_tables = result.weight_tables or other.weight_tables(curves)
                compared.append(compare(other.cohort, ours, uncertainty_of(fitter, curves, ours)))
            result.regressions += [fitted.regression for fitted in fitter.fitted]
        self.monitor.warn(
            *disagreement_warnings(cohort, result.curves, result.observations, compared)
        )
        result.tables["comparison"] = tables.comparison(cohort, compared)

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

    def _try_checkpoint(self, methods: Sequence[BoundMethod]) -> None:
        """Another version's parts are kept only if this one gives the estimate that they hold."""
        fresh = MemoryCheckpoint()
        for method in methods:
            with method.workspace() as workspace:
                fitter = Fitter(method.cohort, Replicates(workspace), checkpoint=fresh)
                method.estimator.estimate(fitter, method.population)
                if method is methods[0]:
                    chances_of_remaining(fitter, method.observed.censoring)
        self.checkpoint.keep_if_same(fresh, same_estimate, self.monitor.warn)

    def check(self) -> str:
        """All the checks of a run, without any fit. Returns the cohort's flow."""
        with (
            gathering(self.monitor) as problems,
            connect(self.limits, self.monitor, self.engine, self.data) as database,
        ):
            with self.monitor.stage("Reading the data"):
                source = open_source(database, self.study.data, self.data)
                study = readable_part(self.study.with_grids(), source.types, problems)
                cohort = build_cohort(database, source, study)
            cohort.study = bindable_part(cohort, problems)
            bind_methods(cohort)
            return flow(cohort)

    def write_periods(self, file: Path, with_weights: bool = False) -> str:
        analysis, method = self, None
        if with_weights:
            # Clusters stay, since they shape the folds of cross-fitting.
            analysis = self._with(Inference(cluster=self.study.inference.cluster))
            method = weighting_method(analysis.study)
        with analysis._cohort(to_fit=with_weights) as (_, cohort), staged(file.parent) as staging:
            weights = add_weights(cohort, method) if method else {}
            cohort.database.write_parquet(person_periods(cohort, weights), staging / file.name)
            return cohort_line(cohort_counts(cohort), self.study.outcome.type)

    def script(self) -> str:
        """The fitted analysis as SQL. It holds the point estimate, so no replicate is fitted."""
        export.refuse_study(self.study)
        self.monitor.warn(*export.comparison_warnings(self.study))
        with self._with(Inference())._cohort() as (source, cohort):
            export.refuse_python_sources(cohort, source)
            with cohort.table.temporary_columns():
                (method,) = bind_methods(cohort.under(self.study.estimator.method))
                with (
                    method.workspace() as workspace,
                    method.fitting(workspace, self.checkpoint) as (fitter, _),
                ):
                    writer = export.fit_writer(method.estimator, method.observed, fitter)
            return export.write_script(cohort, source, writer)

    def _with(self, inference: Inference) -> "Analysis":
        return replace(self, study=self.study.model_copy(update={"inference": inference}))

    @contextmanager
    def _cohort(self, to_fit: bool = True) -> Iterator[tuple[Source, Cohort]]:
        with connect(self.limits, self.monitor, self.engine, self.data) as database:
            with self.monitor.stage("Reading the data"):
                source = open_source(database, self.study.data, self.data)
                cohort = build_cohort(database, source, self.study.with_grids(), to_fit)
            names = (f"{tree.value} is `{name}`" for name, tree in cohort.table.columns.items())
            self.monitor.on_note(f"From here on, {', '.join(names)}.")
            yield source, cohort


def _refuse_changes(extract: Extract) -> None:
    if extract.has_changed:
        raise DataError(
            "The data's files changed during the run. Run it again once they are whole."
        )
