"""A fit's predictions against its responses, summed in one pass over its rows.

Quantiles would need a sort. So rows are summed in narrow cells of predicted value, and neighbouring
cells are then joined into bins of about equal weight.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from sqlgcomp.fitting import Floats
from sqlgcomp.fitting.batches import POINT, Batch
from sqlgcomp.fitting.cox import CoxFit, Spells
from sqlgcomp.fitting.families import Family, Poisson
from sqlgcomp.fitting.fit import Fit
from sqlgcomp.fitting.merging import MergedRows
from sqlgcomp.fitting.rows import Rows
from sqlgcomp.models.quantities import Quantity

_BINS = 10
# Cells to a unit of log odds, log hazard or standard deviation, and units on each side of 0.
_FINENESS, _REACH = 64, 16
_CELLS = 2 * _FINENESS * _REACH + 1


class Cells(NamedTuple):
    """Sums by cell, in the order of the predictions. The last three are weighted."""

    rows: Floats
    events: Floats
    weight: Floats
    predictions: Floats
    responses: Floats

    @classmethod
    def pooled(cls, parts: Sequence["Cells"]) -> "Cells":
        if len(parts) == 1:
            return parts[0]
        sums = np.concatenate(parts, axis=1)
        return cls(*sums[:, np.argsort(cls(*sums).predicted, kind="stable")])

    @property
    def predicted(self) -> Floats:
        with np.errstate(invalid="ignore"):
            return self.predictions / self.weight

    @property
    def observed(self) -> Floats:
        with np.errstate(invalid="ignore"):
            return self.responses / self.weight

    def joined(self) -> "Cells":
        return Cells(*np.column_stack(self).sum(axis=0)[:, None])

    def binned(self) -> "Cells":
        """A cell is never split, so a model with few distinct predictions has fewer bins."""
        middles = (np.cumsum(self.weight) - self.weight / 2) / (self.weight.sum() or 1)
        # Rounding must not decide the side of a cell that straddles an edge evenly.
        places = np.minimum(np.floor(middles * _BINS + 1e-9), _BINS - 1)
        return Cells(*np.add.reduceat(self, np.unique(places, return_index=True)[1], axis=1))

    @property
    def error(self) -> float:
        """Σ weight · |observed − predicted| / Σ weight, over the bins."""
        bins = self.binned()
        return float(abs(bins.responses - bins.predictions).sum() / (bins.weight.sum() or np.nan))


def is_probability(family: Family) -> bool:
    return family.separates and not isinstance(family, Poisson)


def calibrate(rows: Rows, fit: Fit, response: Quantity, spells: Spells[Any] | None) -> list[Cells]:
    """The cells of each part of the response, at the point estimate."""
    sums = _cox_sums(rows, fit, spells) if spells else _sums(rows, fit, response)
    return [Cells(*part[:, part[0] > 0]) for part in sums]


def _sums(rows: Rows, fit: Fit, response: Quantity) -> Floats:
    def predict(batch: Batch) -> Floats:
        """The means, by part of the response and row."""
        return fit.mean(rows.uncentred(batch), 0, POINT)[..., 0]

    scale = None if is_probability(fit.family) else _centre_and_spread(rows, predict)

    def sums(batch: Batch) -> list[Floats]:
        counts, tallies = rows.tallies(batch) if isinstance(rows, MergedRows) else (None, batch)
        parts, responses = [], (response(x, POINT)[..., 0] for x in (batch, tallies))
        for mean, seen, events in zip(predict(batch), *responses, strict=True):
            score = (mean - scale[0]) / scale[1] if scale else np.log(mean / (1 - mean))
            weighted = batch.weight, batch.weight * mean, batch.weight * seen
            parts.append(_by_cell(score, counts, events, *weighted))
        return [np.stack(parts)]

    return rows.total(sums, 1)[0]


def _centre_and_spread(rows: Rows, predict: Callable[[Batch], Floats]) -> tuple[float, float]:
    def moments(batch: Batch) -> list[Floats]:
        predicted = predict(batch)
        return [predicted.sum(), np.square(predicted).sum()]

    first, second = (float(x) / rows.count for x in rows.total(moments, 1))
    # The floor keeps predictions that differ by rounding alone in one cell.
    return first, max(max(second - first**2, 0) ** 0.5, 1e-6 * abs(first)) or 1


def _cox_sums(rows: Rows, fit: Fit, spells: Spells[Any]) -> Floats:
    """A row may stand for several periods, and expects e^xβ times their baseline hazards."""
    assert isinstance(fit, CoxFit)
    slopes, cumulative = fit.coefficients[0, 0, 0, 1:], np.exp(fit.log_baseline[:, 0]).cumsum()

    def sums(batch: Batch) -> list[Floats]:
        first, last, event = batch.take([spells.first, spells.last, spells.event]).T
        eta = batch.design[:, 1:] @ slopes
        baseline = cumulative[last.astype(np.intp)] - cumulative[first.astype(np.intp) - 1]
        periods = last - first + 1
        weighted = (batch.weight * x for x in (periods, np.exp(eta) * baseline, event))
        return [_by_cell(eta, periods, event, *weighted)[None]]

    return rows.total(sums, 1)[0]


def _by_cell(score: Floats, *values: Floats | None) -> Floats:
    """The sums of `Cells`. None counts the rows."""
    # fmin also places a NaN, which a probability that rounds to just above 1 gives.
    cells = np.rint((np.fmax(np.fmin(score, _REACH), -_REACH) + _REACH) * _FINENESS).astype(np.intp)
    return np.array([np.bincount(cells, value, _CELLS) for value in values], float)
