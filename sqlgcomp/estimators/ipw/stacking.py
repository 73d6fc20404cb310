"""The rows of a marginal structural model: each intervention's followers, with their weights."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from sqlgcomp.fitting import Floats, Integers
from sqlgcomp.fitting.batches import Batch
from sqlgcomp.language.tree import Expr, literal, number
from sqlgcomp.models.quantities import Derivative, Derivatives
from sqlgcomp.weights.panel import Panel
from sqlgcomp.weights.people import People, Selection, picked
from sqlgcomp.weights.product import Weight, WeightedPeriod

INTERVENTION = literal("<intervention>")
"""Stands for `intervention` in a formula, until a name takes its place."""


def in_arm(name: str, tree: Expr) -> Expr:
    return tree.substitute({INTERVENTION: literal(name)})


@dataclass(frozen=True)
class StackedRows:
    panel: Panel
    weights: Mapping[str, Weight]
    condition: Expr
    sampling_weight: Expr

    def read(self, values: Sequence[Expr], design: Sequence[Expr]) -> Iterable[Batch]:
        arms = self._arms(values, design)
        return self.panel.derive(
            lambda people: [x for arm in arms if len(x := arm.stacked(people))]
        )

    def derivatives(
        self, values: Sequence[Expr], design: Sequence[Expr], terms: Callable[[Batch], Floats]
    ) -> Derivatives:
        for arm in self._arms(values, design):
            for found in self.panel.map(partial(arm.derivatives, terms), len(design) + 1):
                yield from found

    def _arms(self, values: Sequence[Expr], design: Sequence[Expr]) -> list["_Arm"]:
        chosen = number(self.condition), self.sampling_weight
        return [
            _Arm(weight, chosen, Selection(values), tuple(in_arm(name, tree) for tree in design))
            for name, weight in self.weights.items()
        ]


@dataclass(frozen=True)
class _Arm:
    weight: Weight
    chosen: tuple[Expr, Expr]
    """Two factors that are 0 in the rows which the fit leaves out."""
    values: Selection
    design: Sequence[Expr]

    def stacked(self, people: People) -> Batch:
        """The rows of all the periods."""
        replicates = np.arange(1 if people.copies is None else people.copies.shape[1])
        parts = [self._rows(people, x)[0] for x in self.weight.through(people, replicates)]
        copies = [x.copies for x in parts if x.copies is not None]
        return replace(
            parts[0],
            design=np.hstack([x.design.T for x in parts]).T,
            values=np.hstack([x.values.T for x in parts]).T,
            weight=np.concatenate([x.weight for x in parts]),
            unit=np.concatenate([x.unit for x in parts]),
            copies=np.concatenate(copies) if copies else None,
        )

    def derivatives(self, terms: Callable[[Batch], Floats], people: People) -> list[Derivative]:
        def of_period(period: WeightedPeriod) -> Floats:
            rows, places = self._rows(people, period)
            own = terms(rows).T
            by_row = np.zeros((len(own), len(period.who)))
            by_row[:, picked(places)] = own
            return by_row

        return list(self.weight.derivatives(list(self.weight.through(people)), of_period))

    def _rows(self, people: People, period: WeightedPeriod) -> tuple[Batch, Integers]:
        """A period's rows of the fit, and where they are among the period's."""
        weights = period.weights * np.multiply(*period.rows.take(self.chosen).T)[:, None]
        places = np.flatnonzero(period.follows & (weights[:, 0] > 0))
        who = period.who[places]
        rows = self.values(people, period.time, who).reweighted(weights[places])
        return replace(rows, design=people.rows(period.time, picked(who)).take(self.design)), places
