"""The native fitter for a design with an absorbed categorical, in which no level costs a column."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from sqlgcomp.fitting import Flags, Floats, Integers
from sqlgcomp.fitting.absorbed import Absorbed, Information
from sqlgcomp.fitting.batches import Batch
from sqlgcomp.fitting.equations import ScoreEquations
from sqlgcomp.fitting.families import Gaussian, Poisson
from sqlgcomp.fitting.fit import Fit
from sqlgcomp.fitting.native import (
    PILOT_ROWS,
    REPLICATE_TOLERANCE,
    in_chunks,
    moments_of,
    normal_scale,
    still_moving,
)
from sqlgcomp.fitting.solver import ascend, beyond_reach

# A level without events starts a few of Newton's steps from its limit, and in a replicate at it.
_NEAR_LIMIT, _AT_LIMIT = 1e-10, 1e-14
_MOST_QUICK_PASSES = 25
# A pilot takes six passes over its own rows, and saves about two over all of them.
_WORTH_A_PILOT = 8
# The spread of the linear predictor along one coordinate, beyond which a pilot is not trusted.
_MOST_SLOPE = 3


def fit_absorbed(equations: ScoreEquations, absorbed: Absorbed) -> Fit:
    family, basis, replicates = equations.family, absorbed.basis, equations.rows.replicates.count
    count, moments = len(equations.responses), moments_of(equations)
    fitter = _Fitter(equations, absorbed, moments.unit(family))
    theta = np.zeros((count, replicates, basis.rank))
    converged = np.zeros((count, replicates), bool)
    variances, drift = np.zeros((2, count, len(basis.raw)))
    values = basis.rank * absorbed.others.width
    for chunk in in_chunks(np.arange(count), values):
        points = chunk * replicates
        means = fitter.level_means(points)
        start = fitter.start(means, points)
        theta[chunk, 0], converged[chunk, 0], last_step, information = fitter.newton(start, points)
        variances[chunk] = information.variances(basis.raw) / basis.total_weight
        running = fitter.drift(means, theta[chunk, 0], last_step, information)
        drift[chunk] = running @ basis.raw.T * (moments.variance.T[chunk] > 1e-20)
        for place, response in enumerate(chunk):
            others = np.arange(1, replicates if converged[response, 0] else 1)
            for own in in_chunks(others, values):
                theta[response, own], converged[response, own] = fitter.from_estimate(
                    theta[response, 0], information.of(place), points[place] + own
                )
    scale = None
    if isinstance(family, Gaussian):
        scale = normal_scale(fitter.total, theta[0])
        variances *= scale[0] ** 2 * basis.total_weight / max(basis.total_weight - basis.rank, 1e-9)
    separated = still_moving(equations.rows, drift[:, 1:]) & family.separates
    coefficients, errors = (theta @ basis.raw.T)[:, :, None], np.sqrt(variances)[:, None]
    return Fit(family, equations.basis, converged, coefficients, errors, separated, scale)


class _Fitter:
    """Its parameters are the coordinates of `Absorbed`, by problem."""

    def __init__(self, equations: ScoreEquations, absorbed: Absorbed, unit: float) -> None:
        """`unit` is the size of a continuous response, which Newton's steps are measured in."""
        self._equations, self._absorbed, self._family = equations, absorbed, equations.family
        self._total_weight, self._levels = absorbed.basis.total_weight, len(absorbed.weights)
        self._unit = unit

    def total(
        self,
        theta: Floats | None,
        problems: Integers,
        sums: Callable[[Batch, Floats, Floats, Floats], Sequence[Floats]],
        needs_response: bool = True,
    ) -> list[Floats]:
        """Add up `sums(batch, eta, y, weights)`. An eta or y that is not asked for is 0."""
        terms, zero = self._equations.terms(problems), np.zeros((1, 1, 1))
        beta = None if theta is None else (self._absorbed.basis.centred @ theta.T)[None]

        def of_tile(batch: Batch) -> Sequence[Floats]:
            eta = zero if beta is None else terms.predictors(batch, beta)
            y = terms.response(batch) if needs_response else zero
            return sums(batch, eta, y, terms.weights(batch))

        return self._equations.rows.total(of_tile, len(problems))

    def level_means(self, problems: Integers) -> Floats:
        """The mean response by problem and level."""
        by_level = self._absorbed.by_level
        sums, weights = self.total(
            None, problems, lambda b, _, y, w: [by_level(b.design, y[0] * w), by_level(b.design, w)]
        )
        return (sums / np.where(weights > 0, weights, 1)).T

    def start(self, means: Floats, points: Integers) -> Floats:
        """Each level at its mean. A fit to a few of many rows gives the slopes, if it settles."""
        start, rows = self._at_levels(means, _NEAR_LIMIT), self._equations.rows
        if rows.count <= _WORTH_A_PILOT * PILOT_ROWS or isinstance(self._family, Gaussian):
            return start
        few = replace(self._equations, rows=rows.thinned(rows.count // PILOT_ROWS))
        pilot = _Fitter(few, self._absorbed, self._unit)
        own = self._at_levels(pilot.level_means(points), _NEAR_LIMIT)
        found, converged, last_step, _ = pilot.newton(own, points)
        settled = converged & (np.abs(last_step[:, self._levels :]) < 1e-3).all(axis=1)
        settled &= (np.abs(found[:, self._levels :]) < _MOST_SLOPE).all(axis=1)
        start[settled, self._levels :] = found[settled, self._levels :]
        return self._near(start, points, _NEAR_LIMIT)[0]

    def _at_levels(self, means: Floats, limit: float) -> Floats:
        """The parameters that give each level its mean, short of a limit, with no other slope."""
        if self._family.separates:
            means = np.clip(means, limit, None if isinstance(self._family, Poisson) else 1 - limit)
        theta = np.zeros((len(means), self._absorbed.basis.rank))
        theta[:, : self._levels] = self._family.start(means[None], means)[0] * self._absorbed.roots
        return theta

    def drift(self, means: Floats, theta: Floats, step: Floats, last: Information) -> Floats:
        """As `Solution.drift`. A level whose responses are all at a limit runs toward it."""
        slopes = beyond_reach(theta[:, self._levels :], last.scaled @ last.vectors)
        levels = step[:, : self._levels] - np.einsum("mlq,mq->ml", last.means, slopes)
        is_full = (means > 1 - _AT_LIMIT) & (not isinstance(self._family, Poisson))
        toward = (1.0 * is_full - (means == 0)) * self._absorbed.roots
        return np.hstack([np.where(toward, toward, levels), step[:, self._levels :] + slopes])

    def newton(
        self, start: Floats, problems: Integers
    ) -> tuple[Floats, Flags, Floats, Information]:
        """The parameters, whether they converged, the last step and the last information."""
        family, absorbed, unit = self._family, self._absorbed, self._unit
        last = absorbed.no_information(len(start))

        def sums(batch: Batch, eta: Floats, y: Floats, weights: Floats) -> list[Floats]:
            return [
                (family.log_likelihood(eta, y) * weights).sum(axis=0),
                absorbed.sums(batch.design, family.score(eta, y)[0] * weights),
                *absorbed.products(batch.design, family.information(eta, y)[0, 0] * weights),
            ]

        def steps(theta: Floats, places: Integers) -> tuple[Floats, Floats, Floats]:
            value, scores, by_code, among = self.total(theta * unit, problems[places], sums)
            with np.errstate(all="ignore"):
                gradient = absorbed.gradient(scores) / unit
                finite = np.isfinite(value + gradient.sum(axis=1) + among.sum(axis=(1, 2)))
                last.put(places[finite], absorbed.information(by_code[finite], among[finite]))
                value = np.where(finite, value, np.nan) / (self._total_weight * unit**2)
                return value, gradient, last.of(places).solve(gradient[:, None])[:, 0]

        theta, converged, last_step = ascend(steps, start / unit)
        return theta * unit, converged, last_step, last

    def _near(self, theta: Floats, problems: Integers, limit: float) -> tuple[Floats, Floats]:
        """`theta` with each level moved to about its mean response in each problem; and X'Wy."""
        absorbed, family = self._absorbed, self._family

        def sums(batch: Batch, eta: Floats, y: Floats, weights: Floats) -> list[Floats]:
            by_level = (
                absorbed.by_level(batch.design, x * weights) for x in (family.mean(eta)[0], 1)
            )
            return [absorbed.sums(batch.design, y[0] * weights), *by_level]

        observed, expected, weight = self.total(theta, problems, sums)
        seen, fitted = (
            self._at_levels((x / np.where(weight > 0, weight, 1)).T, limit)
            for x in (observed[: self._levels], expected)
        )
        return theta + seen - fitted, absorbed.gradient(observed)

    def from_estimate(
        self, estimate: Floats, information: Information, problems: Integers
    ) -> tuple[Floats, Flags]:
        """Some replicates of one response. Each has its own D, and the estimate's B and S."""
        absorbed, family, is_split = self._absorbed, self._family, self._family.canonical
        start, observed = self._near(estimate[None], problems, _AT_LIMIT)
        # Under a canonical link the response's half of the score never changes.
        observed *= is_split

        def sums(batch: Batch, eta: Floats, y: Floats, weights: Floats) -> list[Floats]:
            return [
                absorbed.sums(batch.design, family.score(eta, y)[0] * weights),
                absorbed.by_level(batch.design, family.information(eta, y)[0, 0] * weights),
            ]

        theta, converged = start.copy(), np.zeros(len(start), bool)
        active, before = np.arange(len(start)), np.full(len(start), np.inf)
        tolerance = REPLICATE_TOLERANCE / self._equations.rows.count * self._unit**2
        for _ in range(_MOST_QUICK_PASSES):
            scores, sizes = self.total(theta[active], problems[active], sums, not is_split)
            with np.errstate(all="ignore"):
                gradient = observed[active] + absorbed.gradient(scores)
                nearly = information._replace(levels=absorbed.curvatures(sizes.T))
                step = nearly.solve(gradient[:, None])[:, 0]
                decrement = np.einsum("mi,mi->m", step, gradient)
            theta[active] += step
            converged[active] = decrement < tolerance
            going = (decrement >= tolerance) & (decrement < before)
            if not going.any():
                break
            active, before = active[going], decrement[going]
        if len(slow := np.flatnonzero(~converged)):
            theta[slow], converged[slow], _, _ = self.newton(start[slow], problems[slow])
        return theta, converged
