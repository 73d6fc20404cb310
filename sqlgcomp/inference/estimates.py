"""From an estimator's curves to every reported figure, with its uncertainty."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from sqlgcomp.cohort.cohort import Cohort
from sqlgcomp.errors import counted, listed
from sqlgcomp.estimators.curves import Curves, State, states_of
from sqlgcomp.fitting import Floats, Integers
from sqlgcomp.inference.contrasts import Contrast, contrasts, pairs
from sqlgcomp.inference.intervals import Columns, Intervals
from sqlgcomp.inference.noise import Noise
from sqlgcomp.inference.uncertainty import (
    Uncertainty,
    sound_replicates,
    with_replicates,
)
from sqlgcomp.models.fitter import Fitter
from sqlgcomp.study.sections import WEIGHTING

EVENT_FREE = "event_free"
FEW_CLUSTERS = 30
# Noise that is this share of a variance adds a tenth to the standard error.
_MATERIAL = 0.2
_NO_NEGATIVE_HAZARD = " A hazard ratio needs curves that never fall, and AIPW's may."


@dataclass(frozen=True)
class Estimates:
    """Arrays are by group, intervention, state and time. The observed curve is the first."""

    interventions: Sequence[str]
    states: Sequence[str]
    times: Sequence[int]
    curves: Columns
    contrasts: Sequence[Contrast]
    replicate_numbers: Integers
    replicates: Floats | None
    """The bootstrap's curves, without those that failed."""
    time_in_state: tuple[Sequence[str], Columns] | None
    time_in_state_contrasts: Sequence[Contrast]
    uncertainty: Uncertainty
    """That of the estimator's own curves, for pairing with another method's."""


def infer(fitter: Fitter, observed: Curves, curves: Curves, is_compared: bool) -> Estimates:
    cohort, study = fitter.cohort, fitter.cohort.study
    intervals = Intervals(study.inference, study.estimator.seed)
    states, times = states_of(cohort), cohort.reported_times
    kept, by_sandwich = (
        sound_replicates(fitter, [observed, curves]),
        study.inference.method == "sandwich",
    )
    both = with_replicates([Uncertainty.of(fitter, observed, kept, by_sandwich)], by_sandwich)
    # Without [inference], a comparison still tests its gaps by the sandwich.
    for_gaps = is_compared and study.inference.method == "none" and not study.no_sandwich
    own = Uncertainty.of(fitter, curves, kept, by_sandwich or for_gaps)
    both += with_replicates([own], by_sandwich)
    shown = [each.values[..., [each.times.index(time) for time in times]] for each in both]
    estimates = _side_by_side([intervals.summarise(values) for values in shown])
    estimates["mc_se"] = np.full_like(estimates["se"], np.nan)
    if curves.mc_errors is not None:
        noise = curves.mc_errors[..., [curves.times.index(time) for time in times]]
        estimates["mc_se"][:, 1:] = np.sqrt(np.square(noise).sum(axis=0))
        _warn_of_noise(cohort, both[1], own.noise, intervals)
    found = list(contrasts(study, both[1], states, times, intervals))
    _warn_of_empty_values(cohort, estimates, found)
    _warn_of_impossible_risks(cohort, both[1])
    _warn_of_followers_without_events(cohort, both[1])
    if study.cluster and study.inference.method != "none" and cohort.units < FEW_CLUSTERS:
        cohort.monitor.warn(
            f"With only {counted(cohort.units, 'cluster')}, confidence intervals are likely to "
            "be too narrow."
        )
    in_state = study.estimator.time_in_state and _time_in_state(cohort, both, states, intervals)
    periods, differences = in_state or (None, [])
    return Estimates(
        [*observed.interventions, *curves.interventions],
        [state.name for state in states],
        times,
        estimates,
        found,
        kept[1:],
        np.concatenate(shown, axis=2)[1:] if len(kept) > 1 else None,
        periods,
        differences,
        own,
    )


def _side_by_side(parts: Sequence[Columns]) -> Columns:
    return {name: np.concatenate([part[name] for part in parts], axis=1) for name in parts[0]}


def _time_in_state(
    cohort: Cohort, both: Sequence[Curves], states: Sequence[State], intervals: Intervals
) -> tuple[tuple[Sequence[str], Columns], list[Contrast]]:
    """The mean periods, and their differences. A period counts toward the state that it ends in."""
    names = [state.name for state in states]
    periods = [curves.values.sum(axis=-1, keepdims=True) for curves in both]
    if not cohort.states:
        names.insert(0, EVENT_FREE)
        periods = [
            np.concatenate([cohort.horizon - x.sum(axis=3, keepdims=True), x], axis=3)
            for x in periods
        ]
    intervals = replace(
        intervals, inference=intervals.inference.model_copy(update={"bands": False})
    )
    arms = dict(zip(both[1].interventions, np.moveaxis(periods[1], 2, 0), strict=True))
    differences = []
    for name, reference in pairs(cohort.study, both[1].interventions):
        by_state = np.moveaxis(arms[name] - arms[reference], 2, 0)
        for state, values in zip(names, by_state, strict=True):
            contrast = partial(
                Contrast, name, reference, state, "difference", [0], [cohort.horizon]
            )
            differences.append(
                contrast(intervals.summarise(values), values, np.isfinite(values[0]))
            )
    return (names, _side_by_side([intervals.summarise(x) for x in periods])), differences


def _warn_of_noise(cohort: Cohort, curves: Curves, noise: Noise | None, by: Intervals) -> None:
    """Simulation noise is in the estimate, and in its replicates or its sandwich too."""
    study = cohort.study
    if study.inference.method == "none" or curves.mc_errors is None:
        return
    bases = [curves.interventions.index(name) for name in study.estimator.references]

    def with_differences(last: Floats) -> Floats:
        return np.concatenate([last, *(last - last[:, :, [base]] for base in bases)], axis=2)

    total = by.error(with_differences(curves.values[..., -1])) ** 2
    # Below this, two interventions are the same but for rounding.
    varies = total > 1e-12 * np.nanmax(total)

    def largest(variances: Floats) -> float:
        return float((variances[varies] / total[varies]).max(initial=0))

    of_estimate = largest(np.square(with_differences(curves.mc_errors[..., -1])).sum(axis=0))
    found = [
        (of_estimate, "estimator", "an estimate, which its confidence interval leaves out, is")
    ]
    if noise:
        # The two halves of the simulation disagree by about the error in their variance.
        influence, own = (with_differences(noise.at_the_end[:, half]) for half in (0, 1))
        error = largest(np.abs((influence * own).sum(axis=0)))
        if error > _MATERIAL / 2:
            cohort.monitor.warn(
                f"The Monte Carlo error of a standard error is up to {min(error, 1):.0%} of it. "
                "Raise `inference.simulations`."
            )
    else:
        share = of_estimate * study.estimator.simulations / study.replicate_simulations
        found.append(
            (share, "inference", "each replicate, which widens the confidence intervals, is")
        )
    for share, key, what in found:
        if share > _MATERIAL:
            cohort.monitor.warn(
                f"The Monte Carlo error of {what} up to {min(share**0.5, 1):.0%} of a standard "
                f"error. Raise `{key}.simulations`."
            )


def _warn_of_empty_values(cohort: Cohort, estimates: Columns, found: Sequence[Contrast]) -> None:
    has_intervals = cohort.study.inference.method != "none"
    needed = ["estimate", "lower", "upper"] if has_intervals else ["estimate"]
    if np.isnan(estimates["estimate"][:, 0]).any():
        cohort.monitor.warn(
            "The observed value is empty for a group in which nobody reaches the horizon."
        )
    gaps: dict[str, list[int]] = {}
    for contrast in found:
        # The end of a curve has a warning of its own.
        empty = (np.isnan([contrast.columns[x] for x in needed]) & contrast.has_curves).any(
            axis=(0, 1)
        )
        if contrast.measure != "nnt" and empty.any():
            gaps.setdefault(contrast.measure, []).extend(np.array(contrast.times)[empty])
    if gaps:
        last = max(max(times) for times in gaps.values())
        cohort.monitor.warn(
            f"Some values or confidence intervals of {listed(gaps)} are empty, at times up to "
            f"{last}. A ratio needs both sides above 0, in the estimate and in the replicates."
            + (_NO_NEGATIVE_HAZARD if cohort.study.estimator.method == "aipw" else "")
        )


def _warn_of_impossible_risks(cohort: Cohort, curves: Curves) -> None:
    if curves.is_bounded or cohort.study.outcome.type == "continuous":
        return
    outside = (np.abs(curves.values[0] - 0.5) > 0.5 + 1e-9).any(axis=(0, 2, 3))
    if outside.any():
        cohort.monitor.warn(
            f"AIPW gives {listed(np.array(curves.interventions)[outside])} a risk below 0 or above "
            '1, since a few large weights dominate. It is not clipped. `method = "tmle"` keeps '
            "within that range."
        )


def _warn_of_followers_without_events(cohort: Cohort, curves: Curves) -> None:
    study = cohort.study
    if study.estimator.method not in WEIGHTING or study.outcome.type not in ("survival", "binary"):
        return
    risks = curves.values[0, :, :, 0, curves.times.index(cohort.reported_times[-1])]
    if (without := ((risks == 0) & (risks[:, :1] > 0)).any(axis=0)).any():
        cohort.monitor.warn(
            f"Nobody who followed {listed(np.array(curves.interventions)[without])} had the event"
            f"{' in some group' if cohort.groups else ''}, so the risk is 0, and any confidence "
            "interval that involves it is too narrow. `ice` and `nice` borrow from other people."
        )
