"""Numbers of low precision, as they were typed. Widened, 5.7 would fall just short of 5.7."""

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from sqlgcomp.language.functions import call
from sqlgcomp.language.tree import Expr, first_of, sql


def as_typed(values: pa.Array | pa.ChunkedArray) -> pa.Array:
    """Single or half precision, through each number's shortest spelling."""
    distinct, places = np.unique(values.to_numpy(zero_copy_only=False), return_inverse=True)
    return pa.array(distinct.astype(str).astype(float)[places], from_pandas=True)


def half_as_typed(value: Expr) -> Expr:
    """The same in SQL, which has no half precision: the fewest decimals within half a step."""
    wide = sql("CAST({0} AS DOUBLE)", value)
    reach = sql("pow(2, floor(log2(greatest(abs({0}), 1e-9))) - 11)", wide)
    rounded = [call("round", wide, decimals) for decimals in range(9)]
    return first_of([(call("abs", x - wide) < reach, x) for x in rounded], wide)


def untruncated(values: NDArray[np.float64], width: int) -> NDArray[np.float64]:
    """SAS stores a short number by dropping its last bytes. This is the shortest that did so."""
    distinct, places = np.unique(values, return_inverse=True)
    restored, left = distinct.copy(), np.isfinite(distinct) & (distinct != np.trunc(distinct))
    for decimals in range(1, 16):
        rounded = np.round(distinct, decimals)
        lost = np.abs(rounded) - np.abs(distinct)
        fits = left & (lost >= 0) & (lost < np.abs(distinct) * 2.0 ** (12 - 8 * width))
        restored[fits], left = rounded[fits], left & ~fits
    return restored[places]
