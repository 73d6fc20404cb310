"""Fit a regression with the fitter that a study names."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from sqlgcomp.errors import StudyError
from sqlgcomp.fitting.basis import find_basis
from sqlgcomp.fitting.families import Family, Gaussian
from sqlgcomp.fitting.fit import Fit
from sqlgcomp.fitting.libraries import fit_with_learner, fit_with_statsmodels
from sqlgcomp.fitting.likelihood import Response
from sqlgcomp.fitting.native import fit_natively
from sqlgcomp.fitting.rows import Batch, Rows
from sqlgcomp.fitting.workspace import Flags, Floats


def check_fitter(fitter: Any, family: Family) -> None:
    if fitter == "firth" and not family.canonical:
        raise StudyError('`fitter = "firth"` needs the logit link, and no truncation.')


def fit(rows: Rows, family: Family, responses: Sequence[Response], fitter: Any) -> Fit:
    basis = find_basis(rows)
    if not isinstance(fitter, str):
        return fit_with_learner(rows, basis, family, responses, fitter)
    if fitter == "statsmodels":
        return fit_with_statsmodels(rows, basis, family, responses)
    # Firth's penalty is constant in a linear model.
    firth = fitter == "firth" and not isinstance(family, Gaussian)
    return fit_natively(rows, basis, family, responses, firth)


def varying_columns(rows: Rows) -> Flags:
    """By replicate and column, the intercept first: whether the replicate's rows inform it."""
    everyone = np.arange(rows.replicates.count)
    if len(everyone) == 1:
        return np.ones((1, len(rows.centre) + 1), bool)

    def sums(batch: Batch) -> list[Floats]:
        weights = batch.weights(everyone).T
        return [weights @ batch.design, weights @ np.square(batch.design)]

    first, second = rows.total(sums, len(everyone))
    varies = second * first[:, :1] - first**2 > 1e-12 * second * first[:, :1]
    varies[:, 0] = first[:, 0] > 0
    return varies
