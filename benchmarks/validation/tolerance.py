"""The rule by which the validation suite and the tests judge an estimator's bias.

It is a test of equivalence: the bias's whole 95% confidence interval must lie within bounds. So
noise counts against an estimator, and a check with too little data to see a bias fails.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

Bounds = tuple[float, float]

UNBIASED: Bounds = (-0.1, 0.1)
"""As a share of the true effect."""


@dataclass(frozen=True)
class Bias:
    """An average error as a share of the true value, with its 95% confidence interval."""

    share: float
    lower: float
    upper: float

    @classmethod
    def of(cls, shares: ArrayLike) -> "Bias":
        """The mean of the errors of independent runs."""
        mean = np.mean(shares)
        margin = stats.t.ppf(0.975, np.size(shares) - 1) * stats.sem(shares)
        return cls(mean, mean - margin, mean + margin)

    @classmethod
    def median(cls, shares: ArrayLike) -> "Bias":
        """For errors with a long tail. The confidence interval is from their ranks."""
        return cls(np.median(shares), *stats.quantile_test(shares).confidence_interval(0.95))

    def within(self, bounds: Bounds = UNBIASED) -> bool:
        return bounds[0] <= self.lower and self.upper <= bounds[1]

    def __str__(self) -> str:
        return f"{self.share:z.1%} ({self.lower:z.1%} to {self.upper:z.1%})"
