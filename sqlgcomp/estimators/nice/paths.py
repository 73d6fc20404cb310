"""Simulated people, period by period, brought out of the database a few at a time."""

from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass
from itertools import pairwise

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
from sqlgcomp.fitting import Floats
from sqlgcomp.fitting.workspace import Workspace
from sqlgcomp.language.tree import Sql
from sqlgcomp.models.submodels import Fits

_MOST_BYTES = 400_000_000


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
        database, pieces = self._cohort.database, list(self._pieces())

        def of_table(found: tuple[Piece, pa.Table]) -> Result:
            with np.errstate(all="ignore"):
                return work(self._paths(*found))

        for start in range(0, len(pieces), workspace.threads):
            own = pieces[start : start + workspace.threads]
            queries = (self._program.paths(self._starts, piece) for piece in own)
            with closing(database.in_parallel(queries)) as tables:
                found = list(zip(own, tables, strict=True))
            for piece in (x for x, table in found if table["fault"].to_numpy().any()):
                raise diagnose(self._programs, self._fresh_starts, piece)
            yield from workspace.map(of_table, found)
            del found

    def _fresh_starts(self) -> Sql:
        return Starts(self._population, self._programs.inputs).in_pairs(self._simulations)[0]

    def _pieces(self) -> Iterator[Piece]:
        limits, program = self._cohort.database.limits, self._program
        # The rows are held twice: as Arrow's table, and in order.
        room = min(limits.spool_memory // (2 * limits.threads), _MOST_BYTES)
        most = max(room // (16 * program.rows_each * program.horizon * len(program.results)), 1)
        ends = [*np.flatnonzero(np.diff(self.pairs.group, prepend=-1)), len(self.pairs.group)]
        for start, stop in pairwise(map(int, ends)):
            parts = -(-(stop - start) // most)
            cuts = (start + (stop - start) * part // parts for part in range(parts + 1))
            yield from (Piece(range(1, 2), range(2 * a, 2 * b)) for a, b in pairwise(cuts))

    def _paths(self, piece: Piece, table: pa.Table) -> Paths:
        program, people = self._program, piece.people
        shape = (program.rows_each, program.horizon, len(people))
        arm, time, person = (table[x].to_numpy() for x in ("arm", "time", "simulated"))
        places = np.ravel_multi_index((arm, time - 1, person - people.start), shape)
        values = np.empty((len(program.results), len(places)))
        for target, name in zip(values, program.results, strict=True):
            target[places] = table[name].to_numpy()
            # A value may be undefined only where its model does not apply.
            target[~np.isfinite(target)] = 0
        pairs = self.pairs[people.start // 2 : people.stop // 2]
        return Paths(pairs, values.reshape(-1, *shape), self._layout)
