"""What says how an estimator's curves vary: the bootstrap's replicates, or people's influences."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from sqlgcomp.errors import DataError, FitError, StudyError, located
from sqlgcomp.estimators.curves import Curves
from sqlgcomp.fitting import Flags, Integers
from sqlgcomp.fitting.workspace import UnitTable
from sqlgcomp.inference import sandwich
from sqlgcomp.inference.intervals import NUDGE
from sqlgcomp.inference.noise import Noise, simulated_influences, without
from sqlgcomp.models.fitter import Fitter

MOST_FAILED = 0.1
# Below this, a probability is the limit of a fit without events.
_NEVER = 1e-10
_SMALL_TARGET = " A target of very few people, in any group, needs the sandwich."


@dataclass(frozen=True)
class Uncertainty:
    curves: Curves
    kept: Integers
    """The replicates that did not fail, the estimate first."""
    never: Flags
    """The estimates that are exactly 0, and so do not vary."""
    influences: UnitTable | None
    noise: Noise | None = None
    """That in the influences, if they were simulated."""

    @classmethod
    def of(cls, fitter: Fitter, curves: Curves, kept: Integers, by_sandwich: bool) -> "Uncertainty":
        is_share = fitter.cohort.study.outcome.type != "continuous"
        never, table, noise = (np.abs(curves.values) < _NEVER) & is_share, None, None
        if by_sandwich:
            with fitter.cohort.monitor.stage("Computing the sandwich"), np.errstate(all="ignore"):
                if curves.linearise:
                    table, noise = _simulated(curves, fitter)
                else:
                    table = sandwich.influences(curves, fitter)
        values = np.where(never, 0, curves.values)
        bare = replace(curves, values=values, influence=None, linearise=None, weights=None)
        return cls(bare, kept, never[0], table, noise)


def _simulated(curves: Curves, fitter: Fitter) -> tuple[UnitTable, Noise] | tuple[None, None]:
    """A sandwich that only a comparison asked for must not cost the study its estimate."""
    try:
        with located("the sandwich's own simulation"):
            return simulated_influences(curves, fitter)
    except (DataError, StudyError) as error:
        if fitter.cohort.study.inference.method == "sandwich":
            raise
        fitter.cohort.monitor.warn(str(error))
        return None, None


def with_replicates(parts: Sequence[Uncertainty], by_sandwich: bool) -> list[Curves]:
    """The bootstrap's sound replicates, or the sandwich's nudged copies of the estimate.

    The parts' replicates are paired, so that they give the uncertainty of a difference too.
    """
    kept = reduce(np.intersect1d, [part.kept for part in parts])
    values = [part.curves.values[kept] for part in parts]
    if by_sandwich:
        tables = [part.influences for part in parts if part.influences]
        ends = np.cumsum([table.width for table in tables])
        with np.errstate(all="ignore"):
            root = sandwich.covariance_root(tables)
        # Each simulation's noise is its own.
        noises = [
            np.pad(part.noise.root, [(0, 0), (end - part.never.size, ends[-1] - end)])
            for part, end in zip(parts, ends, strict=True)
            if part.noise
        ]
        root = without(root, np.concatenate(noises)) if noises else root
        moves = np.split(NUDGE * root, ends[:-1], axis=1)
        values = [
            np.concatenate([own, own + move.reshape(-1, *own.shape[1:]) * ~part.never])
            for part, own, move in zip(parts, values, moves, strict=True)
        ]
    return [replace(part.curves, values=own) for part, own in zip(parts, values, strict=True)]


def sound_replicates(fitter: Fitter, every: Sequence[Curves]) -> Integers:
    failed = fitter.failed.copy()
    for values in (curves.values for curves in every):
        lost = np.isfinite(values) < np.isfinite(values[0])
        failed |= lost.reshape(len(values), -1).any(axis=1)
    count, total = int(failed.sum()), len(failed) - 1
    summary = (
        f"{count:,} of {total:,} bootstrap replicates failed: a fit did not converge, or the "
        "resampled people lacked a treatment, a level or a group that the analysis needs."
    )
    if count > MOST_FAILED * total or (count and total - count < 2):
        raise FitError(
            f"{summary} That is too many for the rest to give honest confidence intervals. "
            'Simplify the models, lower `estimator.horizon`, or try `fitter = "firth"`.'
            + (_SMALL_TARGET if fitter.cohort.target else "")
        )
    if count:
        fitter.cohort.monitor.warn(f"{summary} Confidence intervals come from the others.")
    return np.flatnonzero(~failed)
