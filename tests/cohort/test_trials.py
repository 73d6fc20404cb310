"""Nested trials on cohorts small enough to expand by hand, and what they refuse or warn of."""

import pytest
from plain_trials import late_entrants, not_yet_treated
from small_studies import run
from tiny_cohorts import build, check

from sqlgcomp import DataError, StudyError

# 1 starts treatment in period 2, and has the event in 3. 2 enters late, and is lost in period 3.
# 3 was treated in their history. 4 is too young on their first row, and only there.
VISITS = """
    id  t A x age Y
    1   0 0 5 60  0
    1   1 0 6 60  0
    1   2 1 7 60  0
    1   3 1 8 60  1
    2   2 0 1 70  0
    2   3 0 2 70  _
    3  -1 1 3 80  0
    3   0 0 4 80  0
    4   1 0 0 49  0
    4   2 0 0 50  0
"""
NEW_USERS = {"eligible": {"Not yet treated": "lag(cummax(A)) = 0"}}
ADULTS = {"where": {"Aged 50": "baseline(age) >= 50"}}


def rows_of(built, *names):
    return [tuple(row[name] for name in ("id", "trial", "t", *names)) for row in built.rows]


def test_each_eligible_period_starts_a_trial_that_ends_at_the_horizon():
    built = build(VISITS, ADULTS, trials=NEW_USERS, estimator={"horizon": 2})
    assert [(int(id_), *rest) for id_, *rest in rows_of(built, "Y")] == [
        *[(1, 0, 0, 0), (1, 0, 1, 0), (1, 1, 0, 0), (1, 1, 1, 0), (1, 2, 0, 0), (1, 2, 1, 1)],
        *[(2, 2, 0, 0), (2, 2, 1, None), (2, 3, 0, None)],
    ]
    assert built.risk_sets == [(5, 0, 0, 1, 0), (4, 1, 0, 1, 0)]
    assert (built.read, built.size, built.units) == (4, 5, 2)


def test_check_counts_people_and_person_trials_apart():
    printed = check(VISITS, ADULTS, trials=NEW_USERS | {"first": 1, "every": 2})
    assert printed.startswith("2 people in 2 person-trials, 4 person-periods, over 3 periods.")
    assert [line.split(maxsplit=2) for line in printed.splitlines()[-5:]] == [
        ["1", "3", "Aged 50"],
        ["1", "2", "At risk when a trial begins"],
        [],
        ["excluded", "remaining", "criterion, in person-trials"],
        ["1", "2", "Not yet treated"],
    ]


def test_derived_names_read_the_datas_period_and_the_trials_baseline():
    derive = {"month": "t", "rise": "x - baseline(x)", "so_far": "cumsum(x)"}
    built = build(VISITS, derive=derive, trials={"eligible": "month = 2 AND id = 1 AND rise = 0"})
    assert [x[1:] for x in rows_of(built, *derive)] == [(2, 0, 2, 0, 18), (2, 1, 3, 1, 26)]


@pytest.mark.parametrize(
    ("model", "first_period"),
    [("x", 0), ("lag(x)", -1), ("rollsum(lag(x), 2)", -2), ("cumsum(x)", -3), ("cumsum(A)", -2)],
)
def test_a_trial_keeps_only_the_history_that_the_study_reads(model, first_period):
    built = build(VISITS, outcome={"model": model}, trials={"eligible": "cumsum(A) = 2"})
    assert [row["t"] for row in built.rows] == list(range(first_period, 1))


def test_a_late_entrant_without_a_first_value_is_counted():
    rows = VISITS.replace("2   2 0 1", "2   2 0 _")
    built = build(rows, trials={}, missing={"x": "censor"})
    assert built.warned("1 of 4 people, who have no `x` in their first period")


def test_a_missing_value_is_placed_in_the_datas_own_period():
    with pytest.raises(DataError, match="`x` is missing in 3 of .* first in period 2"):
        check(VISITS.replace("1 7 60", "1 _ 60"), outcome={"model": "x"}, trials={})


def test_a_column_called_trial_is_no_obstacle_while_it_is_not_read():
    assert build(VISITS.replace("age", "Trial"), trials={}).size == 9


@pytest.mark.parametrize(
    ("keys", "error", "words"),
    [
        ({"trials": {"first": 9}}, DataError, "Nobody is at risk in a period in which a trial"),
        ({"trials": {"first": -1}}, StudyError, "before period 0 are only history"),
        ({"trials": {"eligible": {"Old": "age > 99"}}}, DataError, "Of 9 person-trials, 9 do not"),
        ({"trials": {"eligible": {"Old": "agee"}}}, StudyError, "`Old` of `trials.eligible`"),
        ({"trials": {"eligible": "cummax(x > baseline(x))"}}, StudyError, "inside a history"),
        ({"data": {"where": "trial < 2"}}, StudyError, "Move it to `trials.eligible`"),
        ({"data": {"weight": "x"}}, DataError, r"write baseline\(x\)"),
        ({"data": {"weight": "baseline(x) - 1"}}, DataError, "out of range for 2 of them"),
        ({"derive": {"trial": "1"}}, StudyError, "gives that name to another"),
        ({"derive": {"b": "lag(c)", "c": "b"}}, StudyError, "in terms of itself"),
        ({"interventions": {"late": {"trial": 3}}}, StudyError, "nothing can model or set it"),
        ({"estimator": {"horizon": 5}}, StudyError, "nobody is followed for more than 4"),
        (
            {"derive": {"rose": "x > baseline(x)"}, "outcome": {"column": "rose"}},
            StudyError,
            "settled once for all of a person's trials",
        ),
        (
            {"table": VISITS.replace("age", "trial"), "outcome": {"model": "trial"}},
            StudyError,
            "could mean either",
        ),
        ({"table": VISITS.replace("60  1", "60  2")}, DataError, "1 row, first in period 3"),
    ],
)
def test_what_cannot_work_is_refused(keys, error, words):
    with pytest.raises(error, match=words):
        build(**{"table": VISITS, "trials": {}} | keys)


@pytest.mark.parametrize(
    ("eligible", "words"),
    [
        ("Y = 0", "selects people by their outcome"),
        ("cummax(A) = 0", "everyone starts with A = 0"),
        ("lag(Y) = 0 AND lag(A) = 0", None),
        ("A = 1 OR x < 6", None),
    ],
)
def test_a_criterion_that_reads_the_trials_own_first_period_is_warned_of(eligible, words):
    built = build(VISITS, trials={"eligible": eligible}, interventions={"treat": {"A": 1}})
    said = [warning for warning in built.warnings if "it reads" in warning]
    assert len(said) == bool(words) and all(words in warning for warning in said)


def test_the_trials_table_counts_entrants_and_their_events_within_the_horizon():
    frame = late_entrants()
    result = run(frame, trials=NEW_USERS, estimator={"horizon": 2})
    soon = frame["Y"] + frame.groupby("id")["Y"].shift(-1, fill_value=0)
    expected = soon[not_yet_treated(frame)].groupby(frame["t"]).agg(["size", "sum"])
    assert result.tables["trials"].to_numpy().tolist() == expected.reset_index().to_numpy().tolist()
    last = result.tables["attrition"].iloc[-1]
    assert (last["excluded"] + last["remaining"], last["unit"]) == (len(frame), "person-trials")


@pytest.mark.parametrize("inference", [{}, {"method": "sandwich", "cluster": "site"}])
def test_a_level_is_rare_if_few_real_people_have_it_however_many_trials_they_enter(inference):
    frame = late_entrants()
    longest = frame.groupby("id").size().nlargest(4).index
    frame["ward"] = frame["id"].isin(longest).map({True: "isolation", False: "general"})
    result = run(frame, trials={}, estimator={"by": "ward", "horizon": 2}, inference=inference)
    assert "isolation" in set(result.estimates["group"])
    assert [x["as"] for x in result.run["rare_labels"]] == ["rare level 1"]
    assert "isolation" not in str(result.run)


def test_a_variant_that_reads_more_history_gets_it():
    frame, model = late_entrants(), "A + L + lag(L, 2)"
    sections = {"trials": NEW_USERS, "estimator": {"horizon": 2}}
    varied = run(frame, variants={"longer": {"outcome.model": model}}, **sections)
    alone = run(frame, outcome={"model": model}, **sections)
    found = varied.variant("longer").estimates["estimate"]
    assert found.tolist() == pytest.approx(alone.estimates["estimate"].tolist())
