"""The cohort's flow, with each small count taken out of the totals that hold it.

A stand-in takes its place before the totals are rounded. They are then the same whatever the small
count was, and no arithmetic on them can find it.
"""

from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd

from sqlgcomp.results.report.disclosure import Disclosure
from sqlgcomp.results.summary import Keys, Tables, where

PEOPLE, PERSON_TRIALS = "people", "person-trials"


def flow_with_stand_ins(tables: Tables, run: Keys, disclosure: Disclosure) -> tuple[Tables, Keys]:
    """The `attrition` table, if there is one, and the run's record."""
    counts, flow = run["cohort"], dict(run.get("flow", {}))
    table = tables.get("attrition", pd.DataFrame(columns=["excluded", "remaining", "unit"]))
    # An earlier release's result has no attrition, and may have no reasons either.
    reasons = (
        where(table, unit=PEOPLE)["excluded"] if len(table) else flow.get("excluded", {}).values()
    )
    of_trials = where(table, unit=PERSON_TRIALS)["excluded"]
    rest = counts["read"] - counts["people"] - sum(reasons)
    ends = {
        PEOPLE: counts["people"] + _in_no_trial(rest, list(of_trials), counts, disclosure),
        PERSON_TRIALS: counts.get("person_trials", 0),
    }
    read = ends[PEOPLE] + _total(reasons, disclosure)
    starts = {
        PEOPLE: (counts["read"], read),
        PERSON_TRIALS: tuple(
            ends[PERSON_TRIALS] + x for x in (sum(of_trials), _total(of_trials, disclosure))
        ),
    }
    record: dict[str, Any] = {**run, "cohort": {**counts, "read": read}}
    for unit, totals in starts.items():
        old, new = (f" of {total:,} {unit}" for total in totals)
        record["warnings"] = [warning.replace(old, new) for warning in record["warnings"]]
    if flow:
        excluded = {why: disclosure.stand_in(n) for why, n in flow["excluded"].items()}
        is_told = not any(map(disclosure.is_small, flow["censored"].values()))
        record["flow"] = flow | {"excluded": excluded} | ({} if is_told else {"censored": {}})
    return {"attrition": _attrition(table, ends, disclosure)} if len(table) else {}, record


def _total(counts: Iterable[int], disclosure: Disclosure) -> int:
    return sum(map(disclosure.stand_in, counts))


def _in_no_trial(
    people: int, excluded: list[int], counts: Mapping[str, int], disclosure: Disclosure
) -> int:
    """With a single trial, they include the person-trials that it `excluded`."""
    if counts.get("person_trials") == counts["people"] and people >= sum(excluded):
        return _total([people - sum(excluded), *excluded], disclosure)
    return disclosure.stand_in(people)


def _attrition(
    table: pd.DataFrame, ends: Mapping[str, int], disclosure: Disclosure
) -> pd.DataFrame:
    """Who remains is counted back from each unit's last row."""
    excluded = table["excluded"].map(disclosure.stand_in)
    later = excluded[::-1].groupby(table["unit"]).cumsum() - excluded
    return table.assign(excluded=excluded, remaining=table["unit"].map(ends) + later)


def enrolment(trials: pd.DataFrame, disclosure: Disclosure) -> pd.DataFrame:
    """Neighbouring trials are joined, from `first` to `last`, until no count of theirs is small.

    Events are left out if the trials have too few of them in all.
    """
    eligible, events = trials["eligible"].sum(), trials["events"].sum()
    has_events = not any(map(disclosure.is_small, [events, eligible - events]))
    counts = trials[["eligible", "events"] if has_events else ["eligible"]]
    so_far = counts.assign(spared=trials["eligible"] - trials["events"] * has_events).cumsum()
    ends = disclosure.steps(so_far.to_numpy())
    ranges = pd.Series(range(len(trials)), trials.index).isin([x + 1 for x in ends]).cumsum()
    periods = trials["trial"].groupby(ranges).agg(["first", "last"])
    return periods.join(counts.groupby(ranges).sum())
