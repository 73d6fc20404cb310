"""E-values (VanderWeele and Ding 2017).

To explain away a risk ratio R ≥ 1, an unmeasured confounder needs a risk ratio of at least

    E = R + √(R · (R − 1))

with the treatment or with the outcome. A ratio below 1 is inverted first.
"""

import numpy as np

from sqlgcomp.fitting import Floats


def e_values(ratio: Floats, lower: Floats, upper: Floats) -> dict[str, Floats]:
    """Of the estimate, and of its interval's end nearer to 1. An interval that holds 1 gives 1."""
    nearest = np.where(lower > 1, lower, np.where(upper < 1, upper, 1))
    nearest[np.isnan(lower + upper)] = np.nan
    return {"e_value": _e_value(ratio), "e_value_limit": _e_value(nearest)}


def _e_value(ratio: Floats) -> Floats:
    with np.errstate(all="ignore"):
        above = np.where(ratio > 0, np.maximum(ratio, 1 / ratio), np.nan)
        return np.asarray(above + np.sqrt(above * (above - 1)))
