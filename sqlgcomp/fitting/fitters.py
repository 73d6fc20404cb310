"""Fit a regression with the fitter that a study names."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from sqlgcomp.errors import StudyError
from sqlgcomp.fitting import Flags, Floats
from sqlgcomp.fitting.absorbed import Absorbed
from sqlgcomp.fitting.absorbed_fitter import fit_absorbed
from sqlgcomp.fitting.basis import find_basis
from sqlgcomp.fitting.batches import Batch
from sqlgcomp.fitting.equations import RowValues, ScoreEquations
from sqlgcomp.fitting.families import Family, Gaussian
from sqlgcomp.fitting.fit import Fit
from sqlgcomp.fitting.libraries import fit_with_learner, fit_with_statsmodels
from sqlgcomp.fitting.native import fit_natively
from sqlgcomp.fitting.rows import Rows


def check_fitter(fitter: Any, family: Family) -> None:
    if fitter == "firth" and not family.canonical:
        raise StudyError('`fitter = "firth"` needs the logit link, and no truncation.')


def fit(rows: Rows, family: Family, responses: Sequence[RowValues], fitter: Any) -> Fit:
    equations = ScoreEquations(rows, find_basis(rows), family, responses)
    if not isinstance(fitter, str):
        return fit_with_learner(equations, fitter)
    if fitter == "statsmodels":
        return fit_with_statsmodels(equations)
    # Firth's penalty is constant in a linear model.
    firth = fitter == "firth" and not isinstance(family, Gaussian)
    if not firth and (absorbed := Absorbed.of(rows, equations.basis, family)):
        return fit_absorbed(equations, absorbed)
    return fit_natively(equations, firth)


def empty_replicates(rows: Rows) -> Flags:
    """By replicate: whether it drew none of the rows. The first tile nearly always settles it."""
    replicates = rows.replicates

    def of_part(part: Iterable[Batch]) -> Flags:
        empty = np.ones(replicates.count, bool)
        for tile in (tile for batch in part for tile in replicates.tiles(batch, len(empty))):
            empty &= ~tile.weights(np.arange(len(empty))).any(axis=0)
            if not empty.any():
                break
        return empty

    return np.all(rows.by_part(of_part), axis=0) if replicates.count > 1 else np.zeros(1, bool)


def varying_columns(rows: Rows, asked: Flags) -> Flags:
    """Whether each column varies in each replicate's rows. Columns not `asked` count as varying."""
    everyone = np.arange(rows.replicates.count)
    varies = np.ones((len(everyone), len(asked)), bool)
    if len(everyone) == 1 or not asked.any():
        return varies

    def sums(batch: Batch) -> list[Floats]:
        weights, design = batch.weights(everyone).T, batch.design[:, np.append(True, asked)]
        return [weights @ design, weights @ np.square(design)]

    first, second = rows.total(sums, len(everyone))
    varies[:, asked] = (second * first[:, :1] - first**2 > 1e-12 * second * first[:, :1])[:, 1:]
    return varies
