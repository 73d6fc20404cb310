"""Rubin's rules, which pool the estimates Q_m of M imputed copies (Rubin 1987).

    Q = the mean of Q_m      W = the mean of their variances      B = the variance of Q_m
    T = W + (1 + 1/M) · B    ν = (M − 1) · (T / (T − W))²

The confidence interval is Q ± t_ν · √T.
"""

from statistics import NormalDist

import numpy as np

from sqlgcomp.fitting import Floats
from sqlgcomp.inference.intervals import Columns

# Here Student's t is the normal distribution, to eleven digits.
_MOST_DEGREES = 1e12


def pool(estimates: Floats, errors: Floats, level: float) -> Columns:
    """The first axis is the copies'. A value that any copy lacks is empty."""
    from scipy.special import stdtrit

    copies, centre = len(estimates), estimates.mean(axis=0)
    with np.errstate(all="ignore"):
        between = (1 + 1 / copies) * estimates.var(axis=0, ddof=1)
        total = np.square(errors).mean(axis=0) + between
        degrees = np.fmin((copies - 1) * np.square(total / between), _MOST_DEGREES)
        half = stdtrit(degrees, 0.5 + level / 2) * np.sqrt(total)
    return {
        "estimate": centre,
        "se": np.sqrt(total),
        "lower": centre - half,
        "upper": centre + half,
    }


def pool_ratios(ratios: Floats, lowers: Floats, uppers: Floats, level: float) -> Columns:
    """On the log scale, where the copies' Wald intervals give their standard errors."""
    with np.errstate(all="ignore"):
        errors = np.log(uppers / lowers) / (2 * NormalDist().inv_cdf(0.5 + level / 2))
        logs = pool(np.log(ratios), errors, level)
        columns = {name: np.exp(values) for name, values in logs.items()}
    return columns | {"se": columns["estimate"] * logs["se"]}
