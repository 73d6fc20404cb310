"""The observed curve, by hand on a few people."""

import numpy as np
import plain_estimators as plain
import pytest
import statsmodels.api as sm
from small_studies import MULTISTATE, assert_close, cohort, curves, rows_of, run

# Person 3 leaves during the first period and 5 during the second, so they are out of that period's
# denominator. Person 4 leaves after the first, so is in it. Person 2 is not censored: they died.
PEOPLE = rows_of("""
    id t L C D Y w
    1  0 1 0 0 1 2
    2  0 0 0 1 . 1
    3  0 1 1 0 . 1
    4  0 0 0 0 0 1
    5  0 0 0 0 0 1
    5  1 1 1 0 . 1
    6  0 1 0 0 0 3
    6  1 1 0 0 1 3
    7  0 0 0 0 0 1
    7  1 0 0 1 0 1
    8  0 0 0 0 0 1
    8  1 0 0 0 0 1
""")
COMPETING = {"column": "D"}


def observed(frame=PEOPLE, outcome=(), **sections):
    result = run(frame, outcome={"model": "1", **dict(outcome)}, interventions={}, **sections)
    return curves(result, "observed")


def test_aalen_johansen():
    expected = [1 / 7, 1 / 7 + 5 / 7 * 1 / 3]
    assert_close(observed(competing=COMPETING), [expected, expected])


def test_kaplan_meier_censors_an_eliminated_competing_event():
    assert_close(observed(competing=COMPETING | {"eliminate": True}), [[1 / 6, 1 - 5 / 6 * 1 / 2]])


def test_person_weights():
    expected = [[2 / 10, 2 / 10 + 7 / 10 * 3 / 5], [1 / 10, 1 / 10 + 7 / 10 * 1 / 5]]
    assert_close(observed(competing=COMPETING, data={"weight": "w"}), expected)


def test_weights_for_censoring_multiply_over_periods():
    # Nobody with L = 0 is censored, and 2 of the 5 rows with L = 1 are. So 1 and 6 weigh 5/3 in
    # the first period, of 25/3 in all, and 6 weighs 25/9 in the second, of 43/9.
    found = observed(competing=COMPETING, censoring={"column": "C", "model": "L"})
    expected = [[5 / 25, 5 / 25 + 17 / 25 * 25 / 43], [3 / 25, 3 / 25 + 17 / 25 * 9 / 43]]
    assert_close(found, expected)


def test_without_a_column_leaving_after_a_period_is_censoring_too():
    # Of the 4 survivors of the first period with L = 0, one leaves. So 7 and 8 now weigh 4/3.
    found = observed(competing=COMPETING, censoring={"model": "L"})
    assert_close(found[:, 1], [5 / 25 + 17 / 25 * 25 / 49, 3 / 25 + 17 / 25 * 12 / 49])


def test_an_outcome_at_the_end_is_the_weighted_mean_of_those_who_reach_it():
    frame = rows_of("""
        id t L C Y
        1  0 1 1 .
        2  0 1 0 .
        2  1 1 0 8
        3  0 0 0 .
        3  1 1 0 5
        4  0 0 0 .
        4  1 0 0 1
    """)
    outcome = {"type": "continuous"}
    assert_close(observed(frame, outcome), 14 / 3)
    found = observed(frame, outcome, censoring={"column": "C", "model": "L"})
    assert_close(found, np.average([8, 5, 1], weights=[16 / 9, 4 / 3, 1]))


def test_multistate_shares_multiply_the_transition_matrices():
    frame = rows_of("""
        id t start Y
        1  0 1     1
        1  1 1     2
        2  0 1     2
        2  1 1     1
        3  0 1     3
        4  0 2     2
        4  1 2     3
        5  0 2     .
        6  0 1     1
    """)
    first = np.array([4 / 6, 2 / 6]) @ [[2 / 4, 1 / 4, 1 / 4], [0, 1, 0]]
    second = first @ [[0, 1, 0], [1 / 2, 0, 1 / 2], [0, 0, 1]]
    assert_close(observed(frame, MULTISTATE | {"initial": "start"}).T, [first, second])


@pytest.mark.parametrize("kind", ["survival", "multistate"])
def test_censoring_weights_match_statsmodels_and_the_sandwich_takes_them_as_known(kind):
    frame = cohort(300, kind, leaving=("during", "after"))
    rows, x = plain.Rows(frame, kind), plain.design(frame, ["L", "X", "t"])

    def staying(left, among):
        fit = sm.GLM(left[among] * 1.0, x[among], sm.families.Binomial()).fit(tol=1e-13)
        return 1 - fit.predict(x)

    during, after = (
        staying(~rows.seen, rows.t >= 0),
        staying(~rows.stays, rows.survives & (rows.t < 2)),
    )
    chance = frame.assign(p=during * after).groupby("id")["p"].cumprod() / after
    expected = plain.observed(frame, plain.nudged(frame["clinic"], 1 / chance), kind)
    result = run(
        frame,
        outcome=MULTISTATE if kind == "multistate" else {},
        censoring={"model": "L + X + t"},
        inference={"method": "sandwich", "cluster": "clinic"},
    )
    assert_close(curves(result, "observed"), expected[0])
    assert_close(curves(result, "observed", "se"), plain.jackknife(expected), 1e-7)


@pytest.mark.parametrize("mean", [0, 3000])
def test_the_error_of_a_mean_does_not_depend_on_its_size(mean):
    frame = rows_of("id t Y \n 1 0 -1 \n 2 0 1 \n 3 0 -1 \n 4 0 1").eval(f"Y = Y + {mean}")
    outcome = {"type": "continuous", "model": "1"}
    result = run(frame, outcome=outcome, interventions={}, inference={"method": "sandwich"})
    # The delta method's step of 1e-5 errors magnifies the rounding of the mean by as much.
    assert_close(result.estimates["se"], 0.5, 1e-6)


def test_a_group_in_which_nobody_reaches_the_end_is_empty_with_a_warning():
    frame = cohort(200, "binary").query("V == 0 or t < 2")
    sections = {"estimator": {"by": "V"}, "inference": {"method": "sandwich"}}
    result = run(frame, outcome={"type": "binary"}, **sections)
    error = frame["Y"].std(ddof=0) / np.sqrt(frame["Y"].count())
    assert_close(curves(result, "observed", "se", group="0"), error)
    assert np.isnan(curves(result, "observed", group="1")).all()
    assert_close(curves(result, "observed", group="0"), frame["Y"].mean())
    assert any("nobody reaches the horizon" in text for text in result.warnings)


def test_a_blank_outcome_at_the_end_is_modelled_in_the_last_period_alone():
    frame = cohort(600, "continuous")
    last = frame.query("t == 2")
    blank = last.index[np.random.default_rng(0).random(len(last)) < 0.1 + 0.5 * last["L"]]
    frame.loc[blank, "Y"] = np.nan
    result = run(frame, outcome={"type": "continuous"}, censoring={"model": "L"})
    # With a saturated model, weighting is standardisation over the last L.
    means = frame.query("t == 2").groupby("L")["Y"].agg(["mean", "size"])
    assert_close(curves(result, "observed"), np.average(means["mean"], weights=means["size"]))
