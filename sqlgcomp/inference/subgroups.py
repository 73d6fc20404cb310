"""How an effect differs between groups: a difference of differences, or a ratio of ratios.

Groups may share fits or clusters, so each replicate, or each unit's influence, serves them all.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from sqlgcomp.cohort.cohort import Cohort
from sqlgcomp.estimators.curves import states_of
from sqlgcomp.inference.contrasts import Contrast, contrasts
from sqlgcomp.inference.intervals import Intervals
from sqlgcomp.inference.uncertainty import Uncertainty, with_replicates


def against_group(cohort: Cohort, effects: Iterable[Contrast], index: int) -> Iterator[Contrast]:
    """Each other group's effects, against those of the group with this index."""
    intervals = Intervals(cohort.study.inference, cohort.study.estimator.seed)
    for effect in (x for x in effects if x.measure != "nnt"):
        first, later = effect.values[:, [index]], np.delete(effect.values, index, axis=1)
        is_ratio = effect.measure != "difference"
        with np.errstate(all="ignore"):
            values = (
                later / np.where(np.isfinite(first), first, np.nan) if is_ratio else later - first
            )
        columns = intervals.summarise(values, is_ratio, bands=effect.measure != "hazard_ratio")
        has_curves = np.delete(effect.has_curves & effect.has_curves[index], index, axis=0)
        yield replace(effect, columns=columns, values=values, has_curves=has_curves)


def paired_effects(cohort: Cohort, first: Uncertainty, other: Uncertainty) -> Iterator[Contrast]:
    """The contrasts of two groups that were fitted apart, as if from one run."""
    study = cohort.study
    pair = with_replicates([first, other], study.inference.method == "sandwich")
    curves = replace(pair[0], values=np.concatenate([x.values for x in pair], axis=1))
    intervals = Intervals(study.inference.model_copy(update={"bands": False}), 0)
    return contrasts(study, curves, states_of(cohort), cohort.reported_times, intervals)
