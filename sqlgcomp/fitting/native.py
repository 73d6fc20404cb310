"""The native fitter: Newton's method for the estimate, then all replicates together from there."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from sqlgcomp.fitting import Flags, Floats, Integers
from sqlgcomp.fitting.batches import Batch
from sqlgcomp.fitting.equations import ScoreEquations
from sqlgcomp.fitting.families import Family, Gaussian, Logistic
from sqlgcomp.fitting.fit import Fit
from sqlgcomp.fitting.likelihood import FirthLikelihood, Likelihood
from sqlgcomp.fitting.logistic import WORTH_SINGLE, LargeLogisticFit
from sqlgcomp.fitting.rows import Rows
from sqlgcomp.fitting.solver import Objective, Solution, approach, from_nearby, invert, newton

# A replicate stops within about 1e-4 standard errors, and its last step then gains another digit.
REPLICATE_TOLERANCE = 1e-8
_MOST_VALUES, _MOST_KEPT = 2_000_000, 2**19
# BFGS keeps two vectors for each pass, and most problems take under a dozen passes.
_HISTORY = 24
PILOT_ROWS = 60_000
# Rows times responses.
_WORTH_APPROACHING = 20_000


@dataclass(frozen=True, eq=False)
class FitWithBread(Fit):
    """It keeps what Newton's method last inverted, which spares the sandwich a pass."""

    inverses: dict[int, Floats] = field(default_factory=dict)
    """By response: the inverse of the information per unit of weight, in the basis."""


class Moments(NamedTuple):
    """Of each response, by component and response."""

    average: Floats
    variance: Floats
    products: Floats
    """The mean product with each vector of the basis, on a middle axis."""

    def unit(self, family: Family) -> float:
        """The size of a continuous response, which the parameters are measured in."""
        spread = np.sqrt(self.variance.max()) or np.abs(self.average).max() or 1
        return 1.0 if family.separates else float(spread)


def fit_natively(equations: ScoreEquations, firth: bool) -> Fit:
    rows, basis, family = equations.rows, equations.basis, equations.family
    average, variance, _ = moments = moments_of(equations)
    unit = moments.unit(family)
    likelihood = (FirthLikelihood if firth else Likelihood)(equations, unit)
    if firth:
        half = 0.5 / basis.total_weight
        average = (average + half) / (1 + half * (family.predictors + 1))
    start = np.zeros((len(equations.responses), likelihood.size))
    start[:, likelihood.intercepts] = family.start(average, variance).T / likelihood.units
    is_large = rows.count * len(start) >= _WORTH_APPROACHING and not rows.layout
    guess = None
    if isinstance(family, Logistic) and is_large and likelihood.expected_sums.is_held:
        guess = _from_gradients(equations, likelihood, moments, start)
    elif rows.count > 4 * PILOT_ROWS and not isinstance(family, Gaussian):
        pilot = Likelihood(replace(equations, rows=rows.thinned(rows.count // PILOT_ROWS)), unit)
        guess = _from_pilot(pilot, start, rows.replicates.count)
    point, theta, converged = solve(likelihood, rows, start, guess)

    points = np.arange(len(start)) * rows.replicates.count
    inverse, scale = point.inverse, None
    if firth:
        inverse = invert(Likelihood.evaluate(likelihood, point.theta, points)[2])
    variances = likelihood.variances(inverse)
    if isinstance(family, Gaussian):
        scale = normal_scale(likelihood.total, theta[0])
        freedom = max(basis.total_weight - basis.rank, 1e-9)
        variances = variances * scale[0] ** 2 * basis.total_weight / freedom
    coefficients = likelihood.coefficients(theta.reshape(-1, likelihood.size))
    coefficients = coefficients.reshape(*theta.shape[:2], *coefficients.shape[1:])
    if family.modelled < family.predictors:
        scale = np.exp(coefficients[0, :, -1, 0])
    drift = likelihood.coefficients(point.drift)[:, :, 1:] * (variance.T > 1e-20)[:, :, None]
    separated = still_moving(rows, drift) & family.separates
    parts = family, basis, converged, coefficients, np.sqrt(variances), separated, scale
    if rows.replicates.count == 1:
        return FitWithBread(*parts, {} if firth else _accurate_inverses(equations, point))
    large = max(rows.count, rows.replicates.units) >= WORTH_SINGLE and not rows.layout
    return (LargeLogisticFit if large and isinstance(family, Logistic) else Fit)(*parts)


def _accurate_inverses(equations: ScoreEquations, point: Solution) -> dict[int, Floats]:
    """Those within about 1e-7 of the inverse of the observed information at the estimate."""
    rows, inverse = equations.rows, point.inverse
    # The information was summed in the design's own columns, which squares their collinearity.
    is_sound = equations.family.canonical and _collinearity(equations) < 1e4
    is_small = inverse.size <= _MOST_KEPT
    if not (is_sound and is_small and rows.replicates.workspace.reserve(inverse.nbytes)):
        return {}
    is_close = np.linalg.norm(point.last_step, axis=1) < 1e-7
    return {i: inverse[i] for i in np.flatnonzero(is_close & ~_is_flat(point)).tolist()}


def _collinearity(equations: ScoreEquations) -> float:
    """About how much the change to orthonormal coordinates magnifies rounding."""
    basis = equations.basis
    sizes = np.sqrt(np.diag(equations.rows.gram) / basis.total_weight)
    return float(np.abs(basis.centred.T * sizes).max())


def _is_flat(point: Solution) -> Flags:
    """By response: whether the likelihood hardly bends in some direction, as under separation."""
    return ~(np.trace(point.inverse, axis1=1, axis2=2) < 1e9)


def _from_gradients(
    equations: ScoreEquations, likelihood: Likelihood, moments: Moments, start: Floats
) -> Floats:
    """A logistic gradient needs no response once X'Wy is known, and costs a tenth of a Hessian."""
    basis, guess, noise = equations.basis, start.copy(), 1e-6 * _collinearity(equations)
    curvature = moments.average[0] * (1 - moments.average[0])
    varying = np.flatnonzero((moments.variance[0] > 1e-20) & (curvature > 1e-9))

    def gradient(chunk: Integers, theta: Floats, places: Integers, double: bool) -> Floats:
        sums = likelihood.expected_sums(theta @ basis.centred.T, 0 * places, double)
        return moments.products[0].T[chunk[places]] - sums @ basis.centred / basis.total_weight

    for chunk in in_chunks(varying, _HISTORY * basis.rank):
        with np.errstate(all="ignore"):
            found, arrived = approach(
                partial(gradient, chunk), start[chunk], curvature[chunk], noise
            )
        guess[chunk[arrived]] = found[arrived]
    return guess


def _from_pilot(pilot: Likelihood, start: Floats, replicates: int) -> Floats:
    """A fit to a few of the rows saves passes over all of them, unless it diverges."""
    found = _estimates(pilot, start, np.arange(len(start)) * replicates)
    settled = found.converged & (np.abs(found.last_step).max(axis=1) < 1e-3)
    return np.where(settled[:, None], found.theta, start)


def _estimates(objective: Objective, start: Floats, problems: Integers) -> Solution:
    chunks = in_chunks(np.arange(len(start)), start.shape[1] ** 2)
    parts = [newton(objective, start[chunk], problems[chunk]) for chunk in chunks]
    return Solution(*map(np.concatenate, zip(*parts, strict=True)))


def solve(
    objective: Objective, rows: Rows, start: Floats, guess: Floats | None = None
) -> tuple[Solution, Floats, Flags]:
    """The point estimates in full; then parameters and convergence by response and replicate.

    `guess` is tried in place of `start`, and kept only where it leads to a clear maximum.
    """
    (responses, size), replicates = start.shape, rows.replicates.count
    everything = np.arange(responses * replicates)
    points = everything[::replicates]
    point = _estimates(objective, start if guess is None else guess, points)
    if guess is not None:
        # Separation shows in Newton's last step, but not if a guess has already gone too far.
        unclear = ~point.converged | _is_flat(point) | (np.abs(point.last_step).max(axis=1) > 1e-4)
        if (again := unclear & (guess != start).any(axis=1)).any():
            redone = _estimates(objective, start[again], points[again])
            for whole, part in zip(point, redone, strict=True):
                whole[again] = part
    theta = np.repeat(point.theta, replicates, axis=0)
    converged = np.repeat(point.converged, replicates)
    others = everything[converged & (everything % replicates > 0)]
    tolerance = REPLICATE_TOLERANCE / rows.count
    for chunk in in_chunks(others, _HISTORY * size, 4096):
        found = from_nearby(objective, point, chunk // replicates, chunk, tolerance)
        theta[chunk], converged[chunk] = found
        # The slow ones start again under Newton's method, with information of their own.
        for slow in in_chunks(chunk[~converged[chunk]], size**2):
            theta[slow], converged[slow], *_ = newton(
                objective, point.theta[slow // replicates], slow
            )
    shape = (responses, replicates)
    return point, theta.reshape(*shape, size), converged.reshape(shape)


def still_moving(rows: Rows, drift: Floats) -> Flags:
    """The columns through which one more step would still move some row's linear predictor."""
    moves = np.abs(drift).reshape(-1, drift.shape[-1] or 1).max(axis=0, initial=0)
    return moves * (rows.highest - rows.lowest) > 0.05


def in_chunks(problems: Integers, values: int, most: int = 256) -> Iterator[Integers]:
    """Each problem holds so many values, so only some go together."""
    most = min(max(_MOST_VALUES // max(values, 1), 1), most)
    yield from np.array_split(problems, -(-len(problems) // most)) if len(problems) else ()


def moments_of(equations: ScoreEquations) -> Moments:
    rows, basis, count = equations.rows, equations.basis, len(equations.responses)
    stacked = equations.terms(np.arange(count) * rows.replicates.count).response
    with np.errstate(all="ignore"):
        origin = rows.by_part(lambda part: stacked(next(iter(part))[:1]))[0]

    def sums(batch: Batch) -> list[Floats]:
        y = stacked(batch) - origin
        weighted = y * batch.weight[:, None]
        return [batch.design.T @ weighted, np.einsum("snm,snm->sm", weighted, y)]

    first, second = (part / basis.total_weight for part in rows.total(sums, count))
    products = basis.centred.T @ first
    products[:, 0] += origin[:, 0]
    return Moments(products[:, 0], np.maximum(second - first[:, 0] ** 2, 0), products)


def normal_scale(total: Callable[..., list[Floats]], theta: Floats) -> Floats:
    """By replicate, of the first response's error. `total` is like `Likelihood.total`."""
    squares, weight = total(
        theta,
        np.arange(len(theta)),
        lambda batch, eta, y, w: [(np.square(y - eta)[0] * w).sum(axis=0), w.sum(axis=0)],
    )
    return np.sqrt(squares / np.maximum(weight, 1e-300))
