"""Whole people's rows, laid out so that a period's are side by side.

People are numbered from the longest followed, so those at risk in a period are the first so many.
The columns stay narrow, and each is widened only where it is read.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from sqlgcomp.fitting import Floats, Integers
from sqlgcomp.fitting.batches import Batch, Places, Replicates
from sqlgcomp.fitting.narrow import Narrow
from sqlgcomp.language.tree import PERSON, TIME, Expr

Picked: TypeAlias = Integers | slice


def picked(places: Integers) -> Picked:
    """Rising places as a slice, if they are the first so many. A slice selects without a copy."""
    return slice(len(places)) if not len(places) or places[-1] < len(places) else places


class Part(NamedTuple):
    """A batch of whole people, in the order of person."""

    values: Narrow
    weight: Narrow
    times: Integers
    people: Integers
    """By person: their number of rows, their unit, and any bootstrap draws."""

    @classmethod
    def of(cls, batch: Batch) -> Part:
        person, time = batch.take([PERSON, TIME]).T
        starts = np.flatnonzero(np.diff(person, prepend=-1))
        copies = [] if batch.copies is None else [batch.copies[starts]]
        people = np.column_stack([np.diff(starts, append=len(batch)), batch.unit[starts], *copies])
        values, weight = map(Narrow.of, (batch.values, batch.weight[:, None]))
        return cls(values, weight, time.astype(np.intp), people)


@dataclass(frozen=True)
class Block:
    """Several parts as one. Its rows are in the order of time, and then of person."""

    values: Narrow
    weight: Narrow
    people: Narrow

    @classmethod
    def of(cls, parts: Sequence[Part]) -> Block:
        values, weights, each_times, each_people = zip(*parts, strict=True)
        times, people = np.concatenate(each_times), np.concatenate(each_people)
        lengths = people[:, 0]
        assert 2 * times.sum() == lengths @ (lengths + 1), "a person's times run from 1 with no gap"
        longest_first, order = np.argsort(-lengths, kind="stable"), np.empty_like(times)
        numbers = np.repeat(np.argsort(longest_first), lengths)
        order[_starts(lengths)[times - 1] + numbers] = np.arange(len(times))
        return cls(
            _joined(values, order), _joined(weights, order), Narrow.of(people[longest_first])
        )

    @property
    def matrices(self) -> list[Narrow]:
        return [self.values, self.weight, self.people]

    @cached_property
    def columns(self) -> list[NDArray[Any]]:
        """The values', and then the weight."""
        return [*_columns(self.values), *_columns(self.weight)]

    @cached_property
    def starts(self) -> list[int]:
        return _starts(_columns(self.people)[0].astype(np.intp)).tolist()

    @cached_property
    def units(self) -> Integers:
        return _columns(self.people)[1].astype(np.intp)

    def copies(self, who: slice) -> Floats | None:
        """By person and replicate, where the bootstrap's draws travel with the rows."""
        return self.people[who].widened()[:, 2:] if len(self.people.is_small) > 2 else None


def _starts(lengths: Integers) -> Integers:
    """Where each period's rows begin, and then where the last period's end."""
    at_risk = np.cumsum(np.bincount(lengths)[:0:-1])[::-1]
    return np.cumsum([0, *at_risk])


def _columns(matrix: Narrow) -> list[NDArray[Any]]:
    small, others = iter(matrix.small), iter(matrix.others)
    return [next(small if is_small else others) for is_small in matrix.is_small]


def _joined(parts: Sequence[Narrow], order: Integers) -> Narrow:
    """The rows of all the parts, in a new order."""
    is_small = np.all([x.is_small for x in parts], axis=0)
    small = np.empty((is_small.sum(), len(order)), np.int8)
    joined = Narrow(is_small, small, np.empty(((~is_small).sum(), len(order))))
    for target, *pieces in zip(*map(_columns, [joined, *parts]), strict=True):
        target[:] = np.concatenate(pieces).take(order)
    return joined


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
        own = replace(self, copies=self.block.copies(slice(self.start, self.stop)))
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
