"""A design whose many indicators of one categorical stay a single column of codes."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, cast

import numpy as np
from numpy.typing import NDArray

from sqlgcomp.fitting import Floats, Integers
from sqlgcomp.fitting.layout import Block, Layout


def as_design(values: Floats, layout: Layout | None) -> Floats:
    """The design that the values of `Design.trees` stand for."""
    return cast(Floats, SparseDesign(values, layout)) if layout else values


def _columns(block: Block) -> slice:
    return slice(block.columns.start, block.columns.stop, block.columns.step)


@dataclass(frozen=True, eq=False)
class SparseDesign:
    """It multiplies and selects as an array does. For all else, `np.asarray` makes it dense."""

    values: Floats
    layout: Layout
    # So that `array @ design` comes here, and no other arithmetic makes it dense unasked.
    __array_ufunc__: ClassVar[None] = None

    def __len__(self) -> int:
        return len(self.values)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.values), self.layout.width

    @property
    def T(self) -> "_Transposed":
        return _Transposed(self)

    @property
    def dense(self) -> Floats:
        """The columns that are in no block."""
        return self.values[:, : len(self.layout.dense)]

    @cached_property
    def _dense_by_row(self) -> Floats:
        return np.ascontiguousarray(self.dense)

    @cached_property
    def _entries(self) -> dict[Block, tuple[Integers, Floats | None]]:
        """Each row's code, and its entry if that is not 1. A missing code is an entry of NaN."""
        entries = {}
        for block in self.layout.blocks:
            codes = self.values[:, block.code]
            entry = None if block.multiplier is None else self.values[:, block.multiplier]
            if (missing := np.isnan(codes)).any():
                codes = np.where(missing, 1, codes)
                entry = np.where(missing, np.nan, 1 if entry is None else entry)
            entries[block] = codes.astype(np.intp), entry
        return entries

    def __getitem__(self, key: Any) -> Any:
        """Some rows, still sparse; or with a second index, some columns as an array."""
        if not isinstance(key, tuple):
            return SparseDesign(self.values[key], self.layout)
        return self[key[0]]._written_out(np.arange(self.layout.width)[key[1]])

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> NDArray[Any]:
        return np.asarray(self._written_out(np.arange(self.layout.width)), dtype)

    def _written_out(self, wanted: Integers) -> Floats:
        # The last column takes all that is not wanted.
        places = np.full(self.layout.width, -1)
        places[wanted] = np.arange(len(wanted))
        columns = np.zeros((len(wanted) + 1, len(self)))
        columns[places[list(self.layout.dense)]] = self.dense.T
        for block, (codes, entry) in self._entries.items():
            own = np.append(-1, places[_columns(block)])[codes]
            columns[own, np.arange(len(self))] = 1 if entry is None else entry
        return columns[:-1].T

    def __matmul__(self, beta: Floats) -> Floats:
        if beta.ndim == 1:
            return (self @ beta[:, None])[:, 0]
        product = self.dense @ beta.take(self.layout.dense, axis=-2)
        for block, (codes, entry) in self._entries.items():
            slopes = beta[..., _columns(block), :]
            by_code = np.concatenate([np.zeros_like(slopes[..., :1, :]), slopes], axis=-2)
            looked_up = by_code.take(codes, axis=-2)
            product += looked_up if entry is None else looked_up * entry[:, None]
        return product

    def __rmatmul__(self, left: Floats) -> Floats:
        product = self.T @ left.reshape(-1, len(self)).T
        return product.T.reshape(*left.shape[:-1], -1)

    def indicators(self, block: Block, weights: Floats | None = None) -> Any:
        """The block's weighted entries as a scipy matrix, by code and row. Code 0 has a row too."""
        from scipy.sparse import csc_array

        codes, entry = self._entries[block]
        data = np.ones(len(self)) if weights is None else weights
        parts = data if entry is None else data * entry, codes, np.arange(len(self) + 1)
        return csc_array(parts, shape=(len(block.columns) + 1, len(self)))

    def summed_by(self, indicators: Any) -> Floats:
        """`indicators @ self`."""
        sums = np.empty((indicators.shape[0], self.layout.width))
        sums[:, list(self.layout.dense)] = indicators @ self._dense_by_row
        for block in self.layout.blocks:
            sums[:, _columns(block)] = (indicators @ self.indicators(block).T).toarray()[:, 1:]
        return sums

    def with_blocks(self, of_dense: Floats, weights: Floats) -> Floats:
        """X' diag(w) X, given that of the dense columns."""
        product = np.empty((self.layout.width, self.layout.width))
        product[np.ix_(self.layout.dense, self.layout.dense)] = of_dense
        for block in self.layout.blocks:
            sums = self.summed_by(self.indicators(block, weights))[1:]
            product[_columns(block)], product[:, _columns(block)] = sums, sums.T
        return product

    def extremes(self) -> Floats:
        """Each column's lowest, and each one's highest."""
        ends = np.empty((2, self.layout.width))
        ends[:, list(self.layout.dense)] = self.dense.min(axis=0), self.dense.max(axis=0)
        for block, (codes, entry) in self._entries.items():
            has_zero = np.bincount(codes, minlength=len(block.columns) + 1) < len(self)
            for row, extreme, start in ((0, np.minimum, np.inf), (1, np.maximum, -np.inf)):
                by_code = np.where(has_zero, 0, start)
                extreme.at(by_code, codes, np.ones(len(self)) if entry is None else entry)
                ends[row, _columns(block)] = by_code[1:]
        return ends


@dataclass(frozen=True)
class _Transposed:
    design: SparseDesign

    def __matmul__(self, y: Floats) -> Floats:
        if y.ndim != 2:
            return (self @ y[:, None])[:, 0] if y.ndim == 1 else np.stack([self @ x for x in y])
        design = self.design
        product = np.empty((design.layout.width, y.shape[1]))
        product[list(design.layout.dense)] = design.dense.T @ y
        for block in design.layout.blocks:
            product[_columns(block)] = (design.indicators(block) @ y)[1:]
        return product

    def __rmatmul__(self, beta: Floats) -> Floats:
        return (self.design @ beta.reshape(-1, beta.shape[-1]).T).T.reshape(*beta.shape[:-1], -1)

    __array_ufunc__: ClassVar[None] = None
