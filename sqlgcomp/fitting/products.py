"""Sums over rows: weighted cross-products of a design with itself, and sums of runs."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from sqlgcomp.fitting import Floats, Integers
from sqlgcomp.fitting.sparse import SparseDesign


def weighted_products(design: Floats, weights: Floats) -> Floats:
    """X' diag(w) X for each column w of `weights`."""
    rows, width = design.shape
    if weights.shape[1] < 2 * width or not 0 < width <= 64 or isinstance(design, SparseDesign):
        return np.stack([weighted_product(design, w) for w in np.ascontiguousarray(weights.T)])
    outer = (design[:, :, None] * design[:, None, :]).reshape(rows, -1)
    return (weights.T @ outer).reshape(-1, width, width)


def weighted_product(design: Floats | SparseDesign, weights: Floats) -> Floats:
    if isinstance(design, SparseDesign):
        return design.with_blocks(weighted_product(design.dense, weights), weights)
    if weights.min() < 0:
        return design.T @ (design * weights[:, None])
    # numpy sees that this product is symmetric, and computes half of it.
    scaled = design * np.sqrt(weights)[:, None]
    return scaled.T @ scaled


def block_products(design: Floats, weights: Floats) -> Floats:
    """X'WX for each pair of predictors, as (problem, predictor, column, predictor, column)."""
    predictors, width = len(weights), design.shape[1]
    blocks = np.empty((weights.shape[-1], predictors, width, predictors, width))
    for r in range(predictors):
        for s in range(r + 1):
            blocks[:, r, :, s] = blocks[:, s, :, r] = weighted_products(design, weights[r, s])
    return blocks


def sum_runs(values: NDArray[Any], starts: Integers) -> NDArray[Any]:
    """np.add.reduceat over rows, which is itself very slow where the runs are short."""
    lengths = np.diff(starts, append=len(values))
    sums = values.take(starts, axis=0)
    for length in np.unique(lengths[lengths > 1]):
        runs = np.flatnonzero(lengths == length)
        sums[runs] = values[starts[runs] + np.arange(length)[:, None]].sum(axis=0, dtype=float)
    return sums
