"""Ordinary slips that would give a plausible wrong number are refused or warned of."""

import numpy as np
import pandas as pd
import pytest
from small_studies import assert_same_estimates, cohort, run
from tiny_cohorts import build

import sqlgcomp

NICE = {
    "variables": {
        "L": {"family": "binary", "model": "lag(L) + lag(A)"},
        "A": {"family": "binary", "model": "L + lag(A)"},
    },
    "estimator": {"method": "nice", "simulations": 500},
}
WIDE = {"layout": "wide", "columns": {"A": ["A0", "A1", "A2"], "L": ["L0", "L1", "L2"]}}


def warned(result, words):
    return any(words in warning for warning in result.warnings)


@pytest.fixture(scope="module")
def wide():
    frame = cohort(400, "binary")
    listed = frame.pivot(index="id", columns="t", values=["A", "L"])
    listed.columns = [f"{name}{t}" for name, t in listed.columns]
    return listed.join(frame.query("t == 2").set_index("id")[["Y", "V"]]).reset_index()


@pytest.mark.parametrize(
    ("sections", "message"),
    [
        ({}, r"outcome column `Y` has one value a person.*\"binary\""),
        ({"outcome": {"type": "binary"}, "censoring": {"column": "V"}}, "censoring column `V`"),
        ({"outcome": {"type": "binary"}, "estimator": {"horizon": 2}}, "last of the 3 periods"),
        ({"outcome": {"type": "binary", "model": "A + A0"}}, r"`A0` is one period's.*lag\(A\)"),
        ({"outcome": {"type": "binary", "model": "A + L1"}}, "`L1` is one period's"),
        ({"outcome": {"type": "binary", "model": "A + L1"}} | NICE, "`L1` is one period's"),
        ({"outcome": {"type": "binary"}, "interventions": {"x": {"A": "L2"}}}, "`L2` is one"),
    ],
)
def test_a_wide_column_that_does_not_follow_time_is_refused(wide, sections, message):
    with pytest.raises(sqlgcomp.StudyError, match=message):
        run(wide, data=WIDE, **sections)


def test_ice_may_name_the_past_entries_of_a_column_that_no_rule_sets(wide):
    named = ["A + L0", "A + L1 + L0", "A + L2 + L1"]
    lagged = ["A + L", "A + L + lag(L)", "A + L + lag(L)"]
    results = [
        run(wide, data=WIDE, outcome={"type": "binary", "model": x}) for x in (named, lagged)
    ]
    assert_same_estimates(*results)


@pytest.mark.parametrize(
    "sections",
    [
        {"missing": {"treated": "carry"}, "interventions": {"never": {"A": 0}}},
        {"interventions": {"never": {"A": 0}, "labelled": {"treated": 1}}},
    ],
)
def test_a_derived_name_is_not_left_behind_by_a_rule_on_its_input(sections):
    derive = {"dose": "2 * a", "treated": "dose > 0"}
    with pytest.raises(sqlgcomp.StudyError, match=r"never\] sets `a`, but `treated`"):
        run(cohort(), derive=derive, outcome={"model": "treated + A:X"}, **sections)


def test_setting_the_derived_name_too_gives_what_it_would_have_followed():
    keys = {"derive": {"high": "X > 0"}, "outcome": {"model": "A + X + high"}}
    alone = run(cohort(), interventions={"low": {"X": -1}}, **keys)
    both = run(cohort(), interventions={"low": {"X": -1, "high": "X > 0"}}, **keys)
    assert_same_estimates(alone, both)


def test_an_expression_cannot_take_a_binary_variable_beyond_1():
    with pytest.raises(sqlgcomp.StudyError, match=r"more\].*another value in .* period 0"):
        run(cohort(), interventions={"more": {"A": "A + 1"}}, **NICE)
    run(cohort(), interventions={"more": {"A": {"set": "A + 1", "when": "A = 0"}}}, **NICE)


def test_a_model_cannot_read_the_competing_event():
    with pytest.raises(sqlgcomp.StudyError, match="`D`, which says how the period ends"):
        run(cohort(competing=True), competing={"column": "D"}, outcome={"model": "A + D"})


@pytest.mark.parametrize(
    ("slip", "sound", "words"),
    [
        ({"outcome": {"type": "binary"}}, {}, 'set `type = "survival"`'),
        ({"data": {"where": "t < 2"}}, {"data": {"where": "V + t < 1"}}, "estimator.horizon`."),
        ({"data": {"where": "Y = 0"}}, {"data": {"where": "lag(Y) = 0"}}, "by their outcome"),
        (
            {"interventions": {"x": {"A": {"set": 1, "when": "V = 2"}}}},
            {"interventions": {"x": {"A": {"set": 1, "when": "V = 1"}}}},
            "holds in no row",
        ),
        (
            {"derive": {"E": "Y = 2"}, "outcome": {"column": "E"}},
            {"derive": {"E": "Y = 1"}, "outcome": {"column": "E"}},
            "Nobody has an event in `E`",
        ),
    ],
)
def test_a_doubtful_study_is_warned_of_and_its_sound_twin_is_not(slip, sound, words):
    assert warned(run(cohort(), **slip), words)
    assert not warned(run(cohort(), **sound), words)


def test_a_binary_outcome_that_is_measured_in_every_period_is_no_slip():
    frame = cohort(outcome="binary", leaving=("after",)).assign(Y=lambda x: x["L"])
    assert not warned(run(frame, outcome={"type": "binary", "model": "A"}), "survival")


@pytest.mark.parametrize(("third", "expected"), [("_", True), ("0", False)])
def test_events_marked_only_by_1_are_warned_of(third, expected):
    people = f"id days Y\n1 2 1\n2 3 _\n3 3 {third}"
    built = build(people, {"layout": "persons", "follow_up": "days"})
    assert built.warned("blanks and no 0") == expected


def test_intervals_from_pandas_are_categories():
    frame = cohort().assign(band=lambda x: pd.cut(x["X"], [-np.inf, -1, 1, np.inf], right=False))
    cut = run(frame, outcome={"model": "A + cut(X, [-1, 1])"})
    assert_same_estimates(run(frame, outcome={"model": "A + band"}), cut)
