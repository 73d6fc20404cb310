"""Simulated people, period by period, brought out of the database a few at a time."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from itertools import chain, pairwise

import numpy as np
import pyarrow as pa

from sqlgcomp.engine.threads import Result
from sqlgcomp.errors import StudyError
from sqlgcomp.estimators.nice.models import JointModel
from sqlgcomp.estimators.nice.program import Piece, Programs
from sqlgcomp.estimators.nice.simulation import diagnose
from sqlgcomp.estimators.nice.starts import Pairs, Starts
from sqlgcomp.estimators.nice.trace import Layout
from sqlgcomp.estimators.standardisation import Population
from sqlgcomp.fitting import Floats, Integers
from sqlgcomp.fitting.workspace import Workspace
from sqlgcomp.language.tree import Sql
from sqlgcomp.models.submodels import Fits

_MOST_BYTES, _PART_BYTES = 600_000_000, 50_000_000


@dataclass(frozen=True)
class Paths:
    """Some pairs of one group. A pair's two people are neighbours on the last axis."""

    pairs: Pairs
    values: Floats
    """By column, arm, time and person. The last column is the chance of being at risk."""
    layout: Layout


class PairedSimulation:
    def __init__(
        self, joint: JointModel, fits: Fits, population: Population, simulations: int
    ) -> None:
        self._cohort, self._population, self._simulations = joint.cohort, population, simulations
        self._programs = Programs(joint, fits)
        self._program, self._layout = self._programs.tracing()
        if len(self._program.later.kept) + 8 > self._cohort.database.most_columns:
            raise StudyError(
                "The sandwich under `nice` needs a column for each term of the models, and this "
                'database allows too few. Use DuckDB, or set `inference.method = "bootstrap"`.'
            )
        self._starts, self.pairs = Starts(population, self._programs.inputs).in_pairs(simulations)

    def map(self, work: Callable[[Paths], Result], workspace: Workspace) -> Iterator[Result]:
        """A query's rows are many, so no more are run at once than there are threads."""
        pieces = list(self._pieces())
        for start in range(0, len(pieces), workspace.threads):
            yield from self._map(work, workspace, pieces[start : start + workspace.threads])

    def _map(
        self, work: Callable[[Paths], Result], workspace: Workspace, pieces: Sequence[Piece]
    ) -> Iterator[Result]:
        def of_part(part: tuple[list[Floats], Integers, Pairs]) -> Result:
            columns, places, pairs = part
            values = np.empty((len(columns), *places.shape))
            for target, source in zip(values, columns, strict=True):
                source.take(places, out=target, mode="clip")
                # A value may be undefined only where its model does not apply.
                target[~np.isfinite(target)] = 0
            with np.errstate(all="ignore"):
                return work(Paths(pairs, values, self._layout))

        queries = (self._program.paths(self._starts, piece) for piece in pieces)
        with closing(self._cohort.database.in_parallel(queries)) as results:
            tables = list(results)
        for piece, table in zip(pieces, tables, strict=True):
            if table["fault"].to_numpy().any():
                raise diagnose(self._programs, self._fresh_starts, piece)
        parts = chain.from_iterable(map(self._parts, pieces, tables))
        return workspace.map(of_part, parts)

    def _fresh_starts(self) -> Sql:
        return Starts(self._population, self._programs.inputs).in_pairs(self._simulations)[0]

    def _pieces(self) -> Iterator[Piece]:
        limits = self._cohort.database.limits
        # For a moment, the database holds a copy of the rows.
        room = min(limits.spool_memory // (2 * limits.threads), _MOST_BYTES)
        ends = [*np.flatnonzero(np.diff(self.pairs.group, prepend=-1)), len(self.pairs.group)]
        for start, stop in pairwise(map(int, ends)):
            for first, last in self._cuts(start, stop, room):
                yield Piece(range(1, 2), range(2 * first, 2 * last))

    def _cuts(self, start: int, stop: int, room: int) -> Iterator[tuple[int, int]]:
        """Even runs of pairs, whose rows take no more than `room` bytes."""
        program = self._program
        most = max(room // (16 * program.rows_each * program.horizon * len(program.results)), 1)
        parts = -(-(stop - start) // most)
        return pairwise(start + (stop - start) * part // parts for part in range(parts + 1))

    def _parts(
        self, piece: Piece, table: pa.Table
    ) -> Iterator[tuple[list[Floats], Integers, Pairs]]:
        """The table's columns, with the rows of a few pairs at a time: by arm, time and person."""
        program, people = self._program, piece.people
        arm, time, person = (table[x].to_numpy() for x in ("arm", "time", "simulated"))
        places = np.empty((program.rows_each, program.horizon, len(people)), np.intp)
        places[arm, time - 1, person - people.start] = np.arange(len(table))
        columns = [table[name].to_numpy() for name in program.results]
        pairs = self.pairs[people.start // 2 : people.stop // 2]
        room = min(self._cohort.database.limits.spool_memory // 16, _PART_BYTES)
        for first, last in self._cuts(0, len(people) // 2, room):
            yield columns, places[:, :, 2 * first : 2 * last].copy(), pairs[first:last]
