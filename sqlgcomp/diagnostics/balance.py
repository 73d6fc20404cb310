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
from sqlgcomp.fitting.batches import POINT, Batch
from sqlgcomp.fitting.layout import Block, Layout
from sqlgcomp.fitting.sparse import SparseDesign
from sqlgcomp.language import history
from sqlgcomp.language.design import CodedTerm, DesignColumn
from sqlgcomp.language.tree import ONE, Expr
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
        self._columns, self._times, coded = _columns(weights)
        self._trees, self._numerators = tuple(self._columns), weights.numerators
        places = {tree: place for place, tree in enumerate(self._trees)}
        self._coded = {_trees(term): [places[x] for x in own] for term, own in coded.items()}
        in_terms = {tree for own in coded.values() for tree in own}
        self._dense = tuple(tree for tree in self._trees if tree not in in_terms)
        self._dense_places = [places[tree] for tree in self._dense]
        self._groups, self._horizon = Groups(cohort.group, cohort.group_count), cohort.horizon

    def of(self, arms: Sequence[Sequence[WeightedPeriod]]) -> Floats:
        """Σ weight and Σ weight · x of each of three sides, and then Σ weight · x² of the first."""
        found = np.zeros((7, self._groups.count, len(arms), self._horizon, len(self._trees)))
        for arm, numerators in enumerate(self._numerators.values()):
            for period in arms[arm]:
                rows = period.rows
                members = self._groups.members(rows) * rows.weight
                last = members * np.minimum(period.before[:, 0], period.cap)
                numerator = numerators[period.time](rows, POINT)[0, :, 0]
                now = members * share(period.weights[:, 0], numerator)
                sides = np.stack([last, last * period.follows, now * period.follows])
                own = found[:, :, arm, period.time - 1]
                own[..., self._dense_places] = _sums(sides, rows.take(self._dense))
                for trees, places in self._coded.items():
                    own[..., places] = _sums_by_level(sides, rows, trees, len(places))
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


def _sums(sides: Floats, values: Floats) -> Floats:
    is_known, sums = np.isfinite(values), np.empty((7, sides.shape[1], values.shape[1]))
    values = values if is_known.all() else np.where(is_known, values, 0)
    sums[:6:2], sums[1:6:2] = sides @ is_known.astype(float), sides @ values
    sums[6] = sides[0] @ np.square(values)
    return sums


def _trees(term: CodedTerm) -> tuple[Expr, ...]:
    return (term.code,) if term.multiplier == ONE else (term.code, term.multiplier)


def _sums_by_level(sides: Floats, rows: Batch, trees: tuple[Expr, ...], levels: int) -> Floats:
    values, sums = rows.take(trees), np.empty((7, sides.shape[1], levels))
    is_known = np.isfinite(values).all(axis=1, keepdims=True)
    values = np.where(is_known, values, 0)
    multiplier = values[:, 1:].prod(axis=1)
    indicators = SparseDesign(values, Layout(levels, (), (Block(0, None, range(levels)),)))
    sums[:6:2], sums[1:6:2] = sides @ is_known.astype(float), (sides * multiplier) @ indicators
    sums[6] = (sides[0] * multiplier**2) @ indicators
    return sums


def _columns(
    weights: FittedWeights,
) -> tuple[dict[Expr, DesignColumn], dict[Expr, set[int]], dict[CodedTerm, list[Expr]]]:
    """The columns of the treatments' models, the times at which each is in use, and coded terms.

    One that reads this period's earlier treatment is left out, since a rule may set that.
    """
    treatments = [x.treatment for x in weights.propensities]
    ruled = {x.column for x in treatments}
    columns, times = dict[Expr, DesignColumn](), dict[Expr, set[int]]()
    coded: dict[CodedTerm, list[Expr]] = {}
    for treatment in treatments:
        for regression in (x for submodel in treatment.submodels for x in submodel.regressions):
            design = regression.design
            is_set = design.reading(lambda tree: bool(history.read_now(tree) & ruled))
            for column in (x for place, x in enumerate(design.columns) if not is_set[place]):
                columns.setdefault(column.tree, column)
                times.setdefault(column.tree, set()).update(regression.times)
            for term in (x for x in design.coded if not is_set[x.columns[0]]):
                coded[term] = [design.columns[place].tree for place in term.columns]
    return columns, times, coded
