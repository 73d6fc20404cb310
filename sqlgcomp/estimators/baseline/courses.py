"""Each person's hazards and risks as time advances from their first row."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from sqlgcomp.fitting.cox import CoxFit
from sqlgcomp.fitting.rows import Batch
from sqlgcomp.fitting.workspace import Floats, Integers
from sqlgcomp.interventions.strategies import Choice
from sqlgcomp.language.tree import ONE, ZERO, Expr, choose, number
from sqlgcomp.models.events import (
    Planned,
)
from sqlgcomp.models.quantities import POINT
from sqlgcomp.models.regressions import Fitted


@dataclass(frozen=True)
class Hazard:
    """One event's hazard in every period, under one choice of a strategy."""

    spans: Sequence[tuple[slice, Fitted, tuple[Expr, ...]]]
    """Periods, with the fit that serves them and its design."""
    used: Expr
    elsewhere: Expr

    @classmethod
    def of(cls, planned: Planned, fits: Mapping[int, Fitted], choice: Choice) -> "Hazard":
        when, spans = choice.change(planned.model.when), []
        for fitted in dict.fromkeys(fits.values()):
            times, trees = fitted.regression.times, fitted.regression.design.trees
            design = tuple(choose(when, choice.change(tree), ZERO) for tree in trees)
            spans.append((slice(times.start - 1, times.stop - 1), fitted, design))
        return cls(spans, number(when), choose(when, ZERO, choice.change(*planned.elsewhere())))

    @property
    def trees(self) -> list[Expr]:
        return [self.used, self.elsewhere, *(tree for *_, design in self.spans for tree in design)]

    def _predictors(
        self, batch: Batch, replicates: Integers
    ) -> Iterator[tuple[slice, Fitted, Floats, Floats]]:
        for times, fitted, trees in self.spans:
            design = batch.take(trees)[:, times]
            flat = design.reshape(design.shape[0] * design.shape[1], -1)
            eta = fitted.fit.predictors(flat, 0, replicates).reshape(1, *design.shape[:2], -1)
            if isinstance(fitted.fit, CoxFit):
                eta = eta + fitted.fit.log_baseline[1:, replicates]
            yield times, fitted, design, eta

    def __call__(self, batch: Batch, replicates: Integers) -> Floats:
        """By person, time and replicate."""
        hazards = np.zeros((*batch.values.shape[:2], len(replicates)))
        for times, fitted, _, eta in self._predictors(batch, replicates):
            hazards[:, times] = fitted.fit.family.mean(eta)[0]
        if self.used == ONE:
            return hazards
        return hazards * batch.take([self.used]) + batch.take([self.elsewhere])

    def slopes(self, batch: Batch) -> Iterator[tuple[Fitted, Floats]]:
        """d hazard / d coefficient, by person, time and column."""
        for times, fitted, design, eta in self._predictors(batch, POINT):
            slope = fitted.fit.family.slope(eta.reshape(1, -1, 1)).reshape(*design.shape[:2], 1)
            slopes = np.zeros((*batch.values.shape[:2], design.shape[2] + 1))
            slopes[:, times] = np.concatenate([slope, slope * design], axis=2)
            yield fitted, slopes * batch.take([self.used])


@dataclass(frozen=True)
class Course:
    """What one choice of a strategy leads to."""

    chance: Expr
    changed: Expr
    hazards: Sequence[Hazard]
    """The outcome's, and then any competing event's."""

    @property
    def trees(self) -> list[Expr]:
        return [self.chance, self.changed, *(x for hazard in self.hazards for x in hazard.trees)]

    def follow(self, batch: Batch, replicates: Integers) -> tuple[Floats, Floats, list[Floats]]:
        """Survival to each period's start, each event's share of it, and the hazards themselves."""
        h, *competing = hazards = [hazard(batch, replicates) for hazard in self.hazards]
        shares = np.stack([(1 - competing[0]) * h, *competing] if competing else [h])
        survival = np.empty_like(h)
        survival[:, :1], survival[:, 1:] = (
            batch.take([self.chance])[:, :1],
            1 - shares.sum(axis=0)[:, :-1],
        )
        return np.cumprod(survival, axis=1, dtype=float), shares, hazards

    def derivatives(self, batch: Batch) -> Iterator[tuple[Fitted, Floats]]:
        """Of each person's risks, by event, person, time and column."""
        survival, shares, hazards = self.follow(batch, POINT)
        direct = [[np.ones_like(survival)]]
        if len(hazards) > 1:
            h, d = hazards
            direct = [[1 - d, np.zeros_like(d)], [-h, np.ones_like(d)]]
        for hazard, value, on_shares in zip(self.hazards, hazards, direct, strict=True):
            for fitted, slopes in hazard.slopes(batch):
                on_log_survival = -slopes / np.maximum(1 - value, 1e-300)
                before = np.cumsum(on_log_survival, axis=1) - on_log_survival
                yield (
                    fitted,
                    np.cumsum(survival * (shares * before + np.stack(on_shares) * slopes), axis=2),
                )


def summaries(arm: Sequence[Course], batch: Batch, replicates: Integers) -> Floats:
    """Each risk, being at risk, and at risk and changed; each by time, person and replicate."""
    totals = np.zeros((len(arm[0].hazards) + 2, *batch.values.shape[:2], len(replicates)))
    for course in arm:
        survival, shares, _ = course.follow(batch, replicates)
        totals[:-2] += np.cumsum(survival * shares, axis=2)
        totals[-2] += survival
        totals[-1] += survival * batch.take([course.changed])
    return totals.swapaxes(1, 2).reshape(-1, len(batch), len(replicates))
