"""Standardisation: Σ w_i · prediction_i / Σ w_i, over the people i of a population."""

from collections.abc import Iterator, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Protocol

import numpy as np

from sqlgcomp.cohort.cohort import WEIGHT, Cohort
from sqlgcomp.cohort.target.first_row import without_history
from sqlgcomp.cohort.target.people import Target
from sqlgcomp.errors import DataError
from sqlgcomp.estimators.curves import Curves, states_of
from sqlgcomp.estimators.influence import Gradient, Terms
from sqlgcomp.fitting import Floats, Integers
from sqlgcomp.fitting.batches import POINT, Batch, Replicates
from sqlgcomp.language.binding import Use
from sqlgcomp.language.compound import first_of
from sqlgcomp.language.tree import TIME, TRUE, Expr, integer
from sqlgcomp.models import reading
from sqlgcomp.models.fitter import Fitter
from sqlgcomp.models.quantities import Derivatives
from sqlgcomp.models.resampling import draw_replicates
from sqlgcomp.study.sections import NATURAL


@dataclass(frozen=True)
class Population:
    """The people whom an estimate is about: those whose first row meets a condition.

    The fits and the observed curve are the whole cohort's. No group of `by` may be empty.
    """

    cohort: Cohort
    """For a target with a source, the cohort with that table in place of its own."""
    where: Expr = TRUE
    weight: Expr = WEIGHT
    target: Target | None = None

    @classmethod
    def of(cls, cohort: Cohort) -> "Population":
        """The study's target, or else everyone in the cohort."""
        target = cohort.target
        if target is None:
            return cls(cohort)
        if target.table is None:
            return cls(cohort, target.where, target.weight, target)
        others = copy(cohort)
        others.table, others.size, others.units = target.table, target.size, target.size
        others.sample = others.packed_weights = None
        if not (by := cohort.study.estimator.grouping):
            return cls(others, target=target)
        value = without_history(cohort.table.value(by, Use.CATEGORY))
        others.group = first_of(
            [(value.equals(x), integer(i)) for i, x in enumerate(cohort.groups)]
        )
        # Under `fit_by_group`, the cohort has one of the target's groups.
        return cls(others, value.among(cohort.groups), target=target)

    @property
    def rows(self) -> Expr:
        return TIME.equals(1) & self.where

    @property
    def is_apart(self) -> bool:
        """Whether its people are a sample of their own, independent of the cohort."""
        return bool(self.target and self.target.table)

    def can_follow(self, intervention: str) -> bool:
        """The natural course needs the treatments that people had."""
        return intervention != NATURAL or not self.target or self.target.has_natural_course


class PersonPredictions(Protocol):
    """A person's predictions, by time and then state. A `Quantity` is one kind."""

    @property
    def trees(self) -> Sequence[Expr]: ...

    def __call__(self, batch: Batch, replicates: Integers) -> Floats: ...

    def mean_derivatives(self, batch: Batch, shares: Floats) -> Derivatives: ...


def standardise(
    population: Population,
    fitter: Fitter,
    predictions: Mapping[str, Sequence[PersonPredictions]],
    times: Sequence[int],
    over_time: bool = False,
) -> tuple[Curves, Floats]:
    """Each intervention's predictions, which together run through `times`, as curves.

    With `over_time` they read a person's first row in every period, with only time advanced.
    A prediction may have further values after the states. Their means are the second result.
    """
    followed = {name: own for name, own in predictions.items() if population.can_follow(name)}
    replicates = fitter.replicates
    if population.is_apart and replicates.count > 1:
        replicates = draw_replicates(population.cohort, replicates.workspace)
    curves, others = _average(population, fitter, replicates, followed, times, over_time)
    if not population.target:
        return curves, others
    if not np.isfinite(curves.values[0]).all():
        raise DataError(
            "In [target]: a prediction is undefined. Look for a missing value that a model reads "
            "only after the first period."
        )
    natural, once = {NATURAL: predictions[NATURAL]}, Replicates(replicates.workspace)
    in_cohort, _ = _average(Population(fitter.cohort), fitter, once, natural, times, over_time)
    return replace(curves, in_cohort=replace(in_cohort, influence=None)), others


def _average(
    population: Population,
    fitter: Fitter,
    replicates: Replicates,
    predictions: Mapping[str, Sequence[PersonPredictions]],
    times: Sequence[int],
    over_time: bool,
) -> tuple[Curves, Floats]:
    cohort, flat = population.cohort, [x for own in predictions.values() for x in own]
    groups, states = Groups(cohort.group, cohort.group_count), len(states_of(cohort))
    trees = [cohort.group, *(tree for predicted in flat for tree in predicted.trees)]
    trees += [population.weight] if population.weight != WEIGHT else []
    plain = partial(reading.read, cohort) if population.is_apart else fitter.read
    read = partial(reading.read_over_time, cohort) if over_time else plain
    sums = partial(_sums, population.weight, groups, flat, replicates.count)
    first_unit = fitter.cohort.units if population.is_apart else 0
    width = len(times) * states if over_time else 1
    with cohort.monitor.stage("Averaging"), np.errstate(invalid="ignore"):
        batches = read(trees, population.rows)
        totals, sizes = replicates.total(batches, sums, replicates.count * width)
        means = totals / sizes[:, :, None]
    means = means.reshape(*sizes.shape, len(predictions), len(times), -1).swapaxes(3, 4)
    curves = means[..., :states, :]

    def influence(gradient: Gradient) -> Iterator[Terms]:
        """Each mean solves Σ w · (prediction − mean) = 0."""
        places: Integers = np.full(means.shape[1:], -1)
        places[..., :states, :] = np.arange(curves[0].size).reshape(curves.shape[1:])
        places = places.swapaxes(2, 3).reshape(groups.count, len(flat), -1)
        is_state = places[0, 0] >= 0
        for batch in read(trees, population.rows):
            for tile in replicates.tiles(batch, groups.count * states * max(width, states)):
                shares = (
                    groups.members(tile)
                    * _weighted(tile, population.weight).weight
                    / sizes[0, :, None]
                )
                for predicted, own in zip(flat, places[..., is_state].swapaxes(0, 1), strict=True):
                    gaps = predicted(tile, POINT)[is_state, :, 0] - curves[0].flat[own][:, :, None]
                    terms = (shares[:, None] * gaps).reshape(own.size, -1)
                    yield Terms(tile.unit + first_unit, own.ravel(), terms.T)
                    for fit, response, derivative in predicted.mean_derivatives(tile, shares):
                        gradient(fit, response, own.ravel(), derivative)

    return Curves(curves, tuple(predictions), tuple(times), influence), means[0, :, :, states:]


@dataclass(frozen=True)
class Groups:
    """The groups of `by`."""

    number: Expr
    count: int

    def members(self, batch: Batch) -> Floats:
        """1 or 0, by group and row."""
        own = _first_values(batch, self.number)
        return (own == np.arange(self.count)[:, None]).astype(float)


def _first_values(batch: Batch, tree: Expr) -> Floats:
    return batch.take([tree]).reshape(len(batch), -1)[:, 0]


def _weighted(batch: Batch, weight: Expr) -> Batch:
    return batch if weight == WEIGHT else replace(batch, weight=_first_values(batch, weight))


def _sums(
    weight: Expr, groups: Groups, flat: Sequence[PersonPredictions], replicates: int, batch: Batch
) -> list[Floats]:
    """Σ w · prediction by replicate, group and value, and Σ w by replicate and group."""
    members, batch = groups.members(batch), _weighted(batch, weight)

    def under(some: Integers) -> tuple[Floats, Floats]:
        weights, values = cache(partial(batch.weights, some)), (x(batch, some) for x in flat)
        totals = np.concatenate([members @ (x * weights(x.dtype)) for x in values])
        return totals.T, (members @ weights(np.dtype(float))).T

    # The estimate goes apart, since replicates alone may be in single precision.
    parts = [under(some) for some in np.split(np.arange(replicates), [1]) if len(some)]
    return [np.concatenate(each, dtype=float) for each in zip(*parts, strict=True)]
