"""What every estimator returns."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from sqlgcomp.cohort.cohort import Cohort
from sqlgcomp.cohort.risk_sets import terminal_states
from sqlgcomp.estimators.equations import Equations
from sqlgcomp.fitting.workspace import Floats
from sqlgcomp.language.tree import Expr, spelled
from sqlgcomp.models.binding import Model
from sqlgcomp.models.regressions import Fitter


@dataclass(frozen=True)
class State:
    name: str
    terminal: bool
    """Nobody leaves it, so its curve is a risk."""


@dataclass(frozen=True)
class Curves:
    values: Floats
    """By replicate, group, intervention, state and time. Replicate 0 is the estimate."""
    interventions: tuple[str, ...]
    times: tuple[int, ...]
    equations: Equations | None = None
    """What the sandwich needs, where it applies."""
    noise: Floats | None = None
    """Like `values`, by batch of simulated people: its squares sum to the Monte Carlo variance."""
    changed: Floats | None = None
    """By group and intervention: the average and the cumulative share whom a rule changed."""
    trajectories: Mapping[str, Floats] = field(default_factory=dict)
    """Each variable's mean among those at risk, by group, intervention and time."""
    trajectory_noise: Mapping[str, Floats] = field(default_factory=dict)
    """The Monte Carlo variance of each of those means."""


class Estimator(Protocol):
    """Making one binds and checks its models and rules, and fits nothing."""

    fitted_rows: Expr
    """The rows of the outcome's fit."""
    models: list[Model]
    """Those on which its estimate rests."""

    def estimate(self, fitter: Fitter) -> Curves: ...


def states_of(cohort: Cohort) -> list[State]:
    study = cohort.study
    if study.outcome.type == "multistate":
        terminal = [state.value for state in terminal_states(study, cohort.outcome)]
        return [State(spelled(state), state in terminal) for state in cohort.states]
    names = [study.outcome.column, *(x.column for x in [study.competing_risk] if x)]
    return [State(name, not study.outcome.at_the_end) for name in names]


def share(part: Floats, whole: Floats) -> Floats:
    """part / whole, and 0 where there is nobody."""
    return np.divide(part, whole, out=np.zeros(np.broadcast(part, whole).shape), where=whole > 0)


def aalen_johansen(hazards: Floats) -> Floats:
    """Risks from each event's share of those at risk. The last axes are event and time."""
    return np.cumsum(hazards * surviving_to(hazards), axis=-1)


def surviving_to(hazards: Floats) -> Floats:
    """The share that is free of every event when each period starts."""
    survival = np.cumprod(1 - hazards.sum(axis=-2, keepdims=True), axis=-1)
    return np.concatenate([np.ones_like(survival[..., :1]), survival[..., :-1]], axis=-1)
