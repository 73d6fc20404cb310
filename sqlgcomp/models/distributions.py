"""A variable's family: the values it allows, the regressions it needs, and how it is drawn.

A new family is a class here, an entry in FAMILIES, and its name in the study's schema.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from sqlgcomp.cohort.cleaning_log import ROWS
from sqlgcomp.cohort.cohort import Cohort
from sqlgcomp.cohort.missing import missing_advice
from sqlgcomp.cohort.risk_sets import IN_FOLLOW_UP
from sqlgcomp.cohort.table import FIRST_PERIOD, Fault
from sqlgcomp.errors import DataError, spelled
from sqlgcomp.fitting import families
from sqlgcomp.language import history, variates
from sqlgcomp.language.compound import choose
from sqlgcomp.language.functions import call
from sqlgcomp.language.layers import Layers
from sqlgcomp.language.tree import FALSE, TRUE, ZERO, Expr, Kind, number, sql
from sqlgcomp.models.binding import Model
from sqlgcomp.models.regressions import Response, within
from sqlgcomp.study import Variable


@dataclass(frozen=True)
class Predicted:
    """A regression's linear predictors and scale in a simulated row."""

    etas: Sequence[Expr]
    scale: Expr
    bounds: Sequence[Expr]
    """The lowest and highest value that a draw may take. Empty without `clip`."""

    def clipped(self, value: Expr) -> Expr:
        return variates.clip(value, *self.bounds) if self.bounds else value


@dataclass(frozen=True)
class Draws:
    """A variable's own random numbers in one period."""

    uniform: Callable[[int], Expr]
    layers: Layers

    @property
    def normal(self) -> Expr:
        return self.layers.let(variates.normal(self.uniform(1), self.uniform(2)))


class Distribution(ABC):
    allows = "a finite number"
    absorbed: Expr = FALSE
    """The rows in which the variable is absorbed, and stays 1 whatever its model says."""

    def __init__(self, cohort: Cohort, model: Model, section: Variable) -> None:
        self.cohort, self.model, self.section = cohort, model, section
        self.x = cohort.scope.column(model.name)
        if self.x.kind is not Kind.NUMBER and not isinstance(self, Categorical):
            raise DataError(
                f"`{model.name}` is {self.x.kind.value}, and the {section.family} family needs "
                'numbers. Recode it in [derive], or set `family = "categorical"`.'
            )

    def invalid(self) -> Expr:
        """Where an observed value is not one that the family `allows`."""
        return self.x.is_undefined & ~self.x.is_missing

    def faults(self) -> Iterator[Fault]:
        model, x = self.model, self.x
        yield (
            IN_FOLLOW_UP & self.invalid(),
            f"`{model.name}` is {self.section.family}, so it must be {self.allows}. It is not in "
            f"{ROWS}, first in period {FIRST_PERIOD}. Correct the data, or choose another family.",
        )
        yield (
            IN_FOLLOW_UP & x.is_missing & model.when & ~self.absorbed,
            f"`{model.name}` is missing in {ROWS} that its model needs, first in period "
            f"{FIRST_PERIOD}.\n{missing_advice(self.cohort.study, model.name)} "
            "If it is not measured in every period, say in which with `when`.",
        )

    @property
    def otherwise(self) -> Expr:
        """The value where the model's `when` is false: by default, the last one."""
        last = Expr("call", (Expr("name", value=self.model.name),), "lag")
        return self.model.otherwise or self.cohort.scope.resolve(last)

    @abstractmethod
    def responses(self) -> list[Response]: ...

    @abstractmethod
    def draw(self, predicted: Sequence[Predicted], draws: Draws) -> Expr: ...

    def _happens(self, predicted: Predicted, draws: Draws) -> Expr:
        uniform, (eta,) = draws.uniform(0), predicted.etas
        if self.section.link == "logit":
            # On this scale the costly half of the comparison is the same in every arm.
            return draws.layers.let(sql("ln({0})", uniform / (1 - uniform))) < eta
        return uniform < variates.inverse_link(self.section.link, eta, draws.layers)


class Binary(Distribution):
    allows = "0 or 1"

    def invalid(self) -> Expr:
        return ~self.x.among([0, 1])

    def responses(self) -> list[Response]:
        return [Response(families.LINKS[self.section.link], (self.x,), ~self.absorbed)]

    def draw(self, predicted: Sequence[Predicted], draws: Draws) -> Expr:
        return number(self._happens(predicted[0], draws))


class Absorbing(Binary):
    allows = "0 or 1, and stay at 1 once it is there"

    def __init__(self, cohort: Cohort, model: Model, section: Variable) -> None:
        super().__init__(cohort, model, section)
        self.absorbed = history.lag(self.x, 1, ZERO).equals(1).is_true

    def invalid(self) -> Expr:
        return super().invalid() | (self.absorbed & self.x.equals(0))


class Categorical(Distribution):
    def __init__(self, cohort: Cohort, model: Model, section: Variable) -> None:
        super().__init__(cohort, model, section)
        self.levels = cohort.levels(model.name, self.x, within(model.times) & model.when).get(0, [])
        if not 2 <= len(self.levels) <= 50:
            raise DataError(
                f"`{model.name}` takes {len(self.levels)} values in the rows of its model, and a "
                "categorical variable has from 2 to 50. Group them, or choose another family."
            )

    def responses(self) -> list[Response]:
        family, others = families.Multinomial(len(self.levels)), self.levels[1:]
        indicators, labels = tuple(map(self.x.equals, others)), tuple(map(spelled, others))
        return [Response(family, indicators, TRUE, labels)]

    def draw(self, predicted: Sequence[Predicted], draws: Draws) -> Expr:
        shares = variates.softmax(predicted[0].etas, draws.layers)
        return variates.pick(self.levels, shares, draws.uniform(0))


class Normal(Distribution):
    def responses(self) -> list[Response]:
        return [Response(families.Gaussian(), (self.x,), TRUE, measured=self.x)]

    def draw(self, predicted: Sequence[Predicted], draws: Draws) -> Expr:
        (mean,) = predicted
        return mean.clipped(mean.etas[0] + mean.scale * draws.normal)


class Lognormal(Distribution):
    allows = "above 0"

    def invalid(self) -> Expr:
        return super().invalid() | (self.x <= 0)

    def responses(self) -> list[Response]:
        return [Response(families.Gaussian(), (call("ln", self.x),), TRUE, measured=self.x)]

    def draw(self, predicted: Sequence[Predicted], draws: Draws) -> Expr:
        mean = predicted[-1]
        return mean.clipped(variates.exp(mean.etas[0] + mean.scale * draws.normal))


class ZeroInflated(Lognormal):
    allows = "0 or more"

    def invalid(self) -> Expr:
        return super().invalid() & ~self.x.equals(0)

    def responses(self) -> list[Response]:
        positive, log = self.x > 0, call("ln", self.x)
        return [
            Response(families.LINKS[self.section.link], (positive,), TRUE, ("not zero",)),
            Response(families.Gaussian(), (log,), positive, ("log",), self.x),
        ]

    def draw(self, predicted: Sequence[Predicted], draws: Draws) -> Expr:
        return choose(self._happens(predicted[0], draws), super().draw(predicted, draws), ZERO)


class TruncatedNormal(Distribution):
    allows = "within its `lower` and `upper`"

    @property
    def _bounds(self) -> tuple[float, float]:
        lower, upper = self.section.lower, self.section.upper
        return -math.inf if lower is None else lower, math.inf if upper is None else upper

    def invalid(self) -> Expr:
        return super().invalid() | (self.x < self._bounds[0]) | (self.x > self._bounds[1])

    def responses(self) -> list[Response]:
        return [Response(families.TruncatedNormal(*self._bounds), (self.x,), TRUE, measured=self.x)]

    def draw(self, predicted: Sequence[Predicted], draws: Draws) -> Expr:
        (mean,), layers = predicted, draws.layers
        lower, upper = (layers.let((bound - mean.etas[0]) / mean.scale) for bound in self._bounds)
        standard = variates.truncated_normal(lower, upper, draws.uniform(0), layers)
        return mean.clipped(variates.clip(mean.etas[0] + mean.scale * standard, *self._bounds))


class Count(Distribution):
    allows = "a whole number, 0 or more"

    def invalid(self) -> Expr:
        return super().invalid() | (self.x < 0) | ~self.x.equals(call("floor", self.x))

    def responses(self) -> list[Response]:
        return [Response(families.Poisson(), (self.x,), TRUE, measured=self.x)]

    def draw(self, predicted: Sequence[Predicted], draws: Draws) -> Expr:
        mean = variates.exp(predicted[0].etas[0])
        count = variates.poisson(mean, draws.uniform(0), draws.normal, draws.layers)
        return predicted[0].clipped(count)


FAMILIES: dict[str | None, type[Distribution]] = {
    "binary": Binary,
    "absorbing": Absorbing,
    "categorical": Categorical,
    "normal": Normal,
    "lognormal": Lognormal,
    "zero_inflated": ZeroInflated,
    "truncated_normal": TruncatedNormal,
    "count": Count,
}
