"""How far losses to follow-up can have moved the observed means of the variables."""

import numpy as np

from sqlgcomp.cohort.cohort import WEIGHT, Cohort
from sqlgcomp.cohort.risk_sets import CENSORED, IN_FOLLOW_UP, LEAVES
from sqlgcomp.diagnostics.observations import Observations
from sqlgcomp.estimators.incidence import share
from sqlgcomp.fitting import Floats
from sqlgcomp.language.tree import TIME


def eliminates_losses(cohort: Cohort) -> bool:
    """Whether the natural course keeps the people whom the data lose."""
    return cohort.study.censoring is None or cohort.study.censoring.eliminate


def selection_shifts(cohort: Cohort, observations: Observations) -> dict[str, Floats]:
    """By group and time: the sum, over earlier periods, of how their losses changed the mean.

    That is the whole bias of a value that lasts, and more than that of one that fades.
    """
    lost = any(x.left_during or x.left_after for x in cohort.risk_sets)
    if not (lost and eliminates_losses(cohort) and observations.variables):
        return {}
    values = [series.value for series in observations.variables.values()]
    sums = [tree for x in values for tree in (WEIGHT * ~x.is_missing, WEIGHT * x)]
    totals = np.zeros((len(sums), cohort.group_count, cohort.horizon))
    for group, time, *found in cohort.totals(
        [cohort.group, TIME], sums, IN_FOLLOW_UP & (CENSORED | LEAVES)
    ):
        totals[:, int(group), time - 1] = [x or 0 for x in found]
    shifts = {}
    for (name, series), weight, total in zip(
        observations.variables.items(), totals[::2], totals[1::2], strict=True
    ):
        # Where everyone is lost, what stays is rounding.
        stayed = (series.weight - weight) * ~np.isclose(series.weight, weight, atol=0)
        own = share(np.nan_to_num(series.mean) * weight - total, stayed)
        shifts[name] = np.cumsum(own, axis=1) - own
    return shifts
