"""Inverse probability weights: each period's fitted chances, and their running product."""
