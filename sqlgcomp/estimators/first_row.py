"""What an estimate reads of a person's first row, and so what a target population must have."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

from sqlgcomp.interventions.strategies import Strategy
from sqlgcomp.language.factors import Factor, Level
from sqlgcomp.language.tree import FALSE, PERIOD, TRUE, Expr, number
from sqlgcomp.models.regressions import Regression


@dataclass(frozen=True)
class Input:
    """An expression in the first period, under one intervention."""

    name: str
    """What a message calls it."""
    value: Expr
    rows: Expr = TRUE
    """Where it must be defined."""
    factor: Factor | None = None
    levels: tuple[Level, ...] | None = None
    """For a categorical factor, the levels that its fit has."""
    invalid: tuple[Expr, str] = (FALSE, "")
    """The rows in which it has an impossible value, and the values that are possible."""


def inputs_of_regression(regression: Regression, apply: Callable[[Expr], Expr]) -> Iterator[Input]:
    """`apply` sets the treatments in an expression."""
    model = regression.model
    when = apply(model.when)
    yield Input(f"`{model.place}.when`", number(when))
    if model.otherwise:
        yield Input(f"`{model.place}.otherwise`", apply(model.otherwise), ~when)
    # A `when` that reads the period may come to hold later.
    rows = TRUE if PERIOD in when.columns else when
    for factor, levels in regression.factors.items():
        yield Input(f"`{factor.text}`", apply(factor.value), rows, factor, levels)


def inputs_of_strategy(strategy: Strategy, regressions: Iterable[Regression]) -> list[Input]:
    """Those of a prediction from the first row, under each of the strategy's choices."""
    intervention, used, found = strategy.intervention, list(regressions), []
    for choice in strategy.choices:
        found.append(Input(f"[interventions.{strategy.name}]", choice.chance))
        found += [Input(intervention.place(x), choice.apply(x.column)) for x in intervention.rules]
        found += [x for each in used for x in inputs_of_regression(each, choice.apply)]
    return found
