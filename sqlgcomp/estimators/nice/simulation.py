"""The simulation query, run in pieces that fit in memory and keep every thread busy."""

from collections.abc import Generator, Iterator, Mapping
from contextlib import closing
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from sqlgcomp.engine.checkpoint import Checkpoint
from sqlgcomp.engine.monitor import Advance
from sqlgcomp.engine.steps import Step, step
from sqlgcomp.errors import DataError
from sqlgcomp.estimators.nice.models import JointModel
from sqlgcomp.estimators.nice.period import Period
from sqlgcomp.estimators.nice.predictors import Coefficients, Predictors, shared_pasts
from sqlgcomp.estimators.nice.row import REPLICATE, SIMULATED, Memory, Row
from sqlgcomp.estimators.nice.starts import BATCHES, Starts
from sqlgcomp.estimators.standardisation import Population
from sqlgcomp.fitting import Flags, Floats
from sqlgcomp.language.layers import Layers
from sqlgcomp.language.tree import Expr, Sql, column, integer, sql
from sqlgcomp.models.submodels import Fits, every_fit

# A query is worth planning for this many person-periods, and a period for this many rows.
_QUERY_WORK, _PERIOD_ROWS = 1_500_000, 24_000
_STARTING_VALUES = 20_000_000


@dataclass(frozen=True)
class Program:
    """The columns of the recursive query: of its first period, and of any later one."""

    first: Row
    later: Row
    sums: list[str]
    coefficients: Coefficients


@dataclass(frozen=True)
class Piece:
    """The replicates and simulated people of one query."""

    replicates: range
    people: range

    @property
    def condition(self) -> Expr:
        spans = ((REPLICATE, self.replicates), (SIMULATED, self.people))
        first, second = ((x >= integer(r.start)) & (x < integer(r.stop)) for x, r in spans)
        return first & second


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
        self._annotated, self._population = annotated, population
        self._joint, self._fits, self._tracked = joint, fits, tracked
        self._cohort, self._inputs = joint.cohort, Memory().inputs
        in_lists = self._cohort.database.multiplies_lists and not annotated
        self._pasts = shared_pasts(fits) if in_lists else {}
        # With no part of a predictor set aside as fixed, each model is written whole, in one place.
        self._unchanging = set() if annotated else joint.unchanging
        self._estimate = self._program(0)
        self._shape = (self._cohort.group_count, len(joint.interventions), self._cohort.horizon)
        self._starts = Starts(self._population, self._inputs)

    def estimate(self, simulations: int, advance: Advance, checkpoint: Checkpoint) -> Floats:
        """Sums by half-batch, group, intervention, time and the quantity that Period.run lists."""
        name = checkpoint.turn("simulated-estimate")
        if found := checkpoint.find(name):
            advance(simulations)
            return found["sums"]
        totals = np.zeros((2 * BATCHES, *self._shape, len(self._estimate.sums)))
        with closing(self._run(range(1), simulations, advance)) as results:
            for piece, table in results:
                if self._add(totals, table, "half_batch").any():
                    # The other queries must stop before the diagnosis replaces their tables.
                    results.close()
                    raise self._diagnose(simulations, piece)
        checkpoint.keep(name, {"sums": totals})
        return totals

    def replicate(
        self, count: int, simulations: int, advance: Advance, checkpoint: Checkpoint
    ) -> Floats:
        """Sums by replicate, from 1. They are NaN where a replicate met an undefined value."""
        people, database = self._people(simulations), self._cohort.database
        shared = self._shared_program(count, people)
        totals = np.zeros((count, *self._shape, len(self._estimate.sums) - 2 - len(self._tracked)))

        done, stem = 1, checkpoint.turn("simulated-from")
        while found := checkpoint.find(f"{stem}-{done}"):
            totals[done : done + len(found["sums"])] = found["sums"]
            done += len(found["sums"])
        advance((done - 1) * simulations)

        room = _STARTING_VALUES * database.query_scale
        together = max(room // (people * (len(self._inputs) + 8)), 1)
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
        return self._query(self._estimate, starts, Piece(range(1), range(everyone))), self._estimate

    def _people(self, simulations: int) -> int:
        return sum(self._starts.quotas(simulations))

    def _shared_program(self, replicates: int, people: int) -> Program | None:
        """Small replicates share queries, and so a program whose coefficients are in a table."""
        database, (_, arms, periods) = self._cohort.database, self._shape
        if people * arms * periods * 2 > _QUERY_WORK * database.query_scale:
            return None
        program = self._program(None)
        columns = program.coefficients.columns
        if len(columns) > database.most_columns:
            return None
        database.load("coefficients", pa.table({"replicate": np.arange(replicates), **columns}))
        return program

    def _run(
        self, replicates: range, simulations: int, advance: Advance, shared: Program | None = None
    ) -> Generator[tuple[Piece, pa.Table], None, None]:
        """Each piece's sums. Without `shared`, every replicate has a program of its own."""

        def query(piece: Piece) -> Step:
            replicate = piece.replicates.start
            program = shared or (self._program(replicate) if replicate else self._estimate)
            return self._query(program, starts, piece)

        starts, people = self._starts.draw(replicates, simulations), self._people(simulations)
        pieces = list(self._pieces(replicates, people, one_query_each=not shared))
        with closing(self._cohort.database.in_parallel(map(query, pieces))) as tables:
            for piece, table in zip(pieces, tables, strict=True):
                advance(len(piece.replicates) * len(piece.people) * simulations / people)
                yield piece, table

    def _pieces(self, replicates: range, people: int, one_query_each: bool) -> Iterator[Piece]:
        database, (_, arms, periods) = self._cohort.database, self._shape
        threads, width = database.threads, len(self._estimate.later.kept)
        # Each thread holds two periods of its rows.
        room = database.limits.database_memory // (64 * threads * width)
        rows = min(max(_QUERY_WORK // periods, _PERIOD_ROWS), room)
        most = max(rows // arms, 1) * database.query_scale
        if people <= most and not one_query_each:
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

    def _program(self, replicate: int | None, diagnose: bool = False) -> Program:
        coefficients, memory = Coefficients(replicate, self._annotated), Memory(inputs=self._inputs)
        common = max((x.fit.basis.total_weight for x in every_fit(self._fits)), default=0) / 2
        # Joined coefficients would need a list of their own in every row.
        pasts = {} if replicate is None or diagnose else self._pasts
        predictors = Predictors(self._fits, coefficients, self._unchanging, common, diagnose, pasts)
        tracked = self._tracked if replicate == 0 and not self._annotated else None
        period = Period(self._joint, predictors, tracked)
        first, later = Row(self._cohort, memory, first=True), Row(self._cohort, memory, first=False)
        for row in (later, first):
            sums = {f"sum_{index}": tree for index, tree in enumerate(period.run(row))}
            row.finish(sums | {"fault": row.first_fault if diagnose else row.is_faulty})
        return Program(first, later, list(sums), coefficients)

    def _query(self, program: Program, starts: Sql, piece: Piece) -> Step:
        arms, chosen = len(self._joint.interventions), piece.condition
        first = step("estimators/nice/start_arms", starts=starts, arms=arms, condition=chosen)
        later = step("estimators/nice/next_period", horizon=self._cohort.horizon)
        if program.coefficients.columns:
            first = step("estimators/nice/with_coefficients", rows=first)
            later = step("estimators/nice/with_coefficients", rows=later)
        over = Layers.as_ctes if self._annotated else Layers.over
        return step(
            "estimators/nice/simulate",
            first_values=program.first.kept,
            first_period=over(program.first.layers, first.relation),
            later_values=program.later.kept,
            later_period=over(program.later.layers, later.relation),
            sums={name: sql("sum({0})", column(name)) for name in program.sums},
        )

    def _add(self, totals: Floats, table: pa.Table, first_axis: str) -> Flags:
        """Add a query's sums to `totals`. Returns which of its rows met an undefined value."""
        axes = (first_axis, "group_number", "arm")
        cell = [table[name].to_numpy().astype(np.intp) for name in axes]
        sums = np.column_stack([table[f"sum_{i}"].to_numpy() for i in range(totals.shape[-1])])
        totals[(*cell, table["time"].to_numpy() - 1)] += sums
        return table["fault"].to_numpy() > 0

    def _diagnose(self, simulations: int, piece: Piece) -> DataError:
        """Run the piece again with every term checked, to name the first that fails."""
        program = self._program(0, diagnose=True)
        starts = Starts(self._population, self._inputs).draw(range(1), simulations)
        (table,) = self._cohort.database.in_parallel([self._query(program, starts, piece)])
        faults = (row for row in table.to_pylist() if row["fault"])
        first = min(faults, key=lambda row: (row["time"], row["arm"]))
        checks = (program.later if first["time"] > 1 else program.first).checks
        _, problem = checks[int(first["fault"]) - 1]
        name = self._joint.interventions[first["arm"]].name
        period = self._cohort.table.period(first["time"])
        return DataError(f"In simulating `{name}`, in period {period}: {problem}.")
