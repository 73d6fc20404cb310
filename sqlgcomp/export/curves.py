"""Each estimator's last stage as tables of `group_number, arm, state, time, estimate`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol

from sqlgcomp.cohort.cohort import WEIGHT, Cohort
from sqlgcomp.cohort.risk_sets import CENSORED
from sqlgcomp.engine.steps import Step, step
from sqlgcomp.estimators.baseline.estimator import Baseline
from sqlgcomp.estimators.baseline.hazards import Hazard
from sqlgcomp.estimators.baseline.risks import Course
from sqlgcomp.estimators.curves import states_of
from sqlgcomp.estimators.ice.estimator import Ice
from sqlgcomp.estimators.incidence import event_free, event_shares
from sqlgcomp.estimators.nice.estimator import Nice
from sqlgcomp.estimators.nice.row import ARM
from sqlgcomp.estimators.nice.simulation import Simulation
from sqlgcomp.estimators.observed import Observed
from sqlgcomp.estimators.standardisation import Population
from sqlgcomp.export.predictions import Predictions, by_time
from sqlgcomp.export.preface import described
from sqlgcomp.export.script import Script
from sqlgcomp.language.functions import call
from sqlgcomp.language.tree import (
    ONE,
    TIME,
    ZERO,
    Expr,
    Sql,
    choose,
    column,
    integer,
    number,
    sql,
    total,
)
from sqlgcomp.models.fitter import Fitter
from sqlgcomp.weights.censoring import chances_of_remaining

OBSERVED_ARM = integer(-1)


class Writer(Protocol):
    """Making one fits the models."""

    def write(self, script: Script) -> list[Step | Sql]: ...


@dataclass(frozen=True)
class Cells:
    """The keys of sql/export/event_counts.sql."""

    group: Expr
    arm: Expr
    origin: Expr = ZERO

    @property
    def values(self) -> dict[str, Expr]:
        keys = {"group_number": self.group, "arm": self.arm, "origin": self.origin}
        return {name: sql("CAST({0} AS INTEGER)", tree) for name, tree in keys.items()}

    def endings(self, rows: Sql, at_risk: Expr, ended: Sequence[Expr]) -> Step:
        return step(
            "export/event_counts",
            cells=self.values,
            rows=rows,
            at_risk=at_risk,
            ended=ended,
            states=len(ended),
        )


def _curve(cohort: Cohort, endings: Sql) -> Step:
    name = (
        "export/outcome_means" if cohort.study.outcome.at_the_end else "export/cumulative_incidence"
    )
    return step(name, endings=endings, horizon=cohort.horizon)


class ObservedWriter:
    def __init__(self, observed: Observed, fitter: Fitter) -> None:
        self._observed, self._fitter = observed, fitter
        self._remaining = chances_of_remaining(fitter, observed.censoring)

    def write(self, script: Script) -> list[Step | Sql]:
        cohort = self._fitter.cohort
        rows = Predictions(cohort, self._fitter)
        weight = self._weight(rows)
        cells = Cells(cohort.group, OBSERVED_ARM, rows.plain(self._observed.origin))
        ended = [weight * rows.plain(tree) for tree in self._observed.events]
        periods = rows.past.listed(cohort.table.relation)
        query = cells.endings(rows.now.listed(periods), weight * number(~CENSORED), ended)
        endings = script.add("observed_endings", query, "The observed curve.")
        if not cohort.states:
            return [_curve(cohort, endings)]
        starting = step(
            "engine/totals",
            cells=cells.values,
            sums={"weight": sql("sum({0})", WEIGHT)},
            relation=periods,
            condition=TIME.equals(1),
        )
        size = {"states": len(cohort.states), "horizon": cohort.horizon}
        return [
            step("export/state_shares_from_transitions", endings=endings, starting=starting, **size)
        ]

    def _weight(self, rows: Predictions) -> Expr:
        """A person's, over their chance of staying so far."""
        if not self._remaining:
            return WEIGHT
        during, after = (
            by_time(
                [(range(t, t + 1), rows.of(x[way])[0]) for t, x in self._remaining.items()], ONE
            )
            for way in (0, 1)
        )
        stayed = rows.product(during, "The chance of not leaving during a period, so far.", True)
        stayed *= rows.product(after, "The chance of not leaving after an earlier period.")
        return rows.now.let(WEIGHT / call("greatest", stayed, 1e-300))


class NiceWriter:
    def __init__(self, estimator: Nice, fitter: Fitter) -> None:
        # With no part of a predictor set aside as fixed, each model is written whole, in one place.
        self._joint = replace(estimator.joint, unchanging=set())
        self._fits = estimator.joint.fit(fitter)

    def write(self, script: Script) -> list[Step | Sql]:
        cohort, states = self._joint.cohort, states_of(self._joint.cohort)
        simulation = Simulation(self._joint, self._fits, Population(cohort), {}, annotated=True)
        query, program = simulation.written_out(cohort.study.estimator.simulations)
        scope, memory = cohort.scope, program.memory
        simulated = script.add(
            "simulation",
            query,
            "The simulation. The steps of the first period come first, and then, after UNION ALL,",
            "those of any later one. Steps with xor() are the random number generator.",
            "From a real person's first row:",
            *(f"  {x.value}: {described(tree, scope)}" for tree, x in memory.inputs.items()),
            "Carried to the next period, which reads them as the last period's values:",
            *(f"  {x.value}: {described(tree, scope)}" for tree, x in memory.carried.items()),
            "  survival: the chance of being at risk when the next period starts",
            "Summed:",
            "  sum_0: the chance of being at risk; sum_1: that of also being uncensored",
            *(f"  sum_{i}: what the period adds to `{x.name}`" for i, x in enumerate(states, 2)),
        )
        at_risk, uncensored, *ended = map(column, program.sums)
        endings = Cells(column("group_number"), ARM).endings(
            simulated,
            at_risk if cohort.states else uncensored,
            [choose(column("fault").equals(0), tree) for tree in ended],
        )
        table = script.add("simulated_endings", endings)
        if not cohort.states:
            return [_curve(cohort, table)]
        terminal = column("state").among([integer(i) for i, x in enumerate(states) if x.terminal])
        return [step("export/state_shares", endings=table, terminal=terminal)]


class IceWriter:
    def __init__(self, estimator: Ice, fitter: Fitter) -> None:
        self._strategies, self._fitter = estimator.strategies, fitter
        self._first = estimator.fit(fitter)

    def write(self, script: Script) -> list[Step | Sql]:
        cohort = self._fitter.cohort
        tables: list[Step | Sql] = []
        for arm, strategy in enumerate(self._strategies):
            name, rows = strategy.name, Predictions(cohort, self._fitter, strategy)
            cells: dict[tuple[int, int], Expr] = {}
            for time in cohort.reported_times:
                purpose = f", on the way back from time {time}"
                trees = [x for q in self._first[strategy, time] for x in rows.of(q, purpose)]
                cells |= {(state, time): rows.now.let(tree) for state, tree in enumerate(trees)}
            first = step(
                "engine/select",
                values=Sql("*"),
                relation=rows.opening_rows(),
                condition=TIME.equals(1),
            )
            query = step(
                "export/standardise",
                arm=arm,
                group=cohort.group,
                states=Sql(", ".join(str(state) for state, _ in cells)),
                times=Sql(", ".join(str(time) for _, time in cells)),
                predictions=list(cells.values()),
                rows=rows.now.listed(first.relation),
            )
            note = "The later periods' regressions act through the first period's coefficients."
            tables.append(script.add(f"curve_{arm}", query, f"ICE under `{name}`.", note))
        return tables


class BaselineWriter:
    def __init__(self, estimator: Baseline, fitter: Fitter) -> None:
        self._fitter, self._risks = fitter, estimator.fit(fitter)

    def write(self, script: Script) -> list[Step | Sql]:
        cohort = self._fitter.cohort
        curves: list[Step | Sql] = []
        for arm, (strategy, risks) in enumerate(self._risks.items()):
            rows = Predictions(cohort, self._fitter, strategy)
            parts = [self._follow(rows, course) for course in risks.courses]
            at_risk, *ended = (WEIGHT * total(ways) for ways in zip(*parts, strict=True))
            advanced = step(
                "models/advance_time",
                periods=rows.opening_rows(),
                condition=TIME.equals(1),
                horizon=cohort.horizon,
            )
            cells = Cells(cohort.group, integer(arm))
            query = cells.endings(rows.now.listed(advanced.relation), at_risk, ended)
            note = f"Each person's hazards under `{strategy.name}`, as time advances."
            curves.append(_curve(cohort, script.add(f"endings_{arm}", query, note)))
        return curves

    def _follow(self, rows: Predictions, course: Course) -> list[Expr]:
        """The chance of being at risk in a period, and of each event in it."""
        hazards = [self._hazard(rows, hazard) for hazard in course.hazards]
        survival = rows.product(event_free(hazards), "The chance of reaching this period.")
        at_risk = rows.plain(course.chance) * survival
        return [at_risk, *(at_risk * share for share in event_shares(hazards))]

    def _hazard(self, rows: Predictions, hazard: Hazard) -> Expr:
        spans = [(x.regression.times, rows.mean(x, design)[0]) for _, x, design in hazard.spans]
        value = by_time(spans, ZERO)
        if hazard.used != ONE:
            value = value * rows.plain(hazard.used) + rows.plain(hazard.elsewhere)
        return rows.now.let(value)
