"""The logistic arithmetic in which a bootstrap spends most of its time."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sqlgcomp.fitting.fit import Fit
from sqlgcomp.fitting.rows import Batch, Rows
from sqlgcomp.fitting.workspace import Floats, Integers

_TOGETHER, _ROWS = 64, 1024
# Single precision is over twice as quick. A tile's sum is then off by about 1e-6 standard errors,
# well inside a replicate's tolerance, and the tiles are added in double precision.
WORTH_SINGLE = 10_000


@dataclass(frozen=True, eq=False)
class LargeLogisticFit(Fit):
    """Replicates predict in single precision. The estimate itself never does."""

    def mean(self, design: Floats, response: int, replicates: Integers) -> Floats:
        if len(replicates) == 1:
            return super().mean(design, response, replicates)
        beta = self.coefficients[response, replicates, 0]
        # Centred, so that a column such as a calendar year keeps its digits.
        centre = self.basis.centre
        work = (design - centre).astype(np.float32) @ (-beta[:, 1:].T).astype(np.float32)
        work -= (beta[:, 1:] @ centre + beta[:, 0]).astype(np.float32)
        np.exp(work, out=work)
        work += 1
        means = np.reciprocal(work, out=work).astype(float)[None]
        if replicates[0] == 0:
            means[:, :, :1] = super().mean(design, response, replicates[:1])
        return means


@dataclass(frozen=True)
class _Tile:
    design: NDArray[Any]
    """By column and row."""
    weights: NDArray[Any]
    """By replicate and row."""


class ExpectedSums:
    """Σ w·x / (1 + exp(−xβ)), for many β, each under its replicate's weights.

    The sum does not depend on the response, so where there is room, equal rows are merged first.
    """

    def __init__(self, rows: Rows) -> None:
        self._rows = rows
        self._precision: Any = np.float32 if rows.count >= WORTH_SINGLE else np.float64
        size = rows.count * 8 * (rows.replicates.count + len(rows.centre))
        self._merged = list(self._merge()) if rows.reserve(size) else []

    def __call__(self, beta: Floats, replicates: Integers) -> Floats:
        rows, against = self._rows, (-beta).astype(self._precision)
        # Beyond 60 lie subnormal numbers, which are very slow.
        extreme = abs(beta[:, 0]) + abs(beta[:, 1:]) @ (rows.highest - rows.lowest) > 60

        def sums(tile: _Tile) -> Floats:
            totals = np.empty(beta.shape)
            spare = np.empty((2, _TOGETHER, tile.design.shape[1]), self._precision)
            for start in range(0, len(beta), _TOGETHER):
                some = slice(start, start + _TOGETHER)
                work, weights = spare[:, : len(against[some])]
                np.matmul(against[some], tile.design, out=work)
                if extreme[some].any():
                    np.minimum(work, 60, out=work)
                np.exp(work, out=work)
                work += 1
                tile.weights.take(replicates[some], axis=0, out=weights, mode="clip")
                totals[some] = np.divide(weights, work, out=work) @ tile.design.T
            return totals

        if self._merged:
            threaded = len(self._merged) > 1 and len(beta) > 8
            return reduce(
                np.add, (rows.replicates.workspace.map if threaded else map)(sums, self._merged)
            )
        return rows.total(lambda batch: [sums(self._tile(batch))], _TOGETHER)[0]

    def _tile(self, batch: Batch, starts: Integers | None = None) -> _Tile:
        """`starts` marks the runs of equal rows."""
        assert batch.copies is not None
        weights = np.multiply(batch.copies.T, batch.weight, dtype=self._precision, order="C")
        if starts is not None and len(starts) < len(batch):
            batch, weights = batch[starts], np.add.reduceat(weights, starts, axis=1)
        return _Tile(batch.design.T.astype(self._precision, order="C"), weights)

    def _merge(self) -> Iterator[_Tile]:
        rows = self._rows
        design, weight, unit = (
            np.concatenate([getattr(batch, part) for batch in rows])
            for part in ("design", "weight", "unit")
        )
        # Equal rows have equal projections, and so end up side by side.
        projection = sum(column * math.sin(place + 1) for place, column in enumerate(design.T))
        order = np.argsort(projection, kind="stable")
        everything = Batch(design, design[:, :0], {}, weight, unit)[order]
        differs = (everything.design[1:] != everything.design[:-1]).any(axis=1)
        starts = np.flatnonzero(np.append(True, differs))

        def merged(first: int) -> _Tile:
            own, after = starts[first : first + _ROWS], starts[first + _ROWS :][:1]
            batch = everything[own[0] : after[0] if len(after) else None]
            return self._tile(rows.replicates.with_copies(batch), own - own[0])

        return rows.replicates.workspace.map(merged, range(0, len(starts), _ROWS))
