"""Sums over person-periods, with inverse probability weights.

    W_t = w / (Π_{s ≤ t} P(uncensored during s) · Π_{s < t} P(uncensored after s))

w is the person's survey weight times their bootstrap weight. No W is stored: the periods are read
in order, and each person's product so far waits in memory for their next row.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise, product, starmap

import numpy as np

from sqlgcomp.cohort.cohort import WEIGHT
from sqlgcomp.cohort.risk_sets import IN_FOLLOW_UP
from sqlgcomp.engine.threads import Result
from sqlgcomp.fitting import Floats, Integers
from sqlgcomp.fitting.rows import POINT, Batch, Replicates
from sqlgcomp.fitting.spread import by_part
from sqlgcomp.language.tree import PERSON, TIME, Expr, integer, number
from sqlgcomp.models.fitter import Fitter
from sqlgcomp.models.reading import read
from sqlgcomp.weights.censoring import Chances


@dataclass(frozen=True)
class WeightedRows:
    """Rows in the order of their cells. Weights are by row and replicate."""

    cells: Integers
    units: Integers
    values: Floats
    own_weights: Floats
    """w, for the first value."""
    weights: Floats
    """W, for the others."""

    @property
    def terms(self) -> Floats:
        """What each row adds to its cell's sums, under a single replicate."""
        first, others = self.values[:, :1], self.values[:, 1:]
        return np.column_stack([first * self.own_weights, others * self.weights])

    def by_cell(self) -> tuple[Integers, Floats]:
        """The cells, and their sums by replicate, cell and value."""
        cells, starts = np.unique(self.cells, return_index=True)
        sums = np.empty((self.weights.shape[1], len(cells), self.values.shape[1]))
        for index, rows in enumerate(starmap(slice, pairwise([*starts, None]))):
            sums[:, index] = self.weights[rows].T @ self.values[rows]
            if self.own_weights is not self.weights and self.values[rows.start, 0]:
                sums[:, index, 0] = self.own_weights[rows].sum(axis=0)
        return cells, sums


class WeightedSums:
    """In each cell: Σ w over first rows, and then Σ W·x for each x of `values`."""

    def __init__(
        self, fitter: Fitter, chances: Mapping[int, Chances], cell: Expr, values: Sequence[Expr]
    ) -> None:
        """`cell` numbers the cells from 0, and none may span two periods."""
        self._fitter, self._cohort, self._chances = fitter, fitter.cohort, chances
        self._cell, self._values = cell, tuple(map(number, [TIME.equals(1), *values]))
        self._weigher = partial(_Weigher, cell, self._values, chances, fitter.replicates)

    def totals(self, cells: int) -> Floats:
        """By replicate, cell and sum."""
        totals = np.zeros((self._fitter.replicates.count, cells, len(self._values)))
        if len(totals) == 1 and not self._chances:
            weighted = [WEIGHT * tree for tree in self._values]
            for cell, *sums in self._cohort.totals([self._cell], weighted, IN_FOLLOW_UP):
                totals[0, int(cell)] = sums
        elif self._cohort.database.spreads:
            totals = self._spread_totals(totals.shape)
        else:
            for found, part in self._map(np.arange(len(totals)), WeightedRows.by_cell):
                totals[:, found] += part
        return totals

    def rows(self) -> Iterator[WeightedRows]:
        """At the point estimate."""
        return self._map(POINT, lambda rows: rows)

    def _map(
        self, replicates: Integers, work: Callable[[WeightedRows], Result]
    ) -> Iterator[Result]:
        cohort, chances, weigher = self._cohort, self._chances, self._weigher(replicates)
        # Only so many people's products fit in memory at once.
        room = max(cohort.database.limits.spool_memory // (16 * len(replicates)), 1024)
        together = min(room, cohort.size) if chances else cohort.size
        products = np.empty((together if chances else 0, len(replicates)))

        def of_batch(time: int, batch: Batch) -> list[Result]:
            return list(map(work, weigher.weigh(time, batch, products)))

        for first, time in product(range(0, cohort.size, together), chances or [0]):
            trees = [PERSON, *(x for chance in chances[time] for x in chance.trees)] if time else []
            rows = TIME.equals(time) if time else IN_FOLLOW_UP
            if together < cohort.size:
                rows &= (integer(first) <= PERSON) & (integer(first + together) > PERSON)
            batches = self._fitter.read([self._cell, *self._values, *trees], rows)
            for results in self._fitter.replicates.workspace.map(partial(of_batch, time), batches):
                yield from results

    def _spread_totals(self, shape: tuple[int, ...]) -> Floats:
        """On an engine's own machines, each batch holds all the periods of its people."""
        weigher = self._weigher(np.arange(shape[0]))

        def of_part(part: Iterable[Batch]) -> Floats:
            totals = np.zeros(shape)
            for batch in part:
                people, times = batch.take([PERSON, TIME]).T
                products = np.empty((int(np.ptp(people)) + 1, shape[0]))
                for time in weigher.chances or [0]:
                    period = batch[times == time] if time else batch
                    for rows in weigher.weigh(time, period, products):
                        cells, sums = rows.by_cell()
                        totals[:, cells] += sums
            return totals

        trees = [tree for both in self._chances.values() for x in both for tree in x.trees]
        values = [PERSON, TIME, self._cell, *self._values, *trees]
        batches = read(self._cohort, values, IN_FOLLOW_UP, by_person=True)
        return np.sum(by_part(batches, of_part), axis=0)


@dataclass(frozen=True)
class _Weigher:
    """The arithmetic on a batch. It holds no connection, so it can be sent to other machines."""

    cell: Expr
    values: tuple[Expr, ...]
    chances: Mapping[int, Chances]
    bootstrap: Replicates
    replicates: Integers

    def weigh(self, time: int, batch: Batch, products: Floats) -> Iterator[WeightedRows]:
        cells = batch.take([self.cell])[:, 0]
        in_order = batch[np.argsort(cells)] if (np.diff(cells) < 0).any() else batch
        for tile in self.bootstrap.tiles(in_order, len(self.replicates)):
            own = tile.weights(self.replicates)
            weights = own / self._product(time, tile, products) if self.chances else own
            places = tile.take([self.cell])[:, 0].astype(np.intp)
            yield WeightedRows(places, tile.unit, tile.take(self.values), own, weights)

    def _product(self, time: int, tile: Batch, products: Floats) -> Floats:
        """Each person's product through this period. `products` keeps it for the next."""
        people = tile.take([PERSON])[:, 0].astype(np.intp) % len(products)
        with np.errstate(over="ignore"):
            during, after = (chance(tile, self.replicates)[0] for chance in self.chances[time])
        shape = (len(tile), len(self.replicates))
        through = products.take(people, axis=0) if time > 1 else np.ones(shape)
        through *= during
        products[people] = through * after if (after != 1).any() else through
        return np.maximum(through, 1e-300, out=through)
