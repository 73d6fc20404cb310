"""A rule gives a treatment its value, from the history and the natural value of treatment.

That is the value which it would have had if the intervention stopped just then (Young et al. 2014).

    value = the natural value   if `unless` holds
            `set`               else if `when` holds
            `otherwise`         else

That covers static, dynamic and stochastic rules, thresholds and shifts. A new kind of rule is a
subclass with its own `tree` and, if it depends on its own past, `memory`.
"""

from collections.abc import Mapping
from dataclasses import dataclass

from sqlgcomp.cohort.risk_sets import IN_FOLLOW_UP
from sqlgcomp.language import history
from sqlgcomp.language.compound import choose, first_of
from sqlgcomp.language.functions import call
from sqlgcomp.language.tree import FALSE, TIME, TRUE, Expr, Kind, is_selection


@dataclass(frozen=True)
class BoundRule:
    """A rule whose expressions are bound to the data. In them, `column` is the natural value."""

    name: str
    column: Expr
    value: Expr
    when: Expr
    otherwise: Expr
    unless: Expr
    once: bool
    """Whether it sets a baseline column, in the first period only."""
    grace: int = 0
    """How many periods it allows between `when` first holding and treatment."""

    @property
    def tree(self) -> Expr:
        """The value under the rule. It is missing where a condition is."""
        return if_known(self.unless, self.column, if_known(self.when, self.value, self.otherwise))

    @property
    def memory(self) -> Mapping[Expr, Expr]:
        """The parts of `tree` that count earlier periods, each with its value in the next period.

        On observed rows they are windows. A simulation starts them at 0, and carries them on.
        """
        return {}

    @property
    def departs(self) -> Expr:
        """Whether a row's observed value is not the one that the rule would have given."""
        return call("is distinct from", self.tree, self.column)

    @property
    def without_grace(self) -> "BoundRule":
        return self

    @property
    def parts(self) -> list[Expr]:
        """The expressions that the study wrote."""
        return [self.value, self.when, self.otherwise, self.unless]

    @property
    def rows(self) -> Expr:
        """The rows in which it acts."""
        return TIME.equals(1) if self.once else IN_FOLLOW_UP

    @property
    def is_shift(self) -> bool:
        """Whether it calculates with the natural value, as a modified treatment policy does."""

        def calculates(node: Expr) -> bool:
            if node.kind is not Kind.NUMBER or node == self.column:
                return False
            if is_selection(node):
                return any(map(calculates, node.args))
            return self.column in history.read_now(node)

        return not self.memory and calculates(self.tree)

    def given(self, natural: Expr) -> Expr:
        """The value under the rule, had this period's natural value been `natural`."""
        return history.with_current(self.tree, {self.column: natural})


@dataclass(frozen=True)
class Intervention:
    name: str
    rules: tuple[BoundRule, ...]
    """In causal order: each sees what earlier ones set. The natural course has none."""

    @property
    def columns(self) -> set[Expr]:
        return {rule.column for rule in self.rules}

    def place(self, rule: BoundRule) -> str:
        return f"the rule for `{rule.name}` in [interventions.{self.name}]"


def if_known(condition: Expr, then: Expr, otherwise: Expr) -> Expr:
    """Like CASE, but missing where the condition is."""
    if condition in (TRUE, FALSE):
        return choose(condition, then, otherwise)
    return first_of([(condition, then), (~condition, otherwise)])
