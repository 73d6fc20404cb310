"""Bias, standard errors and coverage, on cohorts whose truth is known."""
