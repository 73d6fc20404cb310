"""Warnings that the natural course has drifted from the data."""

from collections.abc import Iterator, Sequence

import numpy as np

from sqlgcomp.cohort.cohort import Cohort
from sqlgcomp.diagnostics.missing_terms import UNADJUSTED
from sqlgcomp.diagnostics.natural_course import Comparison, eliminates_losses
from sqlgcomp.estimators.trajectories import public_names

_MOST_NAMED = 6


def drift_warnings(cohort: Cohort, comparisons: Sequence[Comparison]) -> Iterator[str]:
    """One warning for the variables and one for the outcome, each in the order of first drift."""
    ignores_censoring = any(x.startswith(UNADJUSTED) for x in cohort.monitor.warnings)
    for is_state in (False, True):
        drifting = [x for x in comparisons if x.is_state == is_state and x.drifts.any()]
        if ignores_censoring:
            # Ignored censoring has a warning of its own.
            drifting = [x for x in drifting if not x.is_due_to_weights]
        if not drifting:
            continue
        drifting.sort(key=_first_time)
        public = public_names(cohort)
        places = [_place(cohort, x, public.get(x.name, x.name)) for x in drifting[:_MOST_NAMED]]
        if drifting[_MOST_NAMED:]:
            places.append(f"and {len(drifting) - _MOST_NAMED} more")
        yield (
            "The natural course drifts from the data by more than noise explains: "
            f"{'; '.join(places)}. {_advice(cohort, drifting[0])} See the `natural_course` table."
        )


def _first_time(comparison: Comparison) -> int:
    return comparison.times[int(comparison.drifts.any(axis=0).argmax())]


def _place(cohort: Cohort, comparison: Comparison, name: str) -> str:
    index, group = np.argwhere(comparison.drifts.T)[0]
    natural, observed = comparison.natural[group, index], comparison.observed[group, index]
    return (
        f"`{name}`{cohort.in_group(group)}, first at time {comparison.times[index]} "
        f"({natural:.4g} against {observed:.4g} observed)"
    )


def _advice(cohort: Cohort, first: Comparison) -> str:
    study, time = cohort.study, _first_time(first)
    terms = f"`{study.estimator.grouping}`, time" if cohort.groups else "time"
    mend = f"add terms for {terms}, history or interactions to the model that drifts first."
    if study.estimator.hazard == "cox":
        mend += ' Where many events tie in a period, Cox risks are low: set `hazard = "logistic"`.'
    earlier = cohort.risk_sets[: time - 1]
    lost = any(x.left_during or x.left_after for x in earlier) or (
        first.is_state and any(x.left_during for x in cohort.risk_sets[time - 1 : time])
    )
    if not lost or not eliminates_losses(cohort):
        return "A" + mend[1:]
    if not first.is_state:
        cause = (
            "The observed means are of those who stayed, and the check allows for that only "
            "roughly, so censoring that depends on these variables may be the cause."
        )
    elif study.censoring and study.censoring.model:
        cause = "The observed curve rests on `censoring.model`, so check that too."
    else:
        cause = (
            "The observed curve is not weighted for censoring, so it rightly differs if leaving "
            "depends on risk: give [censoring] a `model` to find out."
        )
    return f"{cause} Otherwise {mend}"
