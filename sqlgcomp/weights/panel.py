"""The cohort's rows in blocks of whole people, read once and then as often as weights need."""

import operator
import pickle
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import reduce
from itertools import chain
from typing import IO, Any

import numpy as np

from sqlgcomp.cohort.risk_sets import IN_FOLLOW_UP
from sqlgcomp.engine.threads import Result
from sqlgcomp.fitting import Floats
from sqlgcomp.fitting.rows import Batch, Places, Replicates
from sqlgcomp.fitting.spread import Spread, by_part
from sqlgcomp.fitting.workspace import Workspace, _writing
from sqlgcomp.language.tree import PERSON, TIME, Expr
from sqlgcomp.models.fitter import Fitter
from sqlgcomp.models.reading import read
from sqlgcomp.weights.people import Block, Narrowed, People, in_own_row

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
        found, limits = read(cohort, keys, IN_FOLLOW_UP, by_person=True), cohort.database.limits
        self._tiling = _Tiling(fitter.replicates, Places(keys))
        self._blocks: Spread[Any] | _Blocks
        if isinstance(found, Spread):
            spread: Spread[Any] = found
            self._blocks = spread.map(lambda batch: Block.of([Narrowed.of(batch)]))
            workspace.on_close.enter_context(closing(self._blocks))
            return
        # It outlasts many fits, which have more need of the memory.
        self._blocks = _Blocks(workspace, limits.spool_memory // 8)
        workspace.on_close.enter_context(closing(self._blocks))
        values = min(_BATCHES_A_BLOCK * limits.batch_values, limits.spool_memory // 32)
        for parts in _runs(workspace.map(Narrowed.of, found), values // len(keys)):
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


def _runs(parts: Iterable[Narrowed], rows: int) -> Iterator[list[Narrowed]]:
    """Of about so many rows, and at least one part."""
    waiting: list[Narrowed] = []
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
        self._offsets: list[int] = []
        self._file: IO[bytes] | None = None

    def append(self, block: Block) -> None:
        if self._reserved + block.nbytes <= self._most and self._workspace.reserve(block.nbytes):
            self._reserved += block.nbytes
            self._kept.append(block)
            return
        with _writing(self._workspace.folder):
            self._file = self._file or tempfile.TemporaryFile(dir=self._workspace.folder)  # noqa: SIM115
            self._offsets.append(self._file.tell())
            pickle.dump(block, self._file, protocol=5)
            self._file.flush()

    def __iter__(self) -> Iterator[Block]:
        yield from self._kept
        for offset in self._offsets:
            assert self._file
            self._file.seek(offset)
            yield pickle.load(self._file)

    def close(self) -> None:
        self._workspace.release(self._reserved)
        self._kept, self._reserved = [], 0
        if self._file:
            self._file.close()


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
