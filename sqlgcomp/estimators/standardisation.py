"""Standardisation: means over everyone's first row, within each group."""

from collections.abc import Callable, Iterable
from functools import cache, partial

import numpy as np

from sqlgcomp.cohort.cohort import Cohort
from sqlgcomp.fitting.rows import Batch, Replicates
from sqlgcomp.fitting.workspace import Floats, Integers


def memberships(cohort: Cohort) -> Callable[[Batch], Floats]:
    """A function that gives them by group and row."""
    group, places = cohort.group, np.arange(max(len(cohort.groups), 1))[:, None]
    return lambda batch: (batch.take([group]).reshape(len(batch), -1)[:, 0] == places).astype(float)


def group_means(
    cohort: Cohort,
    replicates: Replicates,
    batches: Iterable[Batch],
    values: Callable[[Batch, Integers], Iterable[Floats]],
    width: int = 1,
) -> tuple[Floats, Floats]:
    """The means, by replicate, group and value; and the groups' weights in the data.

    `values` yields arrays by value, row and replicate, with about `width` values in each.
    """
    everyone, members_of = np.arange(replicates.count), memberships(cohort)

    def sums_under(batch: Batch, some: Integers) -> tuple[Floats, Floats]:
        members, weights = members_of(batch), cache(partial(batch.weights, some))
        totals = [members @ (x * weights(x.dtype)) for x in values(batch, some)]
        return np.concatenate(totals).T, (members @ weights(np.dtype(float))).T

    def sums(batch: Batch) -> list[Floats]:
        # The estimate goes apart, since replicates alone may be in single precision.
        parts = [sums_under(batch, some) for some in np.split(everyone, [1]) if len(some)]
        return [np.concatenate(each, dtype=float) for each in zip(*parts, strict=True)]

    totals, weights = replicates.total(batches, sums, len(everyone) * width)
    with np.errstate(invalid="ignore"):
        return totals / weights[:, :, None], weights[0]
