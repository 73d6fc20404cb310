"""The noniterative g-formula: a model for every variable, then simulation in one SQL query."""

from sqlgcomp.estimators.nice.estimator import Nice

__all__ = ["Nice"]
