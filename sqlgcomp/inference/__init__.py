"""Contrasts, intervals and bands, computed once from any estimator's curves."""
