"""Each person's cumulative incidence as time advances from their first row, and its derivatives."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from sqlgcomp.estimators.baseline.hazards import Hazard
from sqlgcomp.estimators.incidence import cumulative_incidence, event_shares
from sqlgcomp.fitting import Floats, Integers
from sqlgcomp.fitting.batches import POINT, Batch
from sqlgcomp.interventions.strategies import Strategy
from sqlgcomp.language.compound import any_of
from sqlgcomp.language.tree import Expr, number
from sqlgcomp.models.quantities import Derivatives
from sqlgcomp.models.submodels import Fits

_MOST_SLOPES = 2**20


@dataclass(frozen=True)
class ChoiceHazards:
    """A person's hazards under one choice of a strategy."""

    chance: Expr
    changed: Expr
    """1 if the choice changes the person's treatment."""
    hazards: Sequence[Hazard]
    """The outcome's, and then any competing event's."""


class Risks:
    """The risks under a strategy's choices, mixed by their chances. Axes: event, person, time."""

    def __init__(self, g: Strategy, fits: Fits, view: Callable[[Expr], Expr]) -> None:
        self.choices: list[ChoiceHazards] = []
        for choice in g.choices:
            changed = any_of([choice.changes(view(rule.column)) for rule in g.intervention.rules])
            hazards = [Hazard(event, by_time, choice) for event, by_time in fits.items()]
            self.choices.append(ChoiceHazards(choice.chance, number(changed), hazards))
        self.trees = [tree for x in self.choices for tree in (x.chance, x.changed)]
        self.trees += [tree for x in self.choices for hazard in x.hazards for tree in hazard.trees]

    def __call__(self, batch: Batch, replicates: Integers) -> Floats:
        """At each time: each risk, P(at risk), and P(at risk, with a changed treatment)."""
        shape = (len(self.choices[0].hazards) + 2, *batch.values.shape[:2], len(replicates))
        totals = np.zeros(shape)
        for choice in self.choices:
            shares = np.stack(event_shares([x(batch, replicates) for x in choice.hazards]))
            risks, (at_risk,) = cumulative_incidence(shares, event=0, time=2)
            chance = batch.take([choice.chance])[:, :1]
            totals[:-2] += chance * risks
            totals[-2] += chance * at_risk
            totals[-1] += chance * batch.take([choice.changed]) * at_risk
        return totals.transpose(2, 0, 1, 3).reshape(-1, len(batch), len(replicates))

    def mean_derivatives(self, batch: Batch, shares: Floats) -> Derivatives:
        widest = 1 + max(x.width for choice in self.choices for x in choice.hazards)
        size = max(_MOST_SLOPES // (batch.values.shape[1] * widest), 1)
        for some in (slice(start, start + size) for start in range(0, len(batch), size)):
            yield from self._derivatives(batch[some], shares[:, some])

    def _derivatives(self, batch: Batch, shares: Floats) -> Derivatives:
        """A hazard moves its own period's events directly, and later ones through survival."""
        for choice in self.choices:
            hazards = [hazard(batch, POINT) for hazard in choice.hazards]
            events = np.stack(event_shares(hazards))
            at_risk = cumulative_incidence(events, event=0, time=2).at_risk
            at_risk = at_risk * batch.take([choice.chance])[:, :1]
            direct = [[np.ones_like(hazards[0])]]
            if len(hazards) > 1:
                h, d = hazards
                direct = [[1 - d, np.zeros_like(d)], [-h, np.ones_like(d)]]
            for hazard, value, on_events in zip(choice.hazards, hazards, direct, strict=True):
                for fitted, slopes in hazard.slopes(batch):
                    on_log_survival = slopes / -np.maximum(1 - value, 1e-300)
                    before = np.cumsum(on_log_survival[:, :-1], axis=1)
                    in_period = _summed(shares, at_risk * np.stack(on_events), slopes)
                    in_period[:, 1:] += _summed(shares, (at_risk * events)[:, :, 1:], before)
                    on_risks = np.cumsum(in_period, axis=1)
                    by_group = on_risks.reshape(len(shares), len(events), *on_risks.shape[1:])
                    yield fitted.fit, 0, by_group.swapaxes(1, 2).reshape(-1, 1, slopes.shape[2])


def _summed(shares: Floats, factors: Floats, slopes: Floats) -> Floats:
    """Σ share · factor · slope over people: by group and event together, time and column."""
    weights = shares[:, None, :, None] * factors[..., 0]
    by_time = weights.reshape(len(shares) * len(factors), *slopes.shape[:2]).transpose(2, 0, 1)
    return (np.ascontiguousarray(by_time) @ slopes.swapaxes(0, 1)).swapaxes(0, 1)
