"""Iterated conditional expectations (Wen et al. 2021; D'Alessio et al. 2026)."""

from sqlgcomp.estimators.ice.estimator import Ice

__all__ = ["Ice"]
