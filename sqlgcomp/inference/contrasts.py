"""Differences, ratios, numbers needed to treat and hazard ratios between interventions."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np

from sqlgcomp.estimators.curves import Curves, State
from sqlgcomp.fitting import Flags, Floats
from sqlgcomp.inference.intervals import Columns, Intervals
from sqlgcomp.study import Study

_NO_DIFFERENCE = 1e-12


@dataclass(frozen=True)
class Contrast:
    intervention: str
    reference: str
    state: str
    measure: str
    from_times: Sequence[int]
    times: Sequence[int]
    columns: Columns
    """By group and time."""
    values: Floats
    """By replicate, the estimate first, and then as `columns`."""
    has_curves: Flags
    """By group and time: whether both curves reach so far."""


def pairs(study: Study, interventions: Sequence[str]) -> list[tuple[str, str]]:
    """Each intervention, with each reference other than itself."""
    return [(x, base) for base in study.estimator.references for x in interventions if x != base]


def contrasts(
    study: Study,
    curves: Curves,
    states: Sequence[State],
    times: Sequence[int],
    intervals: Intervals,
) -> Iterator[Contrast]:
    shown, start = [curves.times.index(time) for time in times], [0] * len(times)
    arms = dict(zip(curves.interventions, np.moveaxis(curves.values, 2, 0), strict=True))
    for name, reference in pairs(study, curves.interventions):
        for index, state in enumerate(states):
            own, other = arms[name][:, :, index], arms[reference][:, :, index]
            has_curves = np.isfinite(own[0] + other[0])
            contrast = partial(Contrast, name, reference, state.name)
            for measure, values, columns in _at_times(
                study, own[..., shown], other[..., shown], intervals
            ):
                yield contrast(measure, start, times, columns, values, has_curves[:, shown])
            if state.terminal and (spans := _spans(study, curves.times[-1])):
                ratios = np.stack([hazard_ratio(own, other, *span) for span in spans], axis=-1)
                if not curves.is_bounded:
                    falls = np.diff([own[0], other[0]], prepend=0).min(axis=0) < -_NO_DIFFERENCE
                    ratios[:, np.stack([falls[:, a:b].any(axis=1) for a, b in spans], axis=1)] = (
                        np.nan
                    )
                columns = intervals.summarise(ratios, log=True, bands=False)
                froms, tos = zip(*spans, strict=True)
                yield contrast(
                    "hazard_ratio", froms, tos, columns, ratios, has_curves[:, np.array(tos) - 1]
                )


def _at_times(
    study: Study, own: Floats, other: Floats, intervals: Intervals
) -> Iterator[tuple[str, Floats, Columns]]:
    are_risks = study.outcome.type != "continuous"
    with np.errstate(all="ignore"):
        difference, ratio, needed = own - other, own / other, 1 / (other - own)
    if are_risks:
        ratio[np.minimum(own, other) < 0] = np.nan
    yield "difference", difference, (columns := intervals.summarise(difference))
    yield "ratio", ratio, intervals.summarise(ratio, log=True)
    if are_risks:
        yield "nnt", needed, needed_to_treat(columns)


def needed_to_treat(difference: Columns) -> Columns:
    """One over the risk avoided. An end of its interval is empty where no risk is avoided there."""

    def inverse(change: Floats) -> Floats:
        avoids = (change < -_NO_DIFFERENCE) & (difference["estimate"] < -_NO_DIFFERENCE)
        return np.divide(-1, change, out=np.full(change.shape, np.nan), where=avoids)

    columns = {name: inverse(values) for name, values in difference.items()}
    return columns | {"se": difference["se"] * columns["estimate"] ** 2}


def _spans(study: Study, horizon: int) -> list[tuple[int, int]]:
    cuts = study.estimator.hazard_ratio
    if isinstance(cuts, bool):
        return [(0, horizon)] if cuts else []
    return list(dict.fromkeys([(0, horizon), *pairwise([0, *sorted(set(cuts)), horizon])]))


def hazard_ratio(own: Floats, other: Floats, after: int, until: int) -> Floats:
    """The root of the two-arm Cox score, with Breslow's ties, from two risk curves.

    Σ e₁ = Σ (e₀ + e₁)·n₁ψ / (n₀ + n₁ψ), where e is a period's events and n = 1 − risk.
    With a competing event, that makes it a subdistribution hazard ratio.
    """
    risks = np.stack([other, own])
    events = np.diff(risks, axis=-1, prepend=0)[..., after:until]
    at_risk = np.maximum(1 - risks[..., after:until] + events, 0)
    totals, pooled = events.sum(axis=-1), events.sum(axis=0)
    with np.errstate(all="ignore"):
        log_ratio = np.where((totals > 0).all(axis=0), 0.0, np.nan)
        for _ in range(100):
            weighted = at_risk[1] * np.exp(log_ratio)[..., None]
            share = weighted / np.maximum(at_risk[0] + weighted, 1e-300)
            score = totals[1] - (pooled * share).sum(axis=-1)
            step = score / (pooled * share * (1 - share)).sum(axis=-1)
            log_ratio += np.clip(step, -1, 1)
            if not (np.abs(step) > 1e-10).any():
                break
        return np.where(np.abs(step) <= 1e-10, np.exp(log_ratio), np.nan)
