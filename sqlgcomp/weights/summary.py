"""How many rows have a weight, how large the weights are, and the quantile that caps them."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from sqlgcomp.cohort.cohort import Cohort
from sqlgcomp.fitting import Flags, Floats
from sqlgcomp.weights.panel import Panel
from sqlgcomp.weights.people import People
from sqlgcomp.weights.product import Weight

# Positive doubles sort as their bits do. Without these last bits, a bin spans a 4,096th of itself.
_FINE_BITS = 40


@dataclass(frozen=True)
class Summary:
    """Of the uncensored rows whose weight is above 0. By group, intervention and time."""

    rows: Floats
    mean: Floats
    max: Floats
    effective_size: Floats
    """Kish's (Σ wW)² / Σ (wW)², where w is any survey weight."""
    capped: Floats
    total: Floats
    """Σ wW: how many people the rows stand for."""
    uncapped_total: Floats

    @property
    def is_followed(self) -> Flags:
        """Whether anyone has followed the intervention so far. Its curve ends where nobody has."""
        return np.logical_and.accumulate(self.rows > 0, axis=2)


def summarise(cohort: Cohort, panel: Panel, weights: Sequence[Weight]) -> Summary:
    group, groups, horizon = (cohort.group,), cohort.group_count, cohort.horizon
    numbers = np.arange(groups)[:, None]

    def of_tile(people: People) -> tuple[Floats, Floats]:
        sums = np.zeros((6, groups, len(weights), horizon))
        largest = np.zeros(sums.shape[1:])
        for arm, weight in enumerate(weights):
            for period in weight.through(people):
                survey, cell = period.rows.weight, (..., arm, period.time - 1)
                counts = period.follows & (survey > 0)
                members = ((numbers == period.rows.take(group).T) & counts).astype(float)
                uncapped = np.where(counts, period.uncapped[:, 0], 0)
                own = np.minimum(uncapped, period.cap)
                weighted = survey * own, np.square(survey * own), survey * uncapped
                sums[cell] = [members @ x for x in (counts, own, period.is_capped, *weighted)]
                largest[cell] = (members * own).max(axis=1)
        return sums, largest

    sums, largest = panel.reduce(of_tile, lambda a, b: (a[0] + b[0], np.maximum(a[1], b[1])))
    rows, plain, capped, total, squares, uncapped = sums
    with np.errstate(invalid="ignore"):
        effective, largest = np.nan_to_num(total**2 / squares), np.where(rows > 0, largest, np.nan)
        return Summary(rows, plain / rows, largest, effective, capped, total, uncapped)


def quantile(panel: Panel, weight: Weight, share: float) -> float:
    """Of the weights above 0 in all periods, interpolated as numpy's is.

    It is exact, with no sort of the cohort: one pass finds the narrow bins that hold it, and a
    second finds the values in those.
    """

    def tally(select: Callable[[NDArray[np.int64]], NDArray[np.int64]]) -> Counter[int]:
        def of_tile(people: People) -> Counter[int]:
            values = np.concatenate([x.uncapped[x.follows, 0] for x in weight.through(people)])
            keys, counts = np.unique(select(values.view(np.int64)), return_counts=True)
            return Counter(dict(zip(keys.tolist(), counts.tolist(), strict=True)))

        return panel.reduce(of_tile, Counter.__iadd__)

    bins = tally(lambda bits: bits >> _FINE_BITS)
    if not bins:
        return math.inf
    position = share * (bins.total() - 1)
    ranks = [math.floor(position), math.ceil(position)]
    wanted = _at_ranks(bins, ranks)
    below = sum(count for key, count in bins.items() if key < wanted[0])
    values = tally(lambda bits: bits[np.isin(bits >> _FINE_BITS, wanted)])
    low, high = _at_ranks(values, [rank - below for rank in ranks]).view(float)
    return float(low + (high - low) * (position - ranks[0]))


def _at_ranks(counts: Counter[int], ranks: Sequence[int]) -> NDArray[np.int64]:
    keys, numbers = np.array(sorted(counts.items()), np.int64).T
    return keys[np.searchsorted(np.cumsum(numbers), ranks, side="right")]
