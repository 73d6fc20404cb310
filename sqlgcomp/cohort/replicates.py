"""Bootstrap weights: how many times each of n people, or clusters, counts in each replicate.

    poisson        Wᵢ ~ Poisson(1), independently
    multinomial    (W₁, …, Wₙ) ~ Multinomial(n; 1/n, …, 1/n)

Every row of unit i has its weight multiplied by Wᵢ, so no row is copied. Replicate 0 is the
estimate itself, with Wᵢ = 1. A weight is a function of the seed, the unit and the replicate.
"""

import math
from itertools import accumulate

from sqlgcomp.cohort.cohort import UNIT, Cohort
from sqlgcomp.engine.steps import Step, step
from sqlgcomp.language.compound import first_of, total
from sqlgcomp.language.layers import Layers
from sqlgcomp.language.random import Key
from sqlgcomp.language.tree import Expr, column, integer, number

REPLICATE = column("replicate")
# P(Poisson(1) > 12) is below the generator's resolution of 2^-31.
_POISSON_CDF = list(accumulate(math.exp(-1) / math.factorial(copies) for copies in range(12)))


def replicate_weights(cohort: Cohort, replicates: range, units: range | None = None) -> Step:
    """Rows of `replicate, unit, copies`. A unit that has no row has a weight of 0.

    Poisson weights are independent, so they can be drawn for some `units` alone.
    """
    units = units or range(cohort.units)
    grid = step(
        "cohort/replicate_grid",
        first_unit=units.start,
        units=units.stop,
        first=replicates.start,
        stop=replicates.stop,
    )
    if replicates == range(1):
        return step("cohort/poisson_weights", copies=integer(1), draws=grid)
    study = cohort.study
    # A target with a table of its own is another sample, so its draws are not the cohort's.
    purpose = "target" if cohort.target and cohort.table is cohort.target.table else "bootstrap"
    return resample(grid, cohort.units, study.estimator.seed, study.inference.resampling, purpose)


def resample(
    grid: Step, units: int | Expr, seed: int | Expr, resampling: str, purpose: str = "bootstrap"
) -> Step:
    """Draw the weights for the rows of sql/cohort/replicate_grid.sql."""
    layers = Layers("draw_")
    key = Key.of(layers, seed, purpose, UNIT, REPLICATE)
    uniform = key.uniform("copies")
    if resampling == "multinomial":
        # A second number fills the gaps between the first's 2^31 values.
        fine = uniform + (key.uniform("fraction") - 0.5) * 2.0**-31
        draws = layers.over(grid.relation)
        return step("cohort/multinomial_weights", uniform=fine, units=units, draws=draws)
    # Invert the distribution function. Sums are quicker than CASE, which is kept for the rare tail.
    tail = [(uniform < bound, copies) for copies, bound in enumerate(_POISSON_CDF[3:])]
    common = [number(uniform >= bound) for bound in _POISSON_CDF[:3]]
    copies = total([*common, first_of(tail, len(tail))])
    return step("cohort/poisson_weights", copies=copies, draws=layers.over(grid.relation))
