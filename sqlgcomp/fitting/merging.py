"""Rows that have the same design, as one row with their total weight and mean response.

The likelihood of a probability is linear in the response, so the fit is the same. Health records
are mostly flags and categories, and a million of their rows may hold a tenth as many designs.
"""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from sqlgcomp.fitting import Floats, Integers
from sqlgcomp.fitting.batches import Batch
from sqlgcomp.fitting.narrow import Narrow
from sqlgcomp.fitting.rows import Rows

_FEWEST_ROWS, _LEAST_SAVING = 50_000, 2
_BATCH_ROWS = 2**13


class MergedRows(Rows):
    """They stand for no person, so they serve the estimate and no replicate."""

    @staticmethod
    def tallies(batch: Batch) -> tuple[Floats, Batch]:
        """How many rows each stands for, and the batch with the unweighted sums of their values."""
        counts_and_sums = batch.values[:, batch.values.shape[1] // 2 :]
        return counts_and_sums[:, 0], replace(batch, values=counts_and_sums[:, 1:])


class _Numbering:
    """A design as one number, with a digit for each column."""

    def __init__(self, rows: Rows) -> None:
        sizes = (rows.highest - rows.lowest + 1).astype(int).tolist()
        self.count, self._lowest = math.prod(sizes), rows.lowest
        self._sizes = sizes
        self._kind: type[np.signedinteger[Any]] = np.int32 if self.count < 2**31 else np.int64

    def numbers(self, design: Narrow) -> Integers:
        units = np.cumprod([1, *self._sizes], dtype=self._kind)[:-1]
        # A sum that wraps around on its way still ends in range.
        numbers: Integers = np.einsum("c,cn->n", units, design.small, dtype=self._kind)
        numbers -= self._lowest.astype(self._kind) @ units
        return numbers

    def designs(self, numbers: Integers) -> Floats:
        columns = np.empty((len(self._sizes), len(numbers)))
        for column, size in zip(columns, self._sizes, strict=True):
            rest = numbers // size
            column[:], numbers = numbers - rest * size, rest
        return columns.T + self._lowest


def merged(rows: Rows) -> Rows:
    """The rows themselves, unless their designs are whole numbers and many of them repeat."""
    if rows.count < _FEWEST_ROWS or rows.replicates.count > 1 or not rows.is_whole:
        return rows
    numbering, (_, some, first) = _Numbering(rows), next(rows.narrow())
    columns = 1 + len(some.is_small)
    most = min(rows.count // _LEAST_SAVING, rows.replicates.workspace.free // (32 * columns + 128))
    every = (numbering.numbers(design) for design, _, _ in rows.narrow())
    if numbering.count >= 2**63 or (distinct := _distinct(every, most)) is None:
        return rows
    index, (sums, weighted) = pd.Index(distinct), np.zeros((2, columns, len(distinct)))
    for design, values, batch in rows.narrow():
        places = index.get_indexer(pd.Index(numbering.numbers(design)))
        np.add.at(sums[0], places, np.ones(len(batch)))
        np.add.at(weighted[0], places, batch.weight)
        for column, x in enumerate(values.widened().T, 1):
            used = np.flatnonzero(x != 0)
            np.add.at(sums[column], places[used], x[used])
            np.add.at(weighted[column], places[used], x[used] * batch.weight[used])

    def of(part: slice) -> Batch:
        weight, design = weighted[0, part].copy(), numbering.designs(distinct[part])
        values = np.vstack([weighted[1:, part] / np.where(weight > 0, weight, 1), sums[:, part]])
        return Batch(design, values.T, first.places, weight, np.zeros(len(weight), np.intp))

    parts = (slice(start, start + _BATCH_ROWS) for start in range(0, len(distinct), _BATCH_ROWS))
    return MergedRows(rows.replicates, map(of, parts), len(rows.centre), centre=rows.centre)


def _distinct(parts: Iterable[Integers], most: int) -> Integers | None:
    """In order, or None if there are too many."""
    known: Integers = np.empty(0, np.int32)
    waiting: list[Integers] = []
    for part in parts:
        waiting.append(part)
        if len(waiting) * len(part) > 2 * len(known):
            known, waiting = _without_repeats([known, *waiting]), []
            if len(known) > most:
                return None
    known = _without_repeats([known, *waiting])
    return known if len(known) <= most else None


def _without_repeats(parts: list[Integers]) -> Integers:
    numbers = np.sort(np.concatenate(parts))
    return numbers[np.append(True, numbers[1:] != numbers[:-1])]
