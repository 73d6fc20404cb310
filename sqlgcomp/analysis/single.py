"""The steps of one analysis, from a study to its result. A study's variants are others."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self

from sqlgcomp.analysis.imputations import each_copy, place_of, pooled_result
from sqlgcomp.analysis.subgroups import check_by_group, result_of
from sqlgcomp.checking import bindable_part, gathering, readable_part
from sqlgcomp.cohort.building import build_cohort, person_periods
from sqlgcomp.cohort.cohort import Cohort
from sqlgcomp.cohort.extract import Extract
from sqlgcomp.cohort.imputations import imputed_copies, refuse_other_copies
from sqlgcomp.engine.checkpoint import Checkpoint
from sqlgcomp.engine.connecting import connect
from sqlgcomp.engine.database import Database
from sqlgcomp.engine.limits import Limits
from sqlgcomp.engine.monitor import Monitor
from sqlgcomp.errors import StudyError, counted, listed, located
from sqlgcomp.estimation import bind_methods
from sqlgcomp.export import fitted as export
from sqlgcomp.export.periods import add_weights, weighting_method
from sqlgcomp.io.sources import Source, open_source
from sqlgcomp.language.binding import find_name
from sqlgcomp.results.characteristics import describe
from sqlgcomp.results.flow import flow
from sqlgcomp.results.record import cohort_counts
from sqlgcomp.results.result import Result
from sqlgcomp.results.staging import staged
from sqlgcomp.results.summary import cohort_line
from sqlgcomp.study import Inference, Study
from sqlgcomp.study.fingerprint import study_fingerprint


@dataclass(frozen=True)
class Built:
    """A cohort, in a database that is still open. Of imputed copies, it is the first one's."""

    cohort: Cohort
    source: Source
    copies: Mapping[str, Source]
    warnings: list[str]
    """What building it warned of."""


@dataclass(frozen=True)
class SingleAnalysis:
    study: Study
    data: Any
    """In place of the study's source, unless None."""
    limits: Limits
    monitor: Monitor
    engine: Any = field(default=None, repr=False)
    """A URL, which may hold a password, or an Ibis connection."""
    checkpoint: Checkpoint = field(default_factory=Checkpoint)

    @contextmanager
    def building(self, to_fit: bool = True) -> Iterator[Built]:
        with connect(self.limits, self.monitor, self.engine, self.data) as database:
            with self.monitor.stage("Reading the data"):
                source = open_source(database, self.study.data, self.data)
                built = self._build(database, source, self.study.with_grids(), to_fit)
            columns = built.cohort.table.columns
            names = (f"{tree.value} is `{name}`" for name, tree in columns.items())
            self.monitor.on_note(f"From here on, {', '.join(names)}.")
            yield built

    def _build(self, database: Database, source: Source, study: Study, to_fit: bool) -> Built:
        if not study.data.imputation:
            cohort = build_cohort(database, source, study, to_fit)
            return Built(cohort, source, {}, list(self.monitor.warnings))
        copies = imputed_copies(source, study)
        label, first = next(iter(copies.items()))
        with located(place_of(label)), self.monitor.apart() as warnings:
            cohort = build_cohort(database, first, study, to_fit)
        refuse_other_copies(cohort.table.cleaning_log.sources, study.data.imputation)
        return Built(cohort, source, copies, warnings)

    def fingerprints(self, extract: Extract, built: Built | None = None) -> dict[str, str]:
        sources = [built.source, *built.cohort.table.cleaning_log.sources] if built else []
        return {
            "study_fingerprint": study_fingerprint(self.study),
            "input_fingerprint": extract.fingerprint(sources),
        }

    def estimate(self, built: Built, fingerprints: Mapping[str, str]) -> Result:
        _refuse_shadowed_columns(built.cohort)
        if self.study.inference.method == "bootstrap":
            self.checkpoint.open(self.monitor.warn, *fingerprints.values())

        def of(cohort: Cohort) -> Result:
            return result_of(cohort, self.checkpoint, fingerprints, self.data)

        if built.copies:
            result = pooled_result(built.cohort, built.warnings, built.copies, of)
        else:
            result = of(built.cohort)
        progress = {
            "warnings": list(self.monitor.warnings),
            "timings": {name: round(seconds, 4) for name, seconds in self.monitor.timings.items()},
            "resumed_parts": self.checkpoint.resumed,
        }
        return replace(result, run={**result.run, **progress})

    def check(self) -> str:
        """All the checks of a run, without any fit. Returns the cohort's flow."""
        with (
            gathering(self.monitor) as problems,
            connect(self.limits, self.monitor, self.engine, self.data) as database,
        ):
            with self.monitor.stage("Reading the data"):
                source = open_source(database, self.study.data, self.data)
                study = readable_part(self.study.with_grids(), source.types, problems)
                built = self._build(database, source, study, to_fit=True)
            with problems.collecting():
                _refuse_shadowed_columns(built.cohort)
            with problems.collecting():
                describe(built.cohort)
            built.cohort.study = bindable_part(built.cohort, problems)
            text, target = flow(built.cohort), built.cohort.target
            text += f"\nThe target has {counted(target.size, 'member')}." if target else ""
            if not built.copies:
                check_by_group(built.cohort)
                return text
            each_copy(built.cohort, built.warnings, built.copies, check_by_group)
            return f"The first of {len(built.copies)} imputed copies: {text}"

    def write_periods(self, file: Path, with_weights: bool = False) -> str:
        several = _several(self.study)[: 2 if with_weights else 1]
        _refuse_several(several, "`periods` writes the rows of one")
        analysis, method = self._with(target=None), None
        if with_weights:
            # Clusters stay, since they shape the folds of cross-fitting.
            analysis = analysis._with(inference=Inference(cluster=self.study.inference.cluster))
            method = weighting_method(analysis.study)
        with analysis.building(to_fit=with_weights) as built, staged(file.parent) as staging:
            cohort = built.cohort
            weights = add_weights(cohort, method) if method else {}
            cohort.database.write_parquet(person_periods(cohort, weights), staging / file.name)
            return cohort_line(cohort_counts(cohort), self.study.outcome.type)

    def script(self) -> str:
        """The fitted analysis as SQL. It holds the point estimate, so no replicate is fitted."""
        export.refuse_study(self.study)
        _refuse_several(_several(self.study), "a script holds one")
        self.monitor.warn(*export.comparison_warnings(self.study))
        if self.study.variants:
            self.monitor.warn(
                f"The script holds the main analysis alone, and not {listed(self.study.variants)}. "
                "For a variant's script, give its keys to `--set`."
            )
        with self._with(inference=Inference()).building() as built:
            cohort, source = built.cohort, built.source
            _refuse_shadowed_columns(cohort)
            export.refuse_python_sources(cohort, source)
            with cohort.table.temporary_columns():
                (method,) = bind_methods(cohort.under(self.study.estimator.method))
                with (
                    method.workspace() as workspace,
                    method.fitting(workspace, self.checkpoint) as (fitter, _),
                ):
                    writer = export.fit_writer(method.estimator, method.observed, fitter)
            return export.write_script(cohort, source, writer)

    def _with(self, **sections: object) -> Self:
        return replace(self, study=self.study.model_copy(update=sections))


def _several(study: Study) -> list[tuple[str, object, str]]:
    """The keys that make several cohorts, several fits and several groupings, each with its fix."""
    estimator = study.estimator
    return [
        ("data.imputation", study.data.imputation, 'Set it to "", and give --data one copy'),
        ("estimator.fit_by_group", estimator.fit_by_group, "Choose a group with `data.where`"),
        ("estimator.by", isinstance(estimator.by, tuple), "Give it one entry, as text"),
    ]


def _refuse_several(keys: Iterable[tuple[str, object, str]], limit: str) -> None:
    for key, _, fix in (x for x in keys if x[1]):
        raise StudyError(f"`{key}` makes several analyses, and {limit}. {fix}.")


def _refuse_shadowed_columns(cohort: Cohort) -> None:
    for name, grid in cohort.study.grids.items():
        if find_name(grid.parameter, dict.fromkeys([*cohort.scope.names, *cohort.scope.unread])):
            raise StudyError(
                f"The parameter of [grids.{name}], `{grid.parameter}`, is also a column, so its "
                "rules could mean either. Give the parameter another name."
            )
