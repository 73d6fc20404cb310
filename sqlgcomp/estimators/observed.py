"""The observed curve: Kaplan-Meier or Aalen-Johansen, weighted for censoring if it has a model."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise, product, starmap

import numpy as np

from sqlgcomp.cohort.cohort import WEIGHT, Cohort
from sqlgcomp.cohort.risk_sets import CENSORED, COMPETES, EVENT, FOLLOWED, STAYS
from sqlgcomp.engine.threads import Result
from sqlgcomp.estimators.curves import Curves, aalen_johansen, share
from sqlgcomp.estimators.equations import Equations, Gradient, Terms
from sqlgcomp.fitting.rows import Batch, Replicates
from sqlgcomp.fitting.spread import by_part
from sqlgcomp.fitting.workspace import Floats, Integers
from sqlgcomp.language.tree import ONE, PERSON, TIME, ZERO, Expr, choose, first_of, integer, number
from sqlgcomp.models.events import Censoring
from sqlgcomp.models.quantities import POINT, Quantity, known
from sqlgcomp.models.reading import read
from sqlgcomp.models.regressions import Fitter, require_values
from sqlgcomp.study.schema import OBSERVED

_NUDGE = 1e-6
Staying = dict[int, tuple[Quantity, Quantity]]


class Observed:
    """Everything follows from sums over cells: a group, a period and the state that began it."""

    def __init__(self, cohort: Cohort) -> None:
        self._cohort, study = cohort, cohort.study
        weighted = study.censoring is not None and study.censoring.eliminate
        self.censoring = Censoring.of(cohort) if weighted else Censoring()
        require_values(cohort, [(p.model, p.target.rows) for p in self.censoring.plans])
        origin, outcome = ZERO, cohort.outcome
        if study.outcome.type == "multistate":
            origin = first_of(
                [(cohort.state_before.equals(s), i) for i, s in enumerate(cohort.states)]
            )
            ends = [outcome.equals(state).is_true & ~CENSORED for state in cohort.states]
        elif study.outcome.at_the_end:
            ends = [choose(TIME.equals(cohort.horizon) & ~CENSORED, outcome, ZERO)]
        else:
            ends = [EVENT, COMPETES] if study.competing_risk else [EVENT]
        self.origin, self.ends = origin, ends
        """The place of the state that a row began in, and how far it ended in each state."""
        self._shape = (max(len(cohort.groups), 1), cohort.horizon, max(len(cohort.states), 1))
        self._cell = (cohort.group * self._shape[1] + TIME - 1) * self._shape[2] + origin
        # Those at risk in the first period, those who are not censored, and how they ended.
        self._counts = tuple(map(number, [TIME.equals(1), ~CENSORED, *ends]))

    def estimate(self, fitter: Fitter) -> Curves:
        totals = np.zeros((fitter.replicates.count, np.prod(self._shape), len(self._counts)))
        staying = self.chances_of_staying(fitter)
        by_row = staying or self._cohort.study.inference.method == "bootstrap"
        if by_row and self._cohort.database.spreads:
            totals = self._spread_totals(fitter, staying, totals.shape)
        elif by_row:
            for parts in self._each_tile(fitter, staying, np.arange(len(totals)), _Counts.by_cell):
                for cells, sums in parts:
                    totals[:, cells] += sums
        else:
            weighted = [WEIGHT * tree for tree in self._counts]
            for index, *found in self._cohort.totals([self._cell], weighted, FOLLOWED):
                totals[0, int(index)] = found
        times = (
            self._cohort.times[-1:] if self._cohort.study.outcome.at_the_end else self._cohort.times
        )
        means = partial(self._influence, fitter, staying, totals[0])
        return Curves(self._curves(totals), (OBSERVED,), tuple(times), Equations(means))

    def chances_of_staying(self, fitter: Fitter) -> Staying:
        """By time: of not leaving during the period, and of not leaving after it."""
        if not self.censoring.plans:
            return {}
        times, ways = self._cohort.times, []
        for planned, rows in ((self.censoring.during, None), (self.censoring.after, STAYS)):
            fits = planned.fit(fitter) if planned else {}
            chances: dict[int, Quantity] = dict.fromkeys(times, known(ONE))
            for time in planned.model.times if planned else ():
                assert planned
                chances[time] = planned.prediction(fits.get(time)).complement()
                if rows:
                    chances[time] = chances[time].map(lambda x: choose(STAYS, x, ZERO))
            ways.append(chances)
        return {time: (ways[0][time], ways[1][time]) for time in times}

    def _each_tile(
        self,
        fitter: Fitter,
        staying: Staying,
        replicates: Integers,
        work: Callable[["_Counts"], Result],
    ) -> Iterator[list[Result]]:
        """Each row is weighted by one over its chance of getting so far."""
        cohort, workspace = self._cohort, fitter.replicates.workspace
        # Each person's chance so far is remembered, so only so many people go together.
        room = max(cohort.database.limits.spool_memory // (16 * len(replicates)), 1024)
        together = min(room, cohort.size) if staying else cohort.size
        chances = np.empty((together if staying else 0, len(replicates)))

        tally = _Tally(self._cell, self._counts, staying, fitter.replicates, replicates)

        def of_batch(time: int, batch: Batch) -> list[Result]:
            return list(map(work, tally.tiles(time, batch, chances)))

        for first, time in product(range(0, cohort.size, together), staying or [0]):
            trees = [PERSON, *(x for way in staying[time] for x in way.trees)] if time else []
            rows = TIME.equals(time) if time else FOLLOWED
            if together < cohort.size:
                rows &= (integer(first) <= PERSON) & (integer(first + together) > PERSON)
            batches = fitter.read([self._cell, *self._counts, *trees], rows)
            yield from workspace.map(partial(of_batch, time), batches)

    def _spread_totals(self, fitter: Fitter, staying: Staying, shape: tuple[int, ...]) -> Floats:
        """The same on other machines, where a person's periods must be taken together."""
        tally = _Tally(self._cell, self._counts, staying, fitter.replicates, np.arange(shape[0]))

        def of_part(part: Iterable[Batch]) -> Floats:
            totals = np.zeros(shape)
            for batch in part:
                people, times = batch.take([PERSON, TIME]).T
                chances = np.empty((int(np.ptp(people)) + 1, shape[0]))
                for time in staying or [0]:
                    rows = batch[times == time] if time else batch
                    for cells, sums in map(_Counts.by_cell, tally.tiles(time, rows, chances)):
                        totals[:, cells] += sums
            return totals

        trees = [tree for ways in staying.values() for way in ways for tree in way.trees]
        values = [PERSON, TIME, self._cell, *self._counts, *trees]
        return np.sum(
            by_part(read(self._cohort, values, FOLLOWED, by_person=True), of_part), axis=0
        )

    def _curves(self, totals: Floats) -> Floats:
        cells = totals.reshape(len(totals), *self._shape, -1)
        starting, ended = cells[:, :, 0, :, 0], share(cells[..., 2:], cells[..., 1:2])
        nobody = starting.sum(axis=2) == 0
        if self._cohort.study.outcome.at_the_end:
            nobody, curves = cells[:, :, -1, 0, 1] == 0, ended[:, :, -1]
        elif not self._cohort.states:
            curves = aalen_johansen(ended[:, :, :, 0].swapaxes(2, 3))
        else:
            # With nobody at risk in a state, its people are taken to stay there.
            ended += (cells[..., 1:2] == 0) * np.eye(self._shape[2])
            shares = [share(starting, starting.sum(axis=2, keepdims=True))]
            for time in range(self._cohort.horizon):
                shares.append(np.einsum("rgi,rgij->rgj", shares[-1], ended[:, :, time]))
            curves = np.stack(shares[1:], axis=3)
        return np.where(nobody[:, :, None, None], np.nan, curves)[:, :, None]

    def _influence(
        self,
        fitter: Fitter,
        staying: Staying,
        totals: Floats,
        gradient: Gradient,
    ) -> Iterator[Terms]:
        """The delta method on the cells' sums. Taking censoring weights as known is cautious."""
        slopes = _slopes(totals, self._curves)
        estimates = np.arange(slopes.shape[2])
        for tiles in self._each_tile(fitter, staying, POINT, lambda counts: counts):
            for counts in tiles:
                terms = np.einsum("nk,nko->no", counts.of_rows(), slopes[counts.cells])
                yield Terms(counts.units, estimates, terms)


@dataclass(frozen=True)
class _Counts:
    """Rows in the order of their cells. The first count has the weight that its period starts
    with, and the rest have that for staying through it."""

    cells: Integers
    units: Integers
    values: Floats
    start: Floats
    weights: Floats

    def by_cell(self) -> tuple[Integers, Floats]:
        """The cells, and their sums by replicate, cell and count."""
        cells, starts = np.unique(self.cells, return_index=True)
        sums = np.empty((self.weights.shape[1], len(cells), self.values.shape[1]))
        for index, rows in enumerate(starmap(slice, pairwise([*starts, None]))):
            sums[:, index] = self.weights[rows].T @ self.values[rows]
            if self.start is not self.weights and self.values[rows.start, 0]:
                sums[:, index, 0] = self.start[rows].sum(axis=0)
        return cells, sums

    def of_rows(self) -> Floats:
        return np.column_stack([self.values[:, :1] * self.start, self.values[:, 1:] * self.weights])


@dataclass(frozen=True)
class _Tally:
    cell: Expr
    counts: tuple[Expr, ...]
    staying: Staying
    weights: Replicates
    replicates: Integers

    def tiles(self, time: int, batch: Batch, chances: Floats) -> Iterator[_Counts]:
        cells = batch.take([self.cell])[:, 0]
        in_order = batch[np.argsort(cells)] if (np.diff(cells) < 0).any() else batch
        for tile in self.weights.tiles(in_order, len(self.replicates)):
            start = weights = tile.weights(self.replicates)
            if self.staying:
                weights = start / _advance(chances, tile, self.staying[time], time, self.replicates)
            own = tile.take([self.cell])[:, 0].astype(np.intp)
            yield _Counts(own, tile.unit, tile.take(self.counts), start, weights)


def _advance(
    chances: Floats, tile: Batch, ways: Sequence[Quantity], time: int, replicates: Integers
) -> Floats:
    """Each person's chance of staying through this period. `chances` keeps it for the next."""
    people = tile.take([PERSON])[:, 0].astype(np.intp) % len(chances)
    with np.errstate(over="ignore"):
        during, after = (way(tile, replicates)[0] for way in ways)
    through = chances.take(people, axis=0) if time > 1 else np.ones((len(tile), len(replicates)))
    through *= during
    chances[people] = through * after if (after != 1).any() else through
    return np.maximum(through, 1e-300, out=through)


def _slopes(totals: Floats, curves: Callable[[Floats], Floats]) -> Floats:
    """By cell, count and estimate. The curves are smooth and cheap, so differences serve."""
    steps = np.abs(totals) * _NUDGE
    # The curves are linear in a sum of endings, which may be 0, or far larger than its weights.
    steps[:, 2:] = steps.max(axis=1, keepdims=True)
    slopes = np.zeros((*totals.shape, curves(totals[None]).size))
    for count, step in enumerate(steps.T):
        for cells in np.array_split(np.flatnonzero(step), len(totals) // 128 + 1):
            nudges = np.zeros((len(cells), *totals.shape))
            nudges[np.arange(len(cells)), cells, count] = step[cells]
            change = np.nan_to_num(curves(totals + nudges) - curves(totals - nudges))
            slopes[cells, count] = change.reshape(len(cells), slopes.shape[2]) / (
                2 * step[cells, None]
            )
    return slopes
