"""The cohort's flow, from the people who were read to how their follow-up ended."""

from sqlgcomp.cohort.cohort import Cohort
from sqlgcomp.errors import counted, people

_EVENTS = {
    "survival": "events in `{}`",
    "binary": "with `{}` = 1 at the end",
    "multistate": "changes of state in `{}`",
}


def flow(cohort: Cohort) -> str:
    study, sets = cohort.study, cohort.risk_sets
    during, after = sum(x.left_during for x in sets), sum(x.left_after for x in sets)
    lines = [(cohort.read, "people read"), (cohort.read - cohort.size, "excluded")]
    lines += [(n, f"  who {reason}") for reason, n in cohort.table.ledger.left_out.items() if n]
    lines += [(cohort.size, f"at risk in period {cohort.table.period(1)}")]
    if study.outcome.type in _EVENTS:
        events = sum(x.events for x in sets)
        lines += [(events, _EVENTS[study.outcome.type].format(study.outcome.column))]
    if rival := study.competing_risk:
        lines += [(sum(x.competing for x in sets), f"competing events in `{rival.column}`")]
    lines += [(during + after, "censored")]
    lines += [(n, f"  {when} a period") for n, when in ((during, "during"), (after, "after")) if n]
    if cohort.horizon > 1:
        lines += [(sets[-1].at_risk, f"at risk in period {cohort.table.period(cohort.horizon)}")]
    width = max(len(f"{number:,}") for number, _ in lines)
    total = counted(sum(x.at_risk for x in sets), "person-period")
    heading = f"{people(cohort.size)}, {total}, over {counted(cohort.horizon, 'period')}."
    return "\n".join([heading, *(f"  {number:>{width},}  {label}" for number, label in lines)])
