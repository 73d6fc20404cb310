"""A categorical with many levels, absorbed as an intercept for each level.

A row has one level, so the information among those intercepts is diagonal:

    η = α[level] + zγ        I = [ D    B ]        S = C − B' D⁻¹ B
                                 [ B'   C ]

A solve then takes only the inverse of S, which has the size of γ.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from sqlgcomp.fitting import Floats, Integers
from sqlgcomp.fitting.basis import Basis
from sqlgcomp.fitting.families import Family
from sqlgcomp.fitting.layout import Block, Layout
from sqlgcomp.fitting.products import weighted_product
from sqlgcomp.fitting.rows import Rows
from sqlgcomp.fitting.solver import FLAT, inverse_factors
from sqlgcomp.fitting.sparse import SparseDesign


class Information(NamedTuple):
    """In the solver's coordinates. Each array is by problem first."""

    levels: Floats
    """D"""
    means: Floats
    """D⁻¹ B"""
    scaled: Floats
    vectors: Floats
    """The product of these two is S⁻¹."""

    def of(self, problems: int | Integers) -> "Information":
        return Information(*(x[np.atleast_1d(problems)] for x in self))

    def put(self, problems: Integers, own: "Information") -> None:
        for whole, part in zip(self, own, strict=True):
            whole[problems] = part

    def variances(self, combinations: Floats) -> Floats:
        """The diagonal of A I⁻¹ A', by problem."""
        of_levels, of_others = np.split(combinations, [self.levels.shape[1]], axis=1)
        within = of_others - of_levels @ self.means
        of_slopes = ((within @ self.scaled) * (within @ self.vectors.mT)).sum(axis=2)
        return (1 / self.levels) @ np.square(of_levels).T + of_slopes

    def solve(self, gradients: Floats) -> Floats:
        """g I⁻¹, by problem, gradient and coordinate."""
        of_levels, of_others = np.split(gradients, [self.levels.shape[1]], axis=2)
        others = (of_others - of_levels @ self.means) @ self.scaled @ self.vectors
        levels = of_levels / self.levels[:, None] - others @ self.means.mT
        return np.concatenate([levels, others], axis=2)


@dataclass(frozen=True, eq=False)
class Absorbed:
    """Orthonormal coordinates: the levels' intercepts, and then the other columns within levels.

    A level whose column was dropped is one with the reference, as its coefficient is 0.
    """

    block: Block
    others: Layout
    """The design without the block."""
    codes: Integers
    """Those of the levels that have a column."""
    free: Integers
    """The places in `others` of the columns that are kept, without the intercept."""
    weights: Floats
    """By level, the reference first."""
    means: Floats
    """By level and free column."""
    whitening: Floats
    basis: Basis

    @classmethod
    def of(cls, rows: Rows, basis: Basis, family: Family) -> "Absorbed | None":
        """None unless there is one linear predictor, with a block of plain indicators."""
        layout = rows.layout and rows.layout.with_intercept
        plain = [x for x in layout.blocks if x.multiplier is None] if layout else []
        if not (layout and plain) or family.predictors > 1:
            return None
        block, kept = max(plain, key=lambda x: len(x.columns)), np.append(True, basis.kept)
        own, rest = np.array(block.columns), np.delete(np.arange(layout.width), block.columns)
        codes, free = np.flatnonzero(kept[own]) + 1, np.flatnonzero(kept[rest])[1:]
        levels, columns = own[codes - 1], rest[free]
        indicators = np.zeros((layout.width, len(levels) + 1))
        indicators[0, 0], indicators[levels, 0] = 1, -1
        indicators[levels, np.arange(len(levels)) + 1] = 1
        weights, sums = rows.gram[0] @ indicators, indicators.T @ rows.gram[:, columns]
        means = sums / weights[:, None]
        within = (rows.gram[np.ix_(columns, columns)] - sums.T @ means) / basis.total_weight
        whitening = _whitening(within, np.diag(rows.gram)[columns] / basis.total_weight)
        demeaned = -indicators @ means
        demeaned[columns, np.arange(len(columns))] = 1
        centred = np.hstack([indicators / np.sqrt(weights / weights.sum()), demeaned @ whitening])
        raw = centred.copy()
        raw[0] -= rows.centre @ centred[1:]
        others, changed = layout.without(block), replace(basis, centred=centred, raw=raw)
        return cls(block, others, codes, free, weights, means, whitening, changed)

    @property
    def roots(self) -> Floats:
        """A level's coordinate is its intercept times this."""
        return np.sqrt(self.weights / self.basis.total_weight)

    def by_level(self, design: Any, values: Floats) -> Floats:
        """The sums of `values`, which are by row and problem."""
        return self._pooled(design.indicators(self.block) @ values)

    def sums(self, design: Any, values: Floats) -> Floats:
        """A tile's sums for `gradient`: by level and then free column, and by problem."""
        others = SparseDesign(design.values, self.others).T @ values
        return np.concatenate([self.by_level(design, values), others[self.free]])

    def gradient(self, sums: Floats) -> Floats:
        """Per unit of weight, by problem and coordinate."""
        of_levels, of_others = np.split(sums.T / self.basis.total_weight, [len(self.means)], axis=1)
        within = (of_others - of_levels @ self.means) @ self.whitening
        return np.hstack([of_levels / self.roots, within])

    def curvatures(self, sums: Floats) -> Floats:
        """D, from its sums by problem and level."""
        return np.maximum(sums / self.weights, FLAT)

    def no_information(self, problems: int) -> Information:
        (levels, free), square = self.means.shape, np.zeros((problems, *self.whitening.shape))
        means = np.zeros((problems, levels, free))
        return Information(np.ones((problems, levels)), means, square, square.copy())

    def _pooled(self, by_code: Floats) -> Floats:
        reference = np.delete(by_code, self.codes, axis=0).sum(axis=0, keepdims=True)
        return np.concatenate([reference, by_code[self.codes]])

    def products(self, design: Any, curvatures: Floats) -> list[Floats]:
        """A tile's sums for `information`. `curvatures` are weighted, and by row and problem."""
        others, weights = SparseDesign(design.values, self.others), curvatures.T.copy()
        by_code = [others.summed_by(design.indicators(self.block, w)) for w in weights]
        return [np.stack(by_code), np.stack([weighted_product(others, w) for w in weights])]

    def information(self, by_code: Floats, among: Floats) -> Information:
        """Of the mean log-likelihood, bounded as `solver.invert` is."""
        by_level = self._pooled(by_code.swapaxes(0, 1)).swapaxes(0, 1)
        sizes, sums = by_level[:, :, :1], by_level[:, :, self.free]
        means = np.divide(sums, sizes, out=np.zeros_like(sums), where=sizes > 0)
        within = among[:, self.free[:, None], self.free] - sums.mT @ means
        within = self.whitening.T @ within @ self.whitening / self.basis.total_weight
        return Information(
            self.curvatures(sizes[..., 0]),
            (means - self.means) @ self.whitening * self.roots[:, None],
            *inverse_factors(within),
        )


def _whitening(within: Floats, squares: Floats) -> Floats:
    """W such that W' within W = 1, whatever the columns' units."""
    sizes = np.sqrt(squares)
    values, vectors = np.linalg.eigh(within / np.outer(sizes, sizes))
    return vectors / np.sqrt(np.maximum(values, FLAT)) / sizes[:, None]
