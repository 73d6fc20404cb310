"""The influence of each person on the parametric g-formula, and the noise in estimating it.

A person moves the curves through the fits, and by being a first row from which people start. Both
parts are estimated from simulated people, in independent pairs from the same start. Their mean
estimates the influence, and half their difference is a copy of its Monte Carlo noise.
"""

from collections.abc import Iterator

import numpy as np

from sqlgcomp.cohort.cohort import Cohort
from sqlgcomp.estimators.curves import Linearised
from sqlgcomp.estimators.influence import Gradient, Terms
from sqlgcomp.estimators.nice.derivatives import Derivatives
from sqlgcomp.estimators.nice.models import JointModel
from sqlgcomp.estimators.nice.paths import PairedSimulation, Paths
from sqlgcomp.estimators.nice.starts import Pairs
from sqlgcomp.estimators.nice.sums import moves_of
from sqlgcomp.estimators.standardisation import Population
from sqlgcomp.fitting import Floats, Integers
from sqlgcomp.fitting.workspace import UnitTable, Workspace
from sqlgcomp.models.fitter import Fitted
from sqlgcomp.models.submodels import Fits

_FEWEST, _ENOUGH = 2000, 10_000


def linearise(
    joint: JointModel, fits: Fits, population: Population, totals: Floats, workspace: Workspace
) -> Linearised:
    """`totals` are the estimate's sums, by group, intervention, time and sum."""
    cohort = joint.cohort
    simulation = PairedSimulation(joint, fits, population, _simulations(cohort, population))
    average = totals / totals[:, :, :1, :1]
    places = np.arange(moves_of(cohort, average, average[None]).size).reshape(len(average), -1)
    first_unit = cohort.units if population.is_apart else 0
    is_thinned = simulation.pairs.chance < 1
    left_out = UnitTable(workspace, (max(int(is_thinned.sum()), 1), places.size), float)

    def of_paths(paths: Paths) -> tuple[Pairs, Floats, dict[Fitted, Floats]]:
        pairs, derivatives = paths.pairs, Derivatives(joint, fits, paths)
        own = average[pairs.group[:1]]
        # With these signs a sum keeps only its noise: that within pairs, and that of who is taken.
        within = np.sqrt(pairs.chance)[:, None] * [1, -1]
        between = (np.sqrt(1 - pairs.chance) * (-1) ** pairs.number)[:, None]
        weights = pairs.share[:, None] / 2 * np.array([np.ones_like(within), within + between])
        sums = derivatives.sums
        centre = np.moveaxis(own[0, :, :, 1 : 1 + len(sums)], -1, 0)[..., None]
        by_fit = derivatives.of_fits(weights.reshape(2, -1), centre)
        each = np.concatenate([paths.values[-1:], sums]).transpose(3, 1, 2, 0)
        moves = moves_of(cohort, own, each[:, None]).reshape(len(within), 2, -1)
        return pairs, moves * weights[0, :, :, None], by_fit

    def influence(gradient: Gradient) -> Iterator[Terms]:
        changes: dict[tuple[Fitted, int], Floats] = {}
        filled = 0
        for pairs, moves, by_fit in simulation.map(of_paths, workspace):
            group, mean = int(pairs.group[0]), moves[:, 0] + moves[:, 1]
            noise = (moves[:, 0] - moves[:, 1]) * np.sqrt(pairs.chance)[:, None]
            yield Terms(pairs.unit + first_unit, both(group), np.hstack([mean, noise]))
            thinned = (mean * np.sqrt(1 - pairs.chance)[:, None])[pairs.chance < 1]
            with left_out.open() as rows:
                rows[filled : filled + len(thinned), places[group]] = thinned
            filled += len(thinned)
            for fitted, change in by_fit.items():
                changes[fitted, group] = changes.get((fitted, group), 0) + change
        for (fitted, group), change in changes.items():
            gradient(fitted.fit, 0, both(group), _of_curves(cohort, average[[group]], change))

    def both(group: int) -> Integers:
        return np.concatenate([places[group], places[group] + places.size])

    return Linearised(influence, left_out)


def _simulations(cohort: Cohort, population: Population) -> int:
    """By default a pair for everyone, but no more than half the estimate's own number."""
    study = cohort.study
    wanted = min(study.estimator.simulations // 2, max(_ENOUGH, 2 * population.cohort.size))
    return study.inference.simulations or max(wanted, _FEWEST)


def _of_curves(cohort: Cohort, average: Floats, change: Floats) -> Floats:
    """From a group's `Derivatives.of_fits` to a gradient: by estimate, predictor and column."""
    by_coefficient = change.transpose(4, 5, 0, 1, 2, 3)
    # No coefficient moves the number who start.
    sums = np.concatenate([0 * by_coefficient[..., :1], by_coefficient], axis=-1)
    moves = moves_of(cohort, average, sums.reshape(-1, 1, *sums.shape[3:]))
    return np.moveaxis(moves.reshape(*sums.shape[:2], -1), -1, 0)
