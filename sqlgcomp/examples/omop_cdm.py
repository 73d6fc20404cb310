"""Generated tables of the OMOP Common Data Model, and the small vocabulary that they use.

Only the columns that identify, date and value a record are there. As in real data, most drugs and
conditions are recorded under a descendant of the concept that a study would list.
"""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from sqlgcomp.synth.equations import Array

DATA_CUT = np.datetime64("2023-12-31")
LISINOPRIL, ATORVASTATIN, SIMVASTATIN, OTHER_DRUG = 1308216, 1545958, 1539403, 1127433
STROKE, ANGIOEDEMA, DIABETES = 443454, 432791, 201826
SBP, LDL, OTHER_MEASUREMENT = 3004249, 3028437, 3006322
MALE, FEMALE = 8507, 8532
_BRANCHING = (LISINOPRIL, ATORVASTATIN, SIMVASTATIN, OTHER_DRUG, STROKE, ANGIOEDEMA, DIABETES)
_MADE_UP = 2_000_000_000
"""OMOP leaves the ids from here on to each site, so these stand for no real concept."""
_COLUMNS = {
    "drug_exposure": ("drug_concept_id", "drug_exposure_start_date", "drug_exposure_end_date"),
    "measurement": ("measurement_concept_id", "measurement_date", "value_as_number"),
    "condition_occurrence": ("condition_concept_id", "condition_start_date"),
    "death": ("death_date",),
    "observation_period": ("observation_period_start_date", "observation_period_end_date"),
    "person": ("gender_concept_id", "year_of_birth"),
}


def family(concept: int) -> list[int]:
    """A concept, its two children, and the two children of each. Number n is under (n - 1) // 2."""
    first = _MADE_UP + 10 * _BRANCHING.index(concept)
    return [concept, *range(first + 1, first + 7)]


def _ancestry() -> Iterator[dict[str, int]]:
    """The rows of `concept_ancestor`: each concept, under itself and under all above it."""
    for members in map(family, _BRANCHING):
        for place, descendant in enumerate(members):
            while place >= 0:
                yield {"ancestor_concept_id": members[place], "descendant_concept_id": descendant}
                place = (place - 1) // 2


def months_after(days: Array, months: int) -> Array:
    """The same day of a later month, or that month's last."""
    start = days.astype("datetime64[M]")
    same_day = (start + months).astype("datetime64[D]") + (days - start)
    return np.minimum(same_day, (start + months + 1).astype("datetime64[D]") - 1)


class Tables:
    """Collects the records of some people. A person's id is their position, counted from 1."""

    def __init__(self, persons: int, random: np.random.Generator) -> None:
        self._persons, self._random = persons, random
        self._records: dict[str, list[pa.Table]] = {name: [] for name in _COLUMNS}

    def days(self, least: int, most: int) -> Array:
        """A number of days for each person."""
        return self._random.integers(least, most + 1, self._persons)

    def day_in(self, first: Array, next_first: Array) -> Array:
        """A day of each person's period."""
        return first + self._random.integers((next_first - first).astype(int))

    def code(self, concept: int) -> Array:
        """For each person, the concept or one of its descendants."""
        return self._random.choice(family(concept), self._persons)

    def add(self, name: str, who: Array, *values: Array | int) -> None:
        """A record in the table `name` for each person who is marked."""
        columns = [np.broadcast_to(value, who.shape)[who] for value in values]
        names = ["person_id", *_COLUMNS[name]]
        self._records[name].append(pa.table([np.flatnonzero(who) + 1, *columns], names=names))

    def add_persons(self, female: Array, age: Array, on: Array) -> None:
        born = on.astype("datetime64[Y]").astype(int) + 1970 - age
        self.add("person", np.ones(self._persons, bool), np.where(female, FEMALE, MALE), born)

    def add_events(self, stroke: Array, death: Array, day: Array, end: Array) -> Array:
        """Record those that come before observation ends. Returns that end, which a death moves."""
        self.add("condition_occurrence", stroke & (day <= end), self.code(STROKE), day)
        self.add("death", death & (day <= end), day)
        return np.where(death & (day <= end), day, end)

    def write(self, folder: Path) -> None:
        tables = {name: pa.concat_tables(parts) for name, parts in self._records.items()}
        tables["concept_ancestor"] = pa.Table.from_pylist(list(_ancestry()))
        for name, table in tables.items():
            pq.write_table(table, folder / f"{name}.parquet")
