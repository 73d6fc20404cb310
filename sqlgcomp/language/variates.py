"""Probability functions and random variates in plain SQL, which has neither Φ nor its inverse."""

import math
from collections.abc import Callable, Sequence
from functools import cache
from statistics import NormalDist

import numpy as np

from sqlgcomp.language.compound import choose, first_of, total
from sqlgcomp.language.functions import call
from sqlgcomp.language.layers import Layers
from sqlgcomp.language.tree import ONE, Expr, literal, sql

_SMALL_MEAN, _MOST_TERMS = 10, 36
_FARTHEST = 37.0
"""Standard deviations, beyond which a normal tail underflows."""


def exp(x: Expr) -> Expr:
    return sql("exp({0})", x)


def clip(x: Expr, lowest: Expr | float, highest: Expr | float) -> Expr:
    return sql("least(greatest({0}, {1}), {2})", x, lowest, highest)


def inverse_link(link: str, eta: Expr, layers: Layers) -> Expr:
    if link == "probit":
        return normal_cdf(eta, layers)
    return 1 / (1 + exp(-eta)) if link == "logit" else 1 - exp(-exp(eta))


def softmax(etas: Sequence[Expr], layers: Layers) -> list[Expr]:
    """Each level's probability, the reference's first."""
    top = layers.let(call("greatest", 0, *etas))
    odds = [layers.let(exp(-top)), *(layers.let(exp(eta - top)) for eta in etas)]
    whole = layers.let(total(odds))
    return [layers.let(part / whole) for part in odds]


def pick(levels: Sequence[float | str], weights: Sequence[Expr], uniform: Expr) -> Expr:
    """One of the levels, with a chance in proportion to its weight."""
    point = uniform * total(weights)
    bounds = [total(weights[: index + 1]) for index in range(len(levels) - 1)]
    return first_of([(point < b, x) for b, x in zip(bounds, levels, strict=False)], levels[-1])


def normal(radius: Expr, angle: Expr) -> Expr:
    """Box and Muller's transform of two uniform numbers."""
    return sql("(sqrt({0} * ln({1})) * cos({2}))", -2, radius, angle * (2 * math.pi))


def poisson(mean: Expr, uniform: Expr, standard: Expr, layers: Layers) -> Expr:
    """By inversion for a small mean, and else by the normal expansion of Giles (2016, ACM TOMS)."""
    mean, standard = layers.let(mean), layers.let(standard)
    scaled, root = layers.let(uniform * exp(mean)), layers.let(call("sqrt", mean))
    branches = []
    for count in range(_MOST_TERMS):
        series = ONE
        for term in range(count, 0, -1):
            series = 1 + mean * (1 / term) * series
        branches.append((scaled < series, count))
    square = standard * standard
    large = mean + root * standard + (2 + square) / 6 - standard * (2 + square) / 72 / root
    return choose(
        mean < _SMALL_MEAN,
        first_of(branches, _MOST_TERMS),
        call("floor", call("greatest", large, 0)),
    )


def truncated_normal(lower: Expr, upper: Expr, uniform: Expr, layers: Layers) -> Expr:
    """By inversion, in the tail where both probabilities are small and so keep their digits."""
    sign = layers.let(choose(lower + upper > 0, -1, 1))
    near, far = (layers.let(normal_cdf(sign * bound, layers)) for bound in (lower, upper))
    return sign * normal_quantile(near + uniform * (far - near), layers)


def normal_cdf(z: Expr, layers: Layers) -> Expr:
    z = layers.let(clip(z, -_FARTHEST, _FARTHEST))
    t = layers.let(1 / (1 + call("abs", z) * 0.25))
    smooth = _interpolated(_smooth_part_of_tail, 1 / (1 + _FARTHEST / 4), 1, t, layers)
    tail = layers.let(t * exp(smooth - z * z * 0.5))
    return choose(z < 0, tail, 1 - tail)


def normal_quantile(p: Expr, layers: Layers) -> Expr:
    p = layers.let(clip(p, 1e-299, 1 - 1e-16))
    radius = layers.let(call("sqrt", -2 * call("ln", call("least", p, 1 - p))))
    log_radius = layers.let(call("ln", radius))
    low, high = math.log(2 * math.log(2)) / 2, math.log(_FARTHEST + 0.2)
    size = radius * _interpolated(_smooth_part_of_quantile, low, high, log_radius, layers)
    return choose(p < 0.5, -1, 1) * size


def _smooth_part_of_tail(t: float) -> float:
    z = 4 * (1 / t - 1)
    return math.log(math.erfc(z / math.sqrt(2)) / 2 / t) + z * z / 2


def _smooth_part_of_quantile(log_radius: float) -> float:
    radius = math.exp(log_radius)
    return -NormalDist().inv_cdf(math.exp(-radius * radius / 2)) / radius


def _interpolated(
    function: Callable[[float], float], low: float, high: float, x: Expr, layers: Layers
) -> Expr:
    """A polynomial in x that stands for `function` from `low` to `high`."""
    middle, half = (low + high) / 2, (high - low) / 2
    *lower, leading = _coefficients(function, middle, half)
    place, value = layers.let((x - middle) / half), literal(leading)
    for coefficient in reversed(lower):
        value = value * place + coefficient
    return value


@cache
def _coefficients(function: Callable[[float], float], middle: float, half: float) -> list[float]:
    """Fit at Chebyshev's points. The two functions here then have about ten right digits."""
    points = np.polynomial.chebyshev.chebpts1(19)
    values = [function(middle + half * point) for point in points]
    fitted = np.polynomial.chebyshev.chebfit(points, values, len(points) - 1)
    return list(np.polynomial.chebyshev.cheb2poly(fitted))
