"""What every design shares: drawing a cohort chunk by chunk, and writing it with its truth."""

import csv
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from importlib.resources import files
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from sqlgcomp.synth.equations import Array

# Each chunk has a random stream of its own, so changing this changes every larger cohort.
CHUNK_PERSONS = 50_000
MOST_PERSONS = 2**31 - 1

Truth = dict[tuple[str, str, int], float]
"""True values by intervention, state and time, keyed as in the `estimates` table."""


@dataclass(frozen=True)
class Period:
    """One period of a chunk. Each array has an entry for everyone, even people who have left."""

    number: int
    columns: Mapping[str, Array]
    leaves: Array
    """Whether follow-up ends in this period, if it has not ended earlier."""
    blank: Mapping[str, Array] = field(default_factory=dict)
    """By column, whether each person's value is missing."""


@dataclass(frozen=True)
class Design:
    """A mechanism that generates people, and the curves that it implies under each intervention."""

    name: str
    follow: Callable[[int, np.random.Generator], Iterator[Period]]
    """Draws the periods of a given number of people."""
    truth: Callable[[], Truth]

    def study_text(self) -> str:
        """The study file, which reads `cohort.parquet` beside it."""
        return packaged_text(f"{self.name}.toml")

    def cohort(self, persons: int, seed: int = 1) -> pa.Table:
        """The rows that `write` would put in `cohort.parquet`, in memory."""
        return pa.concat_tables(self._chunks(persons, seed))

    def write(self, persons: int, folder: Path, seed: int = 1) -> Path:
        """Write the cohort, its truth and its study, and return the study's path."""
        chunks = self._chunks(persons, seed)
        # A bad request raises here, before the folder is made.
        first = next(chunks)
        folder.mkdir(parents=True, exist_ok=True)
        with pq.ParquetWriter(folder / "cohort.parquet", first.schema, compression="zstd") as file:
            file.write_table(first)
            for chunk in chunks:
                file.write_table(chunk)
        write_truth(self.truth(), folder / "truth.csv")
        study = folder / "study.toml"
        study.write_text(self.study_text(), encoding="utf-8")
        return study

    def _chunks(self, persons: int, seed: int) -> Iterator[pa.Table]:
        if not 1 <= persons <= MOST_PERSONS:
            raise ValueError(f"A cohort has from 1 to {MOST_PERSONS:,} people, not {persons:,}.")
        if seed < 0:
            raise ValueError(f"The seed must be 0 or more, not {seed}.")
        for drawn in range(0, persons, CHUNK_PERSONS):
            size = min(CHUNK_PERSONS, persons - drawn)
            periods = list(self.follow(size, np.random.default_rng([seed, drawn])))
            yield _long_table(periods, first_id=drawn + 1)


def _long_table(periods: Sequence[Period], first_id: int) -> pa.Table:
    """One row a person-period, in order of person, up to the period in which each one leaves."""
    leaves = np.stack([period.leaves for period in periods])
    present = np.cumsum(leaves, axis=0) - leaves == 0
    person, position = np.nonzero(present.T)
    rows = position * leaves.shape[1] + person
    numbers = np.array([period.number for period in periods], dtype=np.int8)
    table = {
        "id": pa.array((person + first_id).astype(np.int32)),
        "period": pa.array(numbers[position]),
    }
    nobody = np.zeros(leaves.shape[1], dtype=bool)
    for name in periods[0].columns:
        values = np.concatenate([period.columns[name] for period in periods])[rows]
        blank = None
        if any(name in period.blank for period in periods):
            blank = np.concatenate([period.blank.get(name, nobody) for period in periods])[rows]
        narrow = np.float32 if values.dtype.kind == "f" else np.int8
        table[name] = pa.array(values.astype(narrow, copy=False), mask=blank)
    return pa.table(table)


def packaged_text(name: str) -> str:
    return files("sqlgcomp.synth").joinpath(name).read_text(encoding="utf-8")


def write_truth(truth: Truth, path: Path) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(["intervention", "state", "time", "value"])
        writer.writerows((*key, f"{value:.10g}") for key, value in sorted(truth.items()))


def parse_truth(text: str) -> Truth:
    """Read back what `write_truth` wrote."""
    return {
        (row["intervention"], row["state"], int(row["time"])): float(row["value"])
        for row in csv.DictReader(text.splitlines())
    }
