"""One period of a simulated person, as columns of a query, and what it carries to the next."""

from collections.abc import Set
from copy import copy
from dataclasses import dataclass, field

from sqlgcomp.cohort.cohort import Cohort
from sqlgcomp.language import history
from sqlgcomp.language.compound import choose, first_of, total
from sqlgcomp.language.layers import Layers
from sqlgcomp.language.random import Key
from sqlgcomp.language.tree import PERIOD, TIME, TRUE, ZERO, Expr, Kind, column, number, sql

ARM, SIMULATED, REPLICATE = column("arm"), column("simulated"), column("replicate")
_TYPES = {
    Kind.TEXT: "VARCHAR",
    Kind.CONDITION: "BOOLEAN",
    Kind.DATE: "DATE",
    Kind.INTERVAL: "INTERVAL",
}


@dataclass
class Memory:
    """The columns that pass between periods, and those that the first takes from the data."""

    carried: dict[Expr, Expr] = field(default_factory=dict)
    """By the expression whose last value they hold."""
    inputs: dict[Expr, Expr] = field(default_factory=dict)
    """By the expression, over observed rows, that they hold."""
    suffix: str = ""
    """Ends the names of an arm that shares its rows with the others."""

    def carry(self, tree: Expr) -> Expr:
        name = f"last_{len(self.carried)}{self.suffix}"
        return self.carried.setdefault(tree, column(name, tree.kind))

    def read(self, tree: Expr) -> Expr:
        return self.inputs.setdefault(tree, column(f"input_{len(self.inputs)}", tree.kind))


class Row:
    """The first period reads a real person's row. A later one reads only what was carried."""

    def __init__(self, cohort: Cohort, memory: Memory, first: bool) -> None:
        self.first, self.memory = first, memory
        self.arm: int | None = None
        """None where each arm has rows of its own, and the column `arm` says which."""
        self._shared = memory
        self._simulated: Set[Expr] = set()
        self.layers = Layers("step_")
        self.current: dict[Expr, Expr] = {}
        """Each variable's value so far in this period."""
        self.checks: list[tuple[Expr, str]] = []
        """Numbers that must be finite, and the error if one is not."""
        self._unconditional: dict[Expr, None] = {}
        self._period = sql("CAST({0} AS DOUBLE)", TIME + (cohort.table.start - 1))
        key = Key(column("key_high"), column("key_low"), self.layers)
        if first:
            seed = cohort.study.estimator.seed
            key = Key.of(self.layers, seed, "simulation", SIMULATED, REPLICATE)
        self.kept = {"key_high": key.high, "key_low": key.low}
        """All that the next period reads, by name."""
        self._key = key.at(TIME)

    def in_arm(self, arm: int, memory: Memory, simulated: Set[Expr]) -> "Row":
        """One arm's columns in this row. What reads nothing `simulated` is computed once."""
        own = copy(self)
        own.arm, own.memory, own._simulated, own.current = arm, memory, simulated, {}
        return own

    def is_shared(self, tree: Expr) -> bool:
        """Whether the row's other arms have the same value of it."""
        return self.arm is not None and self._simulated.isdisjoint(tree.columns)

    def let(self, tree: Expr, note: str = "") -> Expr:
        return self.layers.let(tree, note)

    def uniform(self, stream: str) -> Expr:
        return self._key.uniform(stream)

    def value(self, tree: Expr) -> Expr:
        """An expression of the study, for this person at this point of the period."""
        memory = self.memory

        def carry(node: Expr) -> Expr:
            return (self._shared if self.is_shared(node) else memory).carry(node)

        def change(node: Expr) -> Expr | None:
            if history.is_previous(node):
                return memory.read(node) if self.first else carry(node.args[0])
            if node.op == "random":
                return self.uniform(node.value)
            if node.op != "column" or node == TIME:
                return None
            if node == PERIOD:
                return self.let(self._period)
            if node in self.current:
                return self.current[node]
            return memory.read(node) if self.first else carry(history.baseline(node))

        return history.as_recurrence(tree, self.first).rewrite(change)

    def fixed(self, tree: Expr) -> Expr:
        """An expression that never changes for a person, so only the first period computes it."""
        return self.value(tree if self.first else history.baseline(tree))

    def recall(self, name: str, initial: Expr) -> Expr:
        """What the last period kept under a name."""
        return initial if self.first else column(name + self.memory.suffix, initial.kind)

    def keep(self, name: str, tree: Expr) -> None:
        self._keep(name + self.memory.suffix, tree)

    def _keep(self, name: str, tree: Expr) -> None:
        self.kept[name] = sql(f"CAST({{0}} AS {_TYPES.get(tree.kind, 'DOUBLE')})", tree)

    def check(self, value: Expr, problem: str, where: Expr = TRUE) -> None:
        if value.op != "literal" or value.value is None:
            self.checks.append((choose(where, value, ZERO), problem))
            self._unconditional[value] = None

    @property
    def is_faulty(self) -> Expr:
        """Nearly always every value is defined, and no check's condition need be looked at."""
        exact = total(list(dict.fromkeys(value for value, _ in self.checks))).is_undefined
        quick = total(list(self._unconditional)).is_undefined
        return exact if exact == quick else choose(quick, exact, False)

    @property
    def first_fault(self) -> Expr:
        """The number of the first check that fails, from 1, or else 0."""
        return first_of([(value.is_undefined, i) for i, (value, _) in enumerate(self.checks, 1)], 0)

    def finish(self, results: dict[str, Expr]) -> None:
        """Keep the results and the history. Finish a later row first: it decides what is needed."""
        for name, tree in results.items():
            self._keep(name, number(tree))
        done = 0
        while waiting := list(self.memory.carried.items())[done:]:
            for tree, named in waiting:
                source = tree.args[0] if self.first and tree.op == "baseline" else tree
                self._keep(named.value, self.value(source))
            done += len(waiting)

    @property
    def columns(self) -> dict[str, Expr]:
        """What it keeps, in the order that the first period and the later ones agree on."""
        return dict(sorted(self.kept.items()))
