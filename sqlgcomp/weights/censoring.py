"""Factors of the inverse probability of censoring weight (Robins and Finkelstein 2000)."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sqlgcomp.cohort.risk_sets import CENSORED, IN_FOLLOW_UP, LEAVES, STAYS
from sqlgcomp.fitting import Floats, Integers
from sqlgcomp.fitting.batches import Batch
from sqlgcomp.language.compound import any_of, choose
from sqlgcomp.language.tree import FALSE, ONE, TIME, TRUE, ZERO, Expr, number
from sqlgcomp.models.events import Censoring
from sqlgcomp.models.fitter import Fitter
from sqlgcomp.models.quantities import Change, Quantity, known
from sqlgcomp.models.submodels import Submodel

CERTAIN: Quantity = known(ONE)


class Chances(NamedTuple):
    """A period's factors in the denominator of a weight."""

    during: Quantity = CERTAIN
    """This one enters the period's own weight."""
    after: Quantity = CERTAIN
    """This one enters the next period's."""


def chances_of_remaining(fitter: Fitter, censoring: Censoring) -> dict[int, Chances]:
    """By time: of not leaving during the period, and of not leaving after it. Empty if no model."""

    def remaining(leaving: Submodel | None, needed: Expr = TRUE) -> dict[int, Quantity]:
        if leaving is None:
            return {}
        means = leaving.cross_fit(fitter)
        chances = {time: 1 - leaving.prediction(means.get(time)) for time in leaving.model.times}
        # A term may be missing in a row whose factor is never used.
        return {t: x.map(lambda tree: choose(needed, tree, ZERO)) for t, x in chances.items()}

    during, after = remaining(censoring.during), remaining(censoring.after, STAYS)
    for time, chance in remaining(censoring.competing, ~CENSORED).items():
        during[time] = during.get(time, CERTAIN) * chance
    return {
        time: Chances(during.get(time, CERTAIN), after.get(time, CERTAIN))
        for time in (fitter.cohort.times if censoring.submodels else ())
    }


def with_independent_exits(
    fitter: Fitter, censoring: Censoring, chances: Mapping[int, Chances]
) -> dict[int, Chances]:
    """Multiply in the share who remained, of those whose exit no model describes.

    It cancels in a weighted mean. A doubly robust estimator's terms are sums, and need it.
    """
    lost, left, competes = (
        any_of(x.response.values) if x else FALSE
        for x in (censoring.during, censoring.after, censoring.competing)
    )
    during, after = CENSORED & ~lost & ~competes, LEAVES & ~left
    if not fitter.cohort.table.find({0: during | after}):
        return dict(chances)
    # Those who remained in each way, and those who might have.
    counted = list(map(number, [~lost & ~during, STAYS, ~lost, STAYS | after]))
    times, everyone = np.array(fitter.cohort.times), np.arange(fitter.replicates.count)

    def sums(batch: Batch) -> list[Floats]:
        in_period = times[:, None] == batch.take([TIME]).T
        return [(in_period * batch.take(counted).T[:, None]) @ batch.weights(everyone)]

    batches = fitter.read([TIME, *counted], IN_FOLLOW_UP)
    (totals,) = fitter.replicates.total(batches, sums, max(len(everyone), len(times)))
    shares = np.divide(totals[:2], totals[2:], out=np.ones_like(totals[:2]), where=totals[2:] > 0)
    return {
        time: Chances(
            *(x * _Share(y) for x, y in zip(chances.get(time, Chances()), own, strict=True))
        )
        for time, own in enumerate(shares.swapaxes(0, 1), 1)
    }


@dataclass(frozen=True, eq=False)
class _Share(Quantity):
    """The same in every row."""

    by_replicate: Floats

    def __call__(self, batch: Batch, replicates: Integers) -> Floats:
        return np.broadcast_to(self.by_replicate[replicates], (1, len(batch), len(replicates)))

    @property
    def trees(self) -> tuple[Expr, ...]:
        return ()

    def map(self, change: Change) -> Quantity:
        return self
