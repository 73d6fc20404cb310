"""Orthonormal coordinates for a design, found while dropping the columns that add nothing."""

from dataclasses import dataclass

import numpy as np

from sqlgcomp.fitting import Flags, Floats, Integers
from sqlgcomp.fitting.rows import Rows

# A column is aliased if earlier ones explain all but this share of its variance.
_ALIASED = 1e-11
_ROUNDING, _TOGETHER = 1e-14, 64


@dataclass(frozen=True)
class Basis:
    """The solver's parameters θ give the coefficients `centred @ θ` of the centred design."""

    centred: Floats
    raw: Floats
    """`raw @ θ` are the coefficients of the design as the formula has it."""
    kept: Flags
    """By column, without the intercept."""
    total_weight: float
    centre: Floats

    @property
    def rank(self) -> int:
        return int(self.centred.shape[1])


def find_basis(rows: Rows) -> Basis:
    """Gram-Schmidt in the order of the formula, so that it is the later column that drops."""
    total_weight = float(rows.gram[0, 0])
    gram = rows.gram / total_weight
    vectors, kept = _orthonormalised(gram, np.flatnonzero(_varies(rows)) + 1)
    centred = vectors[:, kept]
    raw = centred.copy()
    raw[0] -= rows.centre @ centred[1:]
    return Basis(centred, raw, kept[1:], total_weight, rows.centre)


def _orthonormalised(gram: Floats, candidates: Integers) -> tuple[Floats, Flags]:
    """A vector for each column that is kept. A few at a time are freed of all the earlier ones."""
    variances, sizes = np.diag(gram) - gram[0] ** 2, np.sqrt(np.diag(gram))
    vectors, kept = np.zeros_like(gram), np.zeros(len(gram), bool)
    vectors[0, 0], kept[0] = 1, True
    for start in range(0, len(candidates), _TOGETHER):
        columns = candidates[start : start + _TOGETHER]
        end = columns[-1] + 1
        products, earlier = gram[:end, :end], vectors[:end, : columns[0]]
        fresh = np.eye(end)[:, columns]
        for _ in range(2):
            fresh -= earlier @ (earlier.T @ (products @ fresh))
        among, mixes = fresh.T @ products @ fresh, np.zeros((len(columns), len(columns)))
        for place, column in enumerate(columns):
            mix = np.eye(1, len(columns), place)[0]
            for _ in range(2):
                mix -= mixes @ (mixes.T @ (among @ mix))
            left = mix @ among @ mix
            # A rare level's variance may be less than the rounding in the columns that explain it.
            rounding = _ROUNDING * np.square(fresh @ mix * sizes[:end]).sum()
            if left > max(_ALIASED * variances[column], rounding):
                mixes[:, place], kept[column] = mix / np.sqrt(left), True
        vectors[:end, columns] = fresh @ mixes
    return vectors, kept


def find_aliases(rows: Rows, basis: Basis) -> dict[int, Floats]:
    """For each aliased column that varies: the linear combination that is constant in the fit.

    A prediction is estimable only where that constant holds. The unit is the column's range.
    """
    dropped = np.flatnonzero(_varies(rows) & ~basis.kept)
    if not len(dropped):
        return {}
    gram, ranges = rows.gram / basis.total_weight, rows.highest - rows.lowest
    sums = -(basis.centred @ (basis.centred.T @ gram[:, dropped + 1]))[1:].T
    sums[np.arange(len(dropped)), dropped] = 1
    sums /= ranges[dropped, None]
    sums[np.abs(sums) * ranges < 1e-6] = 0
    return dict(zip(dropped.tolist(), sums, strict=True))


def _varies(rows: Rows) -> Flags:
    return rows.highest - rows.lowest > 1e-14 * np.maximum(abs(rows.highest), abs(rows.lowest))
