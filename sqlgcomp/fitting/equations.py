"""A regression's score equations: Σ w · x · score(η, y) = 0, with η = xβ.

Every fitter but Cox's takes its problems from here. A fitted factor in w comes with the rows
(`Batch.reweighted`).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from sqlgcomp.fitting import Floats, Integers
from sqlgcomp.fitting.basis import Basis
from sqlgcomp.fitting.batches import POINT, Batch, as_slice
from sqlgcomp.fitting.families import Family
from sqlgcomp.fitting.rows import Rows
from sqlgcomp.fitting.stacks import Stackable, number_forms, places_by_form, side_by_side

RowValues: TypeAlias = Callable[[Batch, Integers], Floats]
"""A batch's values under some replicates. The last axis may be 1 if they all share them."""


@dataclass(frozen=True)
class ScoreEquations:
    """Problem number k is response k // replicates under replicate k % replicates."""

    rows: Rows
    basis: Basis
    family: Family
    responses: Sequence[RowValues]

    def split(self, problems: Integers) -> tuple[Integers, Integers]:
        """Each problem's response and replicate."""
        return np.divmod(problems, self.rows.replicates.count)

    def terms(self, problems: Integers) -> "EstimateTerms | ReplicateTerms":
        responses, replicates = self.split(problems)
        if replicates.any():
            return ReplicateTerms(self.runs(problems), replicates)
        stacks = [
            (self._stack(responses[places]), as_slice(places))
            for places in places_by_form(self._forms[responses])
        ]
        return EstimateTerms(stacks, len(problems))

    def runs(self, problems: Integers) -> list[tuple[RowValues, Integers]]:
        """Each response, with the replicates that it is wanted under."""
        responses, replicates = self.split(problems)
        runs = np.split(np.arange(len(problems)), np.flatnonzero(np.diff(responses)) + 1)
        return [(self.responses[responses[x[0]]], replicates[x]) for x in runs]

    @cached_property
    def _forms(self) -> Integers:
        return number_forms(self.responses)

    def _stack(self, responses: Integers) -> RowValues:
        alike: list[Any] = [self.responses[response] for response in responses]
        first: RowValues = alike[0]
        return first.stack(alike) if isinstance(first, Stackable) else first


@dataclass(frozen=True)
class EstimateTerms:
    """The η, y and w of some responses at the estimate. Each method gives them for one batch."""

    stacks: Sequence[tuple[RowValues, Integers | slice]]
    """Each stack of responses, with its places among the problems."""
    count: int

    def predictors(self, batch: Batch, beta: Floats) -> Floats:
        return side_by_side(batch.design, beta)

    def response(self, batch: Batch) -> Floats:
        parts = [stack(batch, POINT) for stack, _ in self.stacks]
        if parts[0].shape[2] == self.count:
            return parts[0]
        y = np.empty((len(parts[0]), self.count, len(batch)))
        for part, (_, places) in zip(parts, self.stacks, strict=True):
            y[:, places] = part.mT
        return y.mT

    def weights(self, batch: Batch) -> Floats:
        return batch.weights(POINT)


@dataclass(frozen=True)
class ReplicateTerms:
    """The η, y and w of some responses, each under some replicates."""

    runs: Sequence[tuple[RowValues, Integers]]
    replicates: Integers

    def predictors(self, batch: Batch, beta: Floats) -> Floats:
        return batch.design @ beta

    def response(self, batch: Batch) -> Floats:
        parts = [response(batch, replicates) for response, replicates in self.runs]
        if len(parts) == 1:
            return parts[0]
        shapes = [(*y.shape[:2], len(own)) for y, (_, own) in zip(parts, self.runs, strict=True)]
        return np.concatenate(list(map(np.broadcast_to, parts, shapes)), axis=2)

    def weights(self, batch: Batch) -> Floats:
        return batch.weights(self.replicates)
