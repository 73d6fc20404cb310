"""Whether a fit that dropped a column, as a repeat of others, can still predict under a rule.

Where B = 1 - A in the data, a rule that sets both and keeps to that is estimable. One that sets
only A is not: its answer would depend on which of the two the formula names first.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from sqlgcomp.cohort.cohort import Cohort
from sqlgcomp.errors import DataError, counted, listed
from sqlgcomp.fitting.workspace import Flags
from sqlgcomp.interventions.strategies import Strategy
from sqlgcomp.language import history
from sqlgcomp.language.design import DesignColumn
from sqlgcomp.language.functions import call
from sqlgcomp.language.tree import Expr, any_of, total
from sqlgcomp.models.regressions import Fitted, Fitter, within
from sqlgcomp.models.terms import has_term, reads

_ROUNDING = 1e-4


@dataclass(frozen=True)
class Repeat:
    fitted: Fitted
    dropped: int

    @classmethod
    def among(cls, fits: Iterable[Fitted]) -> Iterator["Repeat"]:
        return (cls(fitted, place) for fitted in fits for place in fitted.repeats)

    @property
    def places(self) -> list[int]:
        return np.flatnonzero(self.fitted.repeats[self.dropped]).tolist()

    @property
    def columns(self) -> list[DesignColumn]:
        return [self.fitted.regression.design.columns[place] for place in self.places]

    @property
    def inputs(self) -> set[Expr]:
        return {x for column in self.columns for x in column.tree.columns}

    @property
    def is_structural(self) -> bool:
        """Of main effects of this period, and not a chance of few rows or of sparse cells."""
        return self.fitted.rows > 10 * len(self.fitted.regression.design.columns) and not any(
            column.factors[1:] or history.has_history(column.tree) for column in self.columns
        )

    def is_broken_by(self, strategy: Strategy) -> Expr:
        """The rows in which the rule's prediction is not estimable."""
        regression, weights = self.fitted.regression, self.fitted.repeats[self.dropped]
        tied = total([regression.design.trees[x] * float(weights[x]) for x in self.places])
        return within(regression.times) & any_of(
            [
                (choice.chance > 0)
                & choice.change(regression.model.when)
                & (call("abs", choice.change(tied) - tied) > _ROUNDING)
                for choice in strategy.choices
            ]
        )


def has_effect(
    fitter: Fitter, fits: Sequence[Fitted], strategy: Strategy, column: Expr, lags: bool = True
) -> Flags:
    """By replicate: whether the column has a term, or one that the rule keeps in step with it."""
    found = has_term(fitter, fits, column, lags)
    own = [x for x in Repeat.among(fits) if reads(x.fitted, column, lags)[x.dropped]]
    if found[0] or not own or fitter.cohort.table.find({x: x.is_broken_by(strategy) for x in own}):
        return found
    return np.any([x.fitted.informed[:, x.places].any(axis=1) for x in own], axis=0)


def require_estimable(
    fitter: Fitter, strategies: Iterable[Strategy], repeats: Iterable[Repeat], strict: bool = True
) -> None:
    """Refuse a rule that parts tied treatments, and note which repeats every rule keeps to."""
    # Any other repeat is left to the warning that it was dropped.
    asked = [x for x in repeats if x.is_structural or len(x.inputs & set(fitter.watched)) > 1]
    faults = {
        (strategy.intervention.name, repeat): repeat.is_broken_by(strategy)
        for strategy in strategies
        for repeat in asked
        if any(rule.column in repeat.inputs for rule in strategy.intervention.rules)
    }
    cohort, broken = fitter.cohort, fitter.cohort.table.find(faults)
    for name, repeat in faults:
        key = repeat.fitted, repeat.dropped
        fitter.estimable[key] = fitter.estimable.get(key, True) and (name, repeat) not in broken
    for (name, repeat), (rows, period) in broken.items():
        if strict and repeat.is_structural:
            raise DataError(
                f"In {fitter.title(repeat.fitted.regression)}, {_terms(cohort, repeat)} are tied: "
                f"each follows from the others in the data. [interventions.{name}] parts them in "
                f"{counted(rows, 'row')}, first in period {period}, so its effect is not "
                "estimable.\nSet them together, as the data have them, or keep only one of them "
                "in the model."
            )


def _terms(cohort: Cohort, repeat: Repeat) -> str:
    return listed(column.named(cohort.public_name) for column in repeat.columns)
