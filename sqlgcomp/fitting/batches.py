"""Rows a batch at a time, and the replicates' weights that go with them."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from sqlgcomp.fitting import Floats, Integers
from sqlgcomp.fitting.spread import by_part
from sqlgcomp.fitting.workspace import UnitTable, Workspace

# An array of rows by problems stays in a core's cache at about this many numbers.
_TILE_VALUES = 2**17
POINT = np.zeros(1, np.intp)
"""Replicate 0 alone: the data, which give the point estimate."""


def as_slice(places: Integers) -> Integers | slice:
    """Consecutive indices as a slice, which selects without a copy."""
    in_a_run = places[-1] - places[0] + 1 == len(places) and (np.diff(places) == 1).all()
    return slice(places[0], places[-1] + 1) if in_a_run else places


class Places:
    """Which column of a batch's values each key has."""

    def __init__(self, keys: Iterable[Hashable] = ()) -> None:
        self._of_key = {key: place for place, key in enumerate(keys)}
        self._of_tuple: dict[int, tuple[Sequence[Hashable], slice | list[int]]] = {}

    def __call__(self, keys: Sequence[Hashable]) -> slice | list[int]:
        """Keys are slow to compare, so a tuple of them, such as a design, is looked up once."""
        known, places = self._of_tuple.get(id(keys), (None, []))
        if known is not keys:
            places = [self._of_key[key] for key in keys]
            if places and places == list(range(places[0], places[-1] + 1)):
                places = slice(places[0], places[-1] + 1)
            if isinstance(keys, tuple):
                self._of_tuple[id(keys)] = keys, places
        return places


@dataclass(frozen=True)
class Batch:
    """Some rows: a fit's design, and `values` with a column for each key of `places`."""

    design: Floats
    values: Floats
    places: Places
    weight: Floats
    unit: Integers
    """The person or cluster that is resampled."""
    copies: NDArray[Any] | None = None
    """By row and replicate: the multiple of `weight` that the row has there. That is how often
    the bootstrap drew its unit, times any change that refitting makes to a fitted weight."""

    def __len__(self) -> int:
        return len(self.weight)

    def __getitem__(self, rows: slice | NDArray[Any]) -> "Batch":
        copies = None if self.copies is None else self.copies[rows]
        parts = self.design[rows], self.values[rows], self.places, self.weight[rows]
        return Batch(*parts, self.unit[rows], copies)

    def pieces(self, size: int) -> Iterator["Batch"]:
        return (self[start : start + size] for start in range(0, len(self), size))

    def reweighted(self, factors: Floats) -> "Batch":
        """With the weights times `factors`, by row and replicate. Replicate 0's are above 0."""
        copies = self.copies
        if copies is not None:
            copies = (copies * (factors / factors[:, :1])).astype(np.float32)
        return replace(self, weight=self.weight * factors[:, 0], copies=copies)

    def take(self, keys: Sequence[Hashable]) -> Floats:
        """The values under some keys. It may be a view, so do not write to it."""
        return self.values[..., self.places(keys)]

    def weights(self, replicates: Integers, precision: DTypeLike = float) -> Floats:
        """By row and replicate, or one column where all the replicates share it."""
        if self.copies is None or not replicates.any():
            return self.weight[:, None]
        weights = self.copies[:, as_slice(replicates)].astype(precision)
        if (self.weight != 1).any():
            weights *= self.weight.astype(precision)[:, None]
        return weights


@dataclass(frozen=True)
class Replicates:
    """The weights that every fit and mean is repeated under. Replicate 0 is the data."""

    workspace: Workspace
    count: int = 1
    copies: UnitTable | None = None
    """The bootstrap's draws by unit and replicate, unless batches carry their own."""
    units: int = 0

    def with_copies(self, batch: Batch) -> Batch:
        if not self.copies or batch.copies is not None:
            return batch
        with self.copies.open() as copies:
            return replace(batch, copies=copies.take(batch.unit, axis=0))

    def tiles(self, batch: Batch, problems: int) -> Iterator[Batch]:
        """`batch` with its weights, in pieces small enough to work on `problems` at once."""
        batch = self.with_copies(batch)
        fewest = 1 if batch.values.ndim > 2 else 64
        size = min(max(_TILE_VALUES // problems, fewest), 4096)
        return batch.pieces(size)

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

        size = min(max(8 * _TILE_VALUES // problems, 1024), 8192)

        def of_part(part: Iterable[Batch]) -> list[Floats]:
            shares = (share for batch in part for share in batch.pieces(size))
            run = self.workspace.map if threaded and self.workspace.threads > 1 else map
            return add(run(of_batch, shares))

        return add(by_part(batches, of_part))
