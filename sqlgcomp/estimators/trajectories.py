"""What is averaged, in each period, to compare simulated variables with observed ones."""

import numpy as np

from sqlgcomp.cohort.cohort import WEIGHT, Cohort
from sqlgcomp.cohort.endings import FOLLOWED
from sqlgcomp.fitting.workspace import Floats
from sqlgcomp.language.tree import TIME, Expr, Kind, choose, number, spelled


def tracked_values(cohort: Cohort) -> dict[str, Expr]:
    """Each variable, or for a categorical the share at each level. With none, what rules set."""
    study = cohort.study
    tracked: dict[str, Expr] = {}
    set_by_rules = [name for rules in study.interventions.values() for name in rules]
    for name in study.ordered_variables or dict.fromkeys(set_by_rules):
        value = cohort.scope.column(name)
        if value.kind is Kind.TEXT or cohort.scope.label(value) in cohort.scope.categorical:
            levels = cohort.levels(name, value, FOLLOWED).get(0, [])
            tracked |= {f"{name}[{spelled(x)}]": number(value.equals(x)) for x in levels}
        elif value.kind is Kind.NUMBER:
            tracked[name] = value
    return tracked


def observed_trajectories(cohort: Cohort) -> dict[str, Floats]:
    """Among those at risk who have the value."""
    tracked = tracked_values(cohort)
    sums = [
        x for tree in tracked.values() for x in (WEIGHT * tree, choose(~tree.is_missing, WEIGHT))
    ]
    totals = np.full((len(sums), max(len(cohort.groups), 1), 1, cohort.horizon), np.nan)
    for group, time, *found in cohort.totals([cohort.group, TIME], sums, FOLLOWED) if sums else ():
        totals[:, int(group), 0, time - 1] = found
    return dict(zip(tracked, totals[::2] / totals[1::2], strict=True))
