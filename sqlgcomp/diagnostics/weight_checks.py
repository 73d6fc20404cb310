"""The diagnostics of weights, all from one pass over the people."""

from typing import NamedTuple

import numpy as np

from sqlgcomp.cohort.cohort import Cohort
from sqlgcomp.diagnostics.balance import Balance, BalanceSums
from sqlgcomp.diagnostics.positivity import (
    Overlap,
    OverlapCounts,
    SmallChances,
    positivity_warnings,
)
from sqlgcomp.fitting import Floats
from sqlgcomp.weights.models import FittedWeights
from sqlgcomp.weights.people import People


class WeightChecks(NamedTuple):
    warnings: list[str]
    balance: list[Balance]
    overlap: list[Overlap]


def check_weights(cohort: Cohort, weights: FittedWeights) -> WeightChecks:
    small, balance = SmallChances(cohort, weights), BalanceSums(cohort, weights)
    overlaps = [OverlapCounts(cohort, propensity) for propensity in weights.propensities]
    arms = list(weights.by_name.values())

    def sums(people: People) -> list[Floats]:
        periods = [list(weight.through(people)) for weight in arms]
        # The natural course has every row.
        return [small.of(periods), balance.of(periods[1:]), *(x.of(periods[0]) for x in overlaps)]

    of_chances, of_balance, *counts = weights.panel.reduce(
        sums, lambda a, b: list(map(np.add, a, b))
    )
    return WeightChecks(
        list(positivity_warnings(cohort, weights, small.warnings(cohort, weights, of_chances))),
        balance.differences(of_balance),
        [x for overlap, own in zip(overlaps, counts, strict=True) for x in overlap.bins(own)],
    )
