"""ICE's fits of the observed events, from which each recursion starts."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from sqlgcomp.cohort.cohort import Cohort
from sqlgcomp.estimators.curves import states_of
from sqlgcomp.estimators.ice.regressions import Regressions
from sqlgcomp.estimators.incidence import event_free, event_shares
from sqlgcomp.fitting.workspace import Floats
from sqlgcomp.models.fitter import Fitted, Fitter
from sqlgcomp.models.quantities import Affine, Quantity


@dataclass(frozen=True)
class Hazards:
    """What the fits predict for one event of a stratum."""

    cohort: Cohort
    stratum: Sequence[Regressions]
    fitted: Sequence[Mapping[int, Fitted]]
    """By event and time."""
    place: int

    @property
    def event(self) -> Regressions:
        return self.stratum[self.place]

    def fits(self, time: int) -> list[Fitted]:
        return list(filter(None, [self.fitted[self.place].get(time)]))

    def last(self, time: int) -> Quantity:
        """Q_K, if the period is a horizon."""
        if self.event.by_hazard and not self.cohort.states:
            return self.risk(time)
        return self._predictions(time)[self.place]

    def risk(self, time: int) -> Quantity:
        """The chance of the event in the period, or of each terminal state."""
        if not self.cohort.states:
            return event_shares(self._predictions(time))[self.place]
        terminal = self._terminal[1:]
        return Affine(self._predictions(time)[0], np.diag(terminal), np.zeros(len(terminal)))

    def survival(self, time: int) -> Quantity:
        """The chance of coming through the period without any terminal event."""
        if not self.cohort.states:
            return event_free(self._predictions(time))
        first, others = self._terminal[:1], self._terminal[None, 1:]
        return Affine(self._predictions(time)[0], first - others, 1 - first)

    def _predictions(self, time: int) -> list[Quantity]:
        pairs = zip(self.stratum, self.fitted, strict=True)
        return [event.observed.prediction(fits.get(time)) for event, fits in pairs]

    @property
    def _terminal(self) -> Floats:
        return np.array([state.terminal for state in states_of(self.cohort)], float)


def fit_hazards(
    fitter: Fitter, stratum: Sequence[Regressions], horizons: Sequence[int]
) -> list[Hazards]:
    """One for each event. The hazard variant needs every period, and the classical the horizons."""
    times = range(1, horizons[-1] + 1) if stratum[0].by_hazard else horizons
    fitted = [event.observed.fit(fitter, times, required=True) for event in stratum]
    return [Hazards(fitter.cohort, stratum, fitted, place) for place in range(len(stratum))]


def with_first_state(cohort: Cohort, q: Quantity) -> Quantity:
    """A multinomial prediction leaves out the first state, whose share is 1 less the others'."""
    others = len(cohort.states) - 1
    if others < 1:
        return q
    return Affine(q, np.vstack([-np.ones(others), np.eye(others)]), np.eye(others + 1)[0])
