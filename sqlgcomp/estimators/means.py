"""Standardisation: means over everyone's first row, within each group."""

from collections.abc import Callable, Iterable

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

    def sums(batch: Batch) -> list[Floats]:
        members = members_of(batch)
        weights = np.broadcast_to(batch.weights(everyone), (len(batch), len(everyone)))

        def total(part: Floats) -> Floats:
            if len(members) > 1 or part.shape[2] == 1:
                return members @ (part * weights)
            return np.einsum("vnr,nr->vr", part, weights)[:, None]

        totals = [total(part) for part in values(batch, everyone)]
        return [np.concatenate(totals).T, (members @ weights).T]

    totals, weights = replicates.total(batches, sums, len(everyone) * width)
    with np.errstate(invalid="ignore"):
        return totals / weights[:, :, None], weights[0]
