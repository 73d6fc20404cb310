"""Who follows an intervention.

Until a person departs from it, their history is the one that it would have given them. So its
rules can be read on their rows as they stand, with the observed value as the natural one.
"""

from collections.abc import Mapping

from sqlgcomp.cohort.cohort import Cohort
from sqlgcomp.cohort.risk_sets import IN_FOLLOW_UP
from sqlgcomp.errors import StudyError
from sqlgcomp.interventions.rules import BoundRule, Intervention
from sqlgcomp.interventions.stochastic import branches
from sqlgcomp.interventions.strategies import Strategy
from sqlgcomp.language import history
from sqlgcomp.language.compound import any_of
from sqlgcomp.language.tree import (
    FALSE,
    ONE,
    PERIOD,
    TIME,
    TRUE,
    Expr,
    Kind,
    is_random,
    literal,
    number,
)


def follows(cohort: Cohort, strategy: Strategy) -> Expr:
    """The rows of people who have followed a deterministic strategy, in this period too."""
    intervention = strategy.intervention
    departs = departures(intervention, ranges={})
    advice = "so nobody can be said to have followed it. Remove `estimator.stratify`."
    if len(strategy.choices) > 1 or departs is None:
        raise StudyError(f"[interventions.{strategy.name}] is stochastic, {advice}")
    # `A * L` calculates with the natural value too, but leaves alone what it has once set.
    shifts = [rule for rule in intervention.rules if rule.is_shift]
    shifts_again = {x: IN_FOLLOW_UP & ~x.given(x.tree).equals(x.tree) for x in shifts}
    for rule in cohort.table.find(shifts_again):
        raise StudyError(
            f"[interventions.{strategy.name}] shifts `{rule.name}` from its natural value, {advice}"
        )
    return history.cummax(number(departs)).equals(0) if intervention.rules else TRUE


def departures(
    intervention: Intervention, ranges: Mapping[BoundRule, tuple[float, float]]
) -> Expr | None:
    """The rows that the rules could not have given. None if only simulation can tell.

    A rule in `ranges` is a shift, which is taken to be followed while its value is in the range.
    """

    def is_in_range(rule: BoundRule) -> Expr:
        span = ranges.get(rule)
        return ((rule.tree >= span[0]) & (rule.tree <= span[1])).is_true if span else FALSE

    departs = any_of([rule.rows & rule.departs & ~is_in_range(rule) for rule in intervention.rules])
    possible = branches([departs])
    if possible is None:
        return None
    if len(possible) == 1:
        return departs
    return ~any_of([(chance > 0).is_true & ~departs.substitute(x) for chance, x in possible])


def trigger(cohort: Cohort, intervention: Intervention) -> tuple[Expr, int] | None:
    """The rows in which a dynamic rule calls for treatment, and the periods of grace allowed."""

    def reads_others(tree: Expr, rule: BoundRule) -> bool:
        return bool(set(tree.columns) - {PERIOD, TIME, rule.column})

    rows, grace = [], 0
    for rule in intervention.rules:
        if any(map(is_random, rule.parts)) or not reads_others(rule.without_grace.tree, rule):
            continue
        calls = rule.when & ~rule.unless
        if rule.when == TRUE or rule.column in history.read_now(rule.when):
            untreated = _untreated(cohort, rule.column)
            calls = ~rule.without_grace.given(untreated).equals(untreated)
        if reads_others(calls, rule):
            rows.append(rule.rows & calls)
            grace = max(grace, rule.grace)
    return (any_of(rows), grace) if rows else None


def _untreated(cohort: Cohort, treatment: Expr) -> Expr:
    """The value that stands for no treatment: the lowest number, or the commonest text."""
    if treatment.kind is Kind.NUMBER:
        return cohort.scope.lowest(treatment)
    rows = cohort.totals([treatment], [ONE], IN_FOLLOW_UP & ~treatment.is_missing)
    return literal(max(rows, key=lambda row: row[::-1])[0] if rows else None)
