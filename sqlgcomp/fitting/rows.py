"""A fit's rows: read once from the database, and then as often as the solver needs."""

import copy
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from sqlgcomp.engine.threads import Result
from sqlgcomp.fitting import Floats
from sqlgcomp.fitting.batches import Batch, Places, Replicates
from sqlgcomp.fitting.layout import Layout
from sqlgcomp.fitting.narrow import Narrow
from sqlgcomp.fitting.products import weighted_product
from sqlgcomp.fitting.sparse import SparseDesign, as_design
from sqlgcomp.fitting.spread import Spread, by_part
from sqlgcomp.fitting.workspace import Spool

_WORTH_THREADS = 2**18
# Beyond so many bytes, widening a tile in the cache is quicker than fetching it from memory.
_MOST_WIDE = 2**24


class Rows:
    """Stored batches. Each design gains an intercept, and is centred for the solver's sake.

    With a `layout` the batches hold codes, and give a `SparseDesign` whose blocks are not centred.
    """

    def __init__(
        self,
        replicates: Replicates,
        batches: Iterable[Batch],
        width: int,
        layout: Layout | None = None,
        centre: Floats | None = None,
    ) -> None:
        """`width` is that of the batches' designs."""
        self.replicates, self.layout, self.count = replicates, layout, 0
        self._shift = np.zeros(width) if centre is None else centre
        self.lowest = np.full(layout.width if layout else width, np.inf)
        self.highest = -self.lowest
        self.is_whole = not layout
        """Whether the design is known to be dense, and to hold only small whole numbers."""
        self._kept: list[Batch] = []
        self._reserved = self._lent = 0
        self._spool: Spool | None = None
        self._places, self._values = Places(), 0
        for batch in batches:
            if not self.count and centre is None:
                self._centre_on(batch.design.mean(axis=0))
            self._append(batch)
        wide = 8 * self.count * (width + 1 + self._values)
        is_small = wide <= _MOST_WIDE and not self._spool and self._claim(wide)
        self._ready = list(map(self._opened, self._kept)) if is_small else []

    def _centre_on(self, means: Floats) -> None:
        dense = len(self.layout.dense) if self.layout else len(means)
        self._shift[:dense] = means[:dense]

    @cached_property
    def centre(self) -> Floats:
        """By column, without the intercept."""
        if not self.layout:
            return self._shift
        centre = np.zeros(self.layout.width)
        centre[list(self.layout.dense)] = self._shift[: len(self.layout.dense)]
        return centre

    def uncentred(self, batch: Batch) -> Floats:
        """The design of one of its batches as the formula has it."""
        design: Any = batch.design
        values = design.values if self.layout else design
        return as_design(values[:, 1:] + self._shift, self.layout)

    def _append(self, batch: Batch) -> None:
        design: Any = Narrow.of(batch.design)
        self.count, self._places = self.count + len(batch), batch.places
        self.is_whole &= not len(design.others)
        lowest, highest = _extremes(batch.design, self.layout) if self.layout else design.extremes()
        self.lowest = np.minimum(self.lowest, lowest)
        self.highest = np.maximum(self.highest, highest)
        copies = [] if batch.copies is None else [batch.copies]
        values: Any = Narrow.of(batch.values)
        self._values = batch.values.shape[1]
        if self._claim(sum(x.nbytes for x in (design, values, batch.weight, batch.unit, *copies))):
            self._kept.append(replace(batch, design=design, values=values))
            return
        self._spool = self._spool or Spool(self.replicates.workspace.folder)
        others = np.stack([batch.weight, batch.unit]).T, *copies
        self._spool.append([design, values, *map(Narrow.of, others)])

    def _claim(self, size: int) -> bool:
        granted = self.replicates.workspace.reserve(size)
        self._reserved += size * granted
        return granted

    def _centred(self, batch: Batch) -> Batch:
        # A sparse design is also read by row, which is slow if columns are a power of two apart.
        spare = 8 if self.layout else 0
        design = np.empty((len(self._shift) + 1, len(batch) + spare)).T[: len(batch)]
        design[:, 0] = 1
        stored: Any = batch.design
        raw = stored.widened(design[:, 1:]) if isinstance(stored, Narrow) else stored
        np.subtract(raw, self._shift, out=design[:, 1:])
        return replace(batch, design=as_design(design, self.layout and self.layout.with_intercept))

    def _opened(self, batch: Batch) -> Batch:
        """A stored batch is either ready for use, or has `Narrow` matrices."""
        values: Any = batch.values
        if not isinstance(values, Narrow):
            return batch
        return self._centred(replace(batch, values=values.widened()))

    def _stored(self) -> Iterable[Batch]:
        yield from self._ready or self._kept
        for matrices in self._spool or ():
            narrow: list[Any] = matrices[:2]
            rest, *copies = (x.widened() for x in matrices[2:])
            weight, unit = rest[:, 0], rest[:, 1].astype(np.intp)
            yield Batch(narrow[0], narrow[1], self._places, weight, unit, *copies)

    def __iter__(self) -> Iterator[Batch]:
        return map(self._opened, self._stored())

    def narrow(self) -> Iterator[tuple[Narrow, Narrow, Batch]]:
        """Each batch's design as the formula has it, its values, and the batch for all else."""
        for batch in self._kept if self._ready else self._stored():
            stored: Any = batch
            yield stored.design, stored.values, batch

    @property
    def size(self) -> float:
        """The bytes of memory that would hold them."""
        return math.inf if self._spool else self._reserved

    @cached_property
    def gram(self) -> Floats:
        """X' diag(weight) X."""
        if self.layout:
            # By batch, since a tile would have fewer numbers than its product.
            parts = self.by_part(lambda own: sum(weighted_product(x.design, x.weight) for x in own))
            return np.asarray(sum(parts))
        return self.total(lambda batch: [weighted_product(batch.design, batch.weight)], 1)[0]

    def reserve(self, size: int) -> bool:
        """Ask for more memory until `release` or `close`. Spooled rows get none."""
        granted = not self._spool and self.replicates.workspace.reserve(size)
        self._lent += size * granted
        return granted

    def release(self) -> None:
        self.replicates.workspace.release(self._lent)
        self._lent = 0

    def thinned(self, step: int) -> "Rows":
        """Every `step`th row, weighted to stand for all."""
        thin = copy.copy(self)
        thin._ready = [self._opened(_thinned(step, batch)) for batch in self._stored()]
        thin._kept, thin._spool, thin.count = [], None, self.count // step
        return thin

    def by_part(self, work: Callable[[Iterable[Batch]], Result]) -> list[Result]:
        return by_part(self._stored(), lambda part: work(map(self._opened, part)))

    def total(self, sums: Callable[[Batch], Sequence[Floats]], problems: int) -> list[Floats]:
        threaded = self.count * (problems + len(self.centre)) > _WORTH_THREADS
        return self.replicates.total(
            self._stored(), lambda tile: sums(self._opened(tile)), problems, threaded
        )

    def close(self) -> None:
        self.release()
        self.replicates.workspace.release(self._reserved)
        self._kept, self._ready, self._reserved = [], [], 0
        if self._spool:
            self._spool.close()


class SpreadRows(Rows):
    """Rows that stay on an engine's machines."""

    def __init__(
        self, replicates: Replicates, batches: Spread[Batch], width: int, layout: Layout | None
    ) -> None:
        super().__init__(replicates, (), width, layout)

        def summarise(part: Iterable[Batch]) -> list[Any]:
            designs = (batch.design for batch in part)
            return _pooled((len(x), x.sum(axis=0), *_extremes(x, layout)) for x in designs)

        if parts := by_part(batches, summarise):
            self.count, total, self.lowest, self.highest = _pooled(parts)
            self._centre_on(total / self.count)
        self._spread, self.is_whole = batches.map(self._centred), False

    def _stored(self) -> Iterable[Batch]:
        return self._spread

    @property
    def size(self) -> float:
        return math.inf

    def reserve(self, size: int) -> bool:
        return False

    def thinned(self, step: int) -> "Rows":
        thin = copy.copy(self)
        thin._spread, thin.count = self._spread.map(partial(_thinned, step)), self.count // step
        return thin

    def close(self) -> None:
        self._spread.close()


def _extremes(values: Floats, layout: Layout | None) -> Floats:
    if layout:
        return SparseDesign(values, layout).extremes()
    return np.array([values.min(axis=0), values.max(axis=0)])


def _pooled(parts: Iterable[Sequence[Any]]) -> list[Any]:
    counts, sums, lowest, highest = zip(*parts, strict=True)
    return [sum(counts), sum(sums), np.min(lowest, axis=0), np.max(highest, axis=0)]


def _thinned(step: int, batch: Batch) -> Batch:
    picked = batch[np.arange(0, len(batch), step)]
    return replace(picked, weight=picked.weight * step)


def keep_rows(
    replicates: Replicates, batches: Iterable[Batch], width: int, layout: Layout | None = None
) -> Rows:
    if isinstance(batches, Spread):
        return SpreadRows(replicates, batches, width, layout)
    return Rows(replicates, batches, width, layout)
