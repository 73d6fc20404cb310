"""The cohort's flow, from the people who were read to how their follow-up ended."""

from collections.abc import Iterator
from itertools import groupby
from typing import NamedTuple

from sqlgcomp.cohort.cohort import Cohort
from sqlgcomp.errors import counted, people
from sqlgcomp.results.cohort_tables import attrition_rows
from sqlgcomp.results.record import cohort_counts, flow_details
from sqlgcomp.results.summary import Keys, competing_column

_EVENTS = {
    "survival": "events in `{}`",
    "binary": "with `{}` = 1 at the end",
    "multistate": "changes of state in `{}`",
}


class Step(NamedTuple):
    number: int
    label: str
    is_part: bool = False
    """Whether the step breaks down the total above it."""


def _steps(run: Keys, last_at_risk: int) -> list[Step]:
    counts, outcome, details = run["cohort"], run["study"]["outcome"], run["flow"]
    first, last = (f"period {details['start'] + x}" for x in (0, counts["periods"] - 1))
    found = [
        Step(counts["read"], "people read"),
        Step(counts["read"] - counts["people"], "excluded"),
    ]
    found += [Step(n, f"who {why}", True) for why, n in details["excluded"].items()]
    if "person_trials" in counts:
        found += [Step(counts["people"], "people in some trial")]
        found += [Step(counts["person_trials"], f"person-trials at risk in {first} of their trial")]
    else:
        found += [Step(counts["people"], f"at risk in {first}")]
    if outcome["type"] in _EVENTS:
        found += [Step(counts["events"], _EVENTS[outcome["type"]].format(outcome["column"]))]
    if competing := competing_column(run["study"]):
        found += [Step(counts["competing"], f"competing events in `{competing}`")]
    found += [Step(counts["censored"], "censored")]
    found += [Step(n, f"{when} a period", True) for when, n in details["censored"].items()]
    return found + ([Step(last_at_risk, f"at risk in {last}")] if counts["periods"] > 1 else [])


def flow(cohort: Cohort) -> str:
    counts, study = cohort_counts(cohort), cohort.study.model_dump(mode="json")
    run = {"study": study, "cohort": counts, "flow": flow_details(cohort)}
    found = _steps(run, cohort.risk_sets[-1].at_risk)
    width = max(len(f"{step.number:,}") for step in found)
    total = counted(counts["person_periods"], "person-period")
    size = people(counts["people"]) + (
        f" in {cohort.members(cohort.size)}" if cohort.trials else ""
    )
    heading = f"{size}, {total}, over {counted(cohort.horizon, 'period')}."
    lines = (f"  {x.number:>{width},}  {'  ' * x.is_part}{x.label}" for x in found)
    return "\n".join([heading, *lines, *_attrition(cohort)])


def _attrition(cohort: Cohort) -> Iterator[str]:
    """The table of criteria, unless the flow has already said all that it would."""
    if not cohort.trials and isinstance(cohort.study.data.where, str | None):
        return
    for unit, own in groupby(attrition_rows(cohort), lambda row: row[3]):
        yield from ("", f"  {'excluded':>11}  {'remaining':>11}  criterion, in {unit}")
        for criterion, excluded, remaining, _ in own:
            yield f"  {excluded:>11,}  {remaining:>11,}  {' '.join(criterion.split())}"
