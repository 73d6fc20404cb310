"""Recover the decimal behind a low-precision number. Merely widened, 5.7 would fail x >= 5.7."""

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from sqlgcomp.language.compound import first_of
from sqlgcomp.language.functions import call
from sqlgcomp.language.tree import Expr, sql


def shortest_decimal(values: pa.Array | pa.ChunkedArray) -> pa.Array:
    """Single or half precision as doubles, through the shortest text that identifies each."""
    distinct, places = np.unique(values.to_numpy(zero_copy_only=False), return_inverse=True)
    return pa.array(distinct.astype(str).astype(float)[places], from_pandas=True)


def shortest_decimal_of_half(value: Expr) -> Expr:
    """In SQL, which has no half precision: round to the fewest decimals within half a step."""
    wide = sql("CAST({0} AS DOUBLE)", value)
    half_step = sql("pow(2, floor(log2(greatest(abs({0}), 1e-9))) - 11)", wide)
    rounded = [call("round", wide, decimals) for decimals in range(9)]
    return first_of([(call("abs", x - wide) < half_step, x) for x in rounded], wide)


def untruncated(values: NDArray[np.float64], width: int) -> NDArray[np.float64]:
    """The shortest decimals that give `values` when SAS cuts a double to `width` bytes."""
    distinct, places = np.unique(values, return_inverse=True)
    restored, left = distinct.copy(), np.isfinite(distinct) & (distinct != np.trunc(distinct))
    for decimals in range(1, 16):
        rounded = np.round(distinct, decimals)
        lost = np.abs(rounded) - np.abs(distinct)
        fits = left & (lost >= 0) & (lost < np.abs(distinct) * 2.0 ** (12 - 8 * width))
        restored[fits], left = rounded[fits], left & ~fits
    return restored[places]
