"""Positivity in the data: how many people were still following each intervention."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from sqlgcomp.cohort.cohort import Cohort
from sqlgcomp.engine.aggregates import earliest
from sqlgcomp.engine.steps import step
from sqlgcomp.fitting import Floats
from sqlgcomp.interventions.adherence import departures, trigger
from sqlgcomp.interventions.rules import Intervention
from sqlgcomp.language.compound import choose, first_of
from sqlgcomp.language.layers import Layers
from sqlgcomp.language.tree import TIME, Expr, column, integer, sql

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
    shifts = [rule for x in interventions for rule in x.rules if rule.is_shift]
    ranges = cohort.table.extremes({rule: choose(rule.rows, rule.column) for rule in shifts})
    departing = [departures(intervention, ranges) for intervention in interventions]
    counts = np.zeros((cohort.group_count, len(interventions), cohort.horizon + 1))
    arms = {arm: rows for arm, rows in enumerate(departing) if rows is not None}
    dynamic = {arm: x for arm in arms if (x := trigger(cohort, interventions[arm]))}
    answers = np.zeros((len(interventions), 3), int)
    found = _count_followers(cohort, arms, dynamic) if interventions[1:] else []
    for group, arm, periods, answer, number in found:
        counts[int(group), arm, periods] += number
        answers[arm, answer] += number
    triggered = {interventions[x].name: (answers[x, 1:].sum(), answers[x, 2]) for x in dynamic}
    following = np.cumsum(counts[..., :0:-1], axis=2)[..., ::-1]
    following[:, [rows is None for rows in departing]] = np.nan
    at_risk = np.broadcast_to(following[:, :1], following.shape)
    names = [x.name for x in interventions[1:]]
    return Support(names, at_risk[:, 1:], following[:, 1:], triggered)


def support_warnings(cohort: Cohort, support: Support) -> Iterator[str]:
    reported = slice(cohort.reported_times[-1])
    at_risk, following = support.at_risk[..., reported], support.following[..., reported]
    thin = following < np.minimum(_FEW_PEOPLE, _SMALL_SHARE * at_risk)
    places = []
    for arm in np.flatnonzero(thin.any(axis=(0, 2))).tolist():
        time, group = np.argwhere(thin[:, arm].T)[0]
        places.append(
            f"`{support.interventions[arm]}` at time {time + 1}{cohort.in_group(group)} "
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
                f"the {cohort.members(asked)} whom it asked did so. The `support` table "
                "overstates its support, and the estimate rests on the form of the models. Choose "
                "a `when`, or a `grace`, nearer to what people did."
            )


def _count_followers(
    cohort: Cohort, arms: dict[int, Expr], triggers: dict[int, tuple[Expr, int]]
) -> list[tuple[int, ...]]:
    """The rows of sql/diagnostics/support.sql. `arms` holds each one's departing rows."""
    # The windows are part of this query, since storing them would copy the whole table.
    table, layers, last = cohort.table, Layers("support_"), sql("max({0})", TIME)
    periods, answers = {}, {}
    for arm, departs in arms.items():
        first = earliest(table.as_windows(departs, layers))
        periods[arm] = sql("coalesce({0} - 1, {1})", first, last)
        if arm in triggers:
            calls, grace = triggers[arm]
            asked = earliest(table.as_windows(calls & (cohort.reported_times[-1] >= TIME), layers))
            # Whoever left during a grace period was never put to the test.
            due = asked + grace
            untested = asked.is_missing | (first < asked) | (first.is_missing & (last < due))
            codes = [(untested, integer(0)), (first <= due, integer(1))]
            answers[arm] = first_of(codes, integer(2))
    values: dict[str, Expr] = {}
    of_arm = {}
    for name, by_arm in (("periods", periods), ("answer", answers)):
        values |= {f"{name}_{arm}": tree for arm, tree in by_arm.items()}
        own = [(column("arm").equals(integer(arm)), column(f"{name}_{arm}")) for arm in by_arm]
        of_arm[name] = first_of(own, integer(0))
    query = step(
        "diagnostics/support",
        group=sql("min({0})", table.as_windows(cohort.group, layers)),
        values=values,
        periods=layers.over(table.relation),
        of_arm=of_arm,
        arms=list(arms),
    )
    return cohort.database.rows(query)
