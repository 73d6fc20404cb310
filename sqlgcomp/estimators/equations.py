"""An estimator's stacked estimating equations, in the form that the sandwich reads them."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import TypeAlias

from sqlgcomp.fitting.fit import Fit
from sqlgcomp.fitting.workspace import Floats, Integers
from sqlgcomp.models.regressions import Fitted


@dataclass(frozen=True)
class Terms:
    """Some rows' own terms in the influence on some estimates."""

    units: Integers
    estimates: Integers
    """Places in the flattened curves."""
    values: Floats
    """By row and estimate."""


Gradient: TypeAlias = Callable[[Fit, int, Integers, Floats], None]
"""Takes a fit, one of its responses, some estimates, and a part of their derivatives with respect
to its coefficients, by estimate, predictor and column."""


@dataclass(frozen=True)
class Equations:
    means: Callable[[Gradient], Iterator[Terms]]
    """The last equations, whose roots are the curves."""
    regressions: Sequence[Fitted] = ()
    """In the order of fitting, so that each response depends on earlier ones alone."""
