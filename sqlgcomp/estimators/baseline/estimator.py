"""The baseline estimator: fit the hazards, apply the rule once, and average the risks."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from sqlgcomp.cohort.cohort import Cohort
from sqlgcomp.cohort.risk_sets import FOLLOWED, STAYS
from sqlgcomp.errors import DataError, StudyError
from sqlgcomp.estimators.baseline.courses import Course, Hazard, summaries
from sqlgcomp.estimators.curves import Curves
from sqlgcomp.estimators.equations import Equations, Gradient, Terms
from sqlgcomp.estimators.standardisation import group_means, memberships
from sqlgcomp.fitting.cox import Spells
from sqlgcomp.fitting.rows import Batch
from sqlgcomp.fitting.workspace import Floats
from sqlgcomp.interventions.rules import Intervention
from sqlgcomp.interventions.strategies import Choice, Strategy, check_predictions
from sqlgcomp.language import history
from sqlgcomp.language.tree import ONE, PERIOD, TIME, TRUE, Expr, any_of, number
from sqlgcomp.models.binding import ModelBinder
from sqlgcomp.models.estimability import Repeat, has_effect, require_estimable
from sqlgcomp.models.events import (
    Planned,
    competing_model,
    competing_target,
    outcome_model,
    outcome_target,
)
from sqlgcomp.models.quantities import POINT, known
from sqlgcomp.models.reading import read_over_time
from sqlgcomp.models.regressions import Fitted, Fitter, require_values
from sqlgcomp.models.terms import no_term, require_mention


class Baseline:
    def __init__(self, cohort: Cohort, interventions: Sequence[Intervention]) -> None:
        self._cohort, self._cox = cohort, cohort.study.estimator.hazard == "cox"
        self._constant = cohort.constant(cohort.scope.columns.values())
        self.strategies = [self._once(Strategy.of(intervention)) for intervention in interventions]
        binder = ModelBinder(cohort, self._frozen)
        outcome, competing = outcome_model(cohort, binder), competing_model(cohort, binder)
        require_values(cohort, [(model, TRUE) for model in (outcome, competing) if model])
        self._plans = [Planned.of(cohort, outcome, outcome_target(cohort, outcome))]
        if competing:
            self._plans.append(Planned.of(cohort, competing, competing_target(competing)))
        regressions = [regression for planned in self._plans for regression in planned.regressions]
        for column in (
            (column for x in regressions for column in x.design.columns) if self._cox else ()
        ):
            if column.tree.columns == [PERIOD]:
                raise StudyError(
                    "A Cox model leaves the effect of time free, so it takes no term "
                    f"`{column.term}`. "
                    'Remove it, or set `hazard = "logistic"`.'
                )
        check_predictions(cohort, self.strategies, regressions, FOLLOWED)
        self.models = [planned.model for planned in self._plans]
        require_mention(cohort, interventions, self.models)
        self.fitted_rows = any_of([regression.rows for regression in self._plans[0].regressions])

    def _frozen(self, tree: Expr) -> Expr:
        """Only time advances."""

        def change(node: Expr) -> Expr | None:
            varies = node.op == "column" and node != PERIOD and node not in self._constant
            return history.baseline(node) if varies or history.is_history(node) else None

        return tree.rewrite(change)

    def _once(self, strategy: Strategy) -> Strategy:
        """The strategy as it acts on frozen values: in the first period, for good."""
        columns = {rule.column for rule in strategy.intervention.rules}

        def at_first(choice: Choice) -> Choice:
            def change(node: Expr) -> Expr | None:
                if node.op != "baseline" and node.op != "column":
                    return None
                inner = node.args[0] if node.args else node
                return (
                    history.baseline(choice.change(inner)) if columns & set(node.columns) else node
                )

            chance = history.baseline(choice.chance) if choice.chance.columns else choice.chance
            return Choice(chance, lambda tree: tree.rewrite(change))

        return replace(strategy, choices=tuple(map(at_first, strategy.choices)))

    def fit(self, fitter: Fitter) -> list[list[Course]]:
        """By strategy and choice."""
        before = len(fitter.fitted)
        with self._cohort.database.monitor.stage("Fitting"):
            fits = [self._fit(fitter, planned) for planned in self._plans]
        self._require_terms(fitter, fitter.fitted[before:])
        return [self._courses(strategy, fits) for strategy in self.strategies]

    def estimate(self, fitter: Fitter) -> Curves:
        cohort, monitor, before = self._cohort, self._cohort.database.monitor, len(fitter.fitted)
        arms = self.fit(fitter)
        with monitor.stage("Averaging"):
            means, weights = group_means(
                cohort,
                fitter.replicates,
                self._first_rows(arms),
                lambda batch, replicates: (summaries(arm, batch, replicates) for arm in arms),
                cohort.horizon * len(self._plans),
            )
        means = means.reshape(*means.shape[:2], len(arms), -1, cohort.horizon)
        values, at_risk, changed = means[:, :, :, :-2], means[0, :, :, -2], means[0, :, :, -1]
        percents = np.stack([(changed / at_risk).mean(axis=2), changed[:, :, 0]], axis=2)
        influence = partial(self._influence, fitter, arms, values[0], weights)
        return Curves(
            values,
            tuple(strategy.intervention.name for strategy in self.strategies),
            tuple(cohort.times),
            Equations(influence, fitter.fitted[before:]),
            changed=percents,
        )

    def _fit(self, fitter: Fitter, planned: Planned) -> dict[int, Fitted]:
        fits = self._fit_cox(fitter, planned) if self._cox else planned.fit(fitter)
        for regression in planned.regressions if planned.model.when == TRUE else ():
            if regression.times[0] not in fits:
                raise DataError(
                    f"Nobody is left to fit {fitter.title(regression)}. Lower `estimator.horizon`."
                )
        return fits

    def _fit_cox(self, fitter: Fitter, planned: Planned) -> dict[int, Fitted]:
        (regression,), cohort = planned.regressions, self._cohort
        response = known(*planned.target.response)
        spells = Spells(TIME, TIME, response.values[0], cohort.horizon)
        if not cohort.sample and not any(
            PERIOD in tree.columns for tree in regression.design.trees
        ):
            # Nothing changes with time, so a person's last row can stand for all of them.
            last = TIME - number(~planned.target.rows)
            spells = replace(spells, first=ONE, last=last)
            regression = replace(regression, rows=~STAYS & (last >= 1))
        fitted = fitter.fit(regression, [response], spells=spells)
        return dict.fromkeys(cohort.times, fitted) if fitted else {}

    def _courses(self, strategy: Strategy, fits: Sequence[Mapping[int, Fitted]]) -> list[Course]:
        courses = []
        for choice in strategy.choices:
            certain = replace(strategy, choices=(replace(choice, chance=ONE),))
            frozen = [self._frozen(rule.column) for rule in strategy.intervention.rules]
            changed = number(any_of([certain.changes(column) > 0 for column in frozen]))
            hazards = [Hazard.of(*pair, choice) for pair in zip(self._plans, fits, strict=True)]
            courses.append(Course(choice.chance, changed, hazards))
        return courses

    def _first_rows(self, arms: Sequence[Sequence[Course]]) -> Iterable[Batch]:
        trees = [tree for arm in arms for course in arm for tree in course.trees]
        return read_over_time(self._cohort, [self._cohort.group, *trees])

    def _require_terms(self, fitter: Fitter, fits: Sequence[Fitted]) -> None:
        for strategy in self.strategies:
            for rule in strategy.intervention.rules:
                found = has_effect(fitter, fits, strategy, rule.column)
                changes = TIME.equals(1) & (strategy.changes(rule.column) > 0)
                if not found.all() and self._cohort.table.find({0: changes}):
                    if not found[0]:
                        raise no_term(strategy.intervention, rule, "no model")
                    fitter.failed |= ~found
        require_estimable(fitter, self.strategies, Repeat.among(fits))

    def _influence(
        self,
        fitter: Fitter,
        arms: Sequence[Sequence[Course]],
        curves: Floats,
        group_weights: Floats,
        gradient: Gradient,
    ) -> Iterator[Terms]:
        places = np.arange(curves.size).reshape(curves.shape)
        for batch in self._first_rows(arms):
            for tile in fitter.replicates.tiles(batch, curves[:, 0].size):
                shares = memberships(self._cohort)(tile) * tile.weight / group_weights[:, None]
                for index, arm in enumerate(arms):
                    own = places[:, index].ravel()
                    risks = summaries(arm, tile, POINT)[: curves[0, 0].size, :, 0]
                    centred = risks - curves[:, index].reshape(len(curves), -1, 1)
                    yield Terms(tile.unit, own, (shares[:, None] * centred).reshape(len(own), -1).T)
                    for fitted, slopes in (
                        pair for course in arm for pair in course.derivatives(tile)
                    ):
                        summed = np.tensordot(shares, slopes, (1, 1))
                        gradient(fitted.fit, 0, own, summed.reshape(len(own), 1, -1))
