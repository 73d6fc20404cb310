"""A fit's rows: read once from the database, and then as often as the solver needs."""

import tempfile
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from sqlgcomp.fitting.workspace import Floats, Integers, UnitTable, Workspace, writing

# An array of rows by problems stays in a core's cache at about this many numbers.
_TILE_VALUES = 2**16
_WORTH_THREADS = 2**18


@dataclass(frozen=True)
class Batch:
    """Some rows. `values` has a column for each key of `places`; `design` is the fit's own."""

    design: Floats
    values: Floats
    places: Mapping[Any, int]
    weight: Floats
    unit: Integers
    copies: NDArray[np.uint8] | None = None
    """Rows by replicates, once the batch is handed out; none without a bootstrap."""

    def __len__(self) -> int:
        return len(self.weight)

    def __getitem__(self, rows: slice | NDArray[Any]) -> "Batch":
        copies = None if self.copies is None else self.copies[rows]
        parts = self.design[rows], self.values[rows], self.places, self.weight[rows]
        return Batch(*parts, self.unit[rows], copies)

    def take(self, keys: Sequence[Hashable]) -> Floats:
        return self.values[..., [self.places[key] for key in keys]]

    def weights(self, replicates: Integers) -> Floats:
        """Rows by problems, or one column where all problems share it."""
        if self.copies is None or not replicates.any():
            return self.weight[:, None]
        return np.multiply(self.copies.take(replicates, axis=1), self.weight[:, None])


@dataclass(frozen=True)
class Replicates:
    """The weights that every fit and mean is repeated under. Replicate 0 is the data."""

    workspace: Workspace
    copies: UnitTable | None = None

    @property
    def count(self) -> int:
        return self.copies.width if self.copies else 1

    def tiles(self, batch: Batch, problems: int) -> Iterator[Batch]:
        """`batch` with its weights, in pieces small enough to work on `problems` at once."""
        if self.copies:
            with self.copies.open() as copies:
                batch = replace(batch, copies=copies[batch.unit])
        fewest = 1 if batch.values.ndim > 2 else 64
        size = min(max(_TILE_VALUES // problems, fewest), 4096)
        return (batch[start : start + size] for start in range(0, len(batch), size))

    def total(
        self,
        batches: Iterable[Batch],
        sums: Callable[[Batch], Sequence[Floats]],
        problems: int,
        threaded: bool = True,
    ) -> list[Floats]:
        """Add up `sums` over every tile, in an order that does not depend on the threads."""

        def add(parts: Iterable[Sequence[Floats]]) -> list[Floats]:
            totals: list[Floats] = []
            for part in parts:
                totals = [a + b for a, b in zip(totals, part, strict=True)] if totals else [*part]
            return totals

        def of_batch(batch: Batch) -> list[Floats]:
            with np.errstate(all="ignore"):
                return add(map(sums, self.tiles(batch, problems)))

        size = max(8 * _TILE_VALUES // problems, 1024)
        shares = (batch[i : i + size] for batch in batches for i in range(0, len(batch), size))
        run = self.workspace.map if threaded and self.workspace.threads > 1 else map
        return add(run(of_batch, shares))


class Rows:
    """Spooled batches. Each design gains an intercept, and is centred for the solver's sake."""

    def __init__(self, replicates: Replicates, batches: Iterable[Batch], width: int) -> None:
        self.replicates = replicates
        self.count = 0
        self.centre = np.zeros(width)
        self.lowest, self.highest = np.full(width, np.inf), np.full(width, -np.inf)
        self._kept: list[Batch] = []
        self._reserved = 0
        self._file: IO[bytes] | None = None
        self._offsets: list[int] = []
        self._places: Mapping[Any, int] = {}
        for batch in batches:
            self._append(batch)

    def _append(self, batch: Batch) -> None:
        if not self.count:
            self.centre, self._places = batch.design.mean(axis=0), batch.places
        self.count += len(batch)
        self.lowest = np.minimum(self.lowest, batch.design.min(axis=0))
        self.highest = np.maximum(self.highest, batch.design.max(axis=0))
        design = np.ones((len(batch), len(self.centre) + 1))
        np.subtract(batch.design, self.centre, out=design[:, 1:])
        arrays = (design, batch.values, batch.weight, batch.unit)
        size = sum(array.nbytes for array in arrays)
        workspace = self.replicates.workspace
        if workspace.reserve(size):
            self._reserved += size
            self._kept.append(replace(batch, design=design))
            return
        with writing(workspace.folder):
            self._file = self._file or tempfile.TemporaryFile(dir=workspace.folder)  # noqa: SIM115
            self._offsets.append(self._file.tell())
            for array in arrays:
                np.save(self._file, array)
            self._file.flush()

    def __iter__(self) -> Iterator[Batch]:
        yield from self._kept
        for offset in self._offsets:
            assert self._file
            self._file.seek(offset)
            design, values, weight, unit = (np.load(self._file) for _ in range(4))
            yield Batch(design, values, self._places, weight, unit)

    def total(self, sums: Callable[[Batch], Sequence[Floats]], problems: int) -> list[Floats]:
        threaded = self.count * (problems + len(self.centre)) > _WORTH_THREADS
        return self.replicates.total(self, sums, problems, threaded)

    def close(self) -> None:
        self.replicates.workspace.release(self._reserved)
        self._kept, self._offsets, self._reserved = [], [], 0
        if self._file:
            self._file.close()
