"""An intervention as its choices in an observed row, for estimators that do not simulate.

A deterministic intervention has one choice. A stochastic one has several, each with a chance, and
an expectation under it is Σ chance · (the value under that choice).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, reduce

from sqlgcomp.cohort.risk_sets import IN_FOLLOW_UP
from sqlgcomp.errors import StudyError
from sqlgcomp.interventions.rules import BoundRule, Intervention
from sqlgcomp.interventions.stochastic import MOST_COMPARISONS, branches, remembers_draws
from sqlgcomp.language import history
from sqlgcomp.language.compound import any_of, choose
from sqlgcomp.language.functions import call
from sqlgcomp.language.tree import TIME, TRUE, Expr, is_random


@dataclass(frozen=True)
class Choice:
    chance: Expr
    apply: Callable[[Expr], Expr]
    """From an expression of a row to its value had this choice been made."""

    def changes(self, column: Expr) -> Expr:
        return call("is distinct from", self.apply(column), column)


@dataclass(frozen=True, eq=False)
class Strategy:
    """An intervention as the distribution g(treatment | history) in an observed row."""

    intervention: Intervention
    choices: tuple[Choice, ...]
    current: frozenset[Expr]
    """The columns that it sets in the current period alone."""

    @classmethod
    def of(cls, intervention: Intervention) -> "Strategy":
        """A rule that depends on no natural value sets its column's whole history. Any other sets
        the current period, and the regressions of earlier periods do the rest."""
        rules = intervention.rules
        whole: dict[Expr, Expr] = {}
        current: dict[Expr, Expr] = {}
        for index, rule in enumerate(rules):
            if _sets_history(rule, rules[:index], intervention.columns - whole.keys()):
                value = rule.tree.substitute(whole)
                value = history.baseline(value) if rule.once and value.columns else value
                whole[rule.column] = choose(IN_FOLLOW_UP, value, rule.column)
            else:
                value = history.with_current(rule.tree, current)
                applies = TIME.equals(1) if rule.once else TRUE
                current[rule.column] = choose(applies, value, rule.column)

        def choice(chance: Expr, results: dict[Expr, Expr]) -> Choice:
            values = {column: value.substitute(results) for column, value in current.items()}
            apply = cache(lambda tree: history.with_current(tree, values).substitute(whole))
            return Choice(chance.substitute(whole), apply)

        possible = branches(list(current.values()))
        if possible is None or remembers_draws([rule.tree for rule in rules]):
            raise StudyError(
                f"[interventions.{intervention.name}] uses random() in a way that only simulation "
                f"can follow. Without it, a rule may make up to {MOST_COMPARISONS} comparisons "
                'such as `random() < 0.1`, outside any history function. Use `method = "nice"`.'
            )
        return cls(intervention, tuple(choice(*x) for x in possible), frozenset(current))

    @property
    def name(self) -> str:
        return self.intervention.name

    def chance_of_changing(self, column: Expr) -> Expr:
        """The chance that a row's value is not its natural one."""
        return reduce(Expr.__add__, [x.chance * x.changes(column) for x in self.choices])

    def can_meet(self, condition: Expr) -> Expr:
        """The rows in which some possible choice makes the condition hold."""
        return any_of([(x.chance > 0) & x.apply(condition) for x in self.choices])

    def at_baseline(self) -> "Strategy":
        """The strategy for models of first-period values: its first choice holds for good."""
        columns = self.intervention.columns

        def held(choice: Choice) -> Choice:
            def apply(node: Expr) -> Expr | None:
                if node.op not in ("baseline", "column"):
                    return None
                if columns.isdisjoint(node.columns):
                    return node
                return history.baseline(choice.apply(node.args[0] if node.args else node))

            chance = history.baseline(choice.chance) if choice.chance.columns else choice.chance
            return Choice(chance, lambda tree: tree.rewrite(apply))

        return replace(self, choices=tuple(map(held, self.choices)))


def _sets_history(rule: BoundRule, earlier: Sequence[BoundRule], natural: set[Expr]) -> bool:
    """`natural` holds the treatments whose past values are still the observed ones."""
    read_earlier = any(rule.column in history.read_now(other.tree, True) for other in earlier)
    return not (is_random(rule.tree) or read_earlier or natural.intersection(rule.tree.columns))
