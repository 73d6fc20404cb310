"""A rule can act only through a term that some fit has kept."""

from collections.abc import Iterable, Sequence

import numpy as np

from sqlgcomp.cohort.cohort import Cohort
from sqlgcomp.errors import DataError
from sqlgcomp.fitting.workspace import Flags
from sqlgcomp.interventions.rules import BoundRule, Intervention
from sqlgcomp.language import history
from sqlgcomp.language.tree import Expr
from sqlgcomp.models.binding import Model
from sqlgcomp.models.regressions import Fitted, Fitter


def require_mention(
    cohort: Cohort, interventions: Iterable[Intervention], models: Sequence[Model]
) -> None:
    """What can be told before any fit. A column's own model gives it no effect."""
    problems = cohort.database.monitor.problems
    if problems and problems.found:
        # `check` has emptied the faulty models.
        return
    for intervention in interventions:
        for rule in intervention.rules:
            others = [model for model in models if model.name.casefold() != rule.name.casefold()]
            if not any(rule.column in tree.columns for model in others for tree in model.trees):
                raise no_term(intervention, rule, "no model")


def has_term(fitter: Fitter, fits: Iterable[Fitted], column: Expr, lags: bool = True) -> Flags:
    """By replicate: whether any of the fits has a term, or a `when`, that reads the column.

    Without `lags`, a term must read its current value.
    """
    found = np.zeros(fitter.replicates.count, bool)
    for fitted in fits:
        model = fitted.regression.model
        found |= fitted.informed[:, reads(fitted, column, lags)].any(axis=1)
        found |= any(column in tree.columns for tree in (model.when, model.otherwise) if tree)
    return found


def reads(fitted: Fitted, column: Expr, lags: bool) -> Flags:
    """By column of the design."""
    first, trees = fitted.regression.time == 1, fitted.regression.design.trees
    inputs = (tree.columns if lags else history.read_now(tree, first) for tree in trees)
    return np.array([column in own for own in inputs], bool)


def no_term(intervention: Intervention, rule: BoundRule, models: str) -> DataError:
    return DataError(
        f"[interventions.{intervention.name}] changes `{rule.name}`, but {models} has a term for "
        f"it, so the rule would seem to have no effect.\nAdd `{rule.name}` to the model. If it is "
        "there, it is constant or repeats other terms in the fit, and the data cannot tell its "
        "effect."
    )
