"""Whether the fits can tell a rule's effect.

A rule acts only through a term that some fit has kept. And a fit drops a column that is aliased,
that is, a linear function of others. Where B = 1 − A in the data, a rule that sets both and keeps
to that is estimable. One that sets only A is not: its answer would depend on which of the two the
formula names first.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from sqlgcomp.cohort.cohort import Cohort
from sqlgcomp.errors import DataError, counted, listed
from sqlgcomp.fitting import Flags
from sqlgcomp.interventions.rules import BoundRule, Intervention
from sqlgcomp.interventions.strategies import Strategy
from sqlgcomp.language import history
from sqlgcomp.language.compound import any_of, total
from sqlgcomp.language.design import DesignColumn
from sqlgcomp.language.functions import call
from sqlgcomp.language.tree import TIME, Expr
from sqlgcomp.models.binding import Model
from sqlgcomp.models.fitter import Fitted, Fitter
from sqlgcomp.models.regressions import within

_ROUNDING = 1e-4


@dataclass(frozen=True)
class Alias:
    """A column that a fit dropped, and the columns of which it is a linear function."""

    fitted: Fitted
    dropped: int

    @classmethod
    def among(cls, fits: Iterable[Fitted]) -> Iterator["Alias"]:
        return (cls(fitted, place) for fitted in fits for place in fitted.aliases)

    @property
    def places(self) -> list[int]:
        return np.flatnonzero(self.fitted.aliases[self.dropped]).tolist()

    @property
    def columns(self) -> list[DesignColumn]:
        return [self.fitted.regression.design.columns[place] for place in self.places]

    @property
    def inputs(self) -> set[Expr]:
        return {x for column in self.columns for x in column.tree.columns}

    @property
    def is_structural(self) -> bool:
        """Whether it ties this period's main effects, and is not due to sparse data."""
        return self.fitted.rows > 10 * len(self.fitted.regression.design.columns) and not any(
            column.factors[1:] or history.has_history(column.tree) for column in self.columns
        )

    def is_broken_by(self, strategy: Strategy) -> Expr:
        """The rows in which a prediction under the strategy is not estimable."""
        regression, weights = self.fitted.regression, self.fitted.aliases[self.dropped]
        tied = total([regression.design.columns[x].tree * float(weights[x]) for x in self.places])
        return within(regression.times) & any_of(
            [
                (choice.chance > 0)
                & choice.apply(regression.model.when)
                & (call("abs", choice.apply(tied) - tied) > _ROUNDING)
                for choice in strategy.choices
            ]
        )


def require_mention(
    cohort: Cohort, interventions: Iterable[Intervention], models: Sequence[Model]
) -> None:
    """Before any fit: each treatment must be in the formula of a model other than its own."""
    problems = cohort.monitor.problems
    if problems and problems.found:
        # `check` has emptied the faulty models.
        return
    for intervention in interventions:
        for rule in intervention.rules:
            others = [model for model in models if model.name.casefold() != rule.name.casefold()]
            if not any(rule.column in tree.columns for model in others for tree in model.trees):
                raise _no_term(intervention, rule)


def has_term(
    fitter: Fitter, fits: Sequence[Fitted], column: Expr, strategy: Strategy | None
) -> Flags:
    """By replicate: whether any of the fits has a term, or a `when`, that reads the column.

    An aliased term counts if the strategy keeps the alias true.
    """

    def reads(fitted: Fitted) -> Flags:
        first, design = fitted.regression.time == 1, fitted.regression.design
        # Where a strategy sets A_t and not its lags, a pseudo-outcome's fit needs A_t itself.
        only_now = strategy and column in strategy.current and not fitted.is_observed
        if only_now:
            return np.array(design.reading(lambda x: column in history.read_now(x, first)), bool)
        return np.array(design.reading(lambda x: column in x.columns), bool)

    found = np.zeros(fitter.replicates.count, bool)
    for fitted in fits:
        model = fitted.regression.model
        found |= fitted.informed[:, reads(fitted)].any(axis=1)
        found |= any(column in tree.columns for tree in (model.when, model.otherwise) if tree)
    aliases = [x for x in Alias.among(fits) if reads(x.fitted)[x.dropped]]
    if found[0] or not (aliases and strategy):
        return found
    if fitter.cohort.table.find({x: x.is_broken_by(strategy) for x in aliases}):
        return found
    return np.any([x.fitted.informed[:, x.places].any(axis=1) for x in aliases], axis=0)


def require_term(
    fitter: Fitter, intervention: Intervention, rule: BoundRule, found: Flags, where: str = ""
) -> None:
    """Act on `has_term`: an error if the data lack the term, and a failure for a replicate."""
    if not found[0]:
        raise _no_term(intervention, rule, where)
    fitter.failed |= ~found


def require_terms(
    fitter: Fitter, g: Strategy, time: int, groups: Sequence[Sequence[Fitted]], where: str = ""
) -> None:
    """Each group of fits needs a term for every treatment that g changes in some row at `time`."""
    for rule in g.intervention.rules:
        found = np.all([has_term(fitter, fits, rule.column, g) for fits in groups], axis=0)
        changed = TIME.equals(time) & (g.chance_of_changing(rule.column) > 0)
        if not found.all() and fitter.cohort.table.find({0: changed}):
            require_term(fitter, g.intervention, rule, found, where)


def require_estimable(
    fitter: Fitter, strategies: Iterable[Strategy], aliases: Iterable[Alias], strict: bool = True
) -> None:
    """Refuse a rule that parts tied treatments, and note which aliases every rule keeps true."""
    # Any other alias is left to the warning that its column was dropped.
    asked = [x for x in aliases if x.is_structural or len(x.inputs & set(fitter.treatments)) > 1]
    faults = {
        (strategy.name, alias): alias.is_broken_by(strategy)
        for strategy in strategies
        for alias in asked
        if strategy.intervention.columns & alias.inputs
    }
    cohort, broken = fitter.cohort, fitter.cohort.table.find(faults)
    for name, alias in faults:
        key = alias.fitted, alias.dropped
        fitter.estimable[key] = fitter.estimable.get(key, True) and (name, alias) not in broken
    for (name, alias), (rows, period) in broken.items():
        if strict and alias.is_structural:
            terms = listed(column.named(cohort.public_name) for column in alias.columns)
            raise DataError(
                f"In {alias.fitted.regression.title(cohort)}, {terms} are tied: each follows from "
                f"the others in the data. [interventions.{name}] parts them in "
                f"{counted(rows, 'row')}, first in period {period}, so its effect is not "
                "estimable.\nSet them together, as the data have them, or keep only one of them "
                "in the model."
            )


def _no_term(intervention: Intervention, rule: BoundRule, where: str = "") -> DataError:
    return DataError(
        f"[interventions.{intervention.name}] changes `{rule.name}`, but no model{where} has a "
        f"term for it, so the rule would seem to have no effect.\nAdd `{rule.name}` to the model. "
        "If it is there, it is constant or repeats other terms in the fit, and the data cannot "
        "tell its effect."
    )
