"""The simulation query, run in pieces that fit in memory and keep every thread busy."""

from collections.abc import Callable, Generator, Iterator, Mapping
from contextlib import closing
from functools import lru_cache, partial

import numpy as np
import pyarrow as pa

from sqlgcomp.engine.checkpoint import Checkpoint
from sqlgcomp.engine.monitor import Advance
from sqlgcomp.engine.steps import Step
from sqlgcomp.errors import DataError
from sqlgcomp.estimators.curves import states_of
from sqlgcomp.estimators.nice.models import JointModel
from sqlgcomp.estimators.nice.program import Piece, Program, Programs
from sqlgcomp.estimators.nice.starts import BATCHES, Starts
from sqlgcomp.estimators.standardisation import Population
from sqlgcomp.fitting import Flags, Floats
from sqlgcomp.language.tree import Expr, Sql
from sqlgcomp.models.submodels import Fits

# A query is worth planning for this many person-periods, and a period for this many rows.
_QUERY_WORK, _PERIOD_ROWS = 1_500_000, 24_000
_STARTING_VALUES = 20_000_000
# Arms side by side make a longer query, which only this many steps, for this much work, repay.
_MOST_STEPS, _WORTH_SIDE_BY_SIDE = 1200, 100_000


class Simulation:
    def __init__(
        self,
        joint: JointModel,
        fits: Fits,
        population: Population,
        tracked: Mapping[str, Expr],
        annotated: bool = False,
    ) -> None:
        """With `annotated` the query is for people to read, and only `written_out` applies."""
        self._population, self._cohort = population, joint.cohort
        self._tracked = None if annotated else tracked
        self._programs = Programs(joint, fits, annotated)
        self._estimate = self._programs.summing(0, self._tracked)
        self._shape = (self._cohort.group_count, len(joint.interventions), self._cohort.horizon)
        self._starts = Starts(population, self._programs.inputs)

    def estimate(self, simulations: int, advance: Advance, checkpoint: Checkpoint) -> Floats:
        """Sums by half-batch, group, intervention, time and the quantity that Period.run lists."""
        name = checkpoint.turn("simulated-estimate")
        if found := checkpoint.find(name):
            advance(simulations)
            return found["sums"]
        totals = np.zeros((2 * BATCHES, *self._shape, len(self._estimate.results)))
        program, work = self._estimate, self._people(simulations) * self._cohort.horizon
        if self._suits_side_by_side(work):
            program = self._programs.summing(0, self._tracked, side_by_side=True)
        with closing(self._run(range(1), simulations, advance, program)) as results:
            for piece, table in results:
                if self._add(totals, table, "half_batch").any():
                    # The other queries must stop before the diagnosis replaces their tables.
                    results.close()
                    raise diagnose(self._programs, partial(self._fresh_starts, simulations), piece)
        checkpoint.keep(name, {"sums": totals})
        return totals

    def replicate(
        self, count: int, simulations: int, advance: Advance, checkpoint: Checkpoint
    ) -> Floats:
        """Sums by replicate, from 1. They are NaN where a replicate met an undefined value."""
        people, database = self._people(simulations), self._cohort.database
        shared = self._shared_program(count, people)
        totals = np.zeros((count, *self._shape, 2 + len(states_of(self._cohort))))

        done, stem = 1, checkpoint.turn("simulated-from")
        while found := checkpoint.find(f"{stem}-{done}"):
            totals[done : done + len(found["sums"])] = found["sums"]
            done += len(found["sums"])
        advance((done - 1) * simulations)

        room = _STARTING_VALUES * database.query_scale
        together = max(room // (people * (len(self._programs.inputs) + 8)), 1)
        for first in range(done, count, together):
            replicates = range(first, min(first + together, count))
            with closing(self._run(replicates, simulations, advance, shared)) as results:
                for piece, table in results:
                    faulty = self._add(totals, table, "replicate")
                    totals[table["replicate"].to_numpy()[faulty]] = np.nan
                    if piece.people.stop == people:
                        start, stop = piece.replicates.start, piece.replicates.stop
                        checkpoint.keep(f"{stem}-{start}", {"sums": totals[start:stop]})
        return totals[1:]

    def written_out(self, simulations: int) -> tuple[Step, Program]:
        """What `estimate` runs, as one query."""
        starts, everyone = self._starts.draw(range(1), simulations), self._people(simulations)
        return self._estimate.sums(starts, Piece(range(1), range(everyone))), self._estimate

    def _people(self, simulations: int) -> int:
        return sum(self._starts.quotas(simulations))

    def _fresh_starts(self, simulations: int) -> Sql:
        """With whatever else a later program reads."""
        return Starts(self._population, self._programs.inputs).draw(range(1), simulations)

    def _suits_side_by_side(self, person_periods: int) -> bool:
        arms, later, database = self._shape[1], self._estimate.later, self._cohort.database
        steps = arms * (len(later.layers.names) + len(later.kept))
        is_long = person_periods >= _WORTH_SIDE_BY_SIDE * database.query_scale
        return arms > 1 and steps <= _MOST_STEPS and is_long

    def _shared_program(self, replicates: int, people: int) -> Program | None:
        """Small replicates share queries, and so a program whose coefficients are in a table."""
        database, (_, arms, periods) = self._cohort.database, self._shape
        if people * arms * periods * 2 > _QUERY_WORK * database.query_scale:
            return None
        side_by_side = self._suits_side_by_side(replicates * people * periods)
        program = self._programs.summing(None, side_by_side=side_by_side)
        columns = program.coefficients.columns
        if len(columns) > database.most_columns:
            return None
        database.load("coefficients", pa.table({"replicate": np.arange(replicates), **columns}))
        return program

    def _run(
        self, replicates: range, simulations: int, advance: Advance, shared: Program | None = None
    ) -> Generator[tuple[Piece, pa.Table], None, None]:
        """Each piece's sums. Without `shared`, every replicate has a program of its own."""
        starts, people = self._starts.draw(replicates, simulations), self._people(simulations)
        side_by_side = self._suits_side_by_side(people * self._cohort.horizon)

        @lru_cache(1)
        def program(replicate: int) -> Program:
            return shared or self._programs.summing(replicate, side_by_side=side_by_side)

        def query(piece: Piece) -> Step:
            return program(piece.replicates.start).sums(starts, piece)

        pieces = list(self._pieces(replicates, people, program(replicates.start)))
        with closing(self._cohort.database.in_parallel(map(query, pieces))) as tables:
            for piece, table in zip(pieces, tables, strict=True):
                advance(len(piece.replicates) * len(piece.people) * simulations / people)
                yield piece, table

    def _pieces(self, replicates: range, people: int, program: Program) -> Iterator[Piece]:
        database, (_, arms, periods) = self._cohort.database, self._shape
        threads, width = database.threads, len(program.later.kept)
        # Each thread holds two periods of its rows.
        room = database.limits.database_memory // (64 * threads * width)
        # Arms side by side make rows so wide that as many would crowd the processor's cache.
        fewest = _PERIOD_ROWS if program.rows_each == arms else _PERIOD_ROWS // (2 * arms)
        rows = min(max(_QUERY_WORK // periods, fewest), room)
        most = max(rows // program.rows_each, 1) * database.query_scale
        if people <= most and program.coefficients.replicate is None:
            size = min(most // people, -(-len(replicates) // threads))
            for start in range(0, len(replicates), size):
                yield Piece(replicates[start : start + size], range(people))
            return
        parts = -(-people // most)
        if len(replicates) == 1 and people * arms * periods > _QUERY_WORK // 10:
            parts += -parts % threads
        for replicate in replicates:
            for part in range(parts):
                share = range(people * part // parts, people * (part + 1) // parts)
                yield Piece(range(replicate, replicate + 1), share)

    def _add(self, totals: Floats, table: pa.Table, first_axis: str) -> Flags:
        """Add a query's sums to `totals`. Returns which of its rows met an undefined value."""
        first, group, arm, time = (
            table[name].to_numpy().astype(np.intp)[:, None]
            for name in (first_axis, "group_number", "arm", "time")
        )
        sums = np.column_stack([table[x].to_numpy() for x in table.column_names if "sum_" in x])
        sums = sums.reshape(len(sums), -1, totals.shape[-1])
        totals[first, group, arm + np.arange(sums.shape[1]), time - 1] += sums
        return table["fault"].to_numpy() > 0


def diagnose(programs: Programs, draw: Callable[[], Sql], piece: Piece) -> DataError:
    """Run a piece again with every term checked, to name the first that fails."""
    joint, program = programs.joint, programs.summing(0, diagnose=True)
    (table,) = joint.cohort.database.in_parallel([program.sums(draw(), piece)])
    faults = (row for row in table.to_pylist() if row["fault"])
    first = min(faults, key=lambda row: (row["time"], row["arm"]))
    checks = (program.later if first["time"] > 1 else program.first).checks
    _, problem = checks[int(first["fault"]) - 1]
    name, period = joint.interventions[first["arm"]].name, joint.cohort.table.period(first["time"])
    return DataError(f"In simulating `{name}`, in period {period}: {problem}.")
