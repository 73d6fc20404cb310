"""Many responses at the point estimate, as the columns of one matrix product.

ICE has a response for each intervention and horizon. Those of one intervention differ only in the
coefficients that they predict with, so they are of one form and can be computed side by side.
"""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from typing import Self

import numpy as np

from sqlgcomp.fitting import Floats, Integers
from sqlgcomp.fitting.batches import Batch


class Stackable(ABC):
    @abstractmethod
    def __call__(self, batch: Batch, replicates: Integers) -> Floats:
        """By component, row and replicate. The last axis is 1 if all replicates agree."""

    @property
    def form(self) -> Hashable:
        """Equal for those that can be stacked."""
        return id(self)

    def stack(self, alike: Sequence[Self]) -> "Stackable":
        """Some of its own form, for the estimate alone: they take the replicates' axis."""
        return self


def number_forms(responses: Sequence[object]) -> Integers:
    """A number for each response, which those of one form share."""
    numbers: dict[Hashable, int] = {}
    forms = (x.form if isinstance(x, Stackable) else id(x) for x in responses)
    return np.array([numbers.setdefault(form, len(numbers)) for form in forms], np.intp)


def places_by_form(forms: Integers) -> list[Integers]:
    return [np.flatnonzero(forms == form) for form in np.unique(forms)]


def side_by_side(design: Floats, beta: Floats) -> Floats:
    """`design @ beta`, with each column in one piece: numpy is slow along a short axis."""
    return (beta.mT @ design.T).mT if isinstance(design, np.ndarray) else design @ beta
