"""Differences, ratios, numbers needed to treat and hazard ratios between interventions."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from sqlgcomp.estimators.curves import Curves, State
from sqlgcomp.fitting import Floats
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


def contrasts(
    study: Study,
    curves: Curves,
    states: Sequence[State],
    times: Sequence[int],
    intervals: Intervals,
) -> Iterator[Contrast]:
    shown, start = [curves.times.index(time) for time in times], [0] * len(times)
    arms = dict(zip(curves.interventions, np.moveaxis(curves.values, 2, 0), strict=True))
    pairs = [(name, base) for base in study.estimator.references for name in arms if name != base]
    for name, reference in pairs:
        for index, state in enumerate(states):
            own, other = arms[name][:, :, index], arms[reference][:, :, index]
            difference = intervals.summarise(own[..., shown] - other[..., shown])
            with np.errstate(all="ignore"):
                ratio = intervals.summarise(own[..., shown] / other[..., shown], log=True)
            measures = {"difference": difference, "ratio": ratio}
            if study.outcome.type != "continuous":
                measures["nnt"] = _needed_to_treat(difference)
            for measure, columns in measures.items():
                yield Contrast(name, reference, state.name, measure, start, times, columns)
            if state.terminal and (spans := _spans(study, curves.times[-1])):
                ratios = np.stack([hazard_ratio(own, other, *span) for span in spans], axis=-1)
                columns = intervals.summarise(ratios, log=True, bands=False)
                froms, tos = zip(*spans, strict=True)
                yield Contrast(name, reference, state.name, "hazard_ratio", froms, tos, columns)


def _needed_to_treat(difference: Columns) -> Columns:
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
