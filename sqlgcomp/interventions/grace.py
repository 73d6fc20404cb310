"""A rule with a grace period: treatment starts within `grace` periods of `when` first holding.

Until then `otherwise` applies. With w the periods waited since, a person starts

    natural   when the natural value is the `set` one, and at the latest when w = grace
    uniform   with the chance 1 / (grace + 1 − w), which makes each period equally likely

and then stays on treatment. `unless` overrides all this, and an excused period starts nothing.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

from sqlgcomp.cohort.risk_sets import IN_FOLLOW_UP
from sqlgcomp.interventions.rules import BoundRule, if_known
from sqlgcomp.language import history
from sqlgcomp.language.compound import choose
from sqlgcomp.language.functions import call
from sqlgcomp.language.tree import ZERO, Expr, Kind, number


@dataclass(frozen=True)
class GraceRule(BoundRule):
    uniform: bool = False

    @property
    def tree(self) -> Expr:
        return self._value(self._starts)

    @property
    def memory(self) -> Mapping[Expr, Expr]:
        # Data show who had the treatment. A simulation knows the draw that started it, too.
        starts = (self._due & self._starts & ~self.unless).is_true
        waited = if_known(self._due, self._waited + 1, ZERO)
        return {self._waited: waited, self._started: self._started + starts}

    @property
    def departs(self) -> Expr:
        """A start in any period of grace is possible. A missing condition triggers nothing."""
        rule = replace(self, when=self.when.is_true, unless=self.unless.is_true)
        return call("is distinct from", rule._value(rule._starts_naturally), self.column)

    @property
    def without_grace(self) -> BoundRule:
        return BoundRule(
            self.name, self.column, self.value, self.when, self.otherwise, self.unless, self.once
        )

    def _value(self, starts: Expr) -> Expr:
        waiting = self.column
        if self.uniform:
            # Starting naturally would upset the equal chances.
            is_unset = self.otherwise == self.column and self.column.kind is Kind.NUMBER
            waiting = ZERO if is_unset else self.otherwise
        once_due = choose((self._started > 0) | starts, self.value, waiting)
        # The wait is unknown if `when` was undefined in an excused period just before.
        once_due = choose(~self._waited.is_missing, once_due)
        return if_known(self.unless, self.column, if_known(self._due, once_due, self.otherwise))

    @property
    def _waited(self) -> Expr:
        has_held = history.cummax(number((IN_FOLLOW_UP & self.when).is_true)).equals(1)
        return _earlier_periods(has_held)

    @property
    def _due(self) -> Expr:
        return (self._waited > 0).is_true | self.when

    @property
    def _started(self) -> Expr:
        return _earlier_periods(IN_FOLLOW_UP & self._due & self._starts_naturally & ~self.unless)

    @property
    def _starts_naturally(self) -> Expr:
        return call("is not distinct from", self.column, self.value) | (self._waited >= self.grace)

    @property
    def _starts(self) -> Expr:
        if not self.uniform:
            return self._starts_naturally
        draw = Expr("random", value=f"grace {self.name.casefold()}")
        return draw < 1 / call("greatest", self.grace + 1 - self._waited, 1)


def _earlier_periods(condition: Expr) -> Expr:
    """In how many of a person's earlier periods the condition held."""
    return history.lag(history.cumsum(number(condition.is_true)), 1, ZERO)
