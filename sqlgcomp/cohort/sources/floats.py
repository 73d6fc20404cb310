"""Numbers of low precision, as they were typed. Widened, 5.7 would fall just short of 5.7."""

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray


def as_typed(values: pa.Array | pa.ChunkedArray) -> pa.Array:
    """Single or half precision, through each number's shortest spelling."""
    distinct, places = np.unique(values.to_numpy(zero_copy_only=False), return_inverse=True)
    return pa.array(distinct.astype(str).astype(float)[places], from_pandas=True)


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
