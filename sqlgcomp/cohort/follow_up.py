"""Where each eligible person's follow-up ends, and the checks on their sequence of rows."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from sqlgcomp.cohort.eligibility import (
    ELIGIBLE,
    NO_WEIGHT,
    Exclusions,
    bind_criteria,
    eligibility,
    excluded_by,
    report_exclusions,
    without_rows,
)
from sqlgcomp.cohort.layouts.expansion import CLUSTER
from sqlgcomp.cohort.layouts.persons import PARTLY_FOLLOWED
from sqlgcomp.cohort.names import event_columns, keys_as_syntax
from sqlgcomp.cohort.risk_sets import Events
from sqlgcomp.cohort.table import PREVIEW_ROWS, Table
from sqlgcomp.cohort.trials.reading import Definitions, reads_the_trial
from sqlgcomp.engine.aggregates import count, earliest, summarise
from sqlgcomp.engine.steps import Step, select, step
from sqlgcomp.errors import located, people
from sqlgcomp.language.compound import any_of, choose
from sqlgcomp.language.functions import convert
from sqlgcomp.language.tree import FALSE, NULL, ONE, TRUE, Expr, Kind, Sql, column, sql, test
from sqlgcomp.study import Study

# Columns of sql/cohort/follow_up.sql.
_RECORDS, _DISTINCT, _WEIGHT = map(column, ("records", "distinct_periods", "weight"))
_FIRST, _LAST, _FILLED, _END = map(column, ("first_time", "last_time", "last_filled", "end_time"))
_CLUSTER_NUMBER = Sql(
    "CAST(dense_rank() OVER (ORDER BY length(cluster_text), cluster_text) - 1 AS INTEGER)"
)


@dataclass(frozen=True)
class FollowUp:
    people: Sql
    """The rows of sql/cohort/people.sql."""
    read: int
    eligible: int
    longest: int
    last_uncensored: int
    """The last period in which someone at risk is not censored."""


def follow_eligible_people(table: Table, study: Study, events: Events) -> FollowUp:
    """Judge eligibility, check each eligible person's rows, and number those people."""
    padding, has_varying = _padding(table, study)
    summary = table.store(
        "follow_up", follow_up_query(table, study, events, padding), table.size // 8
    )
    last_visit = sql("greatest({0}, 1)", _FILLED) if has_varying else _LAST
    exit_time = sql("least({0}, {1})", _END, last_visit)
    found = _check(table, study, events, summary, exit_time)
    table.size = found["rows"]
    id_type = table.database.types(select(summary, Sql("id")))["id"]
    is_numeric = re.search("INT|DOUBLE|FLOAT|DECIMAL", id_type) and not found["negative ids"]
    query = people_query(summary, exit_time, bool(study.cluster), bool(is_numeric))
    numbered = table.store("people", query, table.size // 8)
    table.database.drop(summary)
    return FollowUp(
        numbered, found["read"], found["eligible"], found["longest"], int(found["uncensored"])
    )


def people_query(
    summary: Sql, exit_time: Expr, clustered: bool = False, numeric_ids: bool = False
) -> Step:
    unit = _CLUSTER_NUMBER if clustered else Sql("number")
    # For whole numbers from 0 up, the two orders agree, and the first is quicker.
    order = Sql("id" if numeric_ids else "length(id_text), id_text")
    return step("cohort/people", follow_up=summary, exit_time=exit_time, unit=unit, order=order)


def _padding(table: Table, study: Study) -> tuple[Expr, bool]:
    """Which rows are empty padding, and whether the data have time-varying columns to tell by."""
    events = {role: table.scope.column(name) for role, name in event_columns(study).items()}
    # A derived column has values even on empty padding, and a censoring column may stay at 1.
    outcomes = [tree for role, tree in events.items() if role != "censoring"]
    columns = [] if study.data.is_expanded else table.columns.values()
    others = [
        x for x in columns if x not in events.values() and table.as_recorded(x) not in table.added
    ]

    def lacks(varying: Iterable[Expr]) -> Expr:
        return ~any_of([~table.as_recorded(tree).is_missing for tree in (*varying, *outcomes)])

    seen = table.varying(others, preview=True) if table.size > PREVIEW_ROWS else {}
    if seen and not table.find({0: lacks(seen)}):
        return FALSE, True
    varying = [*seen, *table.varying(tree for tree in others if tree not in seen)]
    return lacks(varying), bool(varying)


def weight_by_trial(study: Study) -> bool:
    """Whether each person-trial has its own weight, as with baseline(w)."""
    written = keys_as_syntax([study.data.weight]) if study.trials else []
    return any(reads_the_trial(Definitions(study).written_out(x)) for x in written)


def _weight(table: Table, study: Study) -> Expr:
    if not study.data.weight or weight_by_trial(study):
        return ONE
    with located("`data.weight`"):
        return convert(table.value(study.data.weight), Kind.NUMBER)


def _exclusions(table: Table, study: Study) -> Exclusions:
    stated = bind_criteria(table.scope, study.data.stated)
    return stated | table.cleaning_log.unusable | {NO_WEIGHT: _weight(table, study).equals(0)}


def follow_up_query(table: Table, study: Study, events: Events, padding: Expr) -> Step:
    """The query that sums up each person's rows, and judges their eligibility."""
    data = study.data
    status, weight = table.over_columns(
        [eligibility(_exclusions(table, study).values()), _weight(table, study)]
    )
    per_person = {"weight": ONE, "weight_varies": FALSE, "cluster": NULL, "cluster_varies": FALSE}
    for name, tree, given in (("weight", weight, data.weight), ("cluster", CLUSTER, study.cluster)):
        if given:
            per_person[name] = sql("min({0})", tree)
            per_person[f"{name}_varies"] = test("min({0}) <> max({0})", tree)
    cut_short = (
        test("bool_or({0})", PARTLY_FOLLOWED & events.censored) if data.is_expanded else FALSE
    )
    return step(
        "cohort/follow_up",
        periods=table.relation,
        eligibility=status,
        distinct=Sql(_distinct_periods(table, study)),
        padding=padding,
        event=events.event,
        competes=events.competes,
        censored=events.censored,
        lost=events.lost,
        per_person=per_person | {"cut_short": cut_short},
    )


def _distinct_periods(table: Table, study: Study) -> str:
    if study.data.layout != "long":
        return "count(*)"
    # A bit for each period is several times quicker than count(DISTINCT).
    bits = "bit_count(bit_or(CAST(1 AS BIGINT) << ((time % 62 + 62) % 62)))"
    return bits if table.span <= 62 else "count(DISTINCT time)"


def _check(
    table: Table, study: Study, events: Events, summary: Sql, exit_time: Expr
) -> dict[str, int]:
    """Refuse faults in eligible people's rows, and report exclusions. Returns the counts made."""
    faults = {key: ELIGIBLE & condition for key, condition in person_faults(study).items()}
    exclusions = without_rows(table.start) | excluded_by(_exclusions(table, study))
    left_out = table.cleaning_log.left_out
    censored_last = column("censoring_time").equals(exit_time).is_true
    aggregates = {key: count(condition) for key, condition in faults.items()}
    aggregates |= {reason.clause: count(condition) for reason, condition in exclusions.items()}
    aggregates |= {
        "read": count(TRUE),
        "rows": sql("sum({0})", choose(ELIGIBLE, _RECORDS)),
        "negative ids": test("CAST(min(id) AS VARCHAR) LIKE '-%'"),
        "eligible": count(ELIGIBLE),
        "longest": sql("max({0})", choose(ELIGIBLE, exit_time)),
        "uncensored": sql("max({0})", choose(ELIGIBLE, exit_time - censored_last)),
        "cut short": count(ELIGIBLE & column("cut_short", Kind.CONDITION)),
    }
    found = summarise(table.database, summary, aggregates)
    times = {f"{key} time": earliest(fault, _END) for key, fault in faults.items() if found[key]}
    found |= summarise(table.database, summary, times)
    found["read"] += sum(left_out.values())
    if found["outcome"] or found["competing"] or found["censoring"]:
        # In a column of 1 and 2, every 1 would seem to end follow-up.
        table.refuse(events.miscoded)
    table.database.monitor.refuse(_problems(table, study, summary, found))
    for reason in exclusions:
        # Some were counted before the expansion. Taking them out puts the reasons in order.
        left_out[reason] = left_out.pop(reason, 0) + found[reason.clause]
    report_exclusions(table, found["read"], found["eligible"])
    if found["cut short"] > 0.05 * found["eligible"]:
        table.warn(
            "Follow-up ends partway through a period, without an event, for "
            f"{found['cut short']:,} of {people(found['eligible'])}. They leave that period's "
            "risk set while its events are kept, which overstates the risk. A shorter "
            "`data.period` lessens this, and `data.observed_until` removes it for the end of "
            "the study."
        )
    return found


def person_faults(study: Study) -> dict[str, Expr]:
    """What can be wrong with a person's rows, as conditions on sql/cohort/follow_up.sql."""
    # A wide table has a cell for every period, so what follows a person's end is not a row.
    goes_on = FALSE if study.data.layout == "wide" else _FILLED > _END
    after = {
        role: goes_on & column(f"{role}_time").equals(_END)
        for role in ("outcome", "competing", "censoring")
    }
    return {
        "duplicate": _RECORDS > _DISTINCT,
        "gap": _DISTINCT < _LAST - _FIRST + 1,
        "late": FALSE if study.trials else _FIRST > 1,
        "ended early": (_END < 1) & ~goes_on.is_true,
        "weight": _WEIGHT.is_undefined | (_WEIGHT < 0) | test("weight_varies"),
        "cluster": (CLUSTER.is_missing | test("cluster_varies")) if study.cluster else FALSE,
        **after,
    }


def _problems(table: Table, study: Study, summary: Sql, found: dict[str, int]) -> Iterator[str]:
    data = study.data
    if found["duplicate"] or found["gap"]:
        query = step("cohort/first_gap", periods=table.relation, follow_up=summary)
        ((repeat, skip),) = table.database.rows(query)
    if found["duplicate"]:
        yield (
            f"Duplicate rows: `{data.id}` and `{data.time}` occur together more than once for "
            f"{people(found['duplicate'])}, first in period {table.period(repeat)}. Keep one row "
            "for each person in each period."
        )
        return
    if found["gap"]:
        yield (
            f"`{data.time}` has a gap for {people(found['gap'])}; the first period skipped is "
            f"{table.period(skip)}. Add the missing rows, or set `data.max_gap` to carry values "
            "over gaps and censor at longer ones. Periods are numbered in steps of 1."
        )
    if found["late"]:
        yield (
            f"Late entry: the first row of {people(found['late'])} comes after period "
            f"{table.start}, where follow-up starts. Count `{data.time}` from each person's own "
            "entry, set `data.start`, or exclude them with `data.where`. For a trial in every "
            "period, add [trials]."
        )
    yield from _rows_after_the_end(table, study, found)
    in_trials = f" For its value when each trial begins, write baseline({data.weight})."
    for key, name, rule in (
        ("weight", data.weight, "one number, 0 or more,"),
        ("cluster", study.cluster, "one value"),
    ):
        if found[key]:
            yield (
                f"The {key} `{name}` must be {rule} for each person. It is missing, changes or is "
                f"out of range for {people(found[key])}."
                + (in_trials if key == "weight" and study.trials else "")
            )


def _rows_after_the_end(table: Table, study: Study, found: dict[str, int]) -> Iterator[str]:
    outcome = study.outcome.column
    flag = (
        f" or `{study.censoring.column}` is 1" if study.censoring and study.censoring.column else ""
    )
    ends = {
        "outcome": f"their event in `{outcome}`",
        "competing": f"their competing event in `{study.competing and study.competing.column}`",
        "censoring": f"they were censored (`{outcome}` is missing{flag})",
    }
    at_the_end = (
        ' If the outcome is read only at the end, set its `type` to "binary" or "continuous".'
    )
    for key, end in ends.items():
        if found[key]:
            yield (
                f"There are rows for {people(found[key])} after {end}, first after period "
                f"{table.period(found[f'{key} time'])}. Follow-up ends there: remove the later "
                "rows, or correct that one."
                + (at_the_end if key == "censoring" and study.outcome.type == "survival" else "")
                + (' `after_event = "drop"` leaves them out.' if key != "censoring" else "")
            )
    if found["ended early"]:
        yield (
            f"Follow-up had ended before it starts, in period {table.start}, for "
            f"{people(found['ended early'])}. Remove their empty rows."
        )
