"""The cohort's rows in blocks of whole people, read once and then as often as weights need."""

import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import reduce
from itertools import chain, starmap
from typing import Any

import numpy as np

from sqlgcomp.cohort.risk_sets import IN_FOLLOW_UP
from sqlgcomp.engine.threads import Result
from sqlgcomp.fitting import Floats
from sqlgcomp.fitting.batches import Batch, Places, Replicates
from sqlgcomp.fitting.spread import Spread, by_part
from sqlgcomp.fitting.workspace import Spool, Workspace
from sqlgcomp.language.tree import PERSON, TIME, Expr, number
from sqlgcomp.models.fitter import Fitter
from sqlgcomp.models.reading import read
from sqlgcomp.weights.people import Block, Part, People, in_own_row

# One period of a tile, by person and problem, stays in a core's cache at about this many numbers.
_TILE_VALUES, _FEWEST_PEOPLE = 2**17, 256
# A block joins several batches, so that each of its periods repays numpy's calls.
_BATCHES_A_BLOCK = 4


class Panel:
    """Work on it takes a tile: some people, with all their rows.

    `problems` is how many numbers the work holds for each person. The work may be sent to other
    machines, so it must not refer to the cohort or the fitter.
    """

    def __init__(self, fitter: Fitter, trees: Iterable[Expr]) -> None:
        cohort, workspace = fitter.cohort, fitter.replicates.workspace
        cohort.monitor.on_note("Each person's rows, for their weights.")
        keys = list(dict.fromkeys([PERSON, TIME, *map(in_own_row, trees)]))
        wanted, limits = _as_conditions(keys), cohort.database.limits
        found = read(cohort, wanted, IN_FOLLOW_UP, by_person=True)
        self._tiling = _Tiling(fitter.replicates, Places(keys))
        self._blocks: Spread[Any] | _Blocks
        if isinstance(found, Spread):
            spread: Spread[Any] = found
            self._blocks = spread.map(lambda batch: Block.of([Part.of(batch)]))
            workspace.on_close.enter_context(closing(self._blocks))
            return
        # It outlasts many fits, which have more need of the memory.
        self._blocks = _Blocks(workspace, limits.spool_memory // 8)
        workspace.on_close.enter_context(closing(self._blocks))
        values = min(_BATCHES_A_BLOCK * limits.batch_values, limits.spool_memory // 32)
        for parts in _runs(workspace.map(Part.of, found), values // len(keys)):
            self._blocks.append(Block.of(parts))

    def reduce(
        self,
        work: Callable[[People], Result],
        combine: Callable[[Result, Result], Result],
        problems: int = 1,
    ) -> Result:
        """Combine the results of all the tiles, in an order that does not depend on the threads."""
        tiling = self._tiling

        def of_part(part: Iterable[Block]) -> Result:
            return reduce(combine, tiling.map(work, part, problems))

        return reduce(combine, by_part(self._blocks, of_part))

    def total(self, sums: Callable[[People], Floats], problems: int = 1) -> Floats:
        return self.reduce(sums, operator.add, problems)

    def map(self, work: Callable[[People], Result], problems: int = 1) -> Iterator[Result]:
        """Each tile's result, in this process."""
        return self._tiling.map(work, self._blocks, problems)

    def derive(self, work: Callable[[People], Sequence[Batch]]) -> Iterable[Batch]:
        """The rows that `work` makes of the tiles, for a fit under every replicate."""
        tiling, count = self._tiling, self._tiling.replicates.count
        if not isinstance(self._blocks, Spread):
            return chain.from_iterable(self.map(work, count))
        return self._blocks.derived(
            lambda block: chain.from_iterable(tiling.map(work, [block], count))
        )


def _as_conditions(keys: Sequence[Expr]) -> Iterator[Expr]:
    """A condition is sorted as one byte, and its number as eight. Each key keeps its place."""
    taken = set(keys)
    for key in keys:
        is_cast = len(key.args) == 1 and key == number(key.args[0])
        yield key.args[0] if is_cast and key.args[0] not in taken else key


def _runs(parts: Iterable[Part], rows: int) -> Iterator[list[Part]]:
    """Of about so many rows, and at least one part."""
    waiting: list[Part] = []
    for part in parts:
        waiting.append(part)
        if sum(len(x.times) for x in waiting) + len(part.times) // 2 >= rows:
            yield waiting
            waiting = []
    if waiting:
        yield waiting


class _Blocks:
    """In memory up to so many bytes, and after that in a private file."""

    def __init__(self, workspace: Workspace, most: int) -> None:
        self._workspace, self._most, self._reserved = workspace, most, 0
        self._kept: list[Block] = []
        self._spool: Spool | None = None

    def append(self, block: Block) -> None:
        size = sum(x.nbytes for x in block.matrices)
        if self._reserved + size <= self._most and self._workspace.reserve(size):
            self._reserved += size
            self._kept.append(block)
            return
        self._spool = self._spool or Spool(self._workspace.folder)
        self._spool.append(block.matrices)

    def __iter__(self) -> Iterator[Block]:
        return chain(self._kept, starmap(Block, self._spool or ()))

    def close(self) -> None:
        self._workspace.release(self._reserved)
        self._kept, self._reserved = [], 0
        if self._spool:
            self._spool.close()


@dataclass(frozen=True)
class _Tiling:
    replicates: Replicates
    places: Places

    def map(
        self, work: Callable[[People], Result], blocks: Iterable[Block], problems: int
    ) -> Iterator[Result]:
        size, workspace = max(_TILE_VALUES // problems, _FEWEST_PEOPLE), self.replicates.workspace

        def tiles(block: Block) -> Iterator[People]:
            count = len(block.units)
            for start in range(0, count, size):
                yield People(block, self.places, start, min(start + size, count))

        def of_tile(people: People) -> Result:
            with np.errstate(all="ignore"):
                return work(people.with_copies(self.replicates))

        run = workspace.map if workspace.threads > 1 else map
        return run(of_tile, chain.from_iterable(map(tiles, blocks)))
