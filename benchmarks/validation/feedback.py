"""Designs with treatment-confounder feedback, whose truth is a sum over every history.

In each period come a marker `L`, a treatment `A`, censoring `C` and an event `Y`. The marker raises
the chance of the other three, and treatment lowers the next marker.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

Values = Any
"""A number, or an array with one for each person."""
Rule = Callable[[Values, bool, float], float]
"""The chance of treatment: from the marker, any earlier raised one, and the natural chance."""


def never(marker: Values, was_raised: bool, natural: float) -> float:
    return 0


def always(marker: Values, was_raised: bool, natural: float) -> float:
    return 1


def while_raised(marker: Values, was_raised: bool, natural: float) -> float:
    return marker


def within_a_period(marker: Values, was_raised: bool, natural: float) -> float:
    """Start when the marker is first raised, or at the latest in the next period."""
    return 1 if was_raised else marker * natural


@dataclass(frozen=True)
class Feedback:
    """A binary marker. The future depends only on the present `L` and `A`."""

    people: int = 3000
    periods: int = 3
    leaves_after: bool = False
    """Whether the event-free may also leave after a period, again more if `L` is raised."""

    def raised(self, marker: Values, treated: Values, frail: Values) -> Values:
        return expit(-0.2 + 1.2 * marker - treated)

    def markers(self, *last: Values) -> Iterator[tuple[float, float]]:
        """Each next marker, with its chance."""
        yield from ((0, 1 - self.raised(*last)), (1, self.raised(*last)))

    def draw_marker(self, random: np.random.Generator, *last: Values) -> Values:
        return 1 * (random.random(self.people) < self.raised(*last))

    def severity(self, marker: Values) -> Values:
        return marker

    def propensity(self, marker: Values, treated: Values) -> Values:
        return expit(-1 + 1.4 * self.severity(marker) + 0.5 * treated)

    def hazard(self, marker: Values, treated: Values, frail: Values) -> Values:
        return expit(-2.4 + 1.3 * self.severity(marker) - 0.7 * treated)

    def loss(self, marker: Values, treated: Values) -> Values:
        return expit(-3 + 1.3 * self.severity(marker) - 0.4 * treated)

    def cohort(self, seed: int) -> pd.DataFrame:
        random, size = np.random.default_rng([seed, 14]), self.people

        def happens(chance: Values) -> Values:
            return 1 * (random.random(size) < chance)

        frail, here, marker, treated, rows = happens(0.5), np.ones(size, bool), 0, 0, []
        for t in range(self.periods):
            marker = self.draw_marker(random, marker, treated, frail)
            treated = happens(self.propensity(marker, treated))
            lost = happens(self.loss(marker, treated))
            event = happens(self.hazard(marker, treated, frail))
            leaves = happens(self.leaves_after * expit(-2.8 + 1.5 * marker - 0.4 * treated))
            columns = {"L": marker, "A": treated, "C": lost, "Y": np.where(lost, np.nan, event)}
            rows.append(pd.DataFrame({"id": np.arange(size), "t": t} | columns)[here])
            here = here & (lost + event + leaves == 0)
        return pd.concat(rows)

    def risk(self, rule: Rule) -> float:
        """By the last period, had everyone followed the rule and remained."""

        def onward(t: int, was_raised: bool, last: float, was_treated: int, frail: int) -> float:
            total = 0.0
            for marker, chance in self.markers(last, was_treated, frail) if t else ():
                treats = rule(marker, was_raised, self.propensity(marker, was_treated))
                for treated, share in ((0, 1 - treats), (1, treats)):
                    hazard = self.hazard(marker, treated, frail)
                    later = onward(t - 1, was_raised or marker == 1, marker, treated, frail)
                    total += chance * share * (hazard + (1 - hazard) * later)
            return total

        return sum(onward(self.periods, False, 0, 0, frail) for frail in (0, 1)) / 2


class NoEffect(Feedback):
    """An unrecorded frailty raises the marker, and alone causes the event.

    Treatment changes nobody's outcome, but it is tied to frailty among those with the same marker.
    """

    def raised(self, marker: Values, treated: Values, frail: Values) -> Values:
        return expit(-0.8 + 2.2 * frail - 1.5 * treated)

    def hazard(self, marker: Values, treated: Values, frail: Values) -> Values:
        return expit(-3 + 2 * frail)


class Curved(Feedback):
    """A normal marker, which is as bad when low as when high."""

    def _mean(self, marker: Values, treated: Values, frail: Values) -> Values:
        return 0.4 * marker - 0.3 * treated

    def markers(self, *last: Values) -> Iterator[tuple[float, float]]:
        """By Gauss-Hermite quadrature."""
        points, weights = np.polynomial.hermite_e.hermegauss(40)
        return zip(self._mean(*last) + points, weights / weights.sum(), strict=True)

    def draw_marker(self, random: np.random.Generator, *last: Values) -> Values:
        return random.normal(self._mean(*last), 1, self.people)

    def severity(self, marker: Values) -> Values:
        return 1.5 * (1 - np.exp(-(marker**2)))
