"""The logistic arithmetic in which a bootstrap spends most of its time."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sqlgcomp.fitting import Floats, Integers
from sqlgcomp.fitting.batches import POINT, Batch, Places, as_slice
from sqlgcomp.fitting.fit import Fit
from sqlgcomp.fitting.products import sum_runs
from sqlgcomp.fitting.rows import Rows

# A block of problems by rows stays in a core's cache at this many numbers.
_BLOCK_VALUES = 102_400
# A thread is worth waking for about so many.
_SHARE_VALUES = 600_000
_MERGED_ROWS, _PLAIN_ROWS = 1024, 4096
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
        beta[:, 0] += beta[:, 1:] @ centre
        centred = np.ones((len(centre) + 1, len(design)), np.float32).T
        np.subtract(design, centre, out=centred[:, 1:])
        work = centred @ (-beta).astype(np.float32).T
        np.exp(work, out=work)
        work += 1
        means = np.reciprocal(work, out=work)[None]
        if replicates[0] == 0:
            means = means.astype(float)
            means[:, :, :1] = super().mean(design, response, replicates[:1])
        return means


@dataclass(frozen=True)
class _Tile:
    design: NDArray[Any]
    """By column and row."""
    weights: NDArray[Any]
    """By replicate and row."""


@dataclass(frozen=True)
class _Block:
    """Problems that are worked on together."""

    minus_beta: NDArray[Any]
    """By problem and column; or one row, for replicates that are all still at the estimate."""
    replicates: Integers | slice
    extreme: bool

    def sums(self, design: NDArray[Any], tile: _Tile, spare: NDArray[Any]) -> NDArray[Any]:
        work, weights = spare[: len(self.minus_beta)], tile.weights[self.replicates]
        np.matmul(self.minus_beta, design, out=work)
        if self.extreme:
            np.minimum(work, 60, out=work)
        np.exp(work, out=work)
        work += 1
        if len(work) < len(weights):
            return weights @ (design / work).T
        return np.divide(weights, work, out=work) @ design.T


class ExpectedSums:
    """Σ w·x / (1 + exp(−xβ)), for many β, each under its replicate's weights.

    Where there is room, the rows are held in the layout and precision that this needs. The sum does
    not depend on the response, so for the many passes of a bootstrap, equal rows are merged too.
    """

    def __init__(self, rows: Rows) -> None:
        self._rows, replicates = rows, rows.replicates.count
        is_single = rows.count >= WORTH_SINGLE or replicates == 1
        self._precision: Any = np.float32 if is_single else np.float64
        self._tile_rows = _MERGED_ROWS if replicates > 1 else _PLAIN_ROWS
        self._held: list[_Tile] = []
        if replicates > 1 and rows.reserve(rows.count * 8 * (replicates + len(rows.centre))):
            self._held = list(self._merge())
        elif replicates == 1 and rows.reserve(rows.count * 4 * (2 + len(rows.centre))):
            self._held = [self._tile(x) for batch in rows for x in batch.pieces(_PLAIN_ROWS)]

    @property
    def is_held(self) -> bool:
        return bool(self._held)

    def __call__(self, beta: Floats, replicates: Integers, double: bool = False) -> Floats:
        """With `double`, only the held rows are rounded to single precision, and no arithmetic."""
        rows, precision = self._rows, np.float64 if double else self._precision
        together = _BLOCK_VALUES // self._tile_rows
        blocks = [
            self._block(beta[first:][:together], replicates[first:][:together], precision)
            for first in range(0, len(beta), together)
        ]

        def sums(tile: _Tile) -> Floats:
            design = tile.design.astype(precision, copy=False)
            spare = np.empty((min(together, len(beta)), design.shape[1]), precision)
            return np.concatenate([x.sums(design, tile, spare) for x in blocks], dtype=float)

        if not self._held:
            return rows.total(lambda batch: [sums(self._tile(batch))], together)[0]
        # The shares do not depend on the threads, and so neither does the order of the sum.
        size = -(-_SHARE_VALUES // (max(len(beta), len(rows.centre)) * self._tile_rows))
        shares = [self._held[first : first + size] for first in range(0, len(self._held), size)]
        workspace = rows.replicates.workspace
        run = workspace.map if min(workspace.threads, len(shares)) > 1 else map
        return reduce(np.add, run(lambda share: reduce(np.add, map(sums, share)), shares))

    def _block(self, beta: Floats, replicates: Integers, precision: Any) -> _Block:
        # Log odds beyond 60 give subnormal numbers, which are very slow.
        reach = abs(beta[:, 0]) + abs(beta[:, 1:]) @ (self._rows.highest - self._rows.lowest)
        if not replicates.any():
            replicates = POINT
        elif (beta == beta[0]).all():
            beta = beta[:1]
        return _Block(-beta.astype(precision), as_slice(replicates), reach.max() > 60)

    def _tile(self, batch: Batch, starts: Integers | None = None) -> _Tile:
        """`starts` marks the runs of equal rows."""
        weights = batch.weights(np.arange(self._rows.replicates.count), self._precision)
        if starts is not None and len(starts) < len(batch):
            batch, weights = batch[starts], sum_runs(weights, starts)
        return _Tile(batch.design.T.astype(self._precision, order="C"), weights.T.copy())

    def _merge(self) -> Iterator[_Tile]:
        rows = self._rows
        batches = [replace(batch, values=np.empty((len(batch), 0))) for batch in rows]
        columns, weight, unit = (
            np.concatenate([getattr(batch, part).T for batch in batches], axis=-1)
            for part in ("design", "weight", "unit")
        )
        own = [batch.copies for batch in batches if batch.copies is not None]
        del batches
        # Equal rows have equal projections, and so end up side by side.
        projection = sum(column * math.sin(place + 1) for place, column in enumerate(columns))
        order = np.argsort(projection, kind="stable")
        design = columns.take(order, axis=1).T
        copies = np.concatenate(own)[order] if own else None
        everything = Batch(design, design[:, :0], Places(), weight[order], unit[order], copies)
        differs = (design[1:] != design[:-1]).any(axis=1)
        starts = np.flatnonzero(np.append(True, differs))

        def merged(first: int) -> _Tile:
            own, after = starts[first : first + _MERGED_ROWS], starts[first + _MERGED_ROWS :][:1]
            batch = everything[own[0] : after[0] if len(after) else None]
            return self._tile(rows.replicates.with_copies(batch), own - own[0])

        return rows.replicates.workspace.map(merged, range(0, len(starts), _MERGED_ROWS))
