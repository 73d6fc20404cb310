"""Hazard models of first-period values and time."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import chain

import numpy as np

from sqlgcomp.cohort.cohort import Cohort
from sqlgcomp.cohort.risk_sets import IN_FOLLOW_UP, STAYS
from sqlgcomp.errors import StudyError
from sqlgcomp.fitting import Floats, Integers
from sqlgcomp.fitting.batches import POINT, Batch
from sqlgcomp.fitting.cox import CoxFit, Spells
from sqlgcomp.fitting.sparse import as_design
from sqlgcomp.interventions.strategies import Choice, Strategy
from sqlgcomp.language import history
from sqlgcomp.language.compound import choose
from sqlgcomp.language.tree import ONE, PERIOD, TIME, TRUE, ZERO, Expr, number
from sqlgcomp.models.binding import Model
from sqlgcomp.models.estimability import Alias, require_estimable, require_mention, require_terms
from sqlgcomp.models.events import hazard_model
from sqlgcomp.models.fitter import Fitted, Fitter
from sqlgcomp.models.missing_values import require_values
from sqlgcomp.models.predictions import check_predictions
from sqlgcomp.models.submodels import Fits, Submodel, every_fit


def first_period_view(cohort: Cohort) -> Callable[[Expr], Expr]:
    """A function that holds all of an expression at its first-period value, but for time."""
    constant = cohort.constant(cohort.scope.columns.values())

    def hold(node: Expr) -> Expr | None:
        varies = node.op == "column" and node != PERIOD and node not in constant
        return history.baseline(node) if varies or history.is_history(node) else None

    return lambda tree: tree.rewrite(hold)


def plan_hazards(
    cohort: Cohort, strategies: Sequence[Strategy], models: Sequence[Model]
) -> list[Submodel]:
    """Each event's regressions, checked to be able to predict under the strategies."""
    require_values(cohort, [(model, TRUE) for model in models])
    events = [hazard_model(cohort, model) for model in models]
    if cohort.study.estimator.hazard == "cox":
        events = [_as_cox(cohort, event) for event in events]
    check_predictions(cohort, strategies, [x for y in events for x in y.regressions], IN_FOLLOW_UP)
    require_mention(cohort, [g.intervention for g in strategies], models)
    return events


def _as_cox(cohort: Cohort, event: Submodel) -> Submodel:
    (regression,), (happens,) = event.regressions, event.response.values
    for column in (x for x in regression.design.columns if x.tree.columns == [PERIOD]):
        raise StudyError(
            f"A Cox model leaves the effect of time free, so it takes no term `{column.term}`. "
            'Remove it, or set `hazard = "logistic"`.'
        )
    spells = Spells(TIME, TIME, number(happens), cohort.horizon)
    if not cohort.sample and not any(PERIOD in x.columns for x in regression.design.trees):
        # Nothing changes with time, so a person's last row can stand for all of them.
        spells = replace(spells, first=ONE, last=TIME - number(~event.response.rows))
        regression = replace(regression, rows=~STAYS & (spells.last >= 1))
    # A Cox model has no intercept to absorb levels into, and centres every column.
    dense = replace(regression.design, coded=())
    return replace(event, regressions=[replace(regression, design=dense, spells=spells)])


def fit_hazards(fitter: Fitter, strategies: Sequence[Strategy], events: Sequence[Submodel]) -> Fits:
    with fitter.cohort.monitor.stage("Fitting"):
        fits = {event: event.fit(fitter, required=True) for event in events}
    for g in strategies:
        require_terms(fitter, g, 1, [every_fit(fits)])
    require_estimable(fitter, strategies, Alias.among(every_fit(fits)))
    return fits


class Hazard:
    """One event's hazard in every period, under one choice of a strategy."""

    def __init__(self, event: Submodel, fits: Mapping[int, Fitted], choice: Choice) -> None:
        when = choice.apply(event.model.when)
        self.designs = {
            fitted: [choose(when, choice.apply(x), ZERO) for x in fitted.regression.design.trees]
            for fitted in dict.fromkeys(fits.values())
        }
        self.width = max((len(x.regression.design.columns) for x in self.designs), default=0)
        self.used = number(when)
        """1 where the model's `when` holds."""
        self.elsewhere = choose(when, ZERO, choice.apply(*event.elsewhere))
        """The hazard where it does not, and otherwise 0."""
        self.trees = [self.used, self.elsewhere, *chain.from_iterable(self.designs.values())]

    def _predictors(
        self, batch: Batch, replicates: Integers
    ) -> Iterator[tuple[slice, Fitted, Floats, Floats]]:
        for fitted, trees in self.designs.items():
            times = slice(fitted.regression.times.start - 1, fitted.regression.times.stop - 1)
            design = batch.take(trees)[:, times]
            flat = design.reshape(design.shape[0] * design.shape[1], -1)
            flat = as_design(flat, fitted.regression.layout)
            eta = fitted.fit.predictors(flat, 0, replicates).reshape(1, *design.shape[:2], -1)
            if isinstance(fitted.fit, CoxFit):
                eta = eta + fitted.fit.log_baseline[1:, replicates]
            yield times, fitted, flat, eta

    def __call__(self, batch: Batch, replicates: Integers) -> Floats:
        """By person, time and replicate."""
        hazards = np.zeros((*batch.values.shape[:2], len(replicates)))
        for times, fitted, _, eta in self._predictors(batch, replicates):
            hazards[:, times] = fitted.fit.family.mean(eta)[0]
        if self.used == ONE:
            return hazards
        return hazards * batch.take([self.used]) + batch.take([self.elsewhere])

    def slopes(self, batch: Batch) -> Iterator[tuple[Fitted, Floats]]:
        """d hazard / d coefficient, by person, time and column."""
        for times, fitted, flat, eta in self._predictors(batch, POINT):
            design = np.asarray(flat).reshape(*eta.shape[1:3], flat.shape[1])
            slope = fitted.fit.family.slope(eta.reshape(1, -1, 1)).reshape(*design.shape[:2], 1)
            slopes = np.zeros((*batch.values.shape[:2], design.shape[2] + 1))
            slopes[:, times, :1] = slope = slope * batch.take([self.used])[:, times]
            np.multiply(slope, design, out=slopes[:, times, 1:])
            yield fitted, slopes
