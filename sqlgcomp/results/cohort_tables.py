"""The tables that describe the cohort, and rest on no fit."""

from collections import Counter
from collections.abc import Iterator, Mapping

import pandas as pd

from sqlgcomp.cohort.cleaning_log import Reason
from sqlgcomp.cohort.cohort import TRIAL, Cohort
from sqlgcomp.cohort.risk_sets import IN_FOLLOW_UP
from sqlgcomp.language.tree import TIME, number
from sqlgcomp.results.columns import table_of


def cohort_tables(cohort: Cohort) -> dict[str, pd.DataFrame]:
    found = {}
    if rows := attrition_rows(cohort):
        names = ("criterion", "excluded", "remaining", "unit")
        found["attrition"] = table_of(dict(zip(names, zip(*rows, strict=True), strict=True)))
    if cohort.trials:
        found["trials"] = _trials(cohort)
    return found


def attrition_rows(cohort: Cohort) -> list[tuple[str, int, int, str]]:
    """Each criterion in turn: how many it excludes, how many then remain, and of what."""
    rows = [*_in_turn(cohort.table.cleaning_log.left_out, cohort.read, "people")]
    if trials := cohort.trials:
        rows += _in_turn(trials.left_out, trials.candidates, "person-trials")
    return rows


def _in_turn(
    left_out: Mapping[Reason, int], remaining: int, unit: str
) -> Iterator[tuple[str, int, int, str]]:
    """A criterion's row counts those who fail it, and those for whom it cannot be judged."""
    excluded: Counter[str] = Counter()
    for reason, count in left_out.items():
        if count or reason.is_stated:
            excluded[reason.criterion] += count
    for criterion, count in excluded.items():
        remaining -= count
        yield criterion, count, remaining, unit


def _trials(cohort: Cohort) -> pd.DataFrame:
    counted = [number(TIME.equals(1)), number(cohort.has_outcome)]
    rows = sorted(cohort.totals([TRIAL], counted, IN_FOLLOW_UP))
    return table_of(
        dict(zip(("trial", "eligible", "events"), zip(*rows, strict=True), strict=True))
    )
