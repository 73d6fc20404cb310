"""Multiple imputation: analyse each copy in turn, and pool the results."""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import TypeVar

from sqlgcomp.cohort.building import build_cohort
from sqlgcomp.cohort.cohort import Cohort
from sqlgcomp.cohort.copies import discard
from sqlgcomp.io.sources import Source
from sqlgcomp.results.pooling import pooled, require_same_rows
from sqlgcomp.results.result import Result

T = TypeVar("T")
_FIGURE = re.compile(r"(`[^`]*`)|[-\d.,]*\d")


def place_of(label: str) -> str:
    return f"the imputed copy {label}"


def each_copy(
    first: Cohort,
    its_warnings: Sequence[str],
    copies: Mapping[str, Source],
    work: Callable[[Cohort], T],
) -> list[T]:
    """One copy's rows are held at a time. Warnings that differ only in figures are given once."""
    study, monitor = first.study, first.monitor
    found: list[T] = []
    with monitor.in_parts(lambda warning: _FIGURE.sub(r"\1", warning)) as within:
        for label, source in copies.items():
            with within(place_of(label)):
                if found:
                    with monitor.stage("Reading the data"):
                        cohort = build_cohort(first.database, source, study)
                else:
                    cohort = first
                    monitor.warn(*its_warnings)
                found.append(work(cohort))
                discard(cohort)
    return found


def pooled_result(
    first: Cohort,
    its_warnings: Sequence[str],
    copies: Mapping[str, Source],
    estimate: Callable[[Cohort], Result],
) -> Result:
    study, monitor = first.study, first.monitor
    if study.inference.method == "bootstrap":
        inference = study.inference.model_copy(update={"interval": "wald"})
        first.study = study.model_copy(update={"inference": inference})
    results: list[Result] = []

    def add(cohort: Cohort) -> None:
        results.append(estimate(cohort))
        require_same_rows(results[0], results[-1])

    each_copy(first, its_warnings, copies, add)
    result = pooled(study, results)
    if len(sizes := set(result.run["imputations"]["people"])) > 1:
        monitor.warn(
            f"Who is eligible differs among the imputed copies: from {min(sizes):,} to "
            f"{max(sizes):,} people. The estimates pool them all, and the counts are the first's."
        )
    return result
