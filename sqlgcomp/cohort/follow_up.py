"""Who is eligible, where each person's follow-up ends, and the checks on their run of rows."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from sqlgcomp.cohort.cleaning_log import EXPECTED, INELIGIBLE
from sqlgcomp.cohort.layouts.expansion import CLUSTER
from sqlgcomp.cohort.layouts.persons import PARTIAL
from sqlgcomp.cohort.names import modelled_columns
from sqlgcomp.cohort.risk_sets import Events
from sqlgcomp.cohort.table import GLANCE, Table
from sqlgcomp.engine.aggregates import count, earliest, summarise
from sqlgcomp.engine.steps import Step, step
from sqlgcomp.errors import DataError, located, people
from sqlgcomp.language.functions import call, convert
from sqlgcomp.language.tree import (
    FALSE,
    NULL,
    ONE,
    PERIOD,
    TRUE,
    Expr,
    Kind,
    Sql,
    any_of,
    choose,
    column,
    first_of,
    sql,
    test,
)
from sqlgcomp.study import Study

# Columns of sql/cohort/follow_up.sql.
_ELIGIBILITY, _RECORDS, _DISTINCT, _FIRST, _LAST, _FILLED, _END, _WEIGHT = map(
    column,
    (
        "eligibility",
        "records",
        "distinct_periods",
        "first_time",
        "last_time",
        "last_filled",
        "end_time",
        "weight",
    ),
)
_ELIGIBLE, _EXCLUDED, _UNKNOWN, _WEIGHTLESS = 1, 0, -1, -2


@dataclass(frozen=True)
class FollowUp:
    people: Sql
    """The table that sql/cohort/people.sql makes."""
    read: int
    eligible: int
    longest: int
    seen: int
    """The last period in which someone is not censored."""


def follow_up(table: Table, study: Study, endings: Events, raw: dict[Expr, Expr]) -> FollowUp:
    """Check each person's rows, and number the people. `raw` has each filled column unfilled."""
    database = table.database
    blank, padded = _blank(table, study, raw)
    summary = table.store("follow_up", summary_of(table, study, endings, blank), table.size // 8)
    exit_time = sql("least({0}, {1})", _END, sql("greatest({0}, 1)", _FILLED) if padded else _LAST)
    found = _check(table, study, endings, summary, exit_time)
    table.size = found["rows"]
    clusters = (
        "CAST(dense_rank() OVER (ORDER BY length(cluster_text), cluster_text) - 1 AS INTEGER)"
    )
    ids = database.types(step("engine/select", values=Sql("id"), relation=summary, condition=TRUE))[
        "id"
    ]
    plain = re.search("INT|DOUBLE|FLOAT|DECIMAL", ids) and not found["negative ids"]
    query = step(
        "cohort/people",
        follow_up=summary,
        exit_time=exit_time,
        unit=Sql(clusters if study.cluster else "number"),
        # For whole numbers from 0 up, the two orders are one, and this is the quicker.
        order=Sql("id" if plain else "length(id_text), id_text"),
    )
    numbered = table.store("people", query, table.size // 8)
    database.drop(summary)
    return FollowUp(
        numbered, found["read"], found["eligible"], found["longest"], int(found["seen"])
    )


def _blank(table: Table, study: Study, raw: dict[Expr, Expr]) -> tuple[Expr, bool]:
    """Which rows are empty padding, and whether the data have varying columns to tell it by."""
    events = {table.scope.column(name) for _, name, _ in _events(study)}
    # A derived column has values even on empty padding, and a censoring column may stay at 1.
    ending = [table.scope.column(name) for place, name, _ in _events(study) if place != "censoring"]
    others = [tree for tree in table.scope.columns.values() if tree not in {*events, PERIOD}]
    others = (
        [] if study.data.is_expanded else [x for x in others if raw.get(x, x) not in table.added]
    )

    def lacks(varying: Iterable[Expr]) -> Expr:
        return ~any_of([~raw.get(tree, tree).is_missing for tree in (*varying, *ending)])

    seen = table.varying(others, glance=True) if table.size > GLANCE else {}
    if seen and not table.find({0: lacks(seen)}):
        return FALSE, True
    varying = [*seen, *table.varying(tree for tree in others if tree not in seen)]
    return lacks(varying), bool(varying)


def _events(study: Study) -> list[tuple[str, str, object]]:
    sections = modelled_columns(study)
    return [(p, name, s) for p, name, s in sections if name and not p.startswith("variables")]


def summary_of(table: Table, study: Study, endings: Events, blank: Expr) -> Step:
    data = study.data
    with located("`data.where`"):
        where = table.scope.bind(data.where, Kind.CONDITION) if data.where else TRUE
    with located("`data.weight`"):
        weight = convert(table.value(data.weight), Kind.NUMBER) if data.weight else ONE
    where, weight = table.plain([where, weight])
    reasons = [(where.is_missing, _UNKNOWN), (~where, _EXCLUDED), (weight.equals(0), _WEIGHTLESS)]
    per_person = {"weight": ONE, "weight_varies": FALSE, "cluster": NULL, "cluster_varies": FALSE}
    for name, tree, given in (
        ("weight", weight, data.weight),
        ("cluster", CLUSTER, study.cluster),
    ):
        if given:
            per_person[name] = sql("min({0})", tree)
            per_person[f"{name}_varies"] = test("min({0}) <> max({0})", tree)
    cut_short = test("bool_or({0})", PARTIAL & endings.censored) if data.is_expanded else FALSE
    return step(
        "cohort/follow_up",
        periods=table.relation,
        eligibility=sql("CAST({0} AS TINYINT)", first_of(reasons, _ELIGIBLE)),
        distinct=Sql(_distinct_periods(table, study)),
        blank=blank,
        event=endings.event,
        competes=endings.competes,
        censored=endings.censored,
        lost=endings.lost,
        per_person=per_person | {"cut_short": cut_short},
    )


def _distinct_periods(table: Table, study: Study) -> str:
    if study.data.layout != "long":
        return "count(*)"
    # A bit for each period is several times quicker than count(DISTINCT).
    bits = "bit_count(bit_or(CAST(1 AS BIGINT) << ((time % 62 + 62) % 62)))"
    return bits if table.span <= 62 else "count(DISTINCT time)"


def _check(
    table: Table, study: Study, endings: Events, summary: Sql, exit_time: Expr
) -> dict[str, int]:
    eligible = _ELIGIBILITY.equals(_ELIGIBLE)
    faults = {key: eligible & condition for key, condition in person_faults(study).items()}
    censored_last = column("censoring_time").equals(exit_time).is_true
    aggregates = {key: count(condition) for key, condition in faults.items()}
    aggregates |= {
        "read": count(TRUE),
        "rows": sql("sum({0})", choose(eligible, _RECORDS)),
        "negative ids": test("CAST(min(id) AS VARCHAR) LIKE '-%'"),
        "eligible": count(eligible),
        "longest": sql("max({0})", choose(eligible, exit_time)),
        "seen": sql("max({0})", choose(eligible, exit_time - censored_last)),
        "history only": count(_ELIGIBILITY.is_missing),
        "unknown": count(_ELIGIBILITY.equals(_UNKNOWN)),
        "weightless": count(_ELIGIBILITY.equals(_WEIGHTLESS)),
        "cut short": count(eligible & column("cut_short", Kind.CONDITION)),
    }
    found = summarise(table.database, summary, aggregates)
    times = {f"{key} time": earliest(fault, _END) for key, fault in faults.items() if found[key]}
    found |= summarise(table.database, summary, times)
    found["read"] += sum(table.cleaning_log.left_out.values())
    if found["outcome"] or found["competing"] or found["censoring"]:
        # In a column of 1 and 2, every 1 would seem to end follow-up.
        table.refuse(endings.miscoded)
    table.database.monitor.refuse(_problems(table, study, summary, found))
    _count_left_out(table, found)
    if not found["eligible"]:
        raise DataError(
            f"Nobody is left of the {people(found['read'])} in the data: "
            + ", ".join(f"{n:,} {reason}" for reason, n in table.cleaning_log.left_out.items() if n)
            + f". Check that, and that follow-up starts in period {table.start} (`data.start`)."
        )
    for warning in _warnings(table, found):
        table.database.monitor.warn(warning)
    return found


def person_faults(study: Study) -> dict[str, Expr]:
    # A wide table has a cell for every period, so what follows a person's end is not a row.
    goes_on = FALSE if study.data.layout == "wide" else _FILLED > _END
    after = {
        role: goes_on & column(f"{time}_time").equals(_END)
        for role, time in (("outcome", "event"), ("competing",) * 2, ("censoring",) * 2)
    }
    no_cluster = call("is not distinct from", CLUSTER, NULL) | test("cluster_varies")
    return {
        "duplicate": _RECORDS > _DISTINCT,
        "gap": _DISTINCT < _LAST - _FIRST + 1,
        "late": _FIRST > 1,
        "ended early": (_END < 1) & ~goes_on.is_true,
        "weight": _WEIGHT.is_undefined | (_WEIGHT < 0) | test("weight_varies"),
        "cluster": no_cluster if study.cluster else FALSE,
        **after,
    }


def _problems(table: Table, study: Study, summary: Sql, found: dict[str, int]) -> Iterator[str]:
    data = study.data
    if found["duplicate"] or found["gap"]:
        query = step("cohort/first_skip", periods=table.relation, follow_up=summary)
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
            "entry, set `data.start`, or exclude them with `data.where`."
        )
    yield from _rows_after_the_end(table, study, found)
    for key, name, rule in (
        ("weight", data.weight, "one number, 0 or more,"),
        ("cluster", study.cluster, "one value"),
    ):
        if found[key]:
            yield (
                f"The {key} `{name}` must be {rule} for each person. It is missing, changes or is "
                f"out of range for {people(found[key])}."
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


def _count_left_out(table: Table, found: dict[str, int]) -> None:
    left_out = table.cleaning_log.left_out
    left_out |= {
        f"have no row from period {table.start} on": found["history only"],
        "have a missing value for `data.where`": found["unknown"],
        "have a weight of 0": found["weightless"],
        INELIGIBLE: 0,
    }
    left_out[INELIGIBLE] = found["read"] - found["eligible"] - sum(left_out.values())


def _warnings(table: Table, found: dict[str, int]) -> Iterator[str]:
    for reason, number in table.cleaning_log.left_out.items():
        if number and reason not in EXPECTED:
            yield f"Left out: {number:,} of {people(found['read'])}, who {reason}."
    if found["cut short"] > 0.05 * found["eligible"]:
        yield (
            "Follow-up ends partway through a period, without an event, for "
            f"{found['cut short']:,} of {people(found['eligible'])}. They leave that period's "
            "risk set while its events are kept, which overstates the risk. A shorter "
            "`data.period` lessens this, and `data.observed_until` removes it for the end of "
            "the study."
        )
