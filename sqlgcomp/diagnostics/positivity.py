"""Positivity under weights: overlap, chances near 0, small effective sizes, and curves that end."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from sqlgcomp.cohort.cohort import Cohort
from sqlgcomp.errors import counted
from sqlgcomp.estimators.incidence import share
from sqlgcomp.fitting import Flags, Floats
from sqlgcomp.fitting.batches import POINT
from sqlgcomp.language.factors import Level
from sqlgcomp.models.treatments import Propensity
from sqlgcomp.study.sections import DOUBLY_ROBUST
from sqlgcomp.weights.models import FittedWeights
from sqlgcomp.weights.product import WeightedPeriod

_BINS = 20
_NEAR_ZERO, _MANY = 0.01, 0.01
"""A chance below the first gets a warning, if it is in that share of a period's rows."""
_IMPOSSIBLE = 1e-6
"""A chance below this gets one in any row."""
_FEW_PEOPLE, _SMALL_SHARE = 30, 0.1
_MOST_REMOVED = 0.1
"""The share of a period's total weight that a cap may remove without a warning."""
_MOST_TIMES, _DEVIATIONS = 1.25, 3.5
"""A total weight gets one if it is this multiple of the cohort, by this many standard errors."""


class Overlap(NamedTuple):
    """How many of a period's rows have a propensity score for a level in one bin."""

    treatment: str
    level: Level
    time: int
    received: bool
    chance: float
    """The middle of the bin."""
    rows: int


class OverlapCounts:
    """Of one treatment, among the rows in which it was not certain."""

    def __init__(self, cohort: Cohort, propensity: Propensity) -> None:
        treatment, self._horizon = propensity.treatment, cohort.horizon
        self._name, self._levels = treatment.name, treatment.levels
        self._indicators = tuple(treatment.indicators)
        self._means = {time: x.map(treatment.guarded) for time, x in propensity.means.items()}

    def of(self, periods: Sequence[WeightedPeriod]) -> Floats:
        """By level, time, whether a row had the level, and bin."""
        totals = np.zeros((len(self._levels), self._horizon, 2, _BINS))
        for period in (x for x in periods if x.time in self._means):
            received = period.rows.take(self._indicators).T
            others, is_modelled = (
                self._means[period.time](period.rows, POINT)[..., 0],
                received.any(axis=0),
            )
            chances = np.vstack([1 - others.sum(axis=0), others])
            bins = np.clip(chances * _BINS + 1e-9, 0, _BINS - 1) + received * _BINS
            for own, cells in zip(totals[:, period.time - 1], bins.astype(np.intp), strict=True):
                own[:] = np.bincount(cells, is_modelled, 2 * _BINS).reshape(2, _BINS)
        return totals

    def bins(self, totals: Floats) -> Iterator[Overlap]:
        """A binary treatment has its level 1 alone."""
        for level, index, received, place in np.argwhere(totals).tolist():
            if level or len(self._levels) > 2:
                labels = self._name, self._levels[level], index + 1, bool(received)
                yield Overlap(*labels, (place + 0.5) / _BINS, totals[level, index, received, place])


def positivity_warnings(
    cohort: Cohort, weights: FittedWeights, of_chances: Iterable[str]
) -> Iterator[str]:
    yield from _of_ends(cohort, weights)
    yield from of_chances
    yield from _of_effective_sizes(cohort, weights)
    yield from _of_caps(cohort, weights)
    yield from _of_totals(cohort, weights)


def _firsts(
    cohort: Cohort, weights: FittedWeights, flags: Flags
) -> Iterator[tuple[str, tuple[int, int, int]]]:
    """Each intervention's first flag, up to the last reported time: in words, and as a cell."""
    for arm, name in enumerate(weights.by_name):
        for time, group in np.argwhere(flags[:, arm, : cohort.reported_times[-1]].T)[:1].tolist():
            yield (
                f"`{name}` in period {cohort.table.period(time + 1)}{cohort.in_group(group)}",
                (group, arm, time),
            )


def _of_ends(cohort: Cohort, weights: FittedWeights) -> Iterator[str]:
    if places := [place for place, _ in _firsts(cohort, weights, ~weights.summary.is_followed)]:
        yield (
            f"Nobody who is uncensored follows {', '.join(places)}, so the curve ends there, and "
            "its estimates are empty from then on. Check the values that the rule sets. Lower "
            "`estimator.horizon`, or choose a rule nearer to what people did, such as one with "
            "`grace` or `unless`."
        )


def _of_effective_sizes(cohort: Cohort, weights: FittedWeights) -> Iterator[str]:
    rows, size = weights.summary.rows, weights.summary.effective_size
    is_small = size < np.maximum(_FEW_PEOPLE, _SMALL_SHARE * rows)
    # That few people remain at all is no fault of the weights.
    is_small[:, 0] = size[:, 0] < _SMALL_SHARE * rows[:, 0]
    places = [
        f"{place} ({int(size[cell] + 1e-6):,} of {counted(int(rows[cell]), 'row')})"
        for place, cell in _firsts(cohort, weights, is_small & weights.summary.is_followed)
    ]
    if places:
        yield (
            f"The effective size is small under {', '.join(places)}. The estimate then rests on a "
            "few people, and its confidence intervals may be too narrow. Lower "
            "`estimator.horizon`, or choose a rule nearer to what people did. If it is far below "
            "the rows, `weights.max` caps the weights, at some cost in bias. See the `weights` "
            "table."
        )


def _of_caps(cohort: Cohort, weights: FittedWeights) -> Iterator[str]:
    removed = share(
        weights.summary.uncapped_total - weights.summary.total, weights.summary.uncapped_total
    )
    places = [
        f"{place} ({removed[cell]:.0%})"
        for place, cell in _firsts(cohort, weights, removed > _MOST_REMOVED)
    ]
    if places:
        is_robust = cohort.study.estimator.method in DOUBLY_ROBUST
        harm = (
            "leans on the outcome's model, and its sandwich is too narrow"
            if is_robust
            else "is confounded again"
        )
        yield (
            f"`weights.max` removes much of the total weight under {', '.join(places)}. So the "
            f"estimate {harm}. Raise the cap: weights without a numerator are large by nature. "
            "See the `balance` table."
        )


def _of_totals(cohort: Cohort, weights: FittedWeights) -> Iterator[str]:
    """Unless stabilised, right weights stand for no more people than there are."""
    summary = weights.summary
    with np.errstate(all="ignore"):
        times = summary.total / summary.total[:, :1, :1]
        is_beyond_noise = 1 - 1 / times > _DEVIATIONS / np.sqrt(summary.effective_size)
    flags = (times > _MOST_TIMES) & is_beyond_noise & (not cohort.study.weights.numerator)
    if places := [
        f"{place} ({times[cell]:.1f} times)" for place, cell in _firsts(cohort, weights, flags)
    ]:
        yield (
            f"The weights stand for more people than the cohort has, under {', '.join(places)}. "
            "So a model of treatment or of censoring is wrong. Most often it lacks the last "
            "period's treatment: add its lag()."
        )


class SmallChances:
    """Where a rule needs a treatment that people with that history almost never get, or needs them
    to remain, nobody in the data can stand for them."""

    def __init__(self, cohort: Cohort, weights: FittedWeights) -> None:
        self._required = list(weights.required.values())
        self._horizon = cohort.horizon
        self._names = [*(x.treatment.name for x in weights.propensities), None]
        """None stands for remaining in the study, which is counted under the natural course."""

    def of(self, arms: Sequence[Sequence[WeightedPeriod]]) -> Floats:
        """Three counts, each by name, intervention and time: the rows that had followed until then,
        and those of them that need a chance near 0, or an impossible one."""
        at_risk, rare, impossible = counts = np.zeros(
            (3, len(self._names), len(arms), self._horizon)
        )
        for arm, period in ((arm, x) for arm, periods in enumerate(arms) for x in periods):
            rows, index = period.rows, period.time - 1
            at_risk[:, arm, index] = len(rows)
            needs: list[tuple[str | None, Floats | float, Floats]]
            if arm:
                values = self._required[arm - 1][period.time]
                needs = [
                    (x.treatment, rows.take([x.share])[:, 0], x.chance(rows, POINT)[0])
                    for x in values
                ]
            else:
                needs = [(None, 1, chance) for chance in (period.during, period.staying)]
            for name, needed, chance in needs:
                cell, chances = (self._names.index(name), arm, index), chance[:, 0]
                rare[cell] += (needed * (chances < _NEAR_ZERO)).sum()
                impossible[cell] += (needed * (chances < _IMPOSSIBLE)).sum()
        return counts

    def warnings(self, cohort: Cohort, weights: FittedWeights, counts: Floats) -> Iterator[str]:
        at_risk, rare, impossible = counts
        # The end of a curve has a warning of its own.
        flags = ((rare > _MANY * at_risk) | (impossible > 0)) & weights.summary.is_followed.max(
            axis=0
        )
        for index, treatment in enumerate(self._names):
            places = [
                f"`{name}` in period {cohort.table.period(time + 1)} "
                f"({rare[index, arm, time] / at_risk[index, arm, time]:.1%} of its rows)"
                for arm, name in enumerate(weights.by_name)
                for time in np.flatnonzero(flags[index, arm, : cohort.reported_times[-1]])[:1]
            ]
            if places:
                yield _near_zero(treatment, ", ".join(places))


def _near_zero(treatment: str | None, places: str) -> str:
    if treatment is None:
        return (
            f"Positivity is in doubt: the fitted chance of remaining in the study is near 0 (below "
            f"{_NEAR_ZERO}) under {places}. Nobody can stand for those people, so the estimate may "
            "be biased. Lower `estimator.horizon`, or leave them out with `data.where`."
        )
    return (
        f"Positivity is in doubt: the fitted chance of a rule's value for `{treatment}` is "
        f"near 0 (below {_NEAR_ZERO}) under {places}. Nobody can stand for those people, so the "
        "estimate may be biased. Excuse them with `unless`, or allow a `grace` period. Or leave "
        f'them out with `data.where`, such as "lag({treatment}) = 0" for those who were treated '
        "before time zero."
    )
