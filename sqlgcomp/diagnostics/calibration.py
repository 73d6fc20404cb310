"""A fit's predictions against its responses, summed in one pass over its rows.

Quantiles would need a sort. So rows are summed in narrow cells of predicted value, and neighbouring
cells are then joined into bins of about equal weight.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from sqlgcomp.fitting import Floats
from sqlgcomp.fitting.cox import CoxFit, Spells
from sqlgcomp.fitting.families import Family, Poisson
from sqlgcomp.fitting.fit import Fit
from sqlgcomp.fitting.rows import POINT, Batch, Rows
from sqlgcomp.models.quantities import Quantity

_BINS = 10
# Cells to a unit of log odds, log hazard or standard deviation, and units on each side of 0.
_FINENESS, _REACH = 64, 16
_CELLS = 2 * _FINENESS * _REACH + 1


@dataclass(frozen=True)
class Cells:
    """Sums by cell, in the order of the predictions. The last three are weighted."""

    sums: Floats
    """Rows, events, weight, predictions and responses."""

    @classmethod
    def pooled(cls, parts: Sequence["Cells"]) -> "Cells":
        if len(parts) == 1:
            return parts[0]
        both = cls(np.concatenate([part.sums for part in parts], axis=1))
        return cls(both.sums[:, np.argsort(both.predicted, kind="stable")])

    @property
    def rows(self) -> Floats:
        return self.sums[0]

    @property
    def events(self) -> Floats:
        return self.sums[1]

    @property
    def weight(self) -> Floats:
        return self.sums[2]

    @property
    def predicted(self) -> Floats:
        return self._mean(self.sums[3])

    @property
    def observed(self) -> Floats:
        return self._mean(self.sums[4])

    def _mean(self, total: Floats) -> Floats:
        with np.errstate(invalid="ignore"):
            return total / self.weight

    def joined(self) -> "Cells":
        return Cells(self.sums.sum(axis=1, keepdims=True))

    def binned(self) -> "Cells":
        """A cell is never split, so a model with few distinct predictions has fewer bins."""
        middles = (np.cumsum(self.weight) - self.weight / 2) / (self.weight.sum() or 1)
        # Rounding must not decide the side of a cell that straddles an edge evenly.
        places = np.minimum(np.floor(middles * _BINS + 1e-9), _BINS - 1)
        return Cells(np.add.reduceat(self.sums, np.unique(places, return_index=True)[1], axis=1))

    @property
    def error(self) -> float:
        """Σ weight · |observed − predicted| / Σ weight, over the bins."""
        bins = self.binned().sums
        return float(np.abs(bins[4] - bins[3]).sum() / (bins[2].sum() or np.nan))


def is_probability(family: Family) -> bool:
    return family.separates and not isinstance(family, Poisson)


def calibrate(rows: Rows, fit: Fit, response: Quantity, spells: Spells[Any] | None) -> list[Cells]:
    """For each part of the response, at the point estimate."""
    if spells:
        assert isinstance(fit, CoxFit)
        slopes, cumulative = fit.coefficients[0, 0, 0, 1:], np.exp(fit.log_baseline[:, 0]).cumsum()
        (sums,) = rows.total(partial(_cox_sums, slopes, cumulative, spells), 1)
    else:
        predict = partial(_predict, fit, rows.centre)
        scale = None if is_probability(fit.family) else _centre_and_spread(rows, predict)
        (sums,) = rows.total(partial(_sums, predict, response, scale), 1)
    return [Cells(part[:, part[0] > 0]) for part in sums]


def _predict(fit: Fit, centre: Floats, batch: Batch) -> Floats:
    """The means, by part of the response and row. A fit's own rows have a centred design."""
    return fit.mean(batch.design[:, 1:] + centre, 0, POINT)[..., 0]


def _centre_and_spread(rows: Rows, predict: Callable[[Batch], Floats]) -> tuple[float, float]:
    first, second = (float(x) / rows.count for x in rows.total(partial(_moments, predict), 1))
    # The floor keeps predictions that differ by rounding alone in one cell.
    return first, max(max(second - first**2, 0) ** 0.5, 1e-6 * abs(first)) or 1


def _moments(predict: Callable[[Batch], Floats], batch: Batch) -> list[Floats]:
    predicted = predict(batch)
    return [predicted.sum(), np.square(predicted).sum()]


def _sums(
    predict: Callable[[Batch], Floats],
    response: Quantity,
    scale: tuple[float, float] | None,
    batch: Batch,
) -> list[Floats]:
    parts = []
    for predicted, seen in zip(predict(batch), response(batch, POINT)[..., 0], strict=True):
        score = (predicted - scale[0]) / scale[1] if scale else np.log(predicted / (1 - predicted))
        parts.append(_by_cell(score, None, batch.weight, predicted, seen))
    return [np.stack(parts)]


def _cox_sums(
    slopes: Floats, cumulative: Floats, spells: Spells[Any], batch: Batch
) -> list[Floats]:
    """A row may stand for several periods, and expects e^xβ times their baseline hazards."""
    first, last, event = batch.take([spells.first, spells.last, spells.event]).T
    eta = batch.design[:, 1:] @ slopes
    baseline = cumulative[last.astype(np.intp)] - cumulative[first.astype(np.intp) - 1]
    return [_by_cell(eta, last - first + 1, batch.weight, np.exp(eta) * baseline, event)[None]]


def _by_cell(
    score: Floats, periods: Floats | None, weight: Floats, predicted: Floats, seen: Floats
) -> Floats:
    # fmin also places a NaN, which a probability that rounds to just above 1 gives.
    cells = np.rint((np.fmax(np.fmin(score, _REACH), -_REACH) + _REACH) * _FINENESS).astype(np.intp)
    exposure = weight if periods is None else weight * periods
    values = (periods, seen, exposure, weight * predicted, weight * seen)
    return np.array([np.bincount(cells, value, _CELLS) for value in values], float)
