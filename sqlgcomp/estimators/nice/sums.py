"""From a simulation's sums to curves, and to their Monte Carlo error.

Sums are by replicate or batch, group, intervention, time, and the values that `Period.run` lists.
"""

from collections.abc import Sequence

import numpy as np

from sqlgcomp.cohort.cohort import Cohort
from sqlgcomp.estimators.curves import Curves, states_of
from sqlgcomp.estimators.incidence import cumulative_incidence, share
from sqlgcomp.estimators.nice.models import JointModel
from sqlgcomp.fitting import Floats


def curves_of(cohort: Cohort, sums: Floats) -> Floats:
    parts, wholes = _ratios(cohort, sums)
    curves = share(parts, wholes)
    if cohort.study.outcome.type == "survival":
        curves = cumulative_incidence(curves).risks
    return np.where(sums[..., :1, :1] > 0, curves, np.nan)


def moves_of(cohort: Cohort, sums: Floats, changes: Floats) -> Floats:
    """The derivative of the curves at `sums`, along each of `changes`."""
    (parts, wholes), (of_parts, of_wholes) = _ratios(cohort, sums), _ratios(cohort, changes)
    shares = share(parts, wholes)
    moves = share(of_parts - shares * of_wholes, wholes)
    if cohort.study.outcome.type != "survival":
        return moves
    staying = 1 - shares.sum(axis=-2, keepdims=True)
    lost = share(moves.sum(axis=-2, keepdims=True), staying)
    lost_before = np.cumsum(lost, axis=-1) - lost
    return np.cumsum(cumulative_incidence(shares).at_risk * (moves - shares * lost_before), axis=-1)


def _ratios(cohort: Cohort, sums: Floats) -> tuple[Floats, Floats]:
    """The two sides of each curve, or for risks of each period's hazard, by state and time."""
    states, sums = states_of(cohort), sums.swapaxes(-2, -1)
    people, uncensored = sums[..., :1, :1], sums[..., 1:2, :]
    events = sums[..., 2 : 2 + len(states), :]
    if cohort.study.outcome.at_the_end:
        return events[..., -1:], uncensored[..., -1:]
    if not cohort.states:
        return events, uncensored
    terminal = np.array([[state.terminal] for state in states])
    return np.where(terminal, np.cumsum(events, axis=-1), events), people


def summarise(joint: JointModel, halves: Floats, tracked: Sequence[str]) -> Curves:
    """The point estimate, from its simulation's sums by half-batch."""
    cohort, total = joint.cohort, halves.sum(axis=0, keepdims=True)
    values = curves_of(cohort, total)
    # Paired differences of a systematic sample: a batch's two halves start from people who
    # are neighbours in it, so their difference is Monte Carlo error alone.
    gaps = halves[::2] - halves[1::2]
    at_risk, first = total[0, ..., 0], total.shape[-1] - len(tracked)
    changed, newly = total[0, ..., first - 2], total[0, ..., first - 1]
    shares = [share(changed, at_risk).mean(axis=2), newly.sum(axis=2) / at_risk[:, :, 0]]
    means, variances = {}, {}
    for place, name in enumerate(tracked, first):
        means[name] = share(total[0, ..., place], at_risk)
        # The delta method for a ratio of two sums.
        moves = share(gaps[..., place] - means[name] * gaps[..., 0], at_risk)
        variances[name] = np.square(moves).sum(axis=0)
    return Curves(
        values,
        tuple(intervention.name for intervention in joint.interventions),
        tuple(cohort.times[-values.shape[-1] :]),
        mc_errors=moves_of(cohort, total, gaps),
        changed=np.stack(shares, axis=2),
        trajectories=means,
        trajectory_variances=variances,
    )
