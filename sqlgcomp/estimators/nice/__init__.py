"""The parametric g-formula, by simulation in one query. Start at estimator.py."""
