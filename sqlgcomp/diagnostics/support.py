"""How many observed people were still following each intervention."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from sqlgcomp.cohort.cohort import Cohort
from sqlgcomp.cohort.risk_sets import FOLLOWED
from sqlgcomp.diagnostics.group_names import in_group
from sqlgcomp.engine.aggregates import earliest
from sqlgcomp.engine.steps import step
from sqlgcomp.errors import people
from sqlgcomp.fitting.workspace import Floats
from sqlgcomp.interventions.adherence import Ranges, departures
from sqlgcomp.interventions.rules import BoundRule, Intervention
from sqlgcomp.language import history
from sqlgcomp.language.layers import Layers
from sqlgcomp.language.tree import (
    ONE,
    PERIOD,
    TIME,
    TRUE,
    Expr,
    Kind,
    any_of,
    choose,
    column,
    first_of,
    integer,
    is_random,
    literal,
    sql,
)

_FEW_PEOPLE, _SMALL_SHARE = 20, 0.1


@dataclass(frozen=True)
class Support:
    """Unweighted counts, by group, intervention and time."""

    interventions: Sequence[str]
    at_risk: Floats
    following: Floats
    """NaN where only simulation can say what a rule allows."""
    triggered: Mapping[str, tuple[int, int]]
    """By dynamic intervention: how many of its followers it asked to act, and how many did."""


def count_support(cohort: Cohort, interventions: Sequence[Intervention]) -> Support:
    """The first intervention is the natural course, which everyone at risk follows."""
    ranges = _ranges(cohort, interventions)
    departing = [departures(intervention, ranges) for intervention in interventions]
    counts = np.zeros((max(len(cohort.groups), 1), len(interventions), cohort.horizon + 1))
    arms = {arm: rows for arm, rows in enumerate(departing) if rows is not None}
    dynamic = {arm: x for arm in arms if (x := _trigger(cohort, interventions[arm]))}
    answers = np.zeros((len(interventions), 3), int)
    for group, arm, value, number in _courses(cohort, arms, dynamic) if interventions[1:] else ():
        if arm < 0:
            answers[-arm, value] += number
        else:
            counts[int(group), arm, value] = number
    triggered = {interventions[x].name: (answers[x, 1:].sum(), answers[x, 2]) for x in dynamic}
    following = np.cumsum(counts[..., :0:-1], axis=2)[..., ::-1]
    following[:, [rows is None for rows in departing]] = np.nan
    at_risk = np.broadcast_to(following[:, :1], following.shape)
    names = [x.name for x in interventions[1:]]
    return Support(names, at_risk[:, 1:], following[:, 1:], triggered)


def _trigger(cohort: Cohort, intervention: Intervention) -> tuple[Expr, int] | None:
    """The rows in which a dynamic rule asks for something, and the periods allowed for doing it."""
    asking, grace = [], 0
    for rule in intervention.rules:
        if any(map(is_random, rule.trees)) or not _reads_others(rule.tree, rule):
            continue
        asks = rule.when & ~rule.unless
        if rule.when == TRUE or rule.column in history.read_now(rule.when):
            rest = _untreated(cohort, rule)
            asks = ~history.with_current(rule.tree, {rule.column: rest}).equals(rest)
        if _reads_others(asks, rule):
            judged = TIME.equals(1) if rule.once else FOLLOWED
            asking.append(judged & asks)
            grace = max(grace, rule.grace or 0)
    return (any_of(asking) & (cohort.reported_times[-1] >= TIME), grace) if asking else None


def _reads_others(tree: Expr, rule: BoundRule) -> bool:
    return bool(set(tree.columns) - {PERIOD, TIME, rule.column})


def _untreated(cohort: Cohort, rule: BoundRule) -> Expr:
    """The lowest number, or the commonest text."""
    if rule.column.kind is Kind.NUMBER:
        return cohort.scope.lowest(rule.column)
    rows = cohort.totals([rule.column], [ONE], FOLLOWED & ~rule.column.is_missing)
    return literal(max(rows, key=lambda row: row[::-1])[0] if rows else None)


def support_warnings(cohort: Cohort, support: Support) -> Iterator[str]:
    reported = slice(cohort.reported_times[-1])
    at_risk, following = support.at_risk[..., reported], support.following[..., reported]
    thin = following < np.minimum(_FEW_PEOPLE, _SMALL_SHARE * at_risk)
    places = []
    for arm in np.flatnonzero(thin.any(axis=(0, 2))).tolist():
        time, group = np.argwhere(thin[:, arm].T)[0]
        places.append(
            f"`{support.interventions[arm]}` at time {time + 1}{in_group(cohort, group)} "
            f"({following[group, arm, time]:,.0f} of {at_risk[group, arm, time]:,.0f} at risk)"
        )
    if places:
        yield (
            f"Few people in the data were still following {', '.join(places)}. From then on the "
            "estimate is an extrapolation, which rests on the form of the models. Lower "
            "`estimator.horizon`, or choose a rule nearer to what people did. See the `support` "
            "table."
        )
    for arm, name in enumerate(support.interventions):
        asked, acted = support.triggered.get(name, (0, 0))
        if acted < min(_FEW_PEOPLE, _SMALL_SHARE * asked) and not thin[:, arm].any():
            yield (
                f"People follow `{name}` mostly because it never asks them to act: {acted:,} of "
                f"the {people(asked)} whom it asked did so. The `support` table overstates its "
                "support, and the estimate rests on the form of the models. Choose a `when`, or a "
                "`grace`, nearer to what people did."
            )


def _ranges(cohort: Cohort, interventions: Sequence[Intervention]) -> Ranges:
    """Of each column that a rule shifts."""
    rules = [rule for x in interventions for rule in x.rules if rule.is_shift]
    seen = {rule: choose(TIME.equals(1) if rule.once else FOLLOWED, rule.column) for rule in rules}
    return cohort.table.extremes(seen)


def _courses(
    cohort: Cohort, arms: dict[int, Expr], triggers: dict[int, tuple[Expr, int]]
) -> list[tuple[int, ...]]:
    """The periods followed. Under minus an arm: 0 if never asked to act, 1 if asked, 2 if done."""
    # The windows are part of this query, since storing them would copy the whole table.
    table, layers, last = cohort.table, Layers("support_"), sql("max({0})", TIME)
    courses = {}
    for arm, departs in arms.items():
        first = earliest(history.as_windows(table.recalled(departs), layers))
        courses[arm] = sql("coalesce({0} - 1, {1})", first, last)
        if arm in triggers:
            asked = earliest(history.as_windows(table.recalled(triggers[arm][0]), layers))
            # Whoever left during a grace period was never put to the test.
            due = asked + triggers[arm][1]
            untested = asked.is_missing | (first < asked) | (first.is_missing & (last < due))
            answers = [(untested, integer(0)), (first <= due, integer(1))]
            courses[-arm] = first_of(answers, integer(2))
    names = {arm: f"course_{place}" for place, arm in enumerate(courses)}
    of_arm = [(column("arm").equals(integer(arm)), column(name)) for arm, name in names.items()]
    query = step(
        "diagnostics/support",
        group=sql("min({0})", history.as_windows(table.recalled(cohort.group), layers)),
        courses={names[arm]: tree for arm, tree in courses.items()},
        periods=layers.over(table.relation),
        of_arm=first_of(of_arm),
        arms=list(courses),
    )
    return cohort.database.rows(query)
