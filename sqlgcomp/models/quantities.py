"""Values that each row has under each replicate: predictions, and arithmetic on them.

They are computed from a batch when needed, so that no prediction is ever stored for a cohort.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self, TypeAlias

import numpy as np

from sqlgcomp.fitting import Floats, Integers
from sqlgcomp.fitting.batches import POINT, Batch
from sqlgcomp.fitting.fit import Fit, LearnedFit
from sqlgcomp.fitting.layout import Layout
from sqlgcomp.fitting.sparse import as_design
from sqlgcomp.fitting.stacks import Stackable, side_by_side
from sqlgcomp.language.compound import total
from sqlgcomp.language.functions import call
from sqlgcomp.language.tree import ONE, Expr, literal, number

Change: TypeAlias = Callable[[Expr], Expr]
Predict: TypeAlias = Callable[["Prediction"], list[Expr]]
Derivative: TypeAlias = tuple[Fit, int | Integers, Floats]
"""A fit, the response of all the sums or of each, and the sums' derivatives."""
Derivatives: TypeAlias = Iterator[Derivative]
LEAST_CHANCE = 1e-100
"""Stands for a chance of 0 in a denominator, so that a numerator of 0 still gives 0."""


class Quantity(Stackable):
    """It has one component, or for a multinomial one for each level but the first."""

    @property
    @abstractmethod
    def trees(self) -> tuple[Expr, ...]:
        """The expressions that a batch must hold for it."""

    @abstractmethod
    def map(self, change: Change) -> Quantity:
        """The same quantity with each expression changed, as by a rule."""

    def stack(self, alike: Sequence[Self]) -> Quantity:
        return self

    def as_trees(self, predict: Predict) -> list[Expr]:
        """Each component as SQL, at the point estimate. `predict` writes a fit's prediction."""
        raise NotImplementedError

    def derivatives(self, batch: Batch, weights: Floats) -> Derivatives:
        """Of Σ weights · self, with respect to each fit's coefficients for one of its responses.

        `weights` is by sum, component and row; a derivative is by sum, predictor and column.
        A stack has a member for each sum.
        The parts of a doubly robust estimator need neither this nor `as_trees`.
        """
        raise NotImplementedError

    def __add__(self, other: Quantity) -> Quantity:
        return _Sum(self, other)

    def __mul__(self, other: Quantity) -> Quantity:
        """`self` has one component, and scales each of the other's."""
        return other if self == Known((ONE,)) else _Product(self, other)

    def __truediv__(self, chance: Quantity) -> Quantity:
        """Both have one component."""
        return _Quotient(self, chance)

    def __rsub__(self, number: float) -> Quantity:
        return Affine(self, np.array([[-1.0]]), np.array([float(number)]))

    def mean_derivatives(self, batch: Batch, shares: Floats) -> Derivatives:
        """Those of each group's mean of each component. `shares` is by group and row."""
        same = np.eye(len(self(batch[:1], POINT)))
        weights = np.einsum("gn,st->gstn", shares, same)
        return self.derivatives(batch, weights.reshape(-1, *weights.shape[2:]))

    def _by_sum(self, batch: Batch) -> Floats:
        """Its values at the estimate, with the axes of the weights of `derivatives`."""
        return self(batch, POINT).transpose(2, 0, 1)


@dataclass(frozen=True)
class Known(Quantity):
    """Values that the database computes, which depend on no fit."""

    values: tuple[Expr, ...]

    def __call__(self, batch: Batch, replicates: Integers) -> Floats:
        return batch.take(self.values).T[:, :, None]

    @property
    def trees(self) -> tuple[Expr, ...]:
        return self.values

    def map(self, change: Change) -> Quantity:
        return Known(tuple(map(change, self.values)))

    @property
    def form(self) -> Hashable:
        return self.values

    def as_trees(self, predict: Predict) -> list[Expr]:
        return list(self.values)

    def derivatives(self, batch: Batch, weights: Floats) -> Derivatives:
        return iter(())


def known(*trees: Expr) -> Known:
    return Known(tuple(map(number, trees)))


@dataclass(frozen=True)
class Prediction(Quantity):
    """A fit's mean for one of its responses, at some values of its design."""

    fit: Fit
    response: int
    design: tuple[Expr, ...]
    layout: Layout | None

    def __call__(self, batch: Batch, replicates: Integers) -> Floats:
        return self.fit.mean(
            as_design(batch.take(self.design), self.layout), self.response, replicates
        )

    @property
    def trees(self) -> tuple[Expr, ...]:
        return self.design

    def map(self, change: Change) -> Quantity:
        return replace(self, design=tuple(map(change, self.design)))

    @property
    def form(self) -> Hashable:
        return self if isinstance(self.fit, LearnedFit) else (self.fit, self.design)

    def stack(self, alike: Sequence[Self]) -> Quantity:
        responses = [x.response for x in alike]
        if len(set(responses)) == 1:
            return self
        return _Predictions(self.fit, np.array(responses), self.design, self.layout)

    def as_trees(self, predict: Predict) -> list[Expr]:
        return predict(self)

    def derivatives(self, batch: Batch, weights: Floats) -> Derivatives:
        design = as_design(batch.take(self.design), self.layout)
        eta = self.fit.predictors(design, self.response, POINT)
        yield self.fit, self.response, _by_coefficient(self.fit, design, eta, weights)


@dataclass(frozen=True, eq=False)
class _Predictions(Quantity):
    """A stack of a fit's means for several responses."""

    fit: Fit
    responses: Integers
    design: tuple[Expr, ...]
    layout: Layout | None

    def __call__(self, batch: Batch, replicates: Integers) -> Floats:
        return self.fit.family.mean(
            self._predictors(as_design(batch.take(self.design), self.layout))
        )

    def _predictors(self, design: Floats) -> Floats:
        beta = self.fit.coefficients[self.responses, 0].transpose(1, 2, 0)
        eta = side_by_side(design, beta[:, 1:])
        eta += beta[:, :1]
        return eta

    @property
    def trees(self) -> tuple[Expr, ...]:
        return self.design

    def map(self, change: Change) -> Quantity:
        return replace(self, design=tuple(map(change, self.design)))

    def derivatives(self, batch: Batch, weights: Floats) -> Derivatives:
        design = as_design(batch.take(self.design), self.layout)
        eta = self._predictors(design)
        yield self.fit, self.responses, _by_coefficient(self.fit, design, eta, weights)


def _by_coefficient(fit: Fit, design: Floats, eta: Floats, weights: Floats) -> Floats:
    """The derivatives of Σ weights · mean(eta)."""
    by_predictor = np.einsum("osn,srno->orn", weights, fit.family.slope(eta))
    flat = by_predictor.reshape(-1, len(design))
    parts = np.column_stack([flat.sum(axis=1), (design.T @ flat.T).T])
    return parts.reshape(*by_predictor.shape[:2], -1)


@dataclass(frozen=True, eq=False)
class Affine(Quantity):
    """matrix @ inner + offset."""

    inner: Quantity
    matrix: Floats
    offset: Floats

    def __call__(self, batch: Batch, replicates: Integers) -> Floats:
        inner = self.inner(batch, replicates)
        if self.matrix.shape == (1, 1) and self.matrix[0, 0] == -1:
            return self.offset[0] - inner
        product = np.tensordot(self.matrix, inner, 1)
        product += self.offset[:, None, None]
        return product

    @property
    def trees(self) -> tuple[Expr, ...]:
        return self.inner.trees

    def map(self, change: Change) -> Quantity:
        return replace(self, inner=self.inner.map(change))

    @property
    def form(self) -> Hashable:
        return self.inner.form, self.matrix.tobytes(), self.offset.tobytes()

    def stack(self, alike: Sequence[Self]) -> Quantity:
        return replace(self, inner=self.inner.stack([x.inner for x in alike]))

    def as_trees(self, predict: Predict) -> list[Expr]:
        inner = self.inner.as_trees(predict)
        return [
            total([literal(c) * x for c, x in zip([offset, *row], [ONE, *inner], strict=True) if c])
            for offset, row in zip(self.offset, self.matrix, strict=True)
        ]

    def derivatives(self, batch: Batch, weights: Floats) -> Derivatives:
        return self.inner.derivatives(batch, self.matrix.T @ weights)


@dataclass(frozen=True)
class _Pair(Quantity):
    left: Quantity
    right: Quantity

    @property
    def trees(self) -> tuple[Expr, ...]:
        return self.left.trees + self.right.trees

    def map(self, change: Change) -> Quantity:
        return type(self)(self.left.map(change), self.right.map(change))

    @property
    def form(self) -> Hashable:
        return type(self), self.left.form, self.right.form

    def stack(self, alike: Sequence[Self]) -> Quantity:
        lefts, rights = [x.left for x in alike], [x.right for x in alike]
        return type(self)(self.left.stack(lefts), self.right.stack(rights))

    def _values(self, batch: Batch, replicates: Integers) -> tuple[Floats, Floats]:
        """In single precision, if either side is."""
        left, right = self.left(batch, replicates), self.right(batch, replicates)
        precision = min(left.dtype, right.dtype)
        return left.astype(precision, copy=False), right.astype(precision, copy=False)


class _Sum(_Pair):
    def __call__(self, batch: Batch, replicates: Integers) -> Floats:
        return np.add(*self._values(batch, replicates))

    def as_trees(self, predict: Predict) -> list[Expr]:
        pairs = zip(self.left.as_trees(predict), self.right.as_trees(predict), strict=True)
        return [left + right for left, right in pairs]

    def derivatives(self, batch: Batch, weights: Floats) -> Derivatives:
        yield from self.left.derivatives(batch, weights)
        yield from self.right.derivatives(batch, weights)


class _Product(_Pair):
    def __call__(self, batch: Batch, replicates: Integers) -> Floats:
        return np.multiply(*self._values(batch, replicates))

    def as_trees(self, predict: Predict) -> list[Expr]:
        (scale,) = self.left.as_trees(predict)
        return [scale * tree for tree in self.right.as_trees(predict)]

    def derivatives(self, batch: Batch, weights: Floats) -> Derivatives:
        if not isinstance(self.left, Known):
            scaled = weights * self.right._by_sum(batch)
            yield from self.left.derivatives(batch, scaled.sum(axis=1, keepdims=True))
        yield from self.right.derivatives(batch, weights * self.left._by_sum(batch))


class _Quotient(_Pair):
    def __call__(self, batch: Batch, replicates: Integers) -> Floats:
        return self.left(batch, replicates) / self._chance(batch, replicates)

    def _chance(self, batch: Batch, replicates: Integers) -> Floats:
        return np.maximum(self.right(batch, replicates), LEAST_CHANCE, dtype=float)

    def as_trees(self, predict: Predict) -> list[Expr]:
        (left,), (right,) = self.left.as_trees(predict), self.right.as_trees(predict)
        return [left / call("greatest", right, LEAST_CHANCE)]

    def derivatives(self, batch: Batch, weights: Floats) -> Derivatives:
        weights = weights / self._chance(batch, POINT).transpose(2, 0, 1)
        yield from self.left.derivatives(batch, weights)
        yield from self.right.derivatives(batch, -weights * self._by_sum(batch))


@dataclass(frozen=True)
class LevelChance(Quantity):
    """The chance of the level that a row names, out of a binary or multinomial prediction."""

    prediction: Quantity
    indicators: tuple[Expr, ...]
    """For each level, the first too: 1 in the rows that name it. A row may name none."""

    def __call__(self, batch: Batch, replicates: Integers) -> Floats:
        named = batch.take(self.indicators).T[:, :, None]
        parts = (named[1:] - named[:1]) * self.prediction(batch, replicates)
        return named[:1] + (parts if len(parts) == 1 else parts.sum(axis=0, keepdims=True))

    @property
    def trees(self) -> tuple[Expr, ...]:
        return self.prediction.trees + self.indicators

    def map(self, change: Change) -> Quantity:
        return LevelChance(self.prediction.map(change), tuple(map(change, self.indicators)))

    def as_trees(self, predict: Predict) -> list[Expr]:
        first, *others = self.indicators
        pairs = zip(others, self.prediction.as_trees(predict), strict=True)
        return [total([first, *((named - first) * chance for named, chance in pairs)])]

    def derivatives(self, batch: Batch, weights: Floats) -> Derivatives:
        named = batch.take(self.indicators).T
        return self.prediction.derivatives(batch, weights * (named[1:] - named[:1]))
