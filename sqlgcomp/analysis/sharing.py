"""Whether a variant can run on a cohort that was built for another analysis."""

from collections.abc import Iterable
from typing import Any

from sqlgcomp.cohort.cohort import Cohort
from sqlgcomp.cohort.names import (
    event_columns,
    intervened_columns,
    modelled_columns,
    names_in,
    names_of_categories,
    names_used,
    syntax_of_analysis,
)
from sqlgcomp.cohort.records.overlapping_summaries import overlap_warnings
from sqlgcomp.cohort.risk_sets import IN_FOLLOW_UP
from sqlgcomp.cohort.trials.reading import history_read
from sqlgcomp.language.binding import find_name
from sqlgcomp.language.tree import Expr
from sqlgcomp.study import Study

_OF_A_FIT = {"model", "by_period", "fitter", "link"}
_AFTER_THE_COHORT: dict[str, Any] = {
    **dict.fromkeys(("terms", "interventions", "grids", "variants", "labels"), True),
    **dict.fromkeys(("estimator", "weights", "sampling", "inference"), True),
    **dict.fromkeys(("outcome", "competing", "censoring"), _OF_A_FIT),
    "variables": {"__all__": _OF_A_FIT},
}
"""The keys that building a cohort does not read, but for the few in `_cohort_keys`."""


def serves(cohort: Cohort, study: Study) -> bool:
    """Whether building the study's own cohort would give these same rows and values."""
    built = cohort.study
    if _cohort_keys(built) != _cohort_keys(study):
        return False
    if study.trials:
        # A trial keeps only the earlier rows that its analysis reads.
        kept, needed = history_read(built), history_read(study)
        if needed.lags > kept.lags or not set(needed.summaries) <= set(kept.summaries):
            return False
    # Building warns where a value that the analysis reads looks past a person's entry.
    if cohort.table.entry and not _values_read(study) <= _values_read(built):
        return False
    known = dict.fromkeys([*cohort.scope.names, *cohort.scope.unread])

    def columns(names: Iterable[str]) -> set[str]:
        return {find_name(name, known) or name for name in names}

    read, wanted = (columns(names_used(x, in_periods=True)) for x in (built, study))
    retyped = columns(names_of_categories(built)) ^ columns(names_of_categories(study))
    if (wanted - read) & known.keys() or wanted & retyped & known.keys():
        return False
    return wanted >= read or _ends_alike(cohort, study, wanted)


def _cohort_keys(study: Study) -> list[object]:
    estimator, inference = study.estimator, study.inference
    return [
        study.model_dump(exclude=_AFTER_THE_COHORT),
        [name for _, name, _ in modelled_columns(study)],
        sorted(set(intervened_columns(study))),
        [estimator.horizon, estimator.times, estimator.hazard_ratio, study.data.names_the_period],
        [study.cluster, bool(study.cluster) and inference.method != "none"],
        # Only if nobody's outcome is seen in the last period does the kind of fit matter.
        estimator.horizon or study.fits_by_period(study.outcome),
        list(overlap_warnings(study)),
        # A target's own table is read for the columns that the models and the method need.
        study.target
        and study.target.source
        and (sorted(names_used(study)), estimator.runs("nice")),
    ]


def _values_read(study: Study) -> set[Expr]:
    fitted = study.model_copy(update={"characteristics": None, "target": None})
    return {tree for tree in syntax_of_analysis(fitted) if names_in([], [tree])}


def _ends_alike(cohort: Cohort, study: Study, wanted: set[str]) -> bool:
    """Whether a row is empty padding, or is censored, depends on which columns were read."""
    table = cohort.table
    if not study.data.id and cohort.database.name != "duckdb":
        # There, people are numbered in the order of the values that were read.
        return False
    if study.data.is_expanded:
        return True
    if table.count(cohort.outcome.is_missing & IN_FOLLOW_UP):
        return False
    events = {cohort.scope.column(name) for name in event_columns(study).values()}
    kept = {tree for name, tree in table.columns.items() if name in wanted} - events - table.added
    return not any(x.left_after for x in cohort.risk_sets) or bool(table.varying(kept))
