"""Covariate balance: whether the weighted followers of a rule look like those they stand for.

In each period, take those at risk who had followed the rule until then, with the weight that they
carried into it. The rows that follow it now are compared with them:

    standardised difference = (the followers' mean − theirs) / their standard deviation

The period's own numerator is taken out of a stabilised weight, since it unbalances by design.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sqlgcomp.cohort.cohort import Cohort
from sqlgcomp.estimators.incidence import share
from sqlgcomp.estimators.standardisation import Groups
from sqlgcomp.fitting import Floats
from sqlgcomp.fitting.rows import POINT
from sqlgcomp.language import history
from sqlgcomp.language.design import DesignColumn
from sqlgcomp.language.tree import Expr
from sqlgcomp.weights.models import FittedWeights
from sqlgcomp.weights.product import WeightedPeriod


class Balance(NamedTuple):
    group: int
    intervention: str
    time: int
    column: DesignColumn
    unweighted: float
    """With the followers at the weight that they carried in."""
    weighted: float


class BalanceSums:
    def __init__(self, cohort: Cohort, weights: FittedWeights) -> None:
        self._columns, self._times = _columns(weights)
        self._trees, self._numerators = tuple(self._columns), weights.numerators
        self._groups, self._horizon = Groups(cohort.group, cohort.group_count), cohort.horizon

    def of(self, arms: Sequence[Sequence[WeightedPeriod]]) -> Floats:
        """Σ weight and Σ weight · x of each of three sides, and then Σ weight · x² of the first."""
        found = np.zeros((7, self._groups.count, len(arms), self._horizon, len(self._trees)))
        for arm, numerators in enumerate(self._numerators.values()):
            for period in arms[arm]:
                rows = period.rows
                values, members = rows.take(self._trees), self._groups.members(rows) * rows.weight
                is_known = np.isfinite(values)
                values = values if is_known.all() else np.where(is_known, values, 0)
                last = members * np.minimum(period.before[:, 0], period.cap)
                numerator = numerators[period.time](rows, POINT)[0, :, 0]
                now = members * share(period.weights[:, 0], numerator)
                sides = np.stack([last, last * period.follows, now * period.follows])
                own = found[:, :, arm, period.time - 1]
                own[:6:2], own[1:6:2] = sides @ is_known.astype(float), sides @ values
                own[6] = last @ np.square(values)
        return found

    def differences(self, sums: Floats) -> list[Balance]:
        """A column that is constant in a period has no entry."""
        sizes, totals, names = sums[:6:2], sums[1:6:2], list(self._numerators)
        with np.errstate(all="ignore"):
            (before, *now), squares = totals / sizes, sums[6] / sizes[0]
            variance = squares - before**2
            unweighted, weighted = ((x - before) / np.sqrt(variance) for x in now)
        found = []
        for group, arm, index, place in np.argwhere(
            (variance > 1e-12 * squares) & np.isfinite(weighted)
        ):
            if (time := index + 1) in self._times[tree := self._trees[place]]:
                own = (x[group, arm, index, place] for x in (unweighted, weighted))
                found.append(Balance(group, names[arm], time, self._columns[tree], *own))
        return found


def _columns(weights: FittedWeights) -> tuple[dict[Expr, DesignColumn], dict[Expr, set[int]]]:
    """The columns of the treatments' models, and the times at which each is in use.

    One that reads this period's earlier treatment is left out, since a rule may set that.
    """
    treatments = [x.treatment for x in weights.propensities]
    ruled = {x.column for x in treatments}
    columns, times = dict[Expr, DesignColumn](), dict[Expr, set[int]]()
    for treatment in treatments:
        for regression in (x for submodel in treatment.submodels for x in submodel.regressions):
            for column in regression.design.columns:
                if not history.read_now(column.tree) & ruled:
                    columns.setdefault(column.tree, column)
                    times.setdefault(column.tree, set()).update(regression.times)
    return columns, times
