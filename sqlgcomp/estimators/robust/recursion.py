"""ICE's classical recursion, which keeps each regression's residuals and may target it.

Leaving after a period is one more step than in plain ICE. With V the next Q under the rule,

    q = E[V | H_t, A_t, the state reached], among those who stayed
    Z_t = q for every event-free row, and each stayer adds W_t · (V − q) / P(stay) to φ
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property, partial

from sqlgcomp.cohort.cohort import Cohort
from sqlgcomp.cohort.risk_sets import STAYS, SURVIVES
from sqlgcomp.engine.monitor import Advance
from sqlgcomp.estimators.ice.recursion import Recursion
from sqlgcomp.fitting import Floats, Integers
from sqlgcomp.interventions.strategies import Strategy
from sqlgcomp.language.compound import any_of
from sqlgcomp.language.tree import Expr, number
from sqlgcomp.models.cross_fitting import cross_fit
from sqlgcomp.models.fitter import Fitter
from sqlgcomp.models.predictions import under
from sqlgcomp.models.quantities import Quantity, known
from sqlgcomp.models.reading import in_next_row
from sqlgcomp.models.regressions import Regression
from sqlgcomp.weights.people import Selection
from sqlgcomp.weights.product import WeightedPeriod

Q = dict[tuple[Strategy, int], Quantity]
"""By strategy and horizon."""


@dataclass(frozen=True)
class Residuals:
    """One step of a strategy's recursions: by horizon, a response Z and its regression Q."""

    time: int
    z: Mapping[int, Quantity]
    q: Mapping[int, Quantity]
    stayers: Expr | None
    """In the step for leaving after a period: 1 in the rows that it is about."""

    @cached_property
    def selection(self) -> Selection:
        """What Z and Q read."""
        return Selection(y for x in (*self.z.values(), *self.q.values()) for y in x.trees)

    def weighted(self, period: WeightedPeriod) -> tuple[Integers, Floats]:
        """The people who have a residual, and its weight there."""
        if self.stayers is None:
            return period.who[period.follows], period.weights[period.follows]
        rows = period.follows & (period.rows.take([self.stayers])[:, 0] > 0)
        return period.who[rows], period.weights[rows] / period.staying[rows]


@dataclass
class Expansion:
    """The terms of φ, for one event under one strategy."""

    first_q: dict[int, Quantity] = field(default_factory=dict)
    """Q_1(g), by horizon."""
    residuals: dict[int, list[Residuals]] = field(default_factory=dict)
    """By time."""


Target = Callable[[Strategy, Residuals], Residuals]


def iterate(
    fitter: Fitter,
    recursion: Recursion,
    horizons: Mapping[Strategy, Sequence[int]],
    target: Target | None,
    advance: Advance,
) -> dict[Strategy, Expansion]:
    """One event's recursions, from each strategy's horizons back to Q_1(g)."""
    starts = sorted({time for own in horizons.values() for time in own})
    observed, next_q = recursion.observed, Q()
    steps = _Steps({g: Expansion() for g in horizons}, target)
    means = observed.cross_fit(fitter, starts) if starts else {}
    for time in range(max(starts, default=0), 0, -1):
        z, q = Q(), Q()
        if next_q:
            z = _pseudo_outcome(fitter, recursion, time, next_q, steps)
            q = _regress(fitter, recursion.of_pseudo_outcome[time], z)
        for g in (g for g, own in horizons.items() if time in own):
            # A recursion starts here, with Z_K = Y_K.
            z[g, time] = known(*observed.response.values)
            q[g, time] = observed.prediction(means.get(time))
        q = steps.add(time, z, q)
        next_q = {(g, horizon): under(g, x) for (g, horizon), x in q.items()}
        advance(1)
    for (g, horizon), first in next_q.items():
        steps.expansions[g].first_q[horizon] = first
    return steps.expansions


@dataclass(frozen=True)
class _Steps:
    expansions: dict[Strategy, Expansion]
    target: Target | None

    def add(self, time: int, z: Q, q: Q, stayers: Expr | None = None) -> Q:
        """Keep a regression's residuals. Returns its Q, which under TMLE is targeted first."""
        for g in dict.fromkeys(g for g, _ in q):
            own_z, own_q = ({k: x for (h, k), x in each.items() if h is g} for each in (z, q))
            step = Residuals(time, own_z, own_q, stayers)
            step = self.target(g, step) if self.target else step
            self.expansions[g].residuals.setdefault(time, []).append(step)
            q = q | {(g, horizon): x for horizon, x in step.q.items()}
        return q


def _pseudo_outcome(fitter: Fitter, recursion: Recursion, time: int, next_q: Q, steps: _Steps) -> Q:
    """Z_t: the event; or q, in a state that people left after the period; or else V."""
    on_next_row = cache(partial(in_next_row, time))
    v = {key: x.map(on_next_row) for key, x in next_q.items()}
    states, takes_v = _with_leavers(recursion, time)
    z = {key: recursion.observed_event + known(takes_v) * x for key, x in v.items()}
    for state in states:
        q = _regress(fitter, recursion.of_stayers[state][time], v)
        q = steps.add(time, v, q, number(state & STAYS))
        z = {key: x + known(state & SURVIVES) * q[key] for key, x in z.items()}
    return z


def _with_leavers(recursion: Recursion, time: int) -> tuple[list[Expr], Expr]:
    """The states that people left after this period, and the stayers who are in none of them."""
    states = [state for state, by_time in recursion.of_stayers.items() if time in by_time]
    return states, STAYS & ~any_of(states)


def _regress(fitter: Fitter, regression: Regression, responses: Q) -> Q:
    predictions = cross_fit(fitter, regression, list(responses.values()))
    if predictions is None:
        raise regression.nobody_left(fitter.cohort)
    return dict(zip(responses, predictions, strict=True))


def needed_trees(cohort: Cohort, recursion: Recursion) -> Iterator[Expr]:
    """All that `iterate`'s quantities will read. A design stands in for its prediction."""
    observed, states = recursion.observed, recursion.of_stayers
    others = [
        *recursion.of_pseudo_outcome.values(),
        *(y for x in states.values() for y in x.values()),
    ]
    at_horizon = known(
        *dict.fromkeys(x for each in observed.regressions for x in each.design.trees)
    )
    designs = known(*dict.fromkeys(x for each in others for x in each.design.trees))
    for q in (observed.prediction(at_horizon), observed.prediction(None), designs):
        yield from (*q.trees, *(x for g in recursion.strategies for x in under(g, q).trees))
    yield from (
        cohort.fold,
        *recursion.observed_event.trees,
        *known(*observed.response.values).trees,
    )
    for time in cohort.times:
        left, takes_v = _with_leavers(recursion, time)
        yield number(takes_v)
        yield from (number(state & rows) for state in left for rows in (STAYS, SURVIVES))
