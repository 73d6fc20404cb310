"""A run: each variant, in each imputed copy, for each grouping, by each method."""

from sqlgcomp.analysis.whole import Analysis

__all__ = ["Analysis"]
