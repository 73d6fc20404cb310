"""Curves that end. Under weights, an intervention has estimates only while someone follows it."""

from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from sqlgcomp.study.sections import WEIGHTING

ENDED = "ended"
ESTIMATED = (
    *("estimates", "contrasts", "comparison", "group_contrasts"),
    *("time_in_state", "time_in_state_contrasts"),
)
"""The tables whose rows rest on the followers of an intervention."""
Curve = tuple[str | None, str | None, str]
"""Its `by`, its group and its intervention."""


def with_endings(tables: Mapping[str, pd.DataFrame], method: str) -> dict[str, pd.DataFrame]:
    """The tables of estimates gain the column `ended`. `method` is the main one."""
    ends = periods_until(tables)
    return {
        name: table.assign(ended=is_beyond(table, ends, method)) if name in ESTIMATED else table
        for name, table in tables.items()
    }


def periods_until(
    tables: Mapping[str, pd.DataFrame], are_few: Callable[[int], bool] = lambda rows: rows == 0
) -> dict[Curve, int]:
    """By group and intervention: how many periods pass before its followers `are_few`, if ever.

    By default, that is when none is left.
    """
    found: dict[Curve, int] = {}
    for row in tables.get("weights", pd.DataFrame()).to_dict("records"):
        if are_few(row["rows"]):
            found.setdefault(
                (row.get("by"), row.get("group"), row["intervention"]), row["time"] - 1
            )
    return found


def is_beyond(table: pd.DataFrame, periods: Mapping[Curve, int], method: str) -> NDArray[np.bool_]:
    """Which rows a weighting method gave after the `periods` of their intervention or reference."""
    beyond = np.zeros(len(table), bool)
    for (by, group, name), last in periods.items():
        is_own = table.filter(["intervention", "reference"]).eq(name).any(axis=1)
        if group is not None:
            is_own &= table.filter(["group", "reference_group"]).eq(group).any(axis=1)
        beyond |= (is_own & (table.get("by", by) == by) & (table["time"] > last)).to_numpy()
    return beyond & np.isin(np.asarray(table.get("method", method), object), WEIGHTING)
