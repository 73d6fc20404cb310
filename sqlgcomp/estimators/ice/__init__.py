"""Iterated conditional expectations. Start at estimator.py."""
