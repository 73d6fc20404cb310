"""The native fitter: Newton's method for the estimate, then all replicates together from there."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from sqlgcomp.fitting import Flags, Floats, Integers
from sqlgcomp.fitting.equations import ScoreEquations
from sqlgcomp.fitting.families import Gaussian, Logistic
from sqlgcomp.fitting.fit import Fit
from sqlgcomp.fitting.likelihood import FirthLikelihood, Likelihood
from sqlgcomp.fitting.logistic import WORTH_SINGLE, LargeLogisticFit
from sqlgcomp.fitting.rows import Batch, Rows
from sqlgcomp.fitting.solver import Objective, Solution, from_nearby, invert, newton

# A replicate stops within about 1e-4 standard errors, and its last step then gains another digit.
_REPLICATE_TOLERANCE = 1e-8
_MATRIX_VALUES = 2_000_000
_PILOT_ROWS = 60_000


def fit_natively(equations: ScoreEquations, firth: bool) -> Fit:
    rows, basis, family = equations.rows, equations.basis, equations.family
    average, variance = _moments(equations)
    spread = np.sqrt(variance.max()) or np.abs(average).max() or 1
    unit = 1.0 if family.separates else float(spread)
    likelihood = (FirthLikelihood if firth else Likelihood)(equations, unit)
    if firth:
        half = 0.5 / basis.total_weight
        average = (average + half) / (1 + half * (family.predictors + 1))
    start = np.zeros((len(equations.responses), likelihood.size))
    start[:, likelihood.intercepts] = family.start(average, variance).T / likelihood.units
    if rows.count > 4 * _PILOT_ROWS:
        pilot = Likelihood(replace(equations, rows=rows.thinned(rows.count // _PILOT_ROWS)), unit)
        start = _warm_start(pilot, start, rows.replicates.count)
    point, theta, converged = solve(likelihood, rows, start)

    points = np.arange(len(start)) * rows.replicates.count
    inverse, scale = point.inverse, None
    if firth:
        inverse = invert(Likelihood.evaluate(likelihood, point.theta, points)[2])
    variances = likelihood.variances(inverse)
    if isinstance(family, Gaussian):
        scale = _scale(likelihood, theta[0])
        freedom = max(basis.total_weight - basis.rank, 1e-9)
        variances = variances * scale[0] ** 2 * basis.total_weight / freedom
    coefficients = likelihood.coefficients(theta.reshape(-1, likelihood.size))
    coefficients = coefficients.reshape(*theta.shape[:2], *coefficients.shape[1:])
    if family.modelled < family.predictors:
        scale = np.exp(coefficients[0, :, -1, 0])
    drift = likelihood.coefficients(point.last_step)[:, :, 1:] * (variance.T > 1e-20)[:, :, None]
    separated = still_moving(rows, drift) & family.separates
    large = rows.replicates.count > 1 and max(rows.count, rows.replicates.units) >= WORTH_SINGLE
    result = LargeLogisticFit if large and isinstance(family, Logistic) else Fit
    return result(family, basis, converged, coefficients, np.sqrt(variances), separated, scale)


def _warm_start(pilot: Likelihood, start: Floats, replicates: int) -> Floats:
    """A fit to a few of the rows saves passes over all of them, unless it diverges."""
    start = start.copy()
    for chunk in _chunks(np.arange(len(start)), pilot.size):
        found = newton(pilot, start[chunk], chunk * replicates)
        settled = found.converged & (np.abs(found.last_step).max(axis=1) < 1e-3)
        start[chunk[settled]] = found.theta[settled]
    return start


def solve(objective: Objective, rows: Rows, start: Floats) -> tuple[Solution, Floats, Flags]:
    """The point estimates in full; then parameters and convergence by response and replicate."""
    (responses, size), replicates = start.shape, rows.replicates.count
    everything = np.arange(responses * replicates)
    parts = [
        newton(objective, start[chunk], chunk * replicates)
        for chunk in _chunks(np.arange(responses), size)
    ]
    point = Solution(*map(np.concatenate, zip(*parts, strict=True)))
    theta = np.repeat(point.theta, replicates, axis=0)
    converged = np.repeat(point.converged, replicates)
    for chunk in _chunks(everything[converged & (everything % replicates > 0)], size, 4096):
        theta[chunk], converged[chunk] = from_nearby(
            objective,
            theta[chunk],
            point.inverse[chunk // replicates],
            chunk,
            _REPLICATE_TOLERANCE / rows.count,
        )
    shape = (responses, replicates)
    return point, theta.reshape(*shape, size), converged.reshape(shape)


def still_moving(rows: Rows, drift: Floats) -> Flags:
    """The columns through which one more step would still move some row's linear predictor."""
    moves = np.abs(drift).reshape(-1, drift.shape[-1] or 1).max(axis=0, initial=0)
    return moves * (rows.highest - rows.lowest) > 0.05


def _chunks(problems: Integers, size: int, most: int = 256) -> Iterator[Integers]:
    """Each problem holds a matrix, so only so many go together."""
    most = min(max(_MATRIX_VALUES // max(size, 1) ** 2, 1), most)
    yield from np.array_split(problems, -(-len(problems) // most)) if len(problems) else ()


def _moments(equations: ScoreEquations) -> tuple[Floats, Floats]:
    """Each response's mean and variance, by component and response."""
    rows, count = equations.rows, len(equations.responses)
    stacked = equations.terms(np.arange(count) * rows.replicates.count).response
    with np.errstate(all="ignore"):
        origin = rows.by_part(lambda part: stacked(next(iter(part))[:1]))[0]

    def sums(batch: Batch) -> list[Floats]:
        y = stacked(batch) - origin
        return [batch.weight @ y, batch.weight @ (y * y)]

    first, second = (part / equations.basis.total_weight for part in rows.total(sums, count))
    return origin[:, 0] + first, np.maximum(second - first**2, 0)


def _scale(likelihood: Likelihood, theta: Floats) -> Floats:
    squares, weight = likelihood.total(
        theta,
        np.arange(len(theta)),
        lambda batch, eta, y, w: [(np.square(y - eta)[0] * w).sum(axis=0), w.sum(axis=0)],
    )
    return np.sqrt(squares / np.maximum(weight, 1e-300))
