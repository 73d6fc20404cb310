"""What every estimator returns."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from sqlgcomp.cohort.cohort import Cohort
from sqlgcomp.cohort.risk_sets import terminal_states
from sqlgcomp.errors import spelled
from sqlgcomp.estimators.influence import Gradient, Influence, Terms
from sqlgcomp.fitting import Floats, Integers
from sqlgcomp.fitting.workspace import UnitTable, Workspace
from sqlgcomp.weights.models import FittedWeights


@dataclass(frozen=True)
class State:
    name: str
    terminal: bool
    """Whether nobody leaves it, so that its curve is a risk."""


@dataclass(frozen=True)
class Linearised:
    """An influence that is estimated by simulation."""

    influence: Influence
    """On the flattened curves, and then on a copy of them that holds its noise alone."""
    left_out: UnitTable
    """More noise, in rows of its own, from not simulating everyone. `influence` fills it."""


@dataclass(frozen=True)
class Curves:
    values: Floats
    """By replicate, group, intervention, state and time. Replicate 0 is the estimate."""
    interventions: tuple[str, ...]
    times: tuple[int, ...]
    influence: Influence | None = None
    """What the sandwich needs, where it applies."""
    linearise: Callable[[Workspace], Linearised] | None = None
    """In place of `influence`, for curves that were simulated."""
    mc_errors: Floats | None = None
    """Like `values`, by batch of simulated people: its squares sum to the Monte Carlo variance."""
    changed: Floats | None = None
    """By group and intervention: the average and the cumulative share whom a rule changed."""
    trajectories: Mapping[str, Floats] = field(default_factory=dict)
    """Each variable's mean among those at risk, by group, intervention and time."""
    trajectory_variances: Mapping[str, Floats] = field(default_factory=dict)
    """The Monte Carlo variance of each of those means."""
    weights: FittedWeights | None = None
    """Those that it rests on, for their diagnostics."""
    is_bounded: bool = True
    """False where a risk may fall from one time to the next by its form, or below 0."""
    in_cohort: "Curves | None" = None
    """Under a target population: the cohort's own natural course, to check against its data."""

    def while_followed(self, weights: FittedWeights) -> "Curves":
        """Each curve ends where nobody in the data follows its intervention any longer."""
        followed = weights.summary.is_followed[:, :, None, np.array(self.times) - 1]
        return replace(self, values=np.where(followed, self.values, np.nan), weights=weights)


def side_by_side(parts: Sequence[Curves]) -> Curves:
    """One set of curves, with the interventions of all the parts."""
    values = np.concatenate([part.values for part in parts], axis=2)
    ends = np.cumsum([len(part.interventions) for part in parts])
    places = np.split(np.arange(values[0].size).reshape(values.shape[1:]), ends[:-1], axis=1)

    def of_part(part: Curves, own: Integers, gradient: Gradient) -> Iterator[Terms]:
        assert part.influence
        found = part.influence(lambda fit, index, some, x: gradient(fit, index, own[some], x))
        return (replace(terms, estimates=own[terms.estimates]) for terms in found)

    def influence(gradient: Gradient) -> Iterator[Terms]:
        for part, own in zip(parts, places, strict=True):
            yield from of_part(part, own.ravel(), gradient)

    names = tuple(name for part in parts for name in part.interventions)
    return Curves(values, names, parts[0].times, influence)


def states_of(cohort: Cohort) -> list[State]:
    """What has a curve: each state, or else the outcome and any competing event."""
    study = cohort.study
    if study.outcome.type == "multistate":
        terminal = [state.value for state in terminal_states(study, cohort.outcome)]
        return [State(spelled(state), state in terminal) for state in cohort.states]
    names = [study.outcome.column, *(x.column for x in [study.competing_risk] if x)]
    return [State(name, not study.outcome.at_the_end) for name in names]
