"""The observed curve: Kaplan-Meier, or with a competing event Aalen and Johansen (1978).

The estimand is the risk under the treatments that people had, had nobody been censored. With W a
row's weight, which holds the inverse probability of censoring if that has a model,

    share_t = Σ W · event / Σ W, over the uncensored in the risk set of period t
    risk_t = the cumulative incidence of those shares

A multistate outcome multiplies each period's matrix of transition shares. An outcome at the horizon
is the last period's weighted mean.
"""

import math

import numpy as np

from sqlgcomp.cohort.cohort import Cohort
from sqlgcomp.cohort.risk_sets import CENSORED, COMPETES, EVENT
from sqlgcomp.estimators.curves import Curves
from sqlgcomp.estimators.incidence import cumulative_incidence, share
from sqlgcomp.estimators.influence import influence_of_sums
from sqlgcomp.fitting import Floats
from sqlgcomp.language.compound import choose, first_of
from sqlgcomp.language.tree import TIME, ZERO
from sqlgcomp.models.events import Censoring
from sqlgcomp.models.fitter import Fitter
from sqlgcomp.models.missing_values import require_values
from sqlgcomp.study.sections import OBSERVED
from sqlgcomp.weights.censoring import chances_of_remaining
from sqlgcomp.weights.sums import WeightedSums


class Observed:
    def __init__(self, cohort: Cohort) -> None:
        self._cohort, study, outcome = cohort, cohort.study, cohort.outcome
        self.censoring = Censoring.of(cohort, eliminated=True)
        require_values(cohort, [(x.model, x.response.rows) for x in self.censoring.submodels])
        self.origin = ZERO
        """The number of the state that a row began in."""
        self.events = [EVENT, COMPETES] if study.competing_risk else [EVENT]
        """What a row adds to each curve's numerator."""
        if cohort.states:
            places = enumerate(cohort.states)
            self.origin = first_of([(cohort.state_before.equals(x), i) for i, x in places])
            self.events = [outcome.equals(state).is_true & ~CENSORED for state in cohort.states]
        elif study.outcome.at_the_end:
            self.events = [choose(TIME.equals(cohort.horizon) & ~CENSORED, outcome, ZERO)]
        self._cells = (cohort.group_count, cohort.horizon, max(len(cohort.states), 1))

    def estimate(self, fitter: Fitter) -> Curves:
        cohort, (_, periods, origins) = self._cohort, self._cells
        cell = (cohort.group * periods + TIME - 1) * origins + self.origin
        chances = chances_of_remaining(fitter, self.censoring)
        sums = WeightedSums(fitter, chances, cell, [~CENSORED, *self.events])
        totals = sums.totals(math.prod(self._cells))
        times = cohort.times[-1:] if cohort.study.outcome.at_the_end else cohort.times
        return Curves(
            self._curves(totals),
            (OBSERVED,),
            tuple(times),
            lambda gradient: influence_of_sums(sums, totals[0], self._curves),
        )

    def _curves(self, totals: Floats) -> Floats:
        """`totals` is by replicate, cell (group, time and origin) and sum."""
        cells = totals.reshape(len(totals), *self._cells, -1)
        starting, at_risk = cells[:, :, 0, :, 0], cells[..., 1:2]
        shares, nobody = share(cells[..., 2:], at_risk), starting.sum(axis=2) == 0
        if self._cohort.study.outcome.at_the_end:
            nobody, curves = at_risk[:, :, -1, 0, 0] == 0, shares[:, :, -1]
        elif not self._cohort.states:
            curves = cumulative_incidence(shares[:, :, :, 0].swapaxes(2, 3)).risks
        else:
            # With nobody at risk in a state, its people are taken to stay there.
            shares += (at_risk == 0) * np.eye(self._cells[2])
            in_state = [share(starting, starting.sum(axis=2, keepdims=True))]
            for time in range(self._cohort.horizon):
                in_state.append(np.einsum("rgi,rgij->rgj", in_state[-1], shares[:, :, time]))
            curves = np.stack(in_state[1:], axis=3)
        return np.where(nobody[:, :, None, None], np.nan, curves)[:, :, None]
