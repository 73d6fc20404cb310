"""The NICE estimator: fit every model, simulate, and read the curves from the sums."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from sqlgcomp.cohort.cohort import Cohort
from sqlgcomp.errors import StudyError
from sqlgcomp.estimators.curves import Curves, aalen_johansen, share, states_of
from sqlgcomp.estimators.nice.mechanism import Mechanism
from sqlgcomp.estimators.nice.predictors import Fits
from sqlgcomp.estimators.nice.simulation import Simulation
from sqlgcomp.estimators.trajectories import tracked_values
from sqlgcomp.fitting.workspace import Floats
from sqlgcomp.interventions.rules import Intervention
from sqlgcomp.interventions.strategies import Strategy
from sqlgcomp.language.tree import any_of
from sqlgcomp.models.estimability import Repeat, has_effect, require_estimable
from sqlgcomp.models.regressions import Fitted, Fitter
from sqlgcomp.models.terms import has_term, no_term

_NUDGE = 1e-4


class Nice:
    def __init__(self, cohort: Cohort, interventions: Sequence[Intervention]) -> None:
        self._cohort, self.mechanism = cohort, Mechanism.of(cohort, list(interventions))
        self.models = list(dict.fromkeys(planned.model for planned in self.mechanism.plans))
        self.fitted_rows = any_of([x.rows for x in self.mechanism.outcome.regressions])

    def estimate(self, fitter: Fitter) -> Curves:
        cohort, study, count = self._cohort, self._cohort.study, fitter.replicates.count
        tracked = tracked_values(cohort)
        simulation = Simulation(self.mechanism, self.fit(fitter), tracked)
        each = study.replicate_simulations
        work = study.estimator.simulations + (count - 1) * each
        with cohort.database.monitor.stage("Simulating", work) as advance:
            halves = simulation.estimate(study.estimator.simulations, advance, fitter.checkpoint)
            sums = halves.sum(axis=0, keepdims=True)
            values = self._curves(sums)
            if count > 1:
                replicates = self._curves(
                    simulation.replicate(count, each, advance, fitter.checkpoint)
                )
                values = np.concatenate([values, replicates])
        # A batch's halves start from neighbouring people, so their difference is pure noise.
        gaps = halves[::2] - halves[1::2]
        noise = (self._curves(sums + _NUDGE * gaps) - values[0]) / _NUDGE
        at_risk, (changed, newly, *totals) = (
            sums[0, ..., 0],
            np.moveaxis(sums[0], -1, 0)[-2 - len(tracked) :],
        )
        means = {name: share(total, at_risk) for name, total in zip(tracked, totals, strict=True)}
        shares = [share(changed, at_risk).mean(axis=2), newly.sum(axis=2) / at_risk[:, :, 0]]
        return Curves(
            values,
            tuple(intervention.name for intervention in self.mechanism.interventions),
            tuple(cohort.times[-values.shape[-1] :]),
            noise=noise,
            changed=np.stack(shares, axis=2),
            trajectories=means,
            trajectory_noise={
                name: _noise_of_mean(mean, at_risk, gaps[..., place], gaps[..., 0])
                for place, (name, mean) in enumerate(means.items(), -len(means))
            },
        )

    def fit(self, fitter: Fitter) -> Fits:
        fits, plans = {}, self.mechanism.plans
        with self._cohort.database.monitor.stage("Fitting", len(plans)) as advance:
            for planned in plans:
                fits[planned] = planned.fit(fitter)
                advance(1)
        every = list(dict.fromkeys(x for by_time in fits.values() for x in by_time.values()))
        for intervention in self.mechanism.interventions:
            self._require_effects(fitter, intervention, every)
        return fits

    def _require_effects(
        self, fitter: Fitter, intervention: Intervention, fits: Sequence[Fitted]
    ) -> None:
        """Estimability is judged on the observed rows, if the rules can be applied to those."""
        strategy, ruled = None, {rule.column for rule in intervention.rules}
        with suppress(StudyError):
            at_once = tuple(replace(rule, grace=None) for rule in intervention.rules)
            strategy = Strategy.of(replace(intervention, rules=at_once))
        for rule in intervention.rules:
            name = self._cohort.scope.label(rule.column)
            others = [x for x in fits if x.regression.model.name != name]
            found = (
                has_effect(fitter, others, strategy, rule.column)
                if strategy
                else has_term(fitter, others, rule.column)
            )
            if not found[0]:
                raise no_term(intervention, rule, "no model")
            fitter.failed |= ~found
        if strategy is None:
            touched = (x for x in Repeat.among(fits) if x.inputs & ruled)
            fitter.estimable |= {(x.fitted, x.dropped): False for x in touched}
            return
        # Under this timing, a variable that is drawn may itself follow what a rule sets.
        immediate = self._cohort.study.estimator.timing == "immediate"
        follows = {x.column for x in self.mechanism.variables if x.plans and immediate} - ruled
        for strict in (True, False):
            repeats = (x for x in Repeat.among(fits) if follows.isdisjoint(x.inputs) == strict)
            require_estimable(fitter, [strategy], repeats, strict)

    def _curves(self, sums: Floats) -> Floats:
        """From sums by replicate, group, intervention, time and quantity."""
        states, sums = states_of(self._cohort), sums.swapaxes(3, 4)
        people, uncensored, ended = (
            sums[..., :1, :1],
            sums[..., 1:2, :],
            sums[..., 2 : 2 + len(states), :],
        )
        if self._cohort.study.outcome.at_the_end:
            curves = share(ended, uncensored)[..., -1:]
        elif self._cohort.states:
            terminal = np.array([[state.terminal] for state in states])
            curves = share(np.where(terminal, np.cumsum(ended, axis=-1), ended), people)
        else:
            curves = aalen_johansen(share(ended, uncensored))
        return np.where(people > 0, curves, np.nan)


def _noise_of_mean(mean: Floats, at_risk: Floats, in_total: Floats, in_at_risk: Floats) -> Floats:
    """The variance of a ratio, from each batch's noise in its two sums."""
    return np.square(share(in_total - mean * in_at_risk, at_risk)).sum(axis=0)
