"""The structural equations that mechanisms are written in."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Effects = Mapping[str, float | tuple[float, ...]]
"""By column: a slope, or an effect for each of its levels 0, 1, 2 and so on."""


def expit(log_odds: Array | float) -> Array:
    """The inverse of the logit."""
    return np.asarray(1 / (1 + np.exp(-log_odds)))


def bernoulli(probability: Array | float, persons: int, random: np.random.Generator) -> Array:
    """Draw true or false for each person."""
    return random.random(persons) < probability


def levels(shares: tuple[float, ...], persons: int, random: np.random.Generator) -> Array:
    """Draw a level 0, 1, 2 and so on for each person."""
    return random.choice(len(shares), size=persons, p=shares)


@dataclass
class History:
    """What an equation may read: columns in this period, and one and two periods ago."""

    now: dict[str, Array]
    lag1: dict[str, Array]
    lag2: dict[str, Array]

    def advanced(self) -> "History":
        """The next period, in which each column has its last value until it is drawn again."""
        return History(dict(self.now), self.now, self.lag1)


@dataclass(frozen=True)
class Linear:
    """A linear predictor."""

    intercept: float
    now: Effects = field(default_factory=dict)
    lag1: Effects = field(default_factory=dict)
    lag2: Effects = field(default_factory=dict)

    def value(self, history: History) -> Array:
        """The columns of `history` need only broadcast against each other."""
        total = np.asarray(self.intercept)
        lags = (self.now, history.now), (self.lag1, history.lag1), (self.lag2, history.lag2)
        for effects, columns in lags:
            for name, effect in effects.items():
                if isinstance(effect, tuple):
                    total = total + np.take(effect, columns[name])
                else:
                    total = total + effect * columns[name]
        return total

    def probability(self, history: History) -> Array:
        return expit(self.value(history))
