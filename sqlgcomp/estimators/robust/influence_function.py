"""Each person's φ, its mean, and its deviation from the mean: the efficient influence function."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from sqlgcomp.estimators.curves import Curves, states_of
from sqlgcomp.estimators.influence import Gradient, Terms
from sqlgcomp.estimators.robust.recursion import Expansion
from sqlgcomp.estimators.robust.scaling import Scale
from sqlgcomp.estimators.standardisation import Groups
from sqlgcomp.fitting import Floats, Integers
from sqlgcomp.fitting.batches import POINT
from sqlgcomp.models.fitter import Fitter
from sqlgcomp.weights.models import FittedWeights
from sqlgcomp.weights.people import People, picked
from sqlgcomp.weights.product import Weight


@dataclass(frozen=True)
class _Phi:
    """Under one intervention."""

    weight: Weight
    events: Sequence[Expansion]
    horizons: Sequence[int]
    states: int
    scale: Scale

    def __call__(self, people: People, replicates: Integers, augmented: bool) -> Floats:
        """By state, horizon, person and replicate. Unless `augmented`, it is Q_1(g) alone."""
        first = people.first
        place = {horizon: index for index, horizon in enumerate(self.horizons)}
        values = np.zeros((self.states, len(place), len(first), len(replicates)))
        # A multinomial prediction leaves out the first state, whose share is 1 less the others'.
        is_multistate = self.states > len(self.events)
        by_event = [values[1:]] if is_multistate else np.split(values, self.states)
        for own, event in zip(by_event, self.events, strict=True):
            for horizon, q in event.first_q.items():
                own[:, place[horizon]] = q(first, replicates)
        for period in self.weight.through(people, replicates) if augmented else ():
            for own, event in zip(by_event, self.events, strict=True):
                for step in event.residuals.get(period.time, ()):
                    who, weights = step.weighted(period)
                    rows = step.selection(people, period.time, who)
                    for horizon, q in step.q.items() if len(who) else ():
                        residuals = step.z[horizon](rows, replicates) - q(rows, replicates)
                        own[:, place[horizon], picked(who)] += weights * residuals
        if is_multistate:
            values[0] = 1 - values[1:].sum(axis=0)
        return self.scale.lowest + self.scale.span * values if self.scale.is_scaled else values


def mean_curves(
    fitter: Fitter,
    weights: FittedWeights,
    expansions: Mapping[str, Sequence[Expansion]],
    horizons: Sequence[int],
    scale: Scale,
    is_targeted: bool,
) -> Curves:
    """`expansions` are by intervention and event. Targeted residuals sum to 0, so are left out."""
    cohort, everyone = fitter.cohort, np.arange(fitter.replicates.count)
    groups, states = Groups(cohort.group, cohort.group_count), len(states_of(cohort))
    phis = [
        _Phi(weights.by_name[name], x, horizons, states, scale) for name, x in expansions.items()
    ]

    def sums(people: People) -> tuple[Floats, Floats]:
        first = people.first
        members, own = groups.members(first), first.weights(everyone)
        totals = [members @ (phi(people, everyone, not is_targeted) * own) for phi in phis]
        return np.array(totals), members @ own

    with cohort.monitor.stage("Averaging"), np.errstate(invalid="ignore"):
        width = len(horizons) * states
        totals, sizes = weights.panel.reduce(
            sums, lambda a, b: (a[0] + b[0], a[1] + b[1]), len(everyone) * width
        )
        means = (totals / sizes).transpose(4, 3, 0, 1, 2)
    places = np.arange(means[0].size).reshape(groups.count, -1)

    def terms(people: People) -> list[Terms]:
        first = people.first
        values = np.array([phi(people, POINT, True) for phi in phis]).reshape(-1, len(first)).T
        found = []
        for group, rows in enumerate(groups.members(first) > 0):
            shares = first.weight[rows, None] / sizes[group, 0]
            found.append(
                Terms(
                    first.unit[rows],
                    places[group],
                    shares * (values[rows] - means[0, group].ravel()),
                )
            )
        return found

    def influence(_: Gradient) -> Iterator[Terms]:
        """Fitting the models adds nothing, to first order."""
        for found in weights.panel.map(terms, len(phis) * width):
            yield from found

    return Curves(means, tuple(expansions), tuple(horizons), influence)
