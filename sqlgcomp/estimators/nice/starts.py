"""The real first rows that simulated people start from."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import accumulate

import numpy as np

from sqlgcomp.cohort.cohort import WEIGHT
from sqlgcomp.cohort.replicates import REPLICATE, replicate_weights
from sqlgcomp.engine.steps import select, step
from sqlgcomp.estimators.standardisation import Population
from sqlgcomp.fitting import Floats, Integers
from sqlgcomp.language.compound import first_of
from sqlgcomp.language.functions import call
from sqlgcomp.language.layers import Layers
from sqlgcomp.language.random import Key
from sqlgcomp.language.tree import PERSON, TIME, Expr, Sql, column, integer

BATCHES = 32
"""Independent batches of simulated people, from which the Monte Carlo error is estimated."""
_FEWEST_PAIRS, _CLUSTERS_ERROR = 250, 0.03
_GROUP = column("group_number")


@dataclass(frozen=True)
class Pairs:
    """Simulated people who start, two at a time, from the same row. They are in order of group."""

    number: Integers
    unit: Integers
    group: Integers
    chance: Floats
    """That of the real person's being simulated at all."""
    share: Floats
    """Of the group."""

    def __getitem__(self, some: slice) -> "Pairs":
        return Pairs(*(x[some] for x in vars(self).values()))


class Starts:
    def __init__(self, population: Population, inputs: Mapping[Expr, Expr]) -> None:
        """`inputs` names what the first period reads of the data, its history included."""
        self._cohort = cohort = population.cohort
        table, layers = cohort.table, Layers("history_")
        trees = {WEIGHT: population.weight, _GROUP: cohort.group}
        values = {named.value: table.as_windows(tree, layers) for named, tree in trees.items()}
        values |= {named.value: table.as_windows(tree, layers) for tree, named in inputs.items()}
        first = table.as_windows(population.rows, layers)
        opening = layers.over(select(table.relation, where=TIME <= 1).relation)
        query = step("estimators/nice/first_rows", values=values, condition=first, periods=opening)
        self._first_rows = cohort.database.create("first_rows", query)
        by_group = sorted(cohort.totals([cohort.group], [population.weight], population.rows))
        self._weights = [weight for _, weight in by_group]
        self._least = _least_chance(population)

    def quotas(self, simulations: int) -> list[int]:
        """Each group's simulated people, in proportion to its size."""
        shares = [weight / sum(self._weights) for weight in self._weights]
        fewest = min(simulations, 2 * BATCHES)
        return [max(math.ceil(simulations * share - 1e-6), fewest) for share in shares]

    def draw(self, replicates: range, simulations: int) -> Sql:
        """The table that sql/estimators/nice/starts.sql makes."""
        cohort, quotas, layers = self._cohort, self.quotas(simulations), Layers("draw_")
        key = Key.of(layers, cohort.study.estimator.seed, "starts", PERSON, REPLICATE)
        order = key.uniform("order")

        weights = replicate_weights(cohort, replicates)
        candidates = step(
            "estimators/nice/start_candidates", first_rows=self._first_rows, weights=weights
        )
        query = step(
            "estimators/nice/starts",
            candidates=layers.over(candidates.relation),
            random_order=order,
            share=_by_group([WEIGHT / weight for weight in self._weights]),
            quota=_by_group(list(map(integer, quotas))),
            offset=_by_group(list(map(integer, accumulate(quotas[:-1], initial=0)))),
            batches=BATCHES if replicates == range(1) else 0,
            first_rows=self._first_rows,
        )
        return cohort.database.create("starts", query)

    def in_pairs(self, simulations: int) -> tuple[Sql, Pairs]:
        """A table like `draw`'s, with about so many people. Those of pair k are 2k and 2k + 1."""
        database, layers = self._cohort.database, Layers("draw_")
        key = Key.of(layers, self._cohort.study.estimator.seed, "pairs", PERSON, integer(0))
        uniform, quotas = key.uniform("taken"), self.quotas(simulations)
        rates = (max(n / 2, _FEWEST_PAIRS) / w for n, w in zip(quotas, self._weights, strict=True))
        query = step(
            "estimators/nice/pairs",
            earned=call("greatest", _by_group([WEIGHT * rate for rate in rates]), self._least),
            uniform=uniform,
            candidates=layers.over(self._first_rows),
        )
        pairs = database.create("pairs", query)
        names = ("pair", "unit", "group_number", "chance", "weight")
        found = database.reader(select(pairs, list(map(column, names)))).read_all().sort_by("pair")
        number, unit, group = (found[x].to_numpy().astype(np.intp) for x in names[:3])
        chance, weight = (found[x].to_numpy() for x in names[3:])
        starts = step("estimators/nice/paired_starts", pairs=pairs, first_rows=self._first_rows)
        shares = weight / np.bincount(group, weight)[group]
        return database.create("starts", starts), Pairs(number, unit, group, chance, shares)


def _least_chance(population: Population) -> float:
    """Of a person's being given a pair.

    If a share p of the people stand for K clusters, the clusters' variance has a relative error of
    about √(2 / K) · (1 − p) / p. So few clusters need nearly everyone.
    """
    cohort = population.cohort
    if cohort.units >= cohort.size:
        return 0
    return 1 / (1 + _CLUSTERS_ERROR * math.sqrt(cohort.units / cohort.group_count / 2))


def _by_group(values: list[Expr]) -> Expr:
    return first_of([(_GROUP.equals(i), x) for i, x in enumerate(values[:-1])], values[-1])
