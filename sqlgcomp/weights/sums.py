"""Sums over person-periods, weighted by w · W.

w is the person's survey weight times their bootstrap weight. The rows come from a panel of whole
people. Under a method without weights, the observed curve is spared the sort that would make one:
its periods are read in order, and each person's product so far waits in memory for their next row.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import pairwise, product, starmap

import numpy as np

from sqlgcomp.cohort.cohort import WEIGHT
from sqlgcomp.cohort.risk_sets import IN_FOLLOW_UP
from sqlgcomp.engine.threads import Result
from sqlgcomp.fitting import Floats, Integers
from sqlgcomp.fitting.batches import POINT, Batch
from sqlgcomp.language.tree import PERSON, TIME, Expr, integer, number
from sqlgcomp.models.fitter import Fitter
from sqlgcomp.weights.panel import Panel
from sqlgcomp.weights.people import People
from sqlgcomp.weights.product import Weight, WeightedPeriod

_MOST_VALUES = 2**20
"""The numbers that work on a batch may return."""


@dataclass(frozen=True)
class Cells:
    """In each cell: Σ w over first rows, and then Σ w·W·x for each x of `values`."""

    count: int
    number: Expr
    """A row's cell, from 0. None spans two periods."""
    values: Sequence[Expr]

    @cached_property
    def summed(self) -> tuple[Expr, ...]:
        return tuple(map(number, [TIME.equals(1), *self.values]))

    @property
    def trees(self) -> list[Expr]:
        return [self.number, *self.summed]


@dataclass(frozen=True)
class CellRows:
    """Rows with their cells. Weights are by row and replicate."""

    cells: Integers
    units: Integers
    values: Floats
    own_weights: Floats
    """w, for the first value."""
    weights: Floats
    """w · W, for the others."""

    @classmethod
    def of(
        cls, cells: Cells, rows: Batch, weights: Floats | None, replicates: Integers
    ) -> "CellRows":
        own, places = rows.weights(replicates), rows.take([cells.number])[:, 0].astype(np.intp)
        both = own if weights is None else own * weights
        return cls(places, rows.unit, rows.take(cells.summed), own, both)

    @property
    def terms(self) -> Floats:
        """By sum and row: what the row adds in its cell, under a single replicate."""
        terms = self.values.T * self.weights.T
        terms[0] = self.values[:, 0] * self.own_weights[:, 0]
        return terms

    def by_cell(self) -> tuple[Integers, Floats]:
        """The cells, and their sums by replicate, cell and value."""
        order = np.argsort(self.cells) if (np.diff(self.cells) < 0).any() else slice(None)
        values, weights = self.values[order], self.weights[order]
        cells = self.cells[order]
        starts = np.flatnonzero(np.diff(cells, prepend=-1))
        cells = cells[starts]
        sums = np.empty((weights.shape[1], len(cells), values.shape[1]))
        for index, rows in enumerate(starmap(slice, pairwise([*starts, None]))):
            sums[:, index] = weights[rows].T @ values[rows]
            if self.own_weights is not self.weights and values[rows.start, 0]:
                sums[:, index, 0] = self.own_weights[order][rows].sum(axis=0)
        return cells, sums


class WeightedSums:
    def __init__(
        self, fitter: Fitter, weight: Weight, cells: Cells, panel: Panel | None = None
    ) -> None:
        self._fitter, self._cohort, self._cells = fitter, fitter.cohort, cells
        self.weight, self._panel = weight, panel

    def totals(self) -> Floats:
        """By replicate, cell and sum."""
        cells, weight, everyone = self._cells, self.weight, np.arange(self._fitter.replicates.count)
        shape = (len(everyone), cells.count, len(cells.summed))

        def added(parts: Iterable[tuple[Integers, Floats]]) -> Floats:
            totals = np.zeros(shape)
            for found, sums in parts:
                totals[:, found] += sums
            return totals

        def of_tile(people: People) -> Floats:
            periods = weight.through(people, everyone)
            return added(CellRows.of(cells, x.rows, x.weights, everyone).by_cell() for x in periods)

        if len(everyone) == 1 and not (weight.remaining or weight.ratios):
            found = self._cohort.totals(
                [cells.number], [WEIGHT * x for x in cells.summed], IN_FOLLOW_UP
            )
            return added((np.array(int(cell)), np.array(sums)) for cell, *sums in found)
        if not self._panel and self._cohort.database.spreads:
            self._panel = Panel(self._fitter, [*cells.trees, *weight.trees])
        if self._panel:
            return self._panel.total(of_tile, len(everyone))
        return added(self._by_period(everyone, CellRows.by_cell))

    def map(
        self, work: Callable[[list[CellRows], list[WeightedPeriod]], Result], problems: int
    ) -> Iterator[Result]:
        """At the estimate: `work` on some rows, and on their periods if they are whole people."""
        cells, weight = self._cells, self.weight

        def of_tile(people: People) -> Result:
            periods = list(weight.through(people))
            return work([CellRows.of(cells, x.rows, x.weights, POINT) for x in periods], periods)

        if self._panel:
            return self._panel.map(of_tile, problems)
        return self._by_period(POINT, lambda rows: work([rows], []), problems)

    def _by_period(
        self, replicates: Integers, work: Callable[[CellRows], Result], problems: int = 1
    ) -> Iterator[Result]:
        cohort, cells, weight, bootstrap = (
            self._cohort,
            self._cells,
            self.weight,
            self._fitter.replicates,
        )
        # Only so many people's products fit in memory at once.
        room = max(cohort.database.limits.spool_memory // (16 * len(replicates)), 1024)
        together = min(room, cohort.size) if weight.remaining else cohort.size
        products = np.empty((together if weight.remaining else 0, len(replicates)))

        def weights_of(time: int, tile: Batch) -> Floats:
            people = tile.take([PERSON])[:, 0].astype(np.intp) % together
            before = products.take(people, axis=0) if time > 1 else np.ones((len(tile), 1))
            period = weight.period(time, tile, people, before, replicates)
            products[people] = period.carried
            return period.weights

        def of_batch(time: int, batch: Batch) -> list[Result]:
            tiles = bootstrap.tiles(batch, len(replicates))
            return [
                work(CellRows.of(cells, x, weights_of(time, x) if time else None, replicates))
                for x in tiles
            ]

        for first, time in product(range(0, cohort.size, together), weight.remaining or [0]):
            trees = (
                [PERSON, *(x for chance in weight.factors(time) for x in chance.trees)]
                if time
                else []
            )
            rows = TIME.equals(time) if time else IN_FOLLOW_UP
            if together < cohort.size:
                rows &= (integer(first) <= PERSON) & (integer(first + together) > PERSON)
            batches = self._fitter.read([*cells.trees, *trees], rows)
            pieces = (x for batch in batches for x in batch.pieces(_MOST_VALUES // problems + 1))
            for results in bootstrap.workspace.map(partial(of_batch, time), pieces):
                yield from results
