"""How many observed people were still following each intervention."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from sqlgcomp.cohort.cohort import Cohort
from sqlgcomp.cohort.endings import FOLLOWED
from sqlgcomp.cohort.queries import earliest
from sqlgcomp.diagnostics.wording import in_group
from sqlgcomp.engine.steps import step
from sqlgcomp.estimators.adherence import Ranges, departures, is_shift
from sqlgcomp.estimators.rules import Intervention
from sqlgcomp.fitting.workspace import Floats
from sqlgcomp.language import history
from sqlgcomp.language.layers import Layers
from sqlgcomp.language.tree import TIME, Expr, choose, column, first_of, integer, sql

_FEW_PEOPLE, _SMALL_SHARE = 20, 0.1


@dataclass(frozen=True)
class Support:
    """Unweighted counts, by group, intervention and time."""

    interventions: Sequence[str]
    at_risk: Floats
    following: Floats
    """NaN where only simulation can say what a rule allows."""


def count_support(cohort: Cohort, interventions: Sequence[Intervention]) -> Support:
    """The first intervention is the natural course, which everyone at risk follows."""
    ranges = _ranges(cohort, interventions)
    departing = [departures(intervention, ranges) for intervention in interventions]
    counts = np.zeros((max(len(cohort.groups), 1), len(interventions), cohort.horizon + 1))
    arms = {arm: rows for arm, rows in enumerate(departing) if rows is not None}
    for group, arm, periods, people in _courses(cohort, arms) if interventions[1:] else ():
        counts[int(group), arm, periods] = people
    following = np.cumsum(counts[..., :0:-1], axis=2)[..., ::-1]
    following[:, [rows is None for rows in departing]] = np.nan
    at_risk = np.broadcast_to(following[:, :1], following.shape)
    return Support([x.name for x in interventions[1:]], at_risk[:, 1:], following[:, 1:])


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


def _ranges(cohort: Cohort, interventions: Sequence[Intervention]) -> Ranges:
    """Of each column that a rule shifts."""
    rules = [rule for x in interventions for rule in x.rules if is_shift(rule)]
    seen = {rule: choose(TIME.equals(1) if rule.once else FOLLOWED, rule.column) for rule in rules}
    ends = cohort.table.summarise(
        {(rule, end): sql(end + "({0})", seen[rule]) for rule in rules for end in ("min", "max")}
    )
    return {rule: (ends[rule, "min"], ends[rule, "max"]) for rule in rules}


def _courses(cohort: Cohort, arms: dict[int, Expr]) -> list[tuple[int, ...]]:
    # The windows are part of this query, since storing them would copy the whole table.
    table, layers, last = cohort.table, Layers("support_"), sql("max({0})", TIME)
    courses = {}
    for arm, departs in arms.items():
        first = earliest(history.as_windows(table.recalled(departs), layers))
        courses[f"followed_{arm}"] = sql("coalesce({0} - 1, {1})", first, last)
    of_arm = [(column("arm").equals(integer(arm)), column(f"followed_{arm}")) for arm in arms]
    query = step(
        "support",
        group=sql("min({0})", history.as_windows(table.recalled(cohort.group), layers)),
        courses=courses,
        periods=layers.over(table.relation),
        of_arm=first_of(of_arm),
        arms=list(arms),
    )
    return cohort.database.rows(query)
