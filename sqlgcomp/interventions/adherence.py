"""Whether observed values agree with an intervention.

Until a person departs from it, their history is the one that it would have given them. So its
rules can be read on their rows as they stand, with the observed value as the natural one.
"""

from collections.abc import Mapping
from typing import TypeAlias

from sqlgcomp.cohort.risk_sets import FOLLOWED
from sqlgcomp.interventions.rules import BoundRule, Intervention
from sqlgcomp.interventions.strategies import are_lotteries, lottery_outcomes
from sqlgcomp.language import history
from sqlgcomp.language.functions import call
from sqlgcomp.language.tree import FALSE, TIME, ZERO, Expr, Kind, any_of, first_of, number

Ranges: TypeAlias = Mapping[BoundRule, tuple[float, float]]


def departures(intervention: Intervention, ranges: Ranges) -> Expr | None:
    """The rows that the rules could not have given. None if only simulation can tell.

    A rule in `ranges` is a shift, which is taken to be followed while its value is in the range.
    """
    departs = any_of([_departs(rule, ranges.get(rule)) for rule in intervention.rules])
    if not are_lotteries([departs]):
        return None
    outcomes = list(lottery_outcomes([departs]))
    if len(outcomes) == 1:
        return departs
    return ~any_of([(chance > 0).is_true & ~departs.substitute(x) for chance, x in outcomes])


def _departs(rule: BoundRule, span: tuple[float, float] | None) -> Expr:
    judged = TIME.equals(1) if rule.once else FOLLOWED
    if rule.grace is not None:
        return judged & _departs_with_grace(rule, rule.grace)
    within = ((rule.tree >= span[0]) & (rule.tree <= span[1])).is_true if span else FALSE
    return judged & _differs(rule, rule.tree) & ~within


def _departs_with_grace(rule: BoundRule, grace: int) -> Expr:
    """Treatment may start at any time in the grace period, and must then stay on."""

    def ever(condition: Expr) -> Expr:
        return history.cummax(number(condition.is_true)).equals(1)

    due, untreated = ever(FOLLOWED & rule.when), _differs(rule, rule.value)
    bound = ever(due & ~untreated & ~rule.unless) | (history.cumsum(number(due)) > grace)
    is_zero = rule.otherwise == rule.column and rule.column.kind is Kind.NUMBER
    meanwhile = ZERO if is_zero else rule.otherwise
    waiting = untreated & _differs(rule, meanwhile) if rule.uniform_grace else FALSE
    branches = [(rule.unless, FALSE), (bound, untreated), (due, waiting)]
    return first_of([x for x in branches if x[0] != FALSE], _differs(rule, rule.otherwise))


def _differs(rule: BoundRule, value: Expr) -> Expr:
    return call("is distinct from", value, rule.column)
