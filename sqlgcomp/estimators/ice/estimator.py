"""The ICE estimator: a recursion for each outcome, and then the mean over everyone's first row."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial

import numpy as np

from sqlgcomp.cohort.cohort import Cohort
from sqlgcomp.cohort.risk_sets import FOLLOWED
from sqlgcomp.errors import StudyError
from sqlgcomp.estimators.curves import Curves
from sqlgcomp.estimators.equations import Equations, Gradient, Terms
from sqlgcomp.estimators.ice.recursion import Key, Recursion, Stratum, nobody_left, transition
from sqlgcomp.estimators.standardisation import group_means, memberships
from sqlgcomp.fitting.rows import Batch
from sqlgcomp.fitting.workspace import Floats
from sqlgcomp.interventions.adherence import departures
from sqlgcomp.interventions.rules import Intervention
from sqlgcomp.interventions.strategies import Strategy, check_predictions
from sqlgcomp.language import history
from sqlgcomp.language.tree import TIME, TRUE, any_of, number
from sqlgcomp.models.binding import ModelBinder
from sqlgcomp.models.events import competing_model, outcome_model
from sqlgcomp.models.quantities import POINT, Affine, Quantity
from sqlgcomp.models.regressions import Fitted, Fitter, require_values
from sqlgcomp.models.terms import require_mention


class Ice:
    def __init__(self, cohort: Cohort, interventions: Sequence[Intervention]) -> None:
        self._cohort, estimator = cohort, cohort.study.estimator
        self.strategies = [Strategy.of(intervention) for intervention in interventions]
        whole_curve = estimator.hazard_ratio is not False or estimator.time_in_state
        self._horizons = list(cohort.times) if whole_curve else cohort.reported_times
        needed = TRUE if self._horizons[-1] == cohort.horizon else self._horizons[-1] >= TIME
        binder = ModelBinder(cohort)
        models = [outcome_model(cohort, binder), *filter(None, [competing_model(cohort, binder)])]
        self.models = models
        inner = [
            (model.by_period(cohort.times[:-1]), needed) for model in models if cohort.horizon > 1
        ]
        require_values(cohort, [*inner, *((x, TRUE if x.pooled else needed) for x in models)])
        strata = [Stratum(self.strategies)]
        if estimator.stratify:
            strata = [_followers(cohort, strategy) for strategy in self.strategies]
        else:
            require_mention(cohort, interventions, models)
        self._recursions = [
            (stratum, [Recursion(cohort, model, stratum) for model in models]) for stratum in strata
        ]
        for stratum, recursions in self._recursions:
            regressions = [x for recursion in recursions for x in recursion.regressions]
            check_predictions(cohort, stratum.strategies, regressions, FOLLOWED & needed)
            for leavers, by_time in (pair for x in recursions for pair in x.stand_ins.items()):
                check_predictions(cohort, self.strategies[:1], list(by_time.values()), leavers)
        observed = self._recursions[0][1][0].observed
        self.fitted_rows = any_of([regression.rows for regression in observed.regressions])

    def fit(self, fitter: Fitter) -> dict[Key, list[Quantity]]:
        """Each Q of the first period: the outcome's, and then any competing event's."""
        cohort, horizons = self._cohort, self._horizons
        first: dict[Key, list[Quantity]] = {}
        work = horizons[-1] * sum(len(recursions) for _, recursions in self._recursions)
        with cohort.database.monitor.stage("Fitting", work) as advance:
            for stratum, recursions in self._recursions:
                for found in self._iterate(fitter, stratum, recursions, advance):
                    for key, quantity in found.items():
                        first.setdefault(key, []).append(self._all_states(quantity))
        return first

    def estimate(self, fitter: Fitter) -> Curves:
        cohort, horizons, before = self._cohort, self._horizons, len(fitter.fitted)
        first = self.fit(fitter)
        names = tuple(strategy.intervention.name for strategy in self.strategies)
        quantities = [q for name in names for horizon in horizons for q in first[name, horizon]]
        with cohort.database.monitor.stage("Averaging"):
            means, weights = group_means(
                cohort,
                fitter.replicates,
                self._first_rows(fitter, quantities),
                lambda batch, replicates: (quantity(batch, replicates) for quantity in quantities),
            )
        values = means.reshape(*means.shape[:2], len(names), len(horizons), -1).swapaxes(3, 4)
        influence = partial(self._influence, fitter, quantities, values[0], weights)
        return Curves(values, names, tuple(horizons), Equations(influence, fitter.fitted[before:]))

    def _iterate(
        self,
        fitter: Fitter,
        stratum: Stratum,
        recursions: Sequence[Recursion],
        advance: Callable[[float], object],
    ) -> Iterator[dict[Key, Quantity]]:
        times = range(1, self._horizons[-1] + 1) if recursions[0].by_hazard else self._horizons
        observed = [recursion.observed.fit(fitter, times, stratum.name) for recursion in recursions]
        for recursion, fits in zip(recursions, observed, strict=True):
            for regression in (
                recursion.observed.regressions if recursion.model.when == TRUE else ()
            ):
                if any(time in times and time not in fits for time in regression.times):
                    raise nobody_left(fitter, regression, stratum)
        for index, recursion in enumerate(recursions):
            ending = partial(self._ending, recursions, observed, index)
            yield recursion.iterate(fitter, self._horizons, observed[index], ending, advance)

    def _ending(
        self,
        recursions: Sequence[Recursion],
        observed: Sequence[Mapping[int, Fitted]],
        index: int,
        time: int,
    ) -> tuple[Quantity, Quantity]:
        """For the hazard variant: (1 − d)·h or d, and (1 − d)(1 − h)."""
        h, *competing = (
            recursion.observed.prediction(fits.get(time))
            for recursion, fits in zip(recursions, observed, strict=True)
        )
        if self._cohort.states:
            return transition(self._cohort, h)
        if not competing:
            return h, h.complement()
        spared = competing[0].complement()
        return competing[0] if index else spared * h, spared * h.complement()

    def _all_states(self, quantity: Quantity) -> Quantity:
        """A multinomial prediction leaves out the first state."""
        others = len(self._cohort.states) - 1
        if others < 1:
            return quantity
        return Affine(
            quantity, np.vstack([-np.ones(others), np.eye(others)]), np.eye(others + 1)[0]
        )

    def _first_rows(self, fitter: Fitter, quantities: Sequence[Quantity]) -> Iterable[Batch]:
        trees = [self._cohort.group, *(tree for quantity in quantities for tree in quantity.trees)]
        return fitter.read(trees, TIME.equals(1))

    def _influence(
        self,
        fitter: Fitter,
        quantities: Sequence[Quantity],
        curves: Floats,
        group_weights: Floats,
        gradient: Gradient,
    ) -> Iterator[Terms]:
        """Each mean solves Σ w·(Q − mean) = 0."""
        numbers = np.arange(curves.size).reshape(curves.shape).swapaxes(2, 3)
        places = numbers.reshape(len(curves), len(quantities), -1)
        for batch in self._first_rows(fitter, quantities):
            for tile in fitter.replicates.tiles(batch, len(curves) * places.shape[2] ** 2):
                shares = memberships(self._cohort)(tile) * tile.weight / group_weights[:, None]
                weights = np.einsum("gn,st->gstn", shares, np.eye(places.shape[2]))
                weights = weights.reshape(-1, *weights.shape[2:])
                for index, quantity in enumerate(quantities):
                    own = places[:, index]
                    centred = quantity(tile, POINT)[..., 0] - curves.flat[own][:, :, None]
                    terms = (shares[:, None] * centred).reshape(own.size, -1)
                    yield Terms(tile.unit, own.ravel(), terms.T)
                    for fit, response, derivative in quantity.derivatives(tile, weights):
                        gradient(fit, response, own.ravel(), derivative)


def _followers(cohort: Cohort, strategy: Strategy) -> Stratum:
    intervention = strategy.intervention
    departs = departures(intervention, ranges={})
    if len(strategy.choices) > 1 or departs is None:
        raise StudyError(
            f"[interventions.{intervention.name}] is stochastic, so nobody can be said to have "
            "followed it. Remove `estimator.stratify`."
        )
    # `A * L` calculates with the natural value too, but leaves alone what it has once set.
    moves_on = {
        rule: FOLLOWED
        & ~history.with_current(rule.tree, {rule.column: rule.tree}).equals(rule.tree)
        for rule in intervention.rules
        if rule.is_shift
    }
    for rule in cohort.table.find(moves_on):
        raise StudyError(
            f"[interventions.{intervention.name}] shifts `{rule.name}` from its natural value, so "
            "nobody can be said to have followed it. Remove `estimator.stratify`."
        )
    followed = history.cummax(number(departs)).equals(0)
    return Stratum([strategy], followed if intervention.rules else TRUE, intervention.name)
