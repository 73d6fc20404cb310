"""Families and solvers over a re-readable stream of batches. It contains no SQL.

Arrays that hold a value for each linear predictor, row and problem are shaped in that order. A
problem is one response under one replicate's weights; all of a fit's problems share its design.
"""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Integers: TypeAlias = NDArray[np.intp]
Flags: TypeAlias = NDArray[np.bool_]
