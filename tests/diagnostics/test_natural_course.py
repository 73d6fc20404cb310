"""The natural course against the data: its noise, no false alarms, and true ones."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from small_studies import MULTISTATE, assert_close, cohort, curves, pick, run

RIGHT = {
    "L": {"family": "binary", "model": "lag(L) + lag(A) + V"},
    "A": {"family": "binary", "model": "L + lag(A)"},
}
NICE = {"method": "nice", "simulations": 4000}
BASELINE = {"method": "baseline"}
MEAN = {"type": "continuous", "model": "1"}


def drift_warnings(result):
    return [text for text in result.warnings if "drifts from the data" in text]


def one_period(values, **columns):
    return pd.DataFrame({"id": range(len(values)), "t": 0, "Y": values, **columns})


def hazards(persons, *by_period):
    """Exactly these shares of those at risk have the event."""
    periods = []
    for t, hazard in enumerate(by_period):
        left = persons - round(persons * hazard)
        periods.append(one_period(1 * (np.arange(persons) >= left)).assign(t=t))
        persons = left
    return pd.concat(periods)


def unmodelled(frame, **sections):
    return run(frame, **({"outcome": {"model": "1"}, "interventions": {}} | sections))


def test_the_table_repeats_the_curves_and_the_trajectories():
    frame = cohort(competing=True).assign(L=lambda x: x["L"].map({0: "well", 1: "sick"}))
    result = run(
        frame,
        variables=RIGHT | {"L": RIGHT["L"] | {"family": "categorical"}},
        competing={"column": "D", "model": "L"},
        estimator=NICE | {"by": "V"},
    )
    table = result.natural_course
    assert list(table["variable"].unique()) == ["Y", "D", "L[sick]", "L[well]", "A"]
    for arm in ("observed", "natural"):
        for name in ("Y", "D"):
            expected = pick(result.estimates, intervention=arm, state=name)
            assert_close(pick(table, arm, variable=name), expected)
        expected = pick(result.trajectories, "mean", intervention=arm, variable="L[sick]")
        assert_close(pick(table, arm, variable="L[sick]"), expected)
    shares = (frame["L"] == "sick").groupby([frame["V"], frame["t"]]).mean()
    assert_close(pick(table, "observed", variable="L[sick]"), shares)


def test_the_noise_of_a_mean_is_its_standard_error():
    values = np.array([1.0, 4, 2, 8, 5, 7])
    result = unmodelled(one_period(values), outcome=MEAN)
    assert_close(result.natural_course["se"], values.std(ddof=1) / 6**0.5)


def test_copies_of_a_person_in_one_cluster_add_no_precision():
    values = np.array([1.0, 4, 2, 8, 5, 7])
    frame = one_period(np.repeat(values, 5), patient=np.repeat(range(6), 5))
    result = unmodelled(frame, outcome=MEAN, data={"person": "patient"})
    assert_close(result.natural_course["se"], values.std(ddof=1) / 6**0.5)


def test_the_noise_of_a_weighted_mean_is_the_jackknifes():
    values, weights = np.array([1.0, 4, 2, 8, 5, 7]), np.array([900.0, 100, 200, 700, 100, 100])
    result = unmodelled(one_period(values, w=weights), outcome=MEAN, data={"weight": "w"})
    without = [np.average(np.delete(values, i), weights=np.delete(weights, i)) for i in range(6)]
    squares = np.square(without - np.average(values, weights=weights)).sum()
    assert_close(result.natural_course["se"], np.sqrt(squares * 5 / 6))


def test_the_noise_of_each_state_is_that_of_a_share():
    result = run(cohort(30, "multistate"), outcome=MULTISTATE | {"model": "1"}, interventions={})
    assert list(result.natural_course["variable"].unique()) == ["Y[1]", "Y[2]", "Y[3]"]
    shares = curves(result, "observed").ravel()
    unpaired, found = np.sqrt(shares * (1 - shares) / 29), result.natural_course["se"]
    assert_close(found[:6], unpaired[:6])
    # The models reproduce the count of deaths, which is all but the last risk itself.
    assert (found[6:] < unpaired[6:]).all()
    assert_close(found[8], unpaired[8] / 2)


def test_a_gap_is_judged_by_its_paired_error():
    """One hazard is fitted to two periods, so the first's gap is half their difference."""
    random, people = np.random.default_rng(3), 20_000
    first = pd.DataFrame({"id": range(people), "t": 0, "Y": (random.random(people) < 0.05) * 1})
    second = first[first["Y"] == 0].assign(t=1, Y=lambda x: (random.random(len(x)) < 0.05) * 1)
    result = unmodelled(pd.concat([first, second]), estimator=BASELINE)
    unpaired = np.sqrt(0.05 * 0.95 / people)
    # 31 folds estimate an error to about an eighth of itself.
    assert pick(result.natural_course, "se", time=1) == pytest.approx(unpaired / 2**0.5, rel=0.25)


def test_a_period_without_events_has_the_noise_that_the_model_expects():
    result = unmodelled(hazards(100, 0, 0.04), estimator=BASELINE)
    assert_close(pick(result.natural_course, "se", time=1), np.sqrt(0.02 * 0.98 / 100))
    assert not drift_warnings(result)


def test_the_noise_includes_the_simulations():
    few = NICE | {"simulations": 128}
    result = run(cohort(20_000), variables=RIGHT, outcome={"model": "A + L + X"}, estimator=few)
    assert not drift_warnings(result)
    last = pick(result.natural_course, "se", variable="L", time=3)
    # 32 batches estimate an error to about an eighth of itself.
    assert last == pytest.approx(np.sqrt(0.25 / 128), rel=0.4)
    outcome = pick(result.natural_course, "se", variable="Y")
    assert (outcome > curves(result, "natural", "mc_se")[0]).all()


CORRECT = {
    "competing": ({"competing": True}, {"competing": {"column": "D", "model": "L"}}),
    "weights": ({}, {"data": {"weight": "heavy"}}),
    "few_people": ({"persons": 60}, {}),
    "sampling": (
        {"persons": 8000, "rate": -4.5},
        {"sampling": {"controls_per_case": 1, "min_controls": 0}},
    ),
    "multistate": (
        {"outcome": "multistate"},
        {"outcome": MULTISTATE | {"model": "A + L + X + lag(Y)"}},
    ),
}


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", CORRECT)
def test_correct_models_raise_no_alarm(name, seed):
    design, sections = CORRECT[name]
    frame = cohort(**({"persons": 1500, "seed": seed} | design)).eval("heavy = 1000 * w ** 4")
    defaults = {"outcome": {"model": "A + L + X"}, "interventions": {}, "estimator": NICE}
    result = run(frame, variables=RIGHT, **(defaults | sections))
    assert not result.natural_course["drifts"].any()
    assert not drift_warnings(result)


@pytest.mark.parametrize("seed", range(3))
def test_a_thousand_periods_raise_no_alarm(seed):
    days = np.random.default_rng(seed).geometric(0.004, 150)
    result = unmodelled(
        pd.DataFrame({"id": range(150), "days": days.clip(max=1000), "Y": 1 * (days <= 1000)}),
        data={"layout": "persons", "follow_up": "days", "period": 1},
        estimator=BASELINE,
    )
    assert len(result.natural_course) > 900
    assert not drift_warnings(result)


@pytest.mark.parametrize("method", ["nice", "ice", "baseline"])
def test_a_hazard_that_ignores_time_is_caught(method):
    pooled = {"model": "1"} | ({"by_period": False} if method == "ice" else {})
    result = unmodelled(hazards(1000, 0.1, 0.29), outcome=pooled, estimator={"method": method})
    (warning,) = drift_warnings(result)
    assert "`Y`, first at time 1 (0.19 against 0.1 observed). Add terms for time" in warning
    # At time 2, 0.361 is observed. The hazards give 1 − 0.81², and ICE 0.1 + 0.9 · 0.19.
    assert list(result.natural_course["drifts"]) == [True, method == "ice"]


def test_a_variable_whose_model_misses_its_trend_is_named():
    frame = cohort(1500)
    frame["Z"] = 100 + frame["t"] + np.random.default_rng(0).normal(size=len(frame))
    sections = {"outcome": {"model": "V + X"}, "interventions": {}, "estimator": NICE}
    wrong, right = (
        run(frame, variables={"Z": {"family": "normal", "model": model}}, **sections)
        for model in ("1", "t")
    )
    (warning,) = drift_warnings(wrong)
    assert "explains: `Z`, first at time 2 " in warning
    assert not drift_warnings(right)


def test_a_trivial_gap_in_a_huge_cohort_is_let_pass():
    result = unmodelled(hazards(100_000, 0.2, 0.23), estimator=BASELINE)
    first = result.natural_course.iloc[0]
    assert first["natural"] - first["observed"] > 8 * first["se"]
    assert not drift_warnings(result)


@pytest.fixture(scope="module")
def frail_people_leave():
    random, periods, here = np.random.default_rng(2), [], np.ones(6000, bool)
    frail = 1 * (random.random(6000) < 0.5)
    for t in range(3):
        lost, ends = (random.random(6000) < expit(-3 + 2.5 * frail) for _ in range(2))
        columns = {"F": frail, "C": 1 * lost, "L": 1 * (random.random(6000) < 0.1 + 0.8 * frail)}
        periods.append(one_period(np.where(lost, np.nan, ends), **columns).assign(t=t)[here])
        here = here & ~lost & ~ends
    return pd.concat(periods)


def test_informative_censoring_is_offered_as_the_cause_until_it_is_modelled(frail_people_leave):
    sections = {"outcome": {"model": "F"}, "estimator": BASELINE}
    (warning,) = drift_warnings(unmodelled(frail_people_leave, **sections))
    assert "not weighted for censoring" in warning
    censoring = {"column": "C", "model": "F"}
    assert not drift_warnings(unmodelled(frail_people_leave, censoring=censoring, **sections))


@pytest.mark.parametrize("eliminate", [True, False])
def test_a_gap_that_the_losses_explain_is_no_drift(frail_people_leave, eliminate):
    result = unmodelled(
        frail_people_leave,
        variables={"L": {"family": "binary", "model": "F"}},
        outcome={"model": "F"},
        censoring={"column": "C", "model": "F", "eliminate": eliminate},
        estimator=NICE,
    )
    last = result.natural_course.iloc[-1]
    assert (last["natural"] - last["observed"] > 8 * last["se"]) == eliminate
    assert not drift_warnings(result)


def test_a_gap_that_the_losses_cannot_explain_is_a_drift(frail_people_leave):
    result = unmodelled(
        frail_people_leave.eval("Z = L + t"),
        variables={"Z": {"family": "normal", "model": "F"}},
        outcome={"model": "F"},
        censoring={"column": "C", "model": "F"},
        estimator=NICE,
    )
    (warning,) = drift_warnings(result)
    assert "`Z`, first at time 2" in warning
    assert "those who stayed" in warning
