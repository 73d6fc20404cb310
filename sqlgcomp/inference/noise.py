"""A sandwich whose influences were simulated: taking their noise out of the variance."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sqlgcomp.estimators.curves import Curves
from sqlgcomp.fitting import Floats, Integers
from sqlgcomp.fitting.workspace import UnitTable
from sqlgcomp.inference import sandwich
from sqlgcomp.models.fitter import Fitter

_ROUNDING = 1e-13


class _Columns(UnitTable):
    """Some columns of another table, to be read."""

    def __init__(self, table: UnitTable, columns: slice | Integers) -> None:
        self._table, self._columns = table, columns
        self.units, self.width = table.units, len(np.arange(table.width)[columns])

    def parts(self, width: int = 0) -> Iterator[NDArray[Any]]:
        return (part[:, self._columns] for part in self._table.parts(width or self._table.width))


@dataclass(frozen=True)
class Noise:
    root: Floats
    """Rows whose outer products sum to what the noise adds to the curves' covariance."""
    at_the_end: Floats
    """Such rows for the influences and their noise together, at the last time. They are by row,
    which of the two, group, intervention and state."""


def simulated_influences(curves: Curves, fitter: Fitter) -> tuple[UnitTable, Noise]:
    assert curves.linearise
    linearised, size = curves.linearise(fitter.replicates.workspace), curves.values[0].size
    twice = np.concatenate([curves.values[:1]] * 2, axis=1)
    table = sandwich.influences(
        replace(curves, values=twice, influence=linearised.influence), fitter
    )
    noises = (_Columns(table, slice(size, None)), linearised.left_out)
    root = np.concatenate([sandwich.covariance_root([x]) for x in noises])
    last = np.arange(2 * size).reshape(2, *curves.values.shape[1:])[..., -1]
    at_the_end = sandwich.covariance_root([_Columns(table, last.ravel())]).reshape(-1, *last.shape)
    return _Columns(table, slice(size)), Noise(root, at_the_end)


def without(root: Floats, noise: Floats) -> Floats:
    """A root of the first covariance less the second. No variance is left below 0."""
    scale = np.sqrt(np.square(root).sum(axis=0))
    rows = np.divide(both := np.concatenate([root, noise]), scale, out=0 * both, where=scale > 0)
    # A long curve has more values than there are rows, and then their span is the smaller space.
    span = np.linalg.qr(rows.T)[0] if len(rows) < len(scale) else None
    own, other = np.split(rows if span is None else rows @ span, [len(root)])
    values, vectors = np.linalg.eigh(own.T @ own - other.T @ other)
    left = (vectors * np.sqrt(np.where(values > _ROUNDING, values, 0))) @ vectors.T
    return (left if span is None else left @ span.T) * scale
