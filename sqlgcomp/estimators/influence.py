"""How each row moves an estimator's curves: its last estimating equations, for the sandwich."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from sqlgcomp.fitting import Floats, Integers
from sqlgcomp.fitting.fit import Fit
from sqlgcomp.models.quantities import Derivative
from sqlgcomp.weights.people import picked
from sqlgcomp.weights.product import WeightedPeriod
from sqlgcomp.weights.sums import CellRows, WeightedSums

_NUDGE = 1e-6


@dataclass(frozen=True)
class Terms:
    """Some rows' own terms in the influence function of some estimates."""

    units: Integers
    estimates: Integers
    """Places in the flattened curves."""
    values: Floats
    """By row and estimate."""


Gradient: TypeAlias = Callable[[Fit, int | Integers, Integers, Floats], None]
"""Takes a fit, one of its responses or one for each estimate, some estimates, and a part of their
derivatives with respect to its coefficients, by estimate, predictor and column. For a Gaussian fit
there may be a second predictor, whose first column is the derivative by the log of the scale."""
Influence: TypeAlias = Callable[[Gradient], Iterator[Terms]]
"""Yields the rows' terms with the fits held fixed, and reports how the fits move the curves."""


def influence_of_sums(
    sums: WeightedSums,
    totals: Floats,
    curves: Callable[[Floats], Floats],
    gradient: Gradient | None,
) -> Iterator[Terms]:
    """The delta method, for curves that are a function of `totals`.

    Each cell has two sums of weights, and then sums of events or outcomes. With no `gradient` to
    report to, the weights count as known.
    """
    steps = np.abs(totals) * _NUDGE
    # The curves are linear in a sum of outcomes, which may be 0, or far larger than its weights.
    steps[:, 2:] = steps.max(axis=1, keepdims=True)
    size = curves(totals[None]).size
    slopes = np.zeros((*totals.shape, size))
    # The curves are smooth and cheap, so central differences serve.
    for place, step in enumerate(steps.T):
        for cells in filter(len, np.array_split(np.flatnonzero(step), len(totals) // 128 + 1)):
            nudges = np.zeros((len(cells), *totals.shape))
            nudges[np.arange(len(cells)), cells, place] = step[cells]
            change = np.nan_to_num(curves(totals + nudges) - curves(totals - nudges))
            slopes[cells, place] = change.reshape(len(cells), size) / (2 * step[cells, None])
    estimates = np.arange(size)

    def of_rows(
        parts: list[CellRows], periods: list[WeightedPeriod]
    ) -> tuple[Terms, list[Derivative]]:
        if not periods:
            (rows,) = parts
            return Terms(rows.units, estimates, _times_slopes(rows.terms, slopes, rows.cells).T), []
        first, terms = parts[0], [rows.terms for rows in parts]

        def weighted(period: WeightedPeriod) -> Floats:
            index = period.time - 1
            return _times_slopes(terms[index][1:], slopes[:, 1:], parts[index].cells)

        totals = _times_slopes(terms[0][:1], slopes[:, :1], first.cells)
        for period in periods:
            totals[:, picked(period.who)] += weighted(period)
        derivatives = list(sums.weight.derivatives(periods, weighted)) if gradient else []
        return Terms(first.units, estimates, totals.T), derivatives

    for terms, derivatives in sums.map(of_rows, size):
        yield terms
        if gradient:
            for fit, response, part in derivatives:
                gradient(fit, response, estimates, part)


def _times_slopes(terms: Floats, slopes: Floats, cells: Integers) -> Floats:
    """By estimate and row. `terms` are by sum and row, and `slopes` by cell, sum and estimate."""
    if cells.min() == cells.max():
        return slopes[cells[0]].T @ terms
    return np.einsum("kn,nko->on", terms, slopes[cells])
