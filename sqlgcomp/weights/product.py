"""The weight of a person-period (Robins, Hernán and Brumback 2000).

    W_t = Π_{s ≤ t} (g_s / f_s) / P(remain during s) · Π_{s < t} 1 / P(remain after s)

No W is stored. It is computed as a tile of people goes through the periods, for all replicates at
once. A cap applies to W as it is used, and is not carried into the next period.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np

from sqlgcomp.cohort.risk_sets import CENSORED, STAYS
from sqlgcomp.fitting import Flags, Floats, Integers
from sqlgcomp.fitting.batches import POINT, Batch
from sqlgcomp.language.tree import Expr, number
from sqlgcomp.models.quantities import LEAST_CHANCE, Derivatives, Known, Quantity
from sqlgcomp.weights.censoring import CERTAIN, Chances
from sqlgcomp.weights.people import People, Picked, picked

LARGEST = 1 / LEAST_CHANCE
"""Stands for an infinite weight, so that no product overflows."""
_CENSORED, _STAYS = (number(CENSORED),), (number(STAYS),)


@dataclass(frozen=True)
class WeightedPeriod:
    """One period's rows of people who had followed a rule until then. Arrays of numbers are by
    row and replicate, and the first replicate is always the estimate."""

    time: int
    rows: Batch
    who: Integers
    """The rows' people, by their numbers in the tile."""
    before: Floats
    """The product that the last period carried into this one."""
    uncapped: Floats
    ratio: Floats
    during: Floats
    """P(remain during the period)."""
    staying: Floats
    """P(remain after the period)."""
    cap: float

    @cached_property
    def weights(self) -> Floats:
        return self.uncapped if self.cap == math.inf else np.minimum(self.uncapped, self.cap)

    @property
    def is_capped(self) -> Flags:
        """A quantile is often a weight that many rows share, and rounding must not part those."""
        return self.uncapped[:, 0] > self.cap * (1 + 1e-9)

    @cached_property
    def follows(self) -> Flags:
        """The rows that count: uncensored, and with a weight above 0."""
        return (self.uncapped[:, 0] > 0) & (self.rows.take(_CENSORED)[:, 0] == 0)

    @cached_property
    def goes_on(self) -> Picked:
        """The rows of those who follow into the next period."""
        stays = self.rows.take(_STAYS)[:, 0] > 0
        return picked(np.flatnonzero((self.uncapped[:, 0] > 0) & stays))

    @property
    def carried(self) -> Floats:
        if (self.staying == 1).all():
            return self.uncapped
        return np.minimum(self.uncapped / self.staying, LARGEST)


PeriodTerms: TypeAlias = Callable[[WeightedPeriod], Floats]
"""A period's terms in some sums, by sum and row."""


@dataclass(frozen=True)
class Weight:
    """One intervention's. Its factors are by time, and one that is absent is 1."""

    remaining: Mapping[int, Chances]
    ratios: Mapping[int, Quantity]
    """g / f, times any numerator."""
    cap: float = math.inf

    def factors(self, time: int) -> list[Quantity]:
        return [*self.remaining.get(time, ()), *([self.ratios[time]] if self.ratios else [])]

    @property
    def trees(self) -> list[Expr]:
        """What `through` needs of a panel."""
        factors = (x for time in {*self.remaining, *self.ratios} for x in self.factors(time))
        return list(dict.fromkeys([*_CENSORED, *_STAYS, *(y for x in factors for y in x.trees)]))

    def period(
        self, time: int, rows: Batch, who: Integers, before: Floats, replicates: Integers
    ) -> WeightedPeriod:
        weights, ones = before, np.ones((len(rows), 1))
        ratio = self.ratios[time](rows, replicates)[0] if self.ratios else ones
        during, staying = (
            ones if x is CERTAIN else _chance(x(rows, replicates)[0])
            for x in self.remaining.get(time, Chances())
        )
        with np.errstate(over="ignore"):
            weights = weights if ratio is ones else weights * ratio
            weights = weights if during is ones else weights / during
        uncapped = np.minimum(weights, LARGEST)
        return WeightedPeriod(time, rows, who, before, uncapped, ratio, during, staying, self.cap)

    def through(self, people: People, replicates: Integers = POINT) -> Iterator[WeightedPeriod]:
        """Each period in turn, while anyone follows."""
        time, who, before = 1, np.arange(len(people)), np.ones((len(people), len(replicates)))
        while len(who):
            period = self.period(time, people.rows(time, picked(who)), who, before, replicates)
            yield period
            time, who, before = time + 1, who[period.goes_on], period.carried[period.goes_on]

    def derivatives(self, periods: Sequence[WeightedPeriod], terms: PeriodTerms) -> Derivatives:
        """Of some sums, each of whose terms is a multiple of its row's W.

        ∂W = W · Σ (∂log g − ∂log f − ∂log P(remain)) over the periods so far, and 0 where capped.
        So a factor moves all of a person's terms from its own period on.
        """

        def uncapped(period: WeightedPeriod) -> Floats:
            return terms(period) if self.cap == math.inf else terms(period) * ~period.is_capped

        for period, own, onward in from_then_on(periods, uncapped):
            during, after = self.remaining.get(period.time, Chances())
            ratio, rows = self.ratios.get(period.time, CERTAIN), period.rows
            if not isinstance(ratio, Known):
                yield from ratio.derivatives(rows, (onward / _chance(period.ratio).T)[:, None])
            if not isinstance(during, Known):
                yield from during.derivatives(rows, (onward / -period.during.T)[:, None])
            if not isinstance(after, Known):
                yield from after.derivatives(rows, ((own - onward) / period.staying.T)[:, None])


def from_then_on(
    periods: Sequence[WeightedPeriod], terms: PeriodTerms
) -> Iterator[tuple[WeightedPeriod, Floats, Floats]]:
    """From the last period back: its terms, and those plus all of the person's later ones."""
    later = None
    for period in reversed(periods):
        own = terms(period)
        onward = own.copy()
        if later is not None:
            onward[:, period.goes_on] += later
        yield period, own, onward
        later = onward


def _chance(values: Floats) -> Floats:
    return np.maximum(values, LEAST_CHANCE, dtype=float)
