"""How each row moves an estimator's curves: its last estimating equations, for the sandwich."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from sqlgcomp.fitting import Floats, Integers
from sqlgcomp.fitting.fit import Fit
from sqlgcomp.weights.sums import WeightedSums

_NUDGE = 1e-6


@dataclass(frozen=True)
class Terms:
    """Some rows' own terms in the influence function of some estimates."""

    units: Integers
    estimates: Integers
    """Places in the flattened curves."""
    values: Floats
    """By row and estimate."""


Gradient: TypeAlias = Callable[[Fit, int, Integers, Floats], None]
"""Takes a fit, one of its responses, some estimates, and a part of their derivatives with respect
to its coefficients, by estimate, predictor and column."""
Influence: TypeAlias = Callable[[Gradient], Iterator[Terms]]
"""Yields the rows' terms with the fits held fixed, and reports how the fits move the curves."""


def influence_of_sums(
    sums: WeightedSums, totals: Floats, curves: Callable[[Floats], Floats]
) -> Iterator[Terms]:
    """The delta method, for curves that are a function of `totals`. The weights count as known.

    Each cell has two sums of weights, and then sums of events or outcomes.
    """
    steps = np.abs(totals) * _NUDGE
    # The curves are linear in a sum of outcomes, which may be 0, or far larger than its weights.
    steps[:, 2:] = steps.max(axis=1, keepdims=True)
    size = curves(totals[None]).size
    slopes = np.zeros((*totals.shape, size))
    # The curves are smooth and cheap, so central differences serve.
    for place, step in enumerate(steps.T):
        for cells in np.array_split(np.flatnonzero(step), len(totals) // 128 + 1):
            nudges = np.zeros((len(cells), *totals.shape))
            nudges[np.arange(len(cells)), cells, place] = step[cells]
            change = np.nan_to_num(curves(totals + nudges) - curves(totals - nudges))
            slopes[cells, place] = change.reshape(len(cells), size) / (2 * step[cells, None])
    for rows in sums.rows():
        terms = np.einsum("nk,nko->no", rows.terms, slopes[rows.cells])
        yield Terms(rows.units, np.arange(size), terms)
