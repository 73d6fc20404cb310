"""What fitting a regression gives."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sqlgcomp.fitting import Flags, Floats, Integers
from sqlgcomp.fitting.basis import Basis
from sqlgcomp.fitting.families import Family


@dataclass(frozen=True, eq=False)
class Fit:
    """Several responses on one design, under every replicate."""

    family: Family
    basis: Basis
    converged: Flags
    """By response and replicate."""
    coefficients: Floats
    """By response, replicate, predictor and column, the intercept first. 0 where dropped."""
    standard_errors: Floats
    """By response, predictor and column."""
    separated: Flags
    """By column, without the intercept."""
    scale: Floats | None = None
    """By replicate: the maximum-likelihood scale of the first response's normal error."""

    def predictors(self, design: Floats, response: int, replicates: Integers) -> Floats:
        # Contiguous, or numpy multiplies without BLAS.
        beta = np.ascontiguousarray(self.coefficients[response, replicates].transpose(1, 2, 0))
        eta = design @ beta[:, 1:]
        eta += beta[:, :1]
        return eta

    def mean(self, design: Floats, response: int, replicates: Integers) -> Floats:
        return self.family.mean(self.predictors(design, response, replicates))


@dataclass(frozen=True, eq=False)
class LearnedFit(Fit):
    """A fit by scikit-learn, which predicts but has no coefficients."""

    learners: Any = None
    """By response and replicate, a function from a design to its predictions."""

    def mean(self, design: Floats, response: int, replicates: Integers) -> Floats:
        kept = design[:, self.basis.kept]
        return np.stack([self.learners[response][r](kept) for r in replicates], axis=2)
