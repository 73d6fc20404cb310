"""A matrix at rest. Most of a design is indicators, so small whole numbers take a byte each."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from sqlgcomp.fitting import Flags, Floats


@dataclass(frozen=True)
class Narrow:
    is_small: Flags
    """By column."""
    small: NDArray[np.int8]
    others: Floats
    """Both are by column and row."""
    ndim: ClassVar[int] = 2

    @classmethod
    def of(cls, matrix: Floats) -> "Narrow":
        columns = matrix.T
        with np.errstate(invalid="ignore"):
            small = columns.astype(np.int8, order="C")
        is_small = (small == columns).all(axis=1)
        return cls(is_small, small if is_small.all() else small[is_small], columns[~is_small])

    @property
    def nbytes(self) -> int:
        return self.small.nbytes + self.others.nbytes

    def __getitem__(self, rows: slice | NDArray[Any]) -> "Narrow":
        return Narrow(self.is_small, self.small[:, rows], self.others[:, rows])

    def extremes(self) -> Floats:
        """Each column's lowest, and each one's highest."""
        ends = [np.column_stack([x.min(axis=1), x.max(axis=1)]) for x in (self.small, self.others)]
        return Narrow(self.is_small, *ends).widened()

    def widened(self, out: Floats | None = None) -> Floats:
        columns = np.empty((len(self.is_small), self.small.shape[1])) if out is None else out.T
        if len(self.others):
            columns[self.is_small], columns[~self.is_small] = self.small, self.others
        else:
            columns[:] = self.small
        return columns.T
