"""One outcome's regressions, from each horizon back to the first period."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from sqlgcomp.cohort.cohort import Cohort
from sqlgcomp.cohort.risk_sets import CENSORED, COMPETES, EVENT, LEAVES, STAYS
from sqlgcomp.errors import DataError
from sqlgcomp.estimators.curves import states_of
from sqlgcomp.interventions.strategies import Strategy
from sqlgcomp.language.tree import ONE, TIME, TRUE, ZERO, Expr
from sqlgcomp.models.binding import Model
from sqlgcomp.models.estimability import Repeat, has_effect, require_estimable
from sqlgcomp.models.events import SURVIVES, Planned, competing_target, outcome_target
from sqlgcomp.models.quantities import Affine, Quantity, known
from sqlgcomp.models.reading import following
from sqlgcomp.models.regressions import Fitted, Fitter, Regression, plan
from sqlgcomp.models.terms import no_term

Key = tuple[str, int]
"""An intervention's name and a horizon."""


@dataclass(frozen=True)
class Stratum:
    """Strategies whose regressions share their rows: all of them, unless under `stratify`."""

    strategies: Sequence[Strategy]
    rows: Expr = TRUE
    name: str | None = None


class Recursion:
    """Q for the outcome, or for the competing event, in which the other event counts as 0."""

    def __init__(self, cohort: Cohort, model: Model, stratum: Stratum) -> None:
        self._cohort, self._stratum, self.model = cohort, stratum, model
        outcome, estimator = cohort.study.outcome, cohort.study.estimator
        self.by_hazard = estimator.variant == "hazard" and not outcome.at_the_end
        at_risk = ~CENSORED & stratum.rows
        if model.place == "competing":
            target = competing_target(model, at_risk)
        else:
            target = outcome_target(
                cohort, model, at_risk & ~COMPETES if self.by_hazard else at_risk
            )
        self.observed = Planned.of(cohort, model, target)
        earlier = range(1, cohort.horizon)
        self._among_survivors = self.by_hazard or outcome.at_the_end
        # Survivors who stay stand for the rest, unless they differ in the state that they reached.
        stayers_only = self._among_survivors and not cohort.states
        rows = STAYS if stayers_only else SURVIVES if self._among_survivors else ~CENSORED
        self._of_next = self._inner(earlier, rows & stratum.rows)
        self.stand_ins = {
            alike & LEAVES & stratum.rows: self._inner(times, alike & STAYS & stratum.rows)
            for alike, times in ({} if stayers_only else _leavers(cohort, stratum.rows)).items()
        }
        """For those who left after a period: by time, a regression among their like who stayed."""

    @property
    def regressions(self) -> list[Regression]:
        """Those that predict under the rules."""
        return [*self.observed.regressions, *self._of_next.values()]

    def _inner(self, times: Sequence[int], rows: Expr) -> dict[int, Regression]:
        model, target = self.model.by_period(self._cohort.times[:-1]), self.observed.target
        planned = plan(self._cohort, model, replace(target, rows=rows)) if times else []
        return {time: planned[time - 1] for time in times}

    def iterate(
        self,
        fitter: Fitter,
        horizons: Sequence[int],
        observed: Mapping[int, Fitted],
        ending: Callable[[int], tuple[Quantity, Quantity]],
        advance: Callable[[float], object],
    ) -> dict[Key, Quantity]:
        """Each Q of the first period. `ending` gives a period's own risk, and its survival."""
        strategies = {strategy.intervention.name: strategy for strategy in self._stratum.strategies}
        ahead: dict[Key, Quantity] = {}
        for time in range(horizons[-1], 0, -1):
            now: dict[Key, Quantity] = {}
            fits = (
                [observed[time]]
                if time in observed and (self.by_hazard or time in horizons)
                else []
            )
            if ahead:
                next_row = cache(partial(following, time))
                next_values = [quantity.map(next_row) for quantity in ahead.values()]
                fitted = self._regress(fitter, time, next_values)
                now = {key: fitted.prediction(index) for index, key in enumerate(ahead)}
                fits = [*fits, fitted]
            if ahead and self.by_hazard:
                risk, survival = ending(time)
                now = {key: risk + survival * expected for key, expected in now.items()}
            if time in horizons:
                last = self.observed.prediction(observed.get(time))
                last = ending(time)[0] if self.by_hazard and not self._cohort.states else last
                now |= {(name, time): last for name in strategies}
            if self._stratum.name is None:
                self._require_terms(fitter, time, fits)
                require_estimable(fitter, self._stratum.strategies, Repeat.among(fits))
            ahead = {key: strategies[key[0]].expect(quantity) for key, quantity in now.items()}
            advance(1)
        return ahead

    def _regress(self, fitter: Fitter, time: int, next_values: Sequence[Quantity]) -> Fitted:
        """The next Q, or how the period ended for those who have none."""
        responses = next_values
        if not self._among_survivors:
            ends = COMPETES if self.model.place == "competing" else EVENT
            ended = known(*(ends & part for part in self.observed.target.response))
            responses = [ended + known(STAYS) * value for value in next_values]
        elif self.stand_ins:
            responses = [known(STAYS) * value for value in next_values]
        # Dropping those who left after the period, while keeping its cases, would bias upward.
        for leavers, regressions in self.stand_ins.items():
            if time in regressions:
                alike = self._fit(fitter, regressions[time], next_values)
                responses = [
                    y + known(leavers) * alike.prediction(i) for i, y in enumerate(responses)
                ]
        return self._fit(fitter, self._of_next[time], responses)

    def _fit(self, fitter: Fitter, regression: Regression, responses: Sequence[Quantity]) -> Fitted:
        fitted = fitter.fit(regression, responses, False, self._stratum.name)
        if fitted is None:
            raise nobody_left(fitter, regression, self._stratum)
        return fitted

    def _require_terms(self, fitter: Fitter, time: int, fits: Sequence[Fitted]) -> None:
        cohort = self._cohort
        for strategy in self._stratum.strategies if fits and self.model.place == "outcome" else ():
            for rule in strategy.intervention.rules:
                # A rule for the current period reaches later ones through this term alone.
                lags = rule.column not in strategy.current
                found = np.all(
                    [
                        has_effect(fitter, [x], strategy, rule.column, lags or x.reported)
                        for x in fits
                    ],
                    axis=0,
                )
                if found.all():
                    continue
                if not cohort.table.find(
                    {0: TIME.equals(time) & (strategy.changes(rule.column) > 0)}
                ):
                    continue
                if not found[0]:
                    models = (
                        f"no model for `{self.model.name}` in period {cohort.table.period(time)}"
                    )
                    raise no_term(strategy.intervention, rule, models)
                fitter.failed |= ~found


def _leavers(cohort: Cohort, rows: Expr) -> dict[Expr, list[int]]:
    """The periods after which people leave, by the state in which they leave."""
    if not any(risk_set.left_after for risk_set in cohort.risk_sets):
        return {}
    state = cohort.outcome if cohort.states else ZERO
    found: dict[Expr, list[int]] = {}
    for level, time, _ in sorted(cohort.totals([state, TIME], [ONE], LEAVES & rows, sampled=True)):
        found.setdefault(state.equals(level).is_true if cohort.states else TRUE, []).append(time)
    return found


def nobody_left(fitter: Fitter, regression: Regression, stratum: Stratum) -> DataError:
    who = f" who followed [interventions.{stratum.name}]" if stratum.rows != TRUE else ""
    advice = ", or remove `stratify`" if who else ""
    return DataError(
        f"Nobody{who} is left to fit {fitter.title(regression)}. Lower `estimator.horizon`{advice}."
    )


def transition(cohort: Cohort, shares: Quantity) -> tuple[Quantity, Quantity]:
    """From a multistate prediction: the part that is in terminal states, and the living share."""
    first, *others = (float(state.terminal) for state in states_of(cohort))
    dead = Affine(shares, np.diag(others), np.zeros(len(others)))
    return dead, Affine(shares, first - np.array([others]), np.array([1 - first]))
