"""Whole people's rows, laid out so that a period's are side by side.

People are numbered from the longest followed, so those at risk in a period are the first so many.
A column of small whole numbers takes a byte a row, and is widened only where it is read.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from sqlgcomp.fitting import Floats, Integers
from sqlgcomp.fitting.rows import Batch, Places, Replicates
from sqlgcomp.language.tree import PERSON, TIME, Expr

Picked: TypeAlias = Integers | slice


def picked(places: Integers) -> Picked:
    """Rising places as a slice, if they are the first so many. A slice selects without a copy."""
    return slice(len(places)) if not len(places) or places[-1] < len(places) else places


class Narrowed(NamedTuple):
    """A batch of whole people, in the order of person. Its last column is the rows' weight."""

    columns: list[NDArray[Any]]
    times: Integers
    lengths: Integers
    """By person: their number of rows."""
    units: Integers
    copies: NDArray[Any] | None

    @classmethod
    def of(cls, batch: Batch) -> Narrowed:
        person, time = batch.take([PERSON, TIME]).T
        starts = np.flatnonzero(np.diff(person, prepend=-1))
        with np.errstate(invalid="ignore"):
            columns = [_narrowed(x) for x in (*batch.values.T, batch.weight)]
        copies = None if batch.copies is None else batch.copies[starts]
        lengths = np.diff(starts, append=len(batch))
        return cls(columns, time.astype(np.intp), lengths, batch.unit[starts], copies)


def _narrowed(values: Floats) -> NDArray[Any]:
    narrow = values.astype(np.int8)
    return narrow if (narrow == values).all() else values.copy()


@dataclass(frozen=True)
class Block:
    """The arrays of some people."""

    columns: list[NDArray[Any]]
    """Each is in the order of time, and then of person."""
    starts: list[int]
    """Where each period begins in a column, and then where the last ends."""
    units: Integers
    copies: NDArray[Any] | None
    """By person and replicate, where the bootstrap's draws travel with the rows."""

    @classmethod
    def of(cls, parts: Sequence[Narrowed]) -> Block:
        columns, *others, drawn = zip(*parts, strict=True)
        times, lengths, units = map(np.concatenate, others)
        assert 2 * times.sum() == lengths @ (lengths + 1), (
            "a person's times run from 1, with no gap"
        )
        longest_first = np.argsort(-lengths, kind="stable")
        starts, order = np.cumsum(np.bincount(times)), np.empty_like(times)
        numbers = np.repeat(np.argsort(longest_first), lengths)
        order[starts[times - 1] + numbers] = np.arange(len(times))
        return cls(
            [np.concatenate(x).take(order) for x in zip(*columns, strict=True)],
            starts.tolist(),
            units[longest_first],
            None if drawn[0] is None else np.concatenate(drawn)[longest_first],
        )

    @property
    def nbytes(self) -> int:
        return sum(x.nbytes for x in (*self.columns, self.units, self.copies) if x is not None)


@dataclass(frozen=True)
class People:
    """A tile: the people of a block from `start` up to `stop`, numbered from 0."""

    block: Block
    places: Places
    start: int
    stop: int
    copies: NDArray[Any] | None = None
    """By person and replicate."""

    def __len__(self) -> int:
        return self.stop - self.start

    def with_copies(self, replicates: Replicates) -> People:
        drawn = self.block.copies
        own = replace(self, copies=None if drawn is None else drawn[self.start : self.stop])
        return replace(self, copies=replicates.with_copies(own.first).copies)

    def at_risk(self, time: int) -> int:
        """How many have a row in a period."""
        starts = self.block.starts
        in_block = starts[time] - starts[time - 1] if time < len(starts) else 0
        return max(min(in_block, self.stop) - self.start, 0)

    @property
    def first(self) -> Batch:
        """Everyone's first row."""
        return self.rows(1, slice(len(self)))

    def rows(self, time: int, who: Picked) -> Batch:
        """Some people's rows of one period."""
        start = self.block.starts[time - 1] + self.start
        period = slice(start, start + self.at_risk(time))
        weight = self.block.columns[-1][period][who].astype(float)
        unit, nothing = self.block.units[self.start :][who], np.empty((len(weight), 0))
        copies = None if self.copies is None else self.copies[who]
        view = _View(self.block.columns, period, who)
        return _Rows(nothing, nothing, self.places, weight, unit, copies, view=view)

    def periods(self) -> Iterator[Batch]:
        """Each period's rows."""
        for time in range(1, len(self.block.starts)):
            if count := self.at_risk(time):
                yield self.rows(time, slice(count))


class _View(NamedTuple):
    columns: list[NDArray[Any]]
    period: slice
    who: Picked


@dataclass(frozen=True)
class _Rows(Batch):
    """A batch that leaves its values in the block until they are taken."""

    view: _View = field(kw_only=True)

    def __getitem__(self, rows: slice | NDArray[Any]) -> Batch:
        columns, period, who = self.view
        some = np.arange(period.stop - period.start)[who][rows]
        return _Rows(**vars(super().__getitem__(rows)), view=_View(columns, period, some))

    def take(self, keys: Sequence[Hashable]) -> Floats:
        (columns, period, who), places = self.view, self.places(keys)
        chosen = columns[places] if isinstance(places, slice) else [columns[x] for x in places]
        values = np.empty((len(chosen), len(self.weight)))
        for target, column in zip(values, chosen, strict=True):
            own = column[period]
            target[:] = own[who] if isinstance(who, slice) else own.take(who)
        return values.T


class Selection:
    """Some values of a period's rows, as a batch that holds them. A value may be the next row's."""

    def __init__(self, trees: Iterable[Expr]) -> None:
        keys = dict.fromkeys(trees)
        later = [key for key in keys if key.op == "next_row"]
        self._own = tuple(key for key in keys if key.op != "next_row")
        self._next, self._places = tuple(map(in_own_row, later)), Places([*self._own, *later])

    def __call__(self, people: People, time: int, who: Integers) -> Batch:
        """`who` rises. A person with no next row has 0 for its values."""
        rows = people.rows(time, picked(who))
        values = rows.take(self._own)
        if self._next:
            values = np.vstack([values.T, np.zeros((len(self._next), len(who)))]).T
            going_on = who[: np.searchsorted(who, people.at_risk(time + 1))]
            following = people.rows(time + 1, picked(going_on))
            values[: len(going_on), len(self._own) :] = following.take(self._next)
        return Batch(rows.design, values, self._places, rows.weight, rows.unit, rows.copies)


def in_own_row(tree: Expr) -> Expr:
    return tree.args[0] if tree.op == "next_row" else tree
