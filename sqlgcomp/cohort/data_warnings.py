"""Warnings about studies and data that are allowed, but are nearly always a mistake."""

from collections.abc import Iterator

from sqlgcomp.cohort.cohort import Cohort
from sqlgcomp.cohort.risk_sets import CENSORED, IN_FOLLOW_UP, LEAVES, STAYS
from sqlgcomp.cohort.table import Table
from sqlgcomp.engine.aggregates import count
from sqlgcomp.language import history
from sqlgcomp.language.tree import ONE, PERIOD, Kind, number
from sqlgcomp.study import Study


def data_warnings(cohort: Cohort) -> Iterator[str]:
    study, outcome = cohort.study, cohort.study.outcome
    if outcome.type == "survival" and not any(x.events for x in cohort.risk_sets):
        yield (
            f"Nobody has an event in `{outcome.column}` up to the horizon, so every risk is 0. "
            "Check that it is 1 where there is one."
        )
    if outcome.type == "binary":
        # If a binary outcome ends people's rows before the horizon, these are survival data.
        ones = IN_FOLLOW_UP & ~CENSORED & cohort.outcome.equals(1) & (STAYS | LEAVES)
        found = dict(cohort.totals([number(STAYS)], [ONE], ones))
        if set(found) == {0}:
            yield (
                f"`{outcome.column}` is 1 in the last row of {cohort.members(int(found[0]))} "
                "whose rows stop before the horizon. A binary outcome is read at the horizon "
                "alone, so they count as censored. For an event that ends follow-up, set "
                '`type = "survival"`.'
            )
    for criterion in study.data.stated:
        read = history.read_now(cohort.scope.bind(criterion.condition, Kind.CONDITION), True)
        place = criterion.place[0].upper() + criterion.place[1:]
        start = f"{place} is judged once, on a person's first period, but it reads"
        # With trials, the period of a person's first row says when they entered the data.
        if read == {PERIOD} and not cohort.trials:
            name = cohort.table.time_name
            yield f"{start} only `{name}`. To stop follow-up, set `estimator.horizon`."
        if outcome.type == "survival" and cohort.outcome in read:
            yield (
                f"{start} `{outcome.column}`, which says how that period ended. So it selects "
                "people by their outcome."
            )


def warn_of_blank_outcomes(table: Table, study: Study) -> None:
    """Spreadsheets often mark an event with 1, and leave everyone else's cell empty.

    This must run before `read_events`, while the column still says how follow-up ended.
    """
    if not study.data.is_expanded or study.outcome.type != "survival" or study.outcome.date:
        return
    outcome = table.scope.column(study.outcome.column)
    if outcome.kind is not Kind.NUMBER:
        return
    found = table.summarise({"zero": count(outcome.equals(0)), "blank": count(outcome.is_missing)})
    if found["blank"] and not found["zero"]:
        table.warn(
            f"`{study.outcome.column}` has blanks and no 0. A blank censors a person during their "
            "last period, which raises the risk. If it means that there was no event, write 0."
        )
