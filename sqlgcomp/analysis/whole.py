"""A study with its variants. A variant that fails loses none of the others."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from dataclasses import replace
from hashlib import sha256
from typing import Any

from sqlgcomp.analysis.sharing import serves
from sqlgcomp.analysis.single import Built, SingleAnalysis
from sqlgcomp.cohort.copies import borrowed
from sqlgcomp.cohort.extract import Extract
from sqlgcomp.diagnostics.missing_terms import DEFAULT_TIMING
from sqlgcomp.errors import DataError, Problems, SqlgcompError, VariantCrash, located
from sqlgcomp.results.record import is_of_this_version
from sqlgcomp.results.result import Result
from sqlgcomp.results.stacking import with_variants
from sqlgcomp.results.variants import failure_of, failures
from sqlgcomp.study import Study
from sqlgcomp.study.unused_keys import unused_keys
from sqlgcomp.study.variants import changed_method, lost_intervals, variant_keys

Outcomes = dict[str, Result | SqlgcompError]


class Analysis(SingleAnalysis):
    def run(self) -> Result:
        result = self._run(Extract(self.study, self.data), {}, {})
        assert result
        return result

    def run_if_changed(self, record: Mapping[str, Any]) -> Result | None:
        """None if `record` is that of this version's run of this very study on these very data."""
        # Writing out a default changes no fingerprint, but does answer that warning.
        is_answered = "timing" in self.study.estimator.model_fields_set and any(
            warning.startswith(DEFAULT_TIMING) for warning in record.get("warnings", ())
        )
        if is_answered or not is_of_this_version(record) or failures(record):
            record = {}
        extract = Extract(self.study, self.data)
        if extract.is_all_files and self.fingerprints(extract).items() <= record.items():
            return None
        result = self._run(extract, record, self._fingerprint_of_variants(extract))
        # The result is sound for what was read, but that may have been half of an export.
        _refuse_changes(extract)
        return result

    def check(self) -> str:
        text, problems = super().check(), Problems()
        for name in self.study.variants:
            with problems.collecting(), located(f"the variant `{name}`"), self._as_variant(name):
                SingleAnalysis.check(self._variant(name))
        problems.refuse()
        return text

    def _run(
        self, extract: Extract, record: Mapping[str, Any], of_variants: Mapping[str, str]
    ) -> Result | None:
        outcomes: Outcomes = {}
        waiting: dict[str, Analysis] = {}
        for name in self.study.variants:
            with self._keeping_failure(name, outcomes):
                waiting[name] = self._variant(name)
        with self.building() as built:
            fingerprints = {**self.fingerprints(extract, built), **of_variants}
            _refuse_changes(extract)
            if fingerprints.items() <= record.items():
                return None
            sharing = _served(built, waiting)
            with _lent(built, self.study) if sharing else nullcontext(built) as own:
                main = self.estimate(own, fingerprints)
            self._run_on(built, sharing, extract, outcomes)
        for name, variant in waiting.items():
            if name not in outcomes:
                self._run_from_the_data(name, variant, waiting, extract, outcomes)
        if not outcomes:
            return main
        in_order = {name: outcomes[name] for name in self.study.variants}
        return with_variants(main, in_order, self.monitor.warnings)

    def _run_from_the_data(
        self,
        name: str,
        variant: "Analysis",
        waiting: Mapping[str, "Analysis"],
        extract: Extract,
        outcomes: Outcomes,
    ) -> None:
        """Build a variant's cohort, and run on it all the variants that it serves."""
        with self._keeping_failure(name, outcomes), ExitStack() as stack:
            with self.monitor.apart():
                built = stack.enter_context(variant.building())
            _refuse_changes(extract)
            others = {x: y for x, y in waiting.items() if x not in outcomes}
            self._run_on(built, {name: variant} | _served(built, others), extract, outcomes)

    def _run_on(
        self, built: Built, variants: Mapping[str, "Analysis"], extract: Extract, outcomes: Outcomes
    ) -> None:
        """After a failure the engine's session may be unusable, so the rest are left to wait."""
        for name, variant in variants.items():
            with (
                self._keeping_failure(name, outcomes),
                self._as_variant(name),
                _lent(built, variant.study) as own,
            ):
                self.monitor.warn(*() if built.copies else built.warnings)
                outcomes[name] = variant.estimate(own, variant.fingerprints(extract, built))
            if not isinstance(outcomes[name], Result):
                return

    def _variant(self, name: str) -> "Analysis":
        study = Study(**variant_keys(self.study, name))
        data = self.data if study.data.source == self.study.data.source else None
        return replace(self, study=study, data=data, checkpoint=self.checkpoint.of_variant(name))

    @contextmanager
    def _as_variant(self, name: str) -> Iterator[None]:
        """The block has its own warnings and timings. The run repeats any warning that is new."""
        monitor, method = self.monitor, changed_method(self.study, name)
        set_aside = unused_keys(self.study.under(method)) if method else ()
        monitor.on_stage(f"Starting the variant `{name}`")
        monitor.on_note(f"The queries of the variant `{name}` follow.")
        monitor.timings, own = {}, list[str]()
        try:
            with monitor.apart(set_aside) as own:
                monitor.warn(*lost_intervals(self.study, name))
                yield
        finally:
            monitor.warn(*(f"In the variant `{name}`: {x}" for x in own if not monitor.has_said(x)))

    @contextmanager
    def _keeping_failure(self, name: str, outcomes: Outcomes) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            # Another error's own words might quote a row.
            crash = VariantCrash(f"It met a {type(error).__name__}. To see where, run it alone.")
            failed = error if isinstance(error, SqlgcompError) else crash
            if outcomes.setdefault(name, failed) is failed:
                self.monitor.warn(failure_of(name, str(failed)))

    def _fingerprint_of_variants(self, extract: Extract) -> dict[str, str]:
        """A variant may read columns of a table that the main analysis does not."""
        if extract.is_all_files or not self.study.variants:
            return {}
        digest = sha256()
        for name in self.study.variants:
            with suppress(SqlgcompError), self.monitor.apart():
                variant = self._variant(name)
                with variant.building() as built:
                    digest.update(
                        variant.fingerprints(extract, built)["input_fingerprint"].encode()
                    )
        return {"variants_fingerprint": digest.hexdigest()}


def _served(built: Built, variants: Mapping[str, Analysis]) -> dict[str, Analysis]:
    """Imputed copies are held one at a time, so they serve no other analysis."""
    found = {}
    for name, variant in variants.items() if not built.copies else ():
        # A fault in the variant is reported when it comes to build its own cohort.
        with suppress(SqlgcompError):
            if serves(built.cohort, variant.study.with_grids()):
                found[name] = variant
    return found


@contextmanager
def _lent(built: Built, study: Study) -> Iterator[Built]:
    if built.copies:
        yield built
        return
    with borrowed(built.cohort, study.with_grids()) as cohort:
        yield replace(built, cohort=cohort)


def _refuse_changes(extract: Extract) -> None:
    if extract.has_changed:
        raise DataError(
            "The data's files changed during the run. Run it again once they are whole."
        )
