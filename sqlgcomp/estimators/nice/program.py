"""The simulation's recursive query, written for one of its uses."""

from collections.abc import Mapping
from dataclasses import dataclass

from sqlgcomp.engine.steps import Fragment, Step, step
from sqlgcomp.estimators.nice.models import JointModel
from sqlgcomp.estimators.nice.period import Period
from sqlgcomp.estimators.nice.predictors import Coefficients, Predictors, shared_pasts
from sqlgcomp.estimators.nice.row import REPLICATE, SIMULATED, Memory, Row
from sqlgcomp.estimators.nice.trace import Layout, Trace
from sqlgcomp.language.layers import Layers
from sqlgcomp.language.tree import Expr, Sql, column, integer, sql
from sqlgcomp.models.submodels import Fits, every_fit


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


@dataclass(frozen=True)
class Program:
    """The columns of the recursive query: of its first period, and of any later one."""

    first: Row
    later: Row
    results: list[str]
    coefficients: Coefficients
    rows_each: int
    """How many rows a person has in a period: one for each arm, or one that holds them all."""
    horizon: int

    def sums(self, starts: Sql, piece: Piece) -> Step:
        sums = {f"sum_{i}": sql("sum({0})", column(x)) for i, x in enumerate(self.results)}
        return step("estimators/nice/simulate", sums=sums, **self._periods(starts, piece))

    def paths(self, starts: Sql, piece: Piece) -> Step:
        values = list(map(column, self.results))
        return step("estimators/nice/paths", values=values, **self._periods(starts, piece))

    def _periods(self, starts: Sql, piece: Piece) -> dict[str, Fragment]:
        arms, chosen = self.rows_each, piece.condition
        first = step("estimators/nice/start_arms", starts=starts, arms=arms, condition=chosen)
        later = step("estimators/nice/next_period", horizon=self.horizon)
        if self.coefficients.columns:
            first = step("estimators/nice/with_coefficients", rows=first)
            later = step("estimators/nice/with_coefficients", rows=later)
        over = Layers.as_ctes if self.coefficients.annotated else Layers.over
        return {
            "first_values": self.first.columns,
            "first_period": over(self.first.layers, first.relation),
            "later_values": self.later.columns,
            "later_period": over(self.later.layers, later.relation),
        }


class Programs:
    def __init__(self, joint: JointModel, fits: Fits, annotated: bool = False) -> None:
        """With `annotated` they are for people to read."""
        self.joint, self._fits, self._annotated = joint, fits, annotated
        self.inputs = Memory().inputs
        """What the programs so far read of a first row."""
        in_lists = joint.cohort.database.multiplies_lists and not annotated
        self._pasts = shared_pasts(fits) if in_lists else {}
        # With no part of a predictor set aside as fixed, each model is written whole, in one place.
        self._unchanging = set() if annotated else joint.unchanging

    def summing(
        self,
        replicate: int | None,
        tracked: Mapping[str, Expr] | None = None,
        side_by_side: bool = False,
        diagnose: bool = False,
    ) -> Program:
        """With no `replicate`, each row joins the coefficients of its own.

        Arms that are `side_by_side` share a row, and so the work of its random numbers.
        """
        joint, predictors = self.joint, self._predictors(replicate, diagnose)
        period, (first, later) = Period(joint, predictors, tracked), self._rows()
        arms = range(len(joint.interventions) if side_by_side else 0)
        memories = [Memory(inputs=self.inputs, suffix=f"_in_{arm}") for arm in arms]
        own = {
            row: [row.in_arm(arm, memories[arm], joint.simulated) for arm in arms]
            for row in (later, first)
        }
        trees = [[x for each in own[row] or [row] for x in period.run(each)] for row in own]
        # Several sums are often the same, as when nobody is censored.
        pairs, names = list(zip(*trees, strict=True)), dict[tuple[Expr, ...], str]()
        results = [names.setdefault(pair, f"sum_{index}") for index, pair in enumerate(pairs)]
        for side, row in enumerate(own):
            for each in own[row]:
                each.finish({})
            sums = {name: pair[side] for pair, name in names.items()}
            row.finish(sums | {"fault": row.first_fault if diagnose else row.is_faulty})
        rows_each, horizon = 1 if side_by_side else len(joint.interventions), joint.cohort.horizon
        return Program(first, later, results, predictors.coefficients, rows_each, horizon)

    def tracing(self) -> tuple[Program, Layout]:
        """Its results are the layout's columns, and then the chance of being at risk."""
        joint, (first, later), trace = self.joint, self._rows(), Trace(self._fits)
        period = Period(joint, self._predictors(0, diagnose=False), None, trace)
        at_risk, layout = {row: period.run(row)[0] for row in (later, first)}, trace.layout()
        for row, trees in ((later, layout.later), (first, layout.first)):
            results = {f"traced_{i}": tree for i, tree in enumerate([*trees, at_risk[row]])}
            row.finish(results | {"fault": row.is_faulty})
        arms, coefficients = len(joint.interventions), period.predictors.coefficients
        return Program(
            first, later, list(results), coefficients, arms, joint.cohort.horizon
        ), layout

    def _rows(self) -> tuple[Row, Row]:
        cohort, memory = self.joint.cohort, Memory(inputs=self.inputs)
        return Row(cohort, memory, first=True), Row(cohort, memory, first=False)

    def _predictors(self, replicate: int | None, diagnose: bool) -> Predictors:
        common = max((x.fit.basis.total_weight for x in every_fit(self._fits)), default=0) / 2
        # Joined coefficients would need a list of their own in every row.
        pasts = {} if replicate is None or diagnose else self._pasts
        coefficients = Coefficients(replicate, self._annotated)
        in_lists = replicate is not None and self.joint.cohort.database.multiplies_lists
        return Predictors(
            self._fits, coefficients, self._unchanging, common, diagnose, pasts, in_lists
        )
