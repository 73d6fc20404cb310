"""Each layout, eligibility and history, on cohorts small enough to expand by hand."""

import pytest
from tiny_cohorts import build

from sqlgcomp import DataError, StudyError

WIDE = {"layout": "wide", "columns": {"A": ["A0", "A1", "A2"], "Y": ["Y1", "Y2", "Y3"]}}
LENGTH = {"layout": "persons", "follow_up": "days"}
SPAN = {"layout": "persons", "entry": "first", "exit": "last"}


def test_every_way_of_leaving_is_counted_in_its_period():
    built = build(
        """
        id        t Y D C
        event     0 0 0 0
        event     1 1 0 0
        competes  0 _ 1 0
        unknown   0 0 0 0
        unknown   1 _ _ 0
        flagged   0 0 0 1
        after     0 0 0 0
        whole     0 0 0 0
        whole     1 0 0 0
        whole     2 0 0 0
        """,
        competing={"column": "D"},
        censoring={"column": "C"},
    )
    assert built.risk_sets == [(6, 0, 1, 1, 1), (3, 1, 0, 1, 0), (1, 0, 0, 0, 0)]


@pytest.mark.parametrize(
    ("competing", "expected"),
    [
        ({"ties": "outcome"}, (2, 1, 0, 0, 0)),
        ({"ties": "competing"}, (2, 0, 1, 0, 0)),
        ({"ties": "competing", "eliminate": True}, (2, 0, 0, 1, 0)),
    ],
)
def test_ties_says_which_event_came_first(competing, expected):
    built = build("id t Y D\n 1 0 1 1\n 2 0 0 0", competing={"column": "D", **competing})
    assert built.risk_sets == [expected]


def test_censoring_overrules_an_outcome_in_its_period():
    built = build("id t Y C\n 1 0 1 1\n 2 0 1 0", censoring={"column": "C"})
    assert built.risk_sets == [(2, 1, 0, 1, 0)]
    assert built.warned("count as censored")


def test_an_outcome_read_at_the_end_censors_only_in_the_last_period():
    table = "id t Y\n 1 0 _\n 1 1 1\n 2 0 _\n 2 1 _\n 3 0 _"
    assert build(table, outcome={"type": "binary"}).risk_sets == [(3, 0, 0, 0, 1), (2, 1, 0, 1, 0)]


def test_the_horizon_cuts_follow_up_and_censors_nobody():
    built = build("id t Y\n 1 0 0\n 1 1 0\n 1 2 1\n 2 0 0\n 2 1 0", estimator={"horizon": 2})
    assert built.risk_sets == [(2, 0, 0, 0, 0), (2, 0, 0, 0, 0)]


@pytest.mark.parametrize(
    ("periods", "start", "followed"),
    [((5, 6, 7), None, 3), ((-2, -1, 0), None, 1), ((5, 6, 7), 6, 2), ((-2, -1, 0), -2, 3)],
)
def test_follow_up_starts_at_zero_or_else_the_smallest_period(periods, start, followed):
    built = build("id t Y\n" + "\n".join(f"1 {t} 0" for t in periods), {"start": start})
    assert len(built.risk_sets) == followed
    assert built.by_id("t") == {"1": list(periods)}


@pytest.mark.parametrize(("lag_fill", "before"), [("zero", [0, 0]), ("first", [3, 7])])
def test_rows_before_the_start_supply_history(lag_fill, before):
    built = build(
        "id t x Y\n 1 1 5 0\n 2 0 7 0\n 1 -1 3 _\n 1 0 4 0",
        {"lag_fill": lag_fill},
        derive={"earlier": "lag(x)", "total": "cumsum(x)", "initial": "baseline(x)"},
    )
    assert built.by_id("earlier") == {"1": [before[0], 3, 4], "2": [before[1]]}
    assert built.by_id("total") == {"1": [3, 7, 12], "2": [7]}
    assert built.by_id("initial")["1"][1:] == [4, 4]
    assert built.risk_sets == [(2, 0, 0, 0, 1), (1, 0, 0, 0, 0)]


def test_eligibility_is_judged_on_the_first_period_alone():
    built = build(
        """
        id       t  age Y
        turns    -1 17  0
        turns    0  18  0
        young    0  17  0
        young    1  18  0
        unknown  0  _   0
        earlier  -1 40  0
        """,
        {"where": "age >= 18"},
    )
    assert (built.read, built.by_id("t")) == (4, {"turns": [-1, 0]})
    assert built.warned("1 of 4 people, who have a missing value for `data.where`")
    assert built.warned("1 of 4 people, who have no row from period 0 on")


def test_the_excluded_trip_no_check():
    table = "id t ok Y\n 1 0 1 0\n 2 0 0 1\n 2 0 0 7\n 2 3 0 0\n 3 2 0 0"
    assert build(table, {"where": "ok"}).by_id("t") == {"1": [0]}


def test_a_weight_of_zero_leaves_a_person_out():
    built = build("id t w Y\n 1 0 2 0\n 2 0 0 1", {"weight": "w"})
    assert built.size == 1
    assert built.warned("weight of 0")


def test_empty_padding_after_a_persons_end_is_ignored():
    built = build(
        """
        id     t age L Y
        event  0 50  1 1
        event  1 50  _ _
        event  2 50  _ _
        leaves 0 60  0 0
        leaves 1 60  _ _
        leaves 2 60  _ _
        during 0 70  0 0
        during 1 70  1 _
        during 2 70  _ _
        whole  0 80  0 0
        whole  1 80  1 0
        whole  2 80  1 0
        """,
        outcome={"model": "age + L"},
    )
    assert built.risk_sets == [(4, 1, 0, 0, 1), (2, 0, 0, 1, 0), (1, 0, 0, 0, 0)]


def test_names_match_whatever_their_case_and_long_ids_stay_apart():
    ids = ["90071992547409930001", "90071992547409930002"]
    built = build(f"ID T y\n {ids[0]} 0 true\n {ids[1]} 0 false")
    assert built.by_id("y") == {ids[0]: [1], ids[1]: [0]}


def test_wide_entries_after_an_end_are_ignored():
    built = build(
        """
        id     age A0 A1 A2 Y1 Y2 Y3
        event  50  0  1  1  0  1  1
        during 60  1  0  0  0  _  0
        after  70  1  _  _  0  _  _
        whole  80  0  0  1  0  0  0
        """,
        WIDE,
        {"model": "A + age"},
    )
    assert built.by_id("A") == {"event": [0, 1], "during": [1, 0], "after": [1], "whole": [0, 0, 1]}
    assert built.by_id("age")["whole"] == [80, 80, 80]
    assert built.risk_sets == [(4, 0, 0, 0, 1), (3, 1, 0, 1, 0), (1, 0, 0, 0, 0)]


def test_a_length_gives_its_ceiling_of_periods():
    built = build(
        "id days Y\n whole 20 0\n partial 21 0\n event 21 1\n short 1 1\n long 40 0",
        LENGTH | {"period": 10},
    )
    assert built.by_id("Y") == {
        "whole": [0, 0],
        "partial": [0, 0, None],
        "event": [0, 0, 1],
        "short": [1],
        "long": [0, 0, 0, 0],
    }
    assert built.risk_sets == [(5, 1, 0, 0, 0), (4, 0, 0, 0, 1), (3, 1, 0, 1, 0), (1, 0, 0, 0, 0)]
    assert built.warned("partway through a period, without an event, for 1 of 5 people")


def test_rounding_adds_no_period():
    built = build("id first last Y\n 1 0.1 0.4 0\n 2 0 0.3 0", SPAN | {"period": 0.1})
    assert built.by_id("Y") == {"1": [0, 0, 0], "2": [0, 0, 0]}


def test_dates_count_both_ends():
    built = build(
        """
        id     first      last       Y
        one    2020-01-01 2020-01-01 1
        thirty 2020-02-01 2020-03-01 0
        more   2021-02-01 2021-03-03 0
        """,
        SPAN | {"period": "30 days", "start": 1},
    )
    assert built.by_id("Y") == {"one": [1], "thirty": [0], "more": [0, None]}
    assert built.by_id("t")["more"] == [1, 2]


@pytest.mark.parametrize(
    ("first", "last", "period", "expected"),
    [
        ("2020-01-15", "2020-02-14", "1 month", [0]),
        ("2020-01-15", "2020-02-15", "1 month", [0, None]),
        ("2020-01-15", "2020-02-13", "1 month", [None]),
        ("2021-01-31", "2021-02-27", "1 month", [0]),
        ("2021-01-31", "2021-03-30", "1 month", [0, 0]),
        ("2021-01-31", "2021-03-29", "1 month", [0, None]),
        ("2020-01-01", "2020-12-31", "6 months", [0, 0]),
        ("2020-01-01", "2020-07-31", "6 months", [0, None]),
        ("2020-02-29", "2021-02-27", "1 year", [0]),
        ("2020-01-01", "2020-01-14", "1 week", [0, 0]),
    ],
)
def test_months_run_from_the_entry_date(first, last, period, expected):
    built = build(f"id first last Y\n 1 {first} {last} 0", SPAN | {"period": period})
    assert built.by_id("Y") == {"1": expected}


def test_a_competing_event_in_a_partial_period_is_not_censored():
    built = build("id days Y D\n 1 1.5 0 1\n 2 2 0 0", LENGTH, competing={"column": "D"})
    assert built.risk_sets == [(2, 0, 0, 0, 0), (2, 0, 1, 0, 0)]


def test_an_event_past_the_horizon_does_not_count():
    built = build("id days Y\n 1 5 1\n 2 2 1", LENGTH, estimator={"horizon": 2})
    assert built.by_id("Y") == {"1": [0, 0], "2": [0, 1]}


def test_observed_gives_a_variable_its_values():
    variables = {"ill": {"observed": "t >= onset"}}
    built = build("id days onset Y\n 1 3 1 0", LENGTH, variables=variables)
    assert built.by_id("ill") == {"1": [0, 1, 1]}


@pytest.mark.parametrize(
    ("table", "data", "error", "words"),
    [
        ("id days Y\n 1 -1 0\n 2 _ 0\n 3 1 0", LENGTH, DataError, "or negative for 2 people"),
        ("id days Y\n 1 1 0\n 1 2 0", LENGTH, DataError, "`id` is duplicated in 1 row"),
        ("id days Y\n 1 31536000 0", LENGTH, DataError, "Use longer periods"),
        ("id days t Y\n 1 1 1 0", LENGTH, StudyError, "defines `t`"),
        ("id days Y\n 1 1 0", LENGTH | {"period": "1 fortnight"}, StudyError, "cannot read"),
        ("id first last Y\n 1 2020-01-01 2020-02-01 0", SPAN, StudyError, "30 days"),
        ("id A0 A1 A2 Y1 Y2\n 1 0 0 0 0 0", WIDE, StudyError, "`Y3`, which is no column"),
    ],
)
def test_a_layout_refuses_what_it_cannot_expand(table, data, error, words):
    with pytest.raises(error, match=words):
        build(table, data)


def test_between_dates_a_period_that_is_a_number_counts_days():
    table = "id first last Y\n 1 2020-01-01 2020-01-04 0\n 2 2020-01-01 2020-01-05 1"
    assert build(table, SPAN | {"period": 2}).by_id("Y") == {"1": [0, 0], "2": [0, 0, 1]}
