"""A regression's log-likelihood and its derivatives, summed over the rows for many problems."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from sqlgcomp.fitting import Floats, Integers
from sqlgcomp.fitting.batches import Batch
from sqlgcomp.fitting.equations import ScoreEquations
from sqlgcomp.fitting.families import Gaussian, Logistic
from sqlgcomp.fitting.logistic import ExpectedSums
from sqlgcomp.fitting.products import block_products
from sqlgcomp.fitting.solver import invert


class Likelihood:
    def __init__(self, equations: ScoreEquations, unit: float) -> None:
        """`unit` is the size of a continuous response, which the parameters are measured in."""
        self._equations, self.rows, self.family = equations, equations.rows, equations.family
        basis, family = equations.basis, equations.family
        self._divisor = basis.total_weight * (unit**2 if family.canonical else 1)
        self._shape = (family.predictors, len(basis.centred))
        free = [basis.rank if r < family.modelled else 1 for r in range(family.predictors)]
        self.intercepts = np.cumsum([0, *free[:-1]])
        self.units = np.array([unit if r < family.modelled else 1 for r in range(len(free))])
        self.size = sum(free)
        self._centred, self._raw = (
            _block_diagonal([m[:, :n] * u for n, u in zip(free, self.units, strict=True)])
            for m in (basis.centred, basis.raw)
        )
        self._moments: dict[int, Floats] = {}

    def coefficients(self, theta: Floats, centred: bool = False) -> Floats:
        """By problem, predictor and column, the intercept first."""
        return (theta @ (self._centred if centred else self._raw).T).reshape(-1, *self._shape)

    def variances(self, inverse: Floats) -> Floats:
        diagonal = ((self._raw @ inverse) * self._raw).sum(axis=-1)
        return diagonal.reshape(-1, *self._shape) / self._divisor

    def total(
        self,
        theta: Floats,
        problems: Integers,
        sums: Callable[[Batch, Floats, Floats, Floats], Sequence[Floats]],
        needs_response: bool = True,
    ) -> list[Floats]:
        """Add up `sums(batch, eta, y, weights)` over the rows."""
        beta = np.ascontiguousarray(self.coefficients(theta, centred=True).transpose(1, 2, 0))
        terms = self._equations.terms(problems)

        def of_tile(batch: Batch) -> Sequence[Floats]:
            eta = terms.predictors(batch, beta)
            y = terms.response(batch) if needs_response else eta
            return sums(batch, eta, y, terms.weights(batch))

        return self.rows.total(of_tile, len(problems) * self.family.predictors)

    def _in_theta(self, gradient: Floats) -> Floats:
        """A gradient by predictor, column and problem, as one in the solver's parameters."""
        return gradient.reshape(-1, gradient.shape[-1]).T @ self._centred / self._divisor

    def gradient(self, theta: Floats, problems: Integers, rough: bool) -> Floats:
        family = self.family
        if not (family.canonical and rough) or self.rows.layout:
            (score,) = self.total(
                theta, problems, lambda b, eta, y, w: [b.design.T @ (family.score(eta, y) * w)]
            )
            return self._in_theta(score)
        # X'W(y − mean) splits in two, and the response's half never changes. Under ICE the
        # response is itself a prediction, so this halves the work. Both halves take η to be xβ,
        # and w to depend on the replicate alone.
        if int(problems[0]) not in self._moments:
            self._moments = dict(zip(problems.tolist(), self._observed(problems), strict=True))
        observed = np.array([self._moments[problem] for problem in problems.tolist()])
        if isinstance(family, Logistic):
            beta = self.coefficients(theta, centred=True)[:, 0]
            _, replicates = self._equations.split(problems)
            return observed - self._in_theta(self.expected_sums(beta, replicates).T)
        (expected,) = self.total(
            theta, problems, lambda b, eta, _, w: [b.design.T @ (family.mean(eta) * w)], False
        )
        return observed - self._in_theta(expected)

    @cached_property
    def expected_sums(self) -> ExpectedSums:
        return ExpectedSums(self.rows)

    def _observed(self, problems: Integers) -> Floats:
        """X'Wy, a response at a time."""
        runs = self._equations.runs(problems)

        def sums(batch: Batch) -> list[Floats]:
            shared: dict[object, tuple[Floats, Floats]] = {}
            parts = []
            for response, own in runs:
                y = response(batch, own)
                if (key := (own.tobytes(), y.dtype)) not in shared:
                    shared[key] = batch.design.T.astype(y.dtype), batch.weights(own, y.dtype)
                design, weights = shared[key]
                part = (design * y.mT) @ weights if y.shape[2] == 1 else design @ (y * weights)
                parts.append(part)
            return [np.concatenate(parts, axis=2, dtype=float)]

        widest = max(len(own) for _, own in runs) * self.family.predictors
        return self._in_theta(self.rows.total(sums, widest)[0])

    def evaluate(self, theta: Floats, problems: Integers) -> tuple[Floats, Floats, Floats]:
        family, width = self.family, len(self._centred)
        # The parameters are orthonormal under the data's own weights.
        is_known = isinstance(family, Gaussian) and not self._equations.split(problems)[1].any()

        def sums(batch: Batch, eta: Floats, y: Floats, weights: Floats) -> list[Floats]:
            parts = [
                np.einsum("nm,nm->m", family.log_likelihood(eta, y), weights),
                batch.design.T @ (family.score(eta, y) * weights),
            ]
            if is_known:
                return parts
            return [*parts, block_products(batch.design, family.information(eta, y) * weights)]

        value, score, *blocks = self.total(theta, problems, sums)
        with np.errstate(all="ignore"):
            if is_known:
                information = np.tile(np.eye(self.size), (len(theta), 1, 1))
            else:
                information = self._centred.T @ blocks[0].reshape(-1, width, width) @ self._centred
                information /= self._divisor
            return value / self._divisor, self._in_theta(score), information


class FirthLikelihood(Likelihood):
    """Adds ½ log |information| (Firth 1993), which keeps every coefficient finite."""

    def gradient(self, theta: Floats, problems: Integers, rough: bool) -> Floats:
        return self.evaluate(theta, problems)[1]

    def evaluate(self, theta: Floats, problems: Integers) -> tuple[Floats, Floats, Floats]:
        value, gradient, information = super().evaluate(theta, problems)
        information = np.nan_to_num(information, posinf=0, neginf=0)
        covariance = self._centred @ invert(information) @ self._centred.T / self._divisor
        blocks = covariance.reshape(-1, *self._shape, *self._shape).transpose(1, 3, 0, 2, 4)

        def sums(batch: Batch, eta: Floats, y: Floats, weights: Floats) -> list[Floats]:
            variance = np.einsum("rsmnp,np->rsnm", batch.design @ blocks, batch.design)
            curvature = self.family.information(eta, y) * weights
            leverage = np.einsum("rsnm,rsnm->nm", variance, curvature)
            return [
                batch.design.T @ (0.5 * self.family.third_cumulant(eta, variance) * weights),
                block_products(batch.design, self.family.information(eta, y) * leverage),
            ]

        penalty, added = self.total(theta, problems, sums, needs_response=False)
        # A direction that a replicate leaves without any information carries no penalty.
        logs = np.log(np.maximum(np.linalg.eigvalsh(information), 1e-14)).sum(axis=1)
        added = self._centred.T @ added.reshape(covariance.shape) @ self._centred
        return (
            value + 0.5 * logs / self._divisor,
            gradient + self._in_theta(penalty),
            information + added / self._divisor,
        )


def _block_diagonal(blocks: Sequence[Floats]) -> Floats:
    grid = [[np.zeros((len(block), other.shape[1])) for other in blocks] for block in blocks]
    for place, block in enumerate(blocks):
        grid[place][place] = block
    return np.block(grid)
