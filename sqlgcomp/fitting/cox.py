"""The Cox model with Breslow's ties and baseline hazard, from sums that need no sorting."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

import numpy as np

from sqlgcomp.fitting import Floats, Integers
from sqlgcomp.fitting.basis import Basis
from sqlgcomp.fitting.batches import Batch
from sqlgcomp.fitting.families import LINKS
from sqlgcomp.fitting.fit import Fit
from sqlgcomp.fitting.native import solve, still_moving
from sqlgcomp.fitting.products import weighted_products
from sqlgcomp.fitting.rows import Rows

Key = TypeVar("Key", bound=Hashable)


@dataclass(frozen=True, eq=False)
class CoxFit(Fit):
    """A period's hazard is 1 − exp(−exp(xβ + log_baseline)). The intercept only centres xβ."""

    log_baseline: Floats = field(default_factory=lambda: np.empty(0))
    """By time and replicate."""


@dataclass(frozen=True)
class Spells(Generic[Key]):
    """The keys of a row's first and last period at risk, and of whether it ends in the event."""

    first: Key
    last: Key
    event: Key
    horizon: int


def fit_cox(rows: Rows, basis: Basis, spells: Spells[Any]) -> CoxFit:
    likelihood = _PartialLikelihood(rows, basis, spells)
    point, theta, converged = solve(likelihood, rows, np.zeros((1, basis.rank - 1)))
    slopes = basis.centred[1:, 1:]
    beta = theta[0] @ slopes.T
    coefficients = np.column_stack([-beta @ rows.centre, beta])[None, :, None]
    variances = ((slopes @ point.inverse[0]) * slopes).sum(axis=1) / basis.total_weight
    errors = np.sqrt(np.concatenate([[np.nan], variances]))[None, None]
    events, at_risk = likelihood.risk_set_sums(theta[0], np.arange(len(beta)))[:2]
    with np.errstate(divide="ignore"):
        log_baseline = np.log(_ratio(events, at_risk))
    separated = still_moving(rows, point.last_step @ slopes.T)
    family = LINKS["cloglog"]
    return CoxFit(family, basis, converged, coefficients, errors, separated, None, log_baseline)


def _ratio(events: Floats, at_risk: Floats) -> Floats:
    return np.divide(events, at_risk, out=np.zeros_like(events), where=events > 0)


class _PartialLikelihood:
    """With one response, a problem's number is its replicate."""

    def __init__(self, rows: Rows, basis: Basis, spells: Spells[Any]) -> None:
        self._rows, self._spells, self._total_weight = rows, spells, basis.total_weight
        self._slopes = basis.centred[1:, 1:]

    def _read(self, batch: Batch, theta: Floats, replicates: Integers) -> tuple[Floats, ...]:
        x = batch.design[:, 1:] @ self._slopes
        weights = np.broadcast_to(batch.weights(replicates), (len(batch), len(theta)))
        eta = x @ theta.T
        return x, eta, weights * np.exp(eta), weights * batch.take([self._spells.event])

    def _times(self, batch: Batch) -> Integers:
        return batch.take([self._spells.first, self._spells.last]).astype(np.intp).T

    def risk_set_sums(
        self, theta: Floats, replicates: Integers, means: bool = False
    ) -> list[Floats]:
        """By time and problem: events, Σ w·e^xβ over the risk set, and with `means` Σ w·e^xβ·x."""

        def by_time(times: Integers, values: Floats) -> Floats:
            totals = np.zeros((self._spells.horizon + 1, *values.shape[1:]))
            np.add.at(totals, times, values)
            return totals

        def sums(batch: Batch) -> list[Floats]:
            x, _, risk, events = self._read(batch, theta, replicates)
            first, last = self._times(batch)
            parts = [risk, risk[:, :, None] * x[:, None]] if means else [risk]
            changes = (by_time(last, part) - by_time(first - 1, part) for part in parts)
            return [by_time(last, events), *changes]

        events, *changes = self._rows.total(sums, len(theta))
        return [events, *(np.cumsum(change[::-1], axis=0)[::-1] for change in changes)]

    def _derivatives(self, theta: Floats, replicates: Integers, full: bool) -> list[Floats]:
        events, at_risk, *moments = self.risk_set_sums(theta, replicates, full)
        with np.errstate(all="ignore"):
            cumulative = np.cumsum(_ratio(events, at_risk), axis=0)

        def sums(batch: Batch) -> list[Floats]:
            x, eta, risk, observed = self._read(batch, theta, replicates)
            first, last = self._times(batch)
            expected = risk * (cumulative[last] - cumulative[first - 1])
            score = (observed - expected).T @ x
            if not full:
                return [score]
            return [score, (observed * eta).sum(axis=0), weighted_products(x, expected)]

        totals = self._rows.total(sums, len(theta))
        if full:
            with np.errstate(all="ignore"):
                totals[1] -= np.where(events > 0, events * np.log(at_risk), 0).sum(axis=0)
                means = np.where(events[:, :, None] > 0, moments[0] / at_risk[:, :, None], 0)
                totals[2] -= np.einsum("tm,tmi,tmj->mij", events, means, means)
        return [total / self._total_weight for total in totals]

    def gradient(self, theta: Floats, problems: Integers, rough: bool) -> Floats:
        return self._derivatives(theta, problems, full=False)[0]

    def evaluate(self, theta: Floats, problems: Integers) -> tuple[Floats, Floats, Floats]:
        score, value, information = self._derivatives(theta, problems, full=True)
        return value, score, information
