"""Who was still following an intervention, counted by hand."""

import numpy as np
import pandas as pd
import pytest
from small_studies import assert_close, cohort, pick, rows_of, run

# Person 4 has the event in period 1. Person 5 starts late, and person 6 starts and stops.
PEOPLE = rows_of("""
    id t V L A  X Y
    1  0 0 0 0 10 0
    1  1 0 0 0 20 0
    1  2 0 0 0 30 0
    2  0 1 1 1 30 0
    2  1 1 0 1 40 0
    2  2 1 0 1 20 1
    3  0 0 0 0 40 0
    3  1 0 1 1 30 0
    3  2 0 1 1 50 0
    4  0 1 1 0 50 0
    4  1 1 1 0 10 1
    5  0 0 1 0 20 0
    5  1 0 0 1 50 0
    5  2 0 1 1 40 0
    6  0 1 1 1 30 0
    6  1 1 1 0 30 0
    6  2 1 0 1 30 0
""")
VARIABLES = {
    "L": {"family": "binary", "model": "1"},
    "X": {"family": "normal", "model": "1"},
    "A": {"family": "binary", "model": "1"},
}
GRACE = {"set": 1, "when": "L = 1", "otherwise": 0}
FOLLOWING = {
    "never": ({"A": 0}, [4, 2, 1]),
    "listed": ({"A": [0, 1, 1]}, [4, 2, 2]),
    "threshold": ({"X": "greatest(X, 30)"}, [4, 3, 2]),
    "threshold_by_case": ({"X": "CASE WHEN X * 2 < 60 THEN 30 ELSE X END"}, [4, 3, 2]),
    "dynamic": ({"A": "cummax(L)"}, [4, 3, 3]),
    "natural_otherwise": ({"A": {"set": 1, "when": "L = 1"}}, [4, 3, 3]),
    "joint": ({"A": 1, "X": "least(X, 30)"}, [2, 0, 0]),
    "excused": ({"A": {"set": 0, "unless": "cummax(L) = 1"}}, [6, 6, 5]),
    "no_grace": ({"A": GRACE | {"grace": 0}}, [4, 3, 3]),
    "grace": ({"A": GRACE | {"grace": 1}}, [6, 4, 4]),
    "long_grace": ({"A": GRACE | {"grace": 2, "grace_type": "uniform"}}, [6, 5, 4]),
    "coin": ({"A": "random() < 0.5"}, [6, 6, 5]),
    "coin_if_sick": ({"A": "random() < 0.5 * L"}, [6, 4, 2]),
    "shift": ({"X": "X + 10"}, [5, 4, 3]),
    "shift_if_high": ({"X": {"set": "X - 35", "when": "X >= 40"}}, [5, 4, 2]),
    "at_baseline": ({"V": 1}, [3, 3, 2]),
}
UNCOUNTABLE = {
    "drawn": {"X": "50 * random()"},
    "remembered": {"A": "cummax(random() < 0.5)"},
    "random_grace": {"A": GRACE | {"when": "random() < 0.5", "grace": 1}},
}


@pytest.fixture(scope="module")
def support():
    return run(
        PEOPLE,
        variables=VARIABLES,
        outcome={"model": "A + X + V", "fitter": "firth"},
        interventions={name: rules for name, (rules, _) in FOLLOWING.items()} | UNCOUNTABLE,
        estimator={"method": "nice", "simulations": 64},
    ).support


@pytest.mark.parametrize("name", FOLLOWING)
def test_each_kind_of_rule_is_counted(support, name):
    expected = FOLLOWING[name][1]
    assert list(pick(support, "following", intervention=name)) == expected
    assert list(pick(support, "at_risk", intervention=name)) == [6, 6, 5]
    assert_close(
        pick(support, "percent", intervention=name), np.divide(expected, [0.06, 0.06, 0.05])
    )


@pytest.mark.parametrize("name", UNCOUNTABLE)
def test_a_rule_that_only_simulation_can_follow_has_no_count(support, name):
    assert np.isnan(pick(support, "percent", intervention=name)).all()


def test_the_baseline_estimator_judges_the_first_period_alone():
    result = run(PEOPLE, outcome={"model": "A"}, estimator={"method": "baseline", "by": "V"})
    assert list(pick(result.support, "following", intervention="never", group="0")) == [3, 3, 3]
    assert list(pick(result.support, "following", intervention="never", group="1")) == [1, 1, 0]
    assert list(pick(result.support, "at_risk", intervention="never", group="1")) == [3, 3, 2]


def test_rows_before_follow_up_are_not_judged():
    history = PEOPLE.query("t == 0").assign(t=-1, A=1)
    frame = pd.concat([history, PEOPLE])
    result = run(frame, outcome={"model": "A", "by_period": False})
    assert list(pick(result.support, "following", intervention="never")) == [4, 2, 1]


def test_the_followers_are_those_whom_stratify_fits():
    result = run(
        cohort(),
        outcome={"model": "X"},
        interventions={"if_sick": {"A": "L"}},
        estimator={"stratify": True},
    )
    fitted = pick(result.models, "rows", intervention="if_sick")
    assert list(pick(result.support, "following")) == list(fitted)


@pytest.mark.parametrize(("times", "warned"), [([2], False), ([3], True)])
def test_a_reported_estimate_that_few_people_support_is_warned_of(times, warned):
    frame = cohort(1000)
    treated = frame.groupby("id")["A"].transform("min") == 1
    frame.loc[treated & (frame["t"] == 2), "A"] = 0
    at_risk = (frame["t"] == 2).sum()
    found = [x for x in run(frame, estimator={"times": times}).warnings if "extrapolation" in x]
    assert [f"following `always` at time 3 (0 of {at_risk} at risk)." in x for x in found] == [
        True
    ] * warned
