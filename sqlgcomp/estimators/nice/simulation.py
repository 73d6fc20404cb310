"""The simulation query, run in pieces that fit in memory and keep every thread busy."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import closing
from dataclasses import dataclass
from functools import cached_property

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
from sqlgcomp.language.tree import Expr, Sql, column, first_of, integer, number, sql
from sqlgcomp.models.submodels import Fits

# A query is worth planning for this many person-periods, and a period for this many rows.
_QUERY_WORK, _PERIOD_ROWS = 1_500_000, 24_000
_STARTING_VALUES = 20_000_000


@dataclass(frozen=True)
class Program:
    """The columns of the recursive query: of its first period, and of any later one."""

    rows: tuple[Row, Row]
    values: tuple[dict[str, Expr], dict[str, Expr]]
    sums: list[str]
    coefficients: Coefficients
    memory: Memory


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


class _Fault(Exception):
    """Some value of a piece was undefined."""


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
        self._estimate = self._program(0, diagnose=False)
        self._shape = (
            self._cohort.group_count,
            len(joint.interventions),
            self._cohort.horizon,
        )
        self._starts = Starts(self._population, self._inputs)

    def estimate(self, simulations: int, advance: Advance, checkpoint: Checkpoint) -> Floats:
        """Sums by half-batch, group, intervention, time and the quantity that Period.run lists."""
        if found := checkpoint.find("simulated-estimate"):
            advance(simulations)
            return found["sums"]
        totals = np.zeros((2 * BATCHES, *self._shape, len(self._estimate.sums)))
        starts = self._starts.draw(range(1), simulations)

        def take(piece: Piece, table: pa.Table) -> None:
            if self._add(totals, table, "half_batch").any():
                raise _Fault(piece)
            advance(len(piece.people) * simulations / self._people(simulations))

        try:
            self._run(range(1), simulations, starts, lambda replicate: self._estimate, take)
        except _Fault as fault:
            raise self._diagnose(simulations, *fault.args) from None
        checkpoint.keep("simulated-estimate", {"sums": totals})
        return totals

    def replicate(
        self, count: int, simulations: int, advance: Advance, checkpoint: Checkpoint
    ) -> Floats:
        """Sums by replicate, from 1. They are NaN where a replicate met an undefined value."""
        people = self._people(simulations)
        database = self._cohort.database
        one_query_each = (
            people * self._shape[1] * self._shape[2] * 2 > _QUERY_WORK * database.query_scale
        )
        one_query_each = (
            one_query_each or len(self._shared_program.coefficients.columns) > database.most_columns
        )
        if not one_query_each:
            columns = {"replicate": np.arange(count), **self._shared_program.coefficients.columns}
            database.load("coefficients", pa.table(columns))
        totals = np.zeros((count, *self._shape, len(self._estimate.sums) - 2 - len(self._tracked)))

        done = 1
        while found := checkpoint.find(f"simulated-from-{done}"):
            totals[done : done + len(found["sums"])] = found["sums"]
            done += len(found["sums"])
        advance((done - 1) * simulations)

        def take(piece: Piece, table: pa.Table) -> None:
            faulty = self._add(totals, table, "replicate")
            totals[table["replicate"].to_numpy()[faulty]] = np.nan
            advance(len(piece.replicates) * len(piece.people) * simulations / people)
            if piece.people.stop == people:
                start, stop = piece.replicates.start, piece.replicates.stop
                checkpoint.keep(f"simulated-from-{start}", {"sums": totals[start:stop]})

        def program(replicate: int) -> Program:
            return (
                self._program(replicate, diagnose=False) if one_query_each else self._shared_program
            )

        together = max(
            _STARTING_VALUES * database.query_scale // (people * (len(self._inputs) + 8)), 1
        )
        for first in range(done, count, together):
            replicates = range(first, min(first + together, count))
            starts = self._starts.draw(replicates, simulations)
            self._run(replicates, simulations, starts, program, take, one_query_each)
        return totals[1:]

    def written_out(self, simulations: int) -> tuple[Step, Program]:
        """What `estimate` runs, as one query."""
        starts, everyone = self._starts.draw(range(1), simulations), self._people(simulations)
        return self._query(self._estimate, starts, Piece(range(1), range(everyone))), self._estimate

    def _people(self, simulations: int) -> int:
        return sum(self._starts.quotas(simulations))

    @cached_property
    def _shared_program(self) -> Program:
        return self._program(None, diagnose=False)

    def _run(
        self,
        replicates: range,
        simulations: int,
        starts: Sql,
        program: Callable[[int], Program],
        take: Callable[[Piece, pa.Table], None],
        one_query_each: bool = True,
    ) -> None:
        pieces = list(self._pieces(replicates, self._people(simulations), one_query_each))
        queries = (self._query(program(x.replicates.start), starts, x) for x in pieces)
        with closing(self._cohort.database.in_parallel(queries)) as tables:
            for piece, table in zip(pieces, tables, strict=True):
                take(piece, table)

    def _pieces(self, replicates: range, people: int, one_query_each: bool) -> Iterator[Piece]:
        database, (_, arms, periods) = self._cohort.database, self._shape
        threads, width = database.threads, len(self._estimate.values[1])
        # Each thread holds two periods of its rows.
        room = database.limits.database_memory // (64 * threads * width)
        most = (
            max(min(max(_QUERY_WORK // periods, _PERIOD_ROWS), room) // arms, 1)
            * database.query_scale
        )
        if people <= most and not one_query_each:
            size = min(most // people, -(-len(replicates) // threads))
            yield from (
                Piece(replicates[i : i + size], range(people))
                for i in range(0, len(replicates), size)
            )
            return
        parts = -(-people // most)
        if len(replicates) == 1 and people * arms * periods > _QUERY_WORK // 10:
            parts += -parts % threads
        for replicate in replicates:
            for part in range(parts):
                share = range(people * part // parts, people * (part + 1) // parts)
                yield Piece(range(replicate, replicate + 1), share)

    def _program(self, replicate: int | None, diagnose: bool) -> Program:
        joint, cohort = self._joint, self._cohort
        coefficients, memory = Coefficients(replicate, self._annotated), Memory(inputs=self._inputs)
        weights = (x.fit.basis.total_weight for fits in self._fits.values() for x in fits.values())
        common_weight = max(weights, default=0) / 2
        # Joined coefficients would need a list of their own in every row.
        pasts = {} if replicate is None or diagnose else self._pasts
        predictors = Predictors(
            self._fits, coefficients, joint.unchanging, common_weight, diagnose, pasts
        )
        tracked = self._tracked if replicate == 0 and not self._annotated else None
        period = Period(joint, predictors, tracked)
        rows, values = [], []
        for first in (False, True):
            row = Row(memory, first, cohort.table.start, cohort.study.estimator.seed)
            sums = {f"sum_{index}": tree for index, tree in enumerate(period.run(row))}
            faults = [(value.is_undefined, i) for i, (value, _) in enumerate(row.checks, 1)]
            for name, tree in {
                **sums,
                "fault": first_of(faults, 0) if diagnose else row.is_faulty,
            }.items():
                row.keep(name, number(tree))
            rows.append(row)
            values.append(row.finish())
        return Program((rows[1], rows[0]), (values[1], values[0]), list(sums), coefficients, memory)

    def _query(self, program: Program, starts: Sql, piece: Piece) -> Step:
        first = step(
            "estimators/nice/start_arms",
            starts=starts,
            arms=self._shape[1],
            condition=piece.condition,
        ).relation
        later = step("estimators/nice/next_period", horizon=self._cohort.horizon).relation
        if program.coefficients.columns:
            first, later = (
                step("estimators/nice/with_coefficients", rows=rows).relation
                for rows in (first, later)
            )
        over = Layers.as_ctes if self._annotated else Layers.over
        return step(
            "estimators/nice/simulate",
            first_values=program.values[0],
            first_period=over(program.rows[0].layers, first),
            later_values=program.values[1],
            later_period=over(program.rows[1].layers, later),
            sums={name: sql("sum({0})", column(name)) for name in program.sums},
        )

    def _add(self, totals: Floats, table: pa.Table, first_axis: str) -> Flags:
        """Add a query's sums to `totals`. Returns which of its rows met an undefined value."""
        cell = [
            table[name].to_numpy().astype(np.intp) for name in (first_axis, "group_number", "arm")
        ]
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
        problem = program.rows[first["time"] > 1].checks[int(first["fault"]) - 1][1]
        name = self._joint.interventions[first["arm"]].name
        period = self._cohort.table.period(first["time"])
        return DataError(f"In simulating `{name}`, in period {period}: {problem}.")
