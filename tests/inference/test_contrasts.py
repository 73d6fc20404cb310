"""Differences, ratios, numbers needed to treat, hazard ratios and time in state."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from small_studies import MULTISTATE, assert_close, cohort, curves, pick, run

import sqlgcomp


def trial(treated, untreated):
    """Two arms of equal size. Each lists its events in each period, and then its survivors."""
    arms = [
        (a, t)
        for a, counts in ((1, treated), (0, untreated))
        for t in np.repeat(range(len(counts)), counts)
    ]
    periods = len(treated) - 1
    return pd.DataFrame(
        {"id": person, "t": t, "A": a, "Y": int(t == last)}
        for person, (a, last) in enumerate(arms)
        for t in range(min(last + 1, periods))
    )


def run_trial(frame, inference=(), **estimator):
    estimator = {"reference": "never", "variant": "hazard"} | estimator
    return run(frame, outcome={"model": "A"}, estimator=estimator, inference=dict(inference))


def contrast(result, measure, column="estimate", **labels):
    return pick(
        result.contrasts, column, **({"intervention": "always", "measure": measure} | labels)
    )


def test_each_measure_by_hand_against_each_reference():
    result = run_trial(trial([10, 10, 80], [20, 30, 50]), reference=["never", "always"])
    assert_close(contrast(result, "difference"), [-0.1, -0.3])
    assert_close(contrast(result, "ratio"), [0.5, 0.4])
    assert_close(contrast(result, "nnt"), [10, 10 / 3], 1e-6)
    harm = {"intervention": "never", "reference": "always"}
    assert_close(contrast(result, "ratio", **harm), [2, 2.5])
    assert np.isnan(contrast(result, "nnt", **harm)).all()
    assert not (result.contrasts["intervention"] == result.contrasts["reference"]).any()


def test_a_trials_errors_are_the_textbook_ones():
    result = run_trial(trial([10, 10, 80], [14, 36, 50]), {"method": "sandwich"})
    treated, untreated = np.array([0.1, 0.2]), np.array([0.14, 0.5])
    error = np.sqrt((treated * (1 - treated) + untreated * (1 - untreated)) / 100)
    assert_close(contrast(result, "difference", "se"), error)
    katz = np.sqrt(((1 - treated) / treated + (1 - untreated) / untreated) / 100)
    assert_close(contrast(result, "ratio", "se") / contrast(result, "ratio"), katz, 1e-5)
    lower, upper = (contrast(result, "difference", x) for x in ("lower", "upper"))
    assert_close(contrast(result, "nnt", "lower"), -1 / lower)
    # The first difference's limits hold 0, so its number needed to treat has no upper limit.
    assert np.isnan(contrast(result, "nnt", "upper")[0])
    assert_close(contrast(result, "nnt", "upper")[1], -1 / upper[1])


@pytest.mark.parametrize("times", [None, [2]])
def test_hazard_ratios_match_cox_fits_overall_and_between_cuts(times):
    frame = trial([5, 9, 14, 12, 60], [22, 15, 9, 11, 43])
    result = run_trial(frame, hazard_ratio=[1, 3], times=times)
    for after, until in ((0, 4), (0, 1), (1, 3), (3, 4)):
        last = frame[frame["t"].between(after, until - 1)].groupby("id").last()
        fit = sm.PHReg(last["t"] + 1, last[["A"]], last["Y"], ties="breslow").fit()
        found = contrast(result, "hazard_ratio", from_time=after, time=until)
        assert_close(found, np.exp(fit.params))


def test_with_a_competing_event_the_hazard_ratio_is_fine_and_grays():
    frame = trial([10, 15, 20, 55], [25, 20, 10, 45])
    frame["D"] = frame["Y"] * (frame["id"] % 3 == 0)
    frame["Y"] -= frame["D"]
    estimator = {"reference": "never", "hazard_ratio": True}
    result = run(frame, outcome={"model": "A"}, competing={"column": "D"}, estimator=estimator)
    last = frame.groupby("id").last()
    for event in "YD":
        # Without censoring, those who had the other event stay in the risk set to the end.
        exits = (last["t"] + 1).where(last[event] == 1, 3)
        fit = sm.PHReg(exits, last[["A"]], last[event], ties="breslow").fit()
        assert_close(contrast(result, "hazard_ratio", state=event), np.exp(fit.params))
    assert "Subdistribution" in repr(result)


def test_a_ratio_over_no_risk_is_empty_with_a_warning():
    result = run_trial(trial([10, 10, 80], [0, 30, 70]), hazard_ratio=[1])
    assert np.isnan(contrast(result, "ratio", time=1)).all()
    assert np.isnan(contrast(result, "hazard_ratio", time=1)).all()
    assert_close(contrast(result, "ratio", time=2), 2 / 3)
    assert any("`ratio`, `hazard_ratio` are empty, at times up to 1" in x for x in result.warnings)


def test_time_in_state_counts_the_periods_that_end_in_it():
    result = run_trial(trial([10, 20, 30, 40], [25, 25, 25, 25]), time_in_state=True, times=[1])
    event_free = (0 * 10 + 1 * 20 + 2 * 30 + 3 * 40) / 100
    assert_close(pick(result.time_in_state, intervention="always"), [event_free, 3 - event_free])
    assert set(result.time_in_state["time"]) == {3}


def test_a_multistate_outcome_has_time_in_each_state_and_a_hazard_ratio_for_death():
    estimator = {"time_in_state": True, "hazard_ratio": True}
    result = run(cohort(300, "multistate"), outcome=MULTISTATE, estimator=estimator)
    found = pick(result.time_in_state, intervention="always")
    assert_close(found, curves(result, "always").sum(axis=1))
    assert_close(found.sum(), 3)
    assert set(result.contrasts.query("measure == 'hazard_ratio'")["state"]) == {"3"}


def test_a_continuous_outcome_has_no_number_needed_to_treat():
    result = run(cohort(100, "continuous"), outcome={"type": "continuous"})
    assert set(result.contrasts["measure"]) == {"difference", "ratio"}


@pytest.mark.parametrize(
    ("kind", "estimator", "message"),
    [
        ("survival", {"hazard_ratio": [3]}, "must be below the horizon"),
        ("survival", {"reference": "nevre"}, "Did you mean `never`"),
        ("binary", {"hazard_ratio": True}, "needs a survival outcome"),
        ("binary", {"time_in_state": True}, "needs a survival or multistate"),
    ],
)
def test_refusals(kind, estimator, message):
    with pytest.raises(sqlgcomp.StudyError, match=message):
        run(cohort(50, kind), outcome={"type": kind}, estimator=estimator)
