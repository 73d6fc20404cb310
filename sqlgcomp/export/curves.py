"""Each estimator's last stage as tables of `group_number, arm, state, time, estimate`."""

from collections.abc import Iterator, Mapping, Sequence

from sqlgcomp.cohort.cohort import WEIGHT, Cohort
from sqlgcomp.cohort.risk_sets import CENSORED
from sqlgcomp.engine.steps import Step, select, step
from sqlgcomp.estimators.baseline.hazards import Hazard
from sqlgcomp.estimators.baseline.risks import ChoiceHazards, Risks
from sqlgcomp.estimators.curves import states_of
from sqlgcomp.estimators.ice.estimator import FirstQ, Ice
from sqlgcomp.estimators.incidence import event_free, event_shares
from sqlgcomp.estimators.ipw.estimator import Ipw, IpwFits
from sqlgcomp.estimators.nice.estimator import Nice
from sqlgcomp.estimators.nice.row import ARM
from sqlgcomp.estimators.nice.simulation import Simulation
from sqlgcomp.estimators.observed import Observed
from sqlgcomp.estimators.standardisation import PersonPredictions, Population
from sqlgcomp.estimators.weighted_curve import WeightedCurve
from sqlgcomp.export.predictions import Predictions, by_time
from sqlgcomp.export.preface import described
from sqlgcomp.export.script import Script
from sqlgcomp.export.weights import mark_rules, running_weight
from sqlgcomp.interventions.strategies import Strategy
from sqlgcomp.language.compound import choose, total
from sqlgcomp.language.tree import ONE, TIME, ZERO, Expr, Sql, column, integer, number, sql
from sqlgcomp.models.fitter import Fitter
from sqlgcomp.models.quantities import Quantity
from sqlgcomp.models.reading import advance_time
from sqlgcomp.models.submodels import Fits
from sqlgcomp.weights.censoring import Chances
from sqlgcomp.weights.product import Weight

OBSERVED_ARM = integer(-1)
Tables = Iterator[Step | Sql]


def event_counts(
    rows: Sql, group: Expr, arm: Expr, at_risk: Expr, events: Sequence[Expr], origin: Expr = ZERO
) -> Step:
    cells, states = _cells(group, arm, origin), len(events)
    return step(
        "export/event_counts", cells=cells, rows=rows, at_risk=at_risk, events=events, states=states
    )


def _cells(group: Expr, arm: Expr, origin: Expr) -> dict[str, Expr]:
    keys = {"group_number": group, "arm": arm, "origin": origin}
    return {name: sql("CAST({0} AS INTEGER)", tree) for name, tree in keys.items()}


def _curve(cohort: Cohort, counts: Sql) -> Step:
    name = "outcome_means" if cohort.study.outcome.at_the_end else "cumulative_incidence"
    return step(f"export/{name}", counts=counts, horizon=cohort.horizon)


def observed_curve(
    script: Script, fitter: Fitter, observed: Observed, remaining: Mapping[int, Chances]
) -> Step:
    rows, curve = Predictions(fitter), observed.curve
    query = _weighted_counts(rows, curve, Weight(remaining, {}), OBSERVED_ARM)
    counts = script.add("observed_counts", query, "The observed curve.")
    return _weighted_curve(fitter, curve, counts, OBSERVED_ARM)


def ipw_curves(script: Script, fitter: Fitter, ipw: Ipw, fits: IpwFits) -> Tables:
    for arm, strategy in enumerate(ipw.strategies):
        name, rows = strategy.name, Predictions(fitter)
        weight = fits.weights.by_name[name]
        mark_rules(rows, weight, strategy.intervention)
        notes = [f"Those who follow `{name}`, weighted to stand for everyone."]
        notes += ["Under an msm, they only say where the curve ends."] * (name in fits.modelled)
        query = _weighted_counts(rows, ipw.curve, weight, integer(arm))
        counts = script.add(f"weighted_counts_{arm}", query, *notes)
        curve = (
            _structural_curve(script, fitter, arm, name, fits.modelled[name])
            if name in fits.modelled
            else _weighted_curve(fitter, ipw.curve, counts, integer(arm))
        )
        yield step("export/while_followed", curve=curve, counts=counts)


def _weighted_counts(rows: Predictions, curve: WeightedCurve, weight: Weight, arm: Expr) -> Step:
    cohort, both = rows.cohort, rows.now.let(WEIGHT * running_weight(rows, weight))
    origin, events = rows.value(curve.origin), [both * rows.value(x) for x in curve.events]
    periods = rows.now.as_ctes(rows.past.as_ctes(cohort.table.relation))
    return event_counts(periods, cohort.group, arm, both * number(~CENSORED), events, origin)


def _weighted_curve(fitter: Fitter, curve: WeightedCurve, counts: Sql, arm: Expr) -> Step:
    cohort, rows = fitter.cohort, Predictions(fitter)
    if not cohort.states:
        return _curve(cohort, counts)
    cells = _cells(cohort.group, arm, rows.value(curve.origin))
    starting = step(
        "engine/totals",
        cells=cells,
        sums={"weight": sql("sum({0})", WEIGHT)},
        relation=rows.opening_rows(),
        condition=TIME.equals(1),
    )
    size = {"states": len(cohort.states), "horizon": cohort.horizon}
    return step("export/state_shares_from_transitions", counts=counts, starting=starting, **size)


def _structural_curve(
    script: Script, fitter: Fitter, arm: int, name: str, predictions: PersonPredictions
) -> Step | Sql:
    rows, note = Predictions(fitter), f"The marginal structural model under `{name}`."
    if isinstance(predictions, Risks):
        counts = script.add(f"counts_{arm}", _modelled_counts(rows, predictions, arm), note)
        return _curve(fitter.cohort, counts)
    assert isinstance(predictions, Quantity)
    cells = {(0, fitter.cohort.horizon): rows.of(predictions)[0]}
    return script.add(f"curve_{arm}", _standardised(rows, cells, arm), note)


def nice_curves(script: Script, fitter: Fitter, nice: Nice, fits: Fits) -> Tables:
    cohort, states = fitter.cohort, states_of(fitter.cohort)
    simulation = Simulation(nice.joint, fits, Population(cohort), {}, annotated=True)
    query, program = simulation.written_out(cohort.study.estimator.simulations)
    scope, memory = cohort.scope, program.first.memory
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
    everyone, uncensored, *sums = (column(f"sum_{i}") for i in range(len(program.results)))
    at_risk = everyone if cohort.states else uncensored
    events = [choose(column("fault").equals(0), tree) for tree in sums]
    query = event_counts(simulated, column("group_number"), ARM, at_risk, events)
    counts = script.add("simulated_counts", query)
    terminal = column("state").among([integer(i) for i, x in enumerate(states) if x.terminal])
    shares = step("export/state_shares", counts=counts, terminal=terminal)
    yield shares if cohort.states else _curve(cohort, counts)


def ice_curves(script: Script, fitter: Fitter, ice: Ice, first_q: FirstQ) -> Tables:
    for arm, strategy in enumerate(ice.strategies):
        rows, cells = Predictions(fitter, strategy), dict[tuple[int, int], Expr]()
        for time in fitter.cohort.reported_times:
            purpose = f", on the way back from time {time}"
            trees = [x for q in first_q[strategy, time] for x in rows.of(q, purpose)]
            cells |= {(state, time): rows.now.let(tree) for state, tree in enumerate(trees)}
        query = _standardised(rows, cells, arm)
        note = "The later periods' regressions act through the first period's coefficients."
        yield script.add(f"curve_{arm}", query, f"ICE under `{strategy.name}`.", note)


def _standardised(rows: Predictions, cells: Mapping[tuple[int, int], Expr], arm: int) -> Step:
    """`cells` holds a person's predictions, by state and time."""
    first_rows = select(rows.opening_rows(), where=Population(rows.cohort).rows)
    return step(
        "export/standardise",
        arm=arm,
        group=rows.cohort.group,
        states=Sql(", ".join(str(state) for state, _ in cells)),
        times=Sql(", ".join(str(time) for _, time in cells)),
        predictions=list(cells.values()),
        rows=rows.now.as_ctes(first_rows.relation),
    )


def baseline_curves(
    script: Script, fitter: Fitter, _: object, risks: Mapping[Strategy, Risks]
) -> Tables:
    for arm, (strategy, own) in enumerate(risks.items()):
        query = _modelled_counts(Predictions(fitter, strategy), own, arm)
        note = f"Each person's hazards under `{strategy.name}`, as time advances."
        yield _curve(fitter.cohort, script.add(f"counts_{arm}", query, note))


def _modelled_counts(rows: Predictions, risks: Risks, arm: int) -> Step:
    cohort, parts = rows.cohort, [_at_risk_and_events(rows, choice) for choice in risks.choices]
    at_risk, *events = (WEIGHT * total(ways) for ways in zip(*parts, strict=True))
    advanced = advance_time(cohort, rows.opening_rows(), Population(cohort).rows)
    return event_counts(rows.now.as_ctes(advanced), cohort.group, integer(arm), at_risk, events)


def _at_risk_and_events(rows: Predictions, choice: ChoiceHazards) -> list[Expr]:
    """The chance of being at risk in a period, and of each event in it."""
    hazards = [_hazard(rows, hazard) for hazard in choice.hazards]
    survival = rows.product(event_free(hazards), "The chance of reaching this period.")
    at_risk = rows.value(choice.chance) * survival
    return [at_risk, *(at_risk * share for share in event_shares(hazards))]


def _hazard(rows: Predictions, hazard: Hazard) -> Expr:
    spans = [(x.regression.times, rows.mean(x, design)[0]) for x, design in hazard.designs.items()]
    value = by_time(spans, ZERO)
    if hazard.used != ONE:
        value = value * rows.value(hazard.used) + rows.value(hazard.elsewhere)
    return rows.now.let(value)
