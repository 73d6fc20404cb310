"""What every estimator returns."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from sqlgcomp.cohort.cohort import Cohort
from sqlgcomp.cohort.risk_sets import terminal_states
from sqlgcomp.errors import spelled
from sqlgcomp.estimators.influence import Influence
from sqlgcomp.fitting import Floats


@dataclass(frozen=True)
class State:
    name: str
    terminal: bool
    """Whether nobody leaves it, so that its curve is a risk."""


@dataclass(frozen=True)
class Curves:
    values: Floats
    """By replicate, group, intervention, state and time. Replicate 0 is the estimate."""
    interventions: tuple[str, ...]
    times: tuple[int, ...]
    influence: Influence | None = None
    """What the sandwich needs, where it applies."""
    mc_errors: Floats | None = None
    """Like `values`, by batch of simulated people: its squares sum to the Monte Carlo variance."""
    changed: Floats | None = None
    """By group and intervention: the average and the cumulative share whom a rule changed."""
    trajectories: Mapping[str, Floats] = field(default_factory=dict)
    """Each variable's mean among those at risk, by group, intervention and time."""
    trajectory_variances: Mapping[str, Floats] = field(default_factory=dict)
    """The Monte Carlo variance of each of those means."""


def states_of(cohort: Cohort) -> list[State]:
    """What has a curve: each state, or else the outcome and any competing event."""
    study = cohort.study
    if study.outcome.type == "multistate":
        terminal = [state.value for state in terminal_states(study, cohort.outcome)]
        return [State(spelled(state), state in terminal) for state in cohort.states]
    names = [study.outcome.column, *(x.column for x in [study.competing_risk] if x)]
    return [State(name, not study.outcome.at_the_end) for name in names]
