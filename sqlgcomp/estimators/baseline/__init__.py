"""A rule applied once, to a hazard model of first-period values (Breskin et al. 2020)."""

from sqlgcomp.estimators.baseline.estimator import Baseline

__all__ = ["Baseline"]
