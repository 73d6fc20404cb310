"""Each person's cumulative incidence as time advances from their first row, and its derivatives."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from sqlgcomp.estimators.baseline.hazards import Hazard
from sqlgcomp.estimators.incidence import cumulative_incidence, event_shares
from sqlgcomp.fitting.rows import POINT, Batch
from sqlgcomp.fitting.workspace import Floats, Integers
from sqlgcomp.interventions.strategies import Strategy
from sqlgcomp.language.tree import Expr, any_of, number
from sqlgcomp.models.quantities import Derivatives
from sqlgcomp.models.submodels import Fits


@dataclass(frozen=True)
class Course:
    """What one choice of a strategy leads to."""

    chance: Expr
    changed: Expr
    """1 if the choice changes the person's treatment."""
    hazards: Sequence[Hazard]
    """The outcome's, and then any competing event's."""


@dataclass(frozen=True)
class Risks:
    """A strategy's courses, mixed by their chances. Arrays here are by event, person and time."""

    courses: Sequence[Course]

    @classmethod
    def under(cls, g: Strategy, fits: Fits, view: Callable[[Expr], Expr]) -> "Risks":
        courses = []
        for choice in g.choices:
            changed = any_of([choice.changes(view(rule.column)) for rule in g.intervention.rules])
            hazards = [Hazard.of(event, by_time, choice) for event, by_time in fits.items()]
            courses.append(Course(choice.chance, number(changed), hazards))
        return cls(courses)

    @property
    def trees(self) -> list[Expr]:
        read = [tree for x in self.courses for hazard in x.hazards for tree in hazard.trees]
        return [*(tree for x in self.courses for tree in (x.chance, x.changed)), *read]

    def __call__(self, batch: Batch, replicates: Integers) -> Floats:
        """At each time: each risk, then being at risk, then that and having been changed."""
        shape = (len(self.courses[0].hazards) + 2, *batch.values.shape[:2], len(replicates))
        totals = np.zeros(shape)
        for course in self.courses:
            shares = np.stack(
                event_shares([hazard(batch, replicates) for hazard in course.hazards])
            )
            risks, (at_risk,) = cumulative_incidence(shares, event=0, time=2)
            chance = batch.take([course.chance])[:, :1]
            totals[:-2] += chance * risks
            totals[-2] += chance * at_risk
            totals[-1] += chance * batch.take([course.changed]) * at_risk
        return totals.transpose(2, 0, 1, 3).reshape(-1, len(batch), len(replicates))

    def mean_derivatives(self, batch: Batch, shares: Floats) -> Derivatives:
        """A hazard moves its own period's events directly, and later ones through survival."""
        for course in self.courses:
            hazards = [hazard(batch, POINT) for hazard in course.hazards]
            events = np.stack(event_shares(hazards))
            at_risk = cumulative_incidence(events, event=0, time=2).at_risk
            at_risk = at_risk * batch.take([course.chance])[:, :1]
            direct = [[np.ones_like(hazards[0])]]
            if len(hazards) > 1:
                h, d = hazards
                direct = [[1 - d, np.zeros_like(d)], [-h, np.ones_like(d)]]
            for hazard, value, on_events in zip(course.hazards, hazards, direct, strict=True):
                for fitted, slopes in hazard.slopes(batch):
                    on_log_survival = -slopes / np.maximum(1 - value, 1e-300)
                    before = np.cumsum(on_log_survival, axis=1) - on_log_survival
                    on_risks = np.cumsum(
                        at_risk * (events * before + np.stack(on_events) * slopes), 2
                    )
                    summed = np.tensordot(shares, on_risks, (1, 1)).swapaxes(1, 2)
                    yield fitted.fit, 0, summed.reshape(-1, 1, slopes.shape[2])
