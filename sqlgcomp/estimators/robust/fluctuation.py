"""TMLE's fluctuation: a regression of Z on an intercept, with the offset logit Q and weights W.

    logit Q* = logit Q + ε,   where Σ W · (Z − Q*) = 0

Each horizon, group and replicate has its own ε. For a multistate outcome the regression is
multinomial, with an ε for each state, so that the shares still sum to 1.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from sqlgcomp.estimators.incidence import share
from sqlgcomp.estimators.standardisation import Groups
from sqlgcomp.fitting import Flags, Floats, Integers
from sqlgcomp.fitting.batches import Batch
from sqlgcomp.fitting.rows import Rows
from sqlgcomp.language.tree import Expr
from sqlgcomp.models.quantities import Change, Quantity

_LEAST = 1e-9
"""Keeps Q off 0 and 1. It is far below the risk of any outcome that a cohort can study."""
# A mean of Z below the first is rounding. The second takes its place, and its log is finite.
_NONE, _NEVER = 1e-12, 1e-100


@dataclass(frozen=True, eq=False)
class Targeted(Quantity):
    """Q*, whose odds are those of Q times e^ε."""

    q: Quantity
    group: Expr
    multiples: Floats
    """e^ε, by component, group and replicate."""

    def parts(self, batch: Batch, replicates: Integers) -> tuple[Floats, Floats]:
        """The numerators of Q*, and their denominator."""
        q = self.q(batch, replicates)
        first = np.maximum(1 - q.sum(axis=0), _LEAST, dtype=float)
        multiples = self.multiples[:, :, replicates]
        if multiples.shape[1] > 1:
            multiples = multiples[:, batch.take([self.group])[:, 0].astype(np.intp)]
        odds = np.maximum(q, _LEAST, dtype=float) * multiples
        return odds, first + odds.sum(axis=0)

    def __call__(self, batch: Batch, replicates: Integers) -> Floats:
        return np.divide(*self.parts(batch, replicates))

    @property
    def trees(self) -> tuple[Expr, ...]:
        return (self.group, *self.q.trees)

    def map(self, change: Change) -> Quantity:
        """No rule or period changes a person's group."""
        return replace(self, q=self.q.map(change))


class Fluctuation:
    """The weighted log-likelihood of ε. A problem is a horizon, a group and a replicate."""

    def __init__(
        self, rows: Rows, groups: Groups, z: Sequence[Quantity], q: Sequence[Quantity]
    ) -> None:
        self._rows, self._groups, self._q = rows, groups, q
        self._everyone = everyone = np.arange(rows.replicates.count)

        def sums(batch: Batch) -> list[Floats]:
            members, weights = groups.members(batch), batch.weights(everyone)
            means = [[members @ (x(batch, everyone) * weights) for x in each] for each in (z, q)]
            return [members @ weights, np.array(means)]

        self.weight, totals = rows.total(sums, len(everyone))
        """Σ W, by group and replicate."""
        means = np.moveaxis(share(totals, self.weight), 2, -1)
        self.observed, predicted = np.concatenate(
            [1 - means.sum(axis=-1, keepdims=True), means], axis=-1
        )
        """The mean of Z, by horizon, group, replicate and component, the first state's too."""
        logs = np.log(
            np.where(self.observed > _NONE, self.observed, _NEVER) / np.maximum(predicted, _LEAST)
        )
        start = (logs[..., 1:] - logs[..., :1]) * (self.weight > 0)[..., None]
        self.start = start.reshape(-1, start.shape[-1])
        self._theta = self.start.copy()

    @property
    def is_constant(self) -> Flags:
        """By horizon and group: whether all the followers have one outcome, in the estimate."""
        return (self.observed[:, :, 0].max(axis=2) > 1 - _NONE) & (self.weight[:, 0] > 0)

    def targeted(self, each: Sequence[Quantity], theta: Floats) -> list[Targeted]:
        multiples = np.moveaxis(np.exp(theta).reshape(*self.observed.shape[:-1], -1), -1, 1)
        return [Targeted(q, self._groups.number, x) for q, x in zip(each, multiples, strict=True)]

    def evaluate(self, theta: Floats, problems: Integers) -> tuple[Floats, Floats, Floats]:
        self._theta[problems] = theta
        horizons, own = np.divmod(problems, self.weight.size)
        wanted, places = np.unique(horizons, return_inverse=True)
        targeted, groups, everyone = (
            self.targeted(self._q, self._theta),
            self._groups,
            self._everyone,
        )

        def of_horizon(q: Targeted, batch: Batch, members: Floats, weights: Floats) -> list[Floats]:
            odds, total = q.parts(batch, everyone)
            odds /= total
            weighted = odds * weights
            return [
                members @ x for x in (np.log(total) * weights, weighted, weighted[:, None] * odds)
            ]

        def sums(batch: Batch) -> list[Floats]:
            shared = batch, groups.members(batch), batch.weights(everyone)
            return list(
                map(np.array, zip(*(of_horizon(targeted[x], *shared) for x in wanted), strict=True))
            )

        # Each sum is by horizon, any components, group and replicate. Pick the problems' own.
        parts = (share(x, self.weight) for x in self._rows.total(sums, len(everyone)))
        logs, means, products = (x.reshape(*x.shape[:-2], -1)[places, ..., own] for x in parts)
        observed = self.observed.reshape(len(self._theta), -1)[problems, 1:]
        information = means[:, :, None] * np.eye(means.shape[1]) - products
        return (theta * observed).sum(axis=1) - logs, observed - means, information

    def gradient(self, theta: Floats, problems: Integers, rough: bool) -> Floats:
        return self.evaluate(theta, problems)[1]
