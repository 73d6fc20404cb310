"""Ways of writing one analysis that must agree, and what ICE refuses."""

import tomllib

import numpy as np
import pandas as pd
import pytest
from small_studies import MULTISTATE, assert_close, assert_same_estimates, cohort, curves, pick, run

import sqlgcomp
from sqlgcomp.synth import DESIGNS

BOTH_WAYS = ("during", "after")
SANDWICH = {"method": "sandwich"}
ESTIMATORS = [{}, {"method": "baseline"}, {"method": "baseline", "hazard": "cox"}]


@pytest.mark.parametrize("estimator", ESTIMATORS, ids=str)
def test_a_weight_of_three_is_three_copies(estimator):
    frame = cohort(200, competing=True, leaving=BOTH_WAYS).assign(w=lambda x: 1 + 2 * x["V"])
    heavy = frame[frame["w"] == 3]
    copies = pd.concat([frame, *(heavy.assign(id=heavy["id"] + n) for n in (1000, 2000))])
    sections = {"estimator": estimator, "competing": {"column": "D"}, "censoring": {"model": "L"}}
    weighted, copied = run(frame, data={"weight": "w"}, **sections), run(copies, **sections)
    assert_same_estimates(weighted, copied)
    assert_close(weighted.coefficients["estimate"], copied.coefficients["estimate"], 1e-6)


def test_the_scale_of_the_weights_changes_no_estimate_or_error():
    frame, sections = cohort(leaving=BOTH_WAYS), {"data": {"weight": "w"}, "inference": SANDWICH}
    plain, tiny = run(frame, **sections), run(frame.assign(w=frame["w"] * 1e-9), **sections)
    assert_same_estimates(plain, tiny)
    assert_same_estimates(plain, tiny, "se")


def test_the_units_of_a_continuous_outcome_pass_through():
    frame, sections = cohort(200, "continuous"), {"outcome": {"type": "continuous"}}
    plain = run(frame, inference=SANDWICH, **sections)
    moved = run(frame.assign(Y=1e6 + frame["Y"] * 10), inference=SANDWICH, **sections)
    assert_close((moved.estimates["estimate"] - 1e6) / 10, plain.estimates["estimate"])
    np.testing.assert_allclose(moved.estimates["se"] / 10, plain.estimates["se"], 1e-4)


@pytest.mark.parametrize("variant", ["classical", "hazard"])
def test_two_states_are_survival(variant):
    frame = cohort(leaving=BOTH_WAYS)
    sections = {"estimator": {"variant": variant}, "inference": SANDWICH}
    survival = run(frame, **sections)
    states = run(frame, outcome={"type": "multistate", "terminal": [1]}, **sections)
    for name in ("observed", "natural", "always"):
        risk, error = curves(survival, name)[0], curves(survival, name, "se")[0]
        assert_close(curves(states, name), [1 - risk, risk])
        assert_close(curves(states, name, "se"), [error, error])


def test_the_wide_layout_is_the_long_one():
    frame, outcome = cohort(leaving=["during"]), {"model": "A + lag(A) + L + X"}
    wide = frame.pivot(index=["id", "X"], columns="t", values=["A", "L", "Y"])
    wide.columns = [f"{name}{t}" for name, t in wide.columns]
    data = {"layout": "wide", "columns": {x: [f"{x}{t}" for t in range(3)] for x in "ALY"}}
    assert_same_estimates(
        run(wide.reset_index(), data=data, outcome=outcome), run(frame, outcome=outcome)
    )


@pytest.mark.parametrize("variant", ["classical", "hazard"])
def test_times_and_a_horizon_only_choose_among_the_same_estimates(variant):
    frame, sections = cohort(leaving=BOTH_WAYS), {"inference": SANDWICH}
    whole = run(frame, estimator={"variant": variant}, **sections)
    for keys, times in (({"times": [3, 1]}, [0, 2]), ({"horizon": 2}, [0, 1])):
        part = run(frame, estimator={"variant": variant} | keys, **sections)
        for column in ("estimate", "se"):
            assert_close(curves(part, "always", column), curves(whole, "always", column)[:, times])


def test_groups_average_to_the_whole():
    frame = cohort(leaving=BOTH_WAYS)
    whole, grouped, share = (
        run(frame),
        run(frame, estimator={"by": "V"}),
        frame.query("t == 0")["V"].mean(),
    )
    parts = [curves(grouped, "always", group=level) for level in "01"]
    assert_close((1 - share) * parts[0] + share * parts[1], curves(whole, "always"))


def test_a_rule_leaves_history_before_the_start_alone():
    frame = cohort(600)
    frame = frame[frame.groupby("id")["t"].transform("max") > 0]
    frame = frame.assign(before=frame.groupby("id")["A"].transform("first"))
    lagged = run(frame, data={"start": 1}, outcome={"model": "A + lag(A) + L"})
    outcome = {"model": ["A + before + L", "A + lag(A) + L"]}
    assert_same_estimates(lagged, run(frame.query("t > 0"), outcome=outcome))


def test_a_lag_filled_with_the_first_value_follows_the_rule():
    frame, rules = cohort(), {"always": {"A": 1}, "coin": {"A": "random() < 0.3"}}
    outcome = {"model": "I(A + lag(A)) + L"}
    filled = run(frame, data={"lag_fill": "first"}, outcome=outcome, interventions=rules)
    outcome = {"model": ["A + L", outcome["model"], outcome["model"]]}
    assert_same_estimates(filled, run(frame, outcome=outcome, interventions=rules))


def test_a_long_follow_up_without_covariates_is_kaplan_meier():
    exits = np.arange(200) % 40
    frame = pd.DataFrame(
        {"id": person, "t": t, "Y": int(t == last and person % 3 == 0)}
        for person, last in enumerate(exits)
        for t in range(last + 1)
    )
    sections = {"outcome": {"model": "1"}, "interventions": {}, "estimator": {"times": [7, 40]}}
    result = run(frame, inference=SANDWICH, **sections)
    for column in ("estimate", "se"):
        assert_close(curves(result, "natural", column), curves(result, "observed", column))


def test_a_rule_reaches_derived_columns_and_summaries_of_history():
    frame = cohort(leaving=BOTH_WAYS)
    rules = {"always": {"A": 1}, "some": {"A": {"set": 1, "when": "random() < 0.5"}}}
    summed = run(
        frame, derive={"dose": "cumsum(A)"}, outcome={"model": "dose + L"}, interventions=rules
    )
    spelled = {"model": "I(A + lag(A) + lag(A, 2)) + L"}
    assert_same_estimates(summed, run(frame, outcome=spelled, interventions=rules))


@pytest.mark.parametrize(
    ("estimator", "inference"),
    [
        ({}, {"method": "bootstrap", "replicates": 60, "bands": True}),
        ({"variant": "hazard"}, SANDWICH | {"bands": True, "cluster": "clinic"}),
        (ESTIMATORS[2], {"method": "bootstrap", "replicates": 60, "resampling": "multinomial"}),
    ],
    ids=["bootstrap", "sandwich", "cox"],
)
def test_threads_and_row_order_change_nothing(estimator, inference):
    frame = cohort(9000, leaving=BOTH_WAYS, rate=-2)
    sections = {
        "estimator": estimator,
        "inference": inference,
        "sampling": {"controls_per_case": 4, "min_controls": 0},
    }
    one, other = run(frame, **sections), run(frame.sample(frac=1, random_state=0), 3, **sections)
    for name, table in one.tables.items():
        pd.testing.assert_frame_equal(table, other.tables[name], rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize("sampling", [None, {"controls_per_case": 1}], ids=str)
@pytest.mark.parametrize(("name", "persons"), [("multistate", 40_000), ("ehr", 30_000)])
def test_a_drawn_cohort_is_within_four_standard_errors_of_the_truth(name, persons, sampling):
    """This finds too small an `se`, or a gross bias. test_truth.py bounds bias."""
    design = DESIGNS[name]
    keys = tomllib.loads(design.study_text())
    sampling = sampling and {"controls_per_case": 10 if name == "ehr" else 1}
    study = sqlgcomp.Study(**keys | {"sampling": sampling, "inference": SANDWICH})
    result = sqlgcomp.run(study, design.cohort(persons), threads=1, quiet=True)
    found = result.estimates.set_index(["intervention", "state", "time"])
    truth = pd.Series(
        {key: x for key, x in design.truth().items() if key[0] in ("never", "always")}
    )
    found = found.loc[truth.index]
    assert_close((found["estimate"] - truth) / found["se"], 0, 4)
    assert (found["se"] < {"multistate": 0.01, "ehr": 0.002}[name]).all()
    if sampling:
        assert result.risk_sets["fitted"].sum() < 0.95 * result.risk_sets["at_risk"].sum()


def test_coefficients_are_those_of_the_observed_outcome_alone():
    frame = cohort()
    result = run(frame, outcome={"model": "A"}, estimator={"times": [1, 3]})
    assert list(result.coefficients["period"]) == [0, 0, 2, 2]
    risks = frame.query("t == 2").groupby("A")["Y"].mean()
    assert_close(pick(result.coefficients, period=2).cumsum(), np.log(risks / (1 - risks)))


@pytest.mark.parametrize(
    ("sections", "message"),
    [
        ({"interventions": {"x": {"A": "round(random())"}}}, "only simulation can follow"),
        ({"interventions": {"x": {"A": "cummax(random() < 0.1)"}}}, "only simulation can follow"),
        ({"interventions": {"x": {"A": "random() < random()"}}}, "only simulation can follow"),
        ({"interventions": {"x": {"A": " OR ".join(["random() < 0.1"] * 7)}}}, "up to 6"),
        (
            {"interventions": {"x": {"A": "random() < 0.5"}}, "estimator": {"stratify": True}},
            "stochastic, so nobody can be said to have followed it",
        ),
        (
            {"interventions": {"x": {"A": 2}}, "estimator": {"stratify": True}},
            r"Nobody who followed \[interventions.x\] is left",
        ),
        (
            {"outcome": {"model": ["A + L", "A + L", "L"]}},
            "changes `A`, but no model for `Y` in period 2",
        ),
        ({"outcome": {"model": ["A", "L", "A"]}}, "changes `A`, but no model for `Y` in period 1"),
        ({"outcome": {"model": ["A", "A"]}}, "lists 2 formulas for 3 periods"),
        ({"outcome": {"model": "A + Y"}}, r"Write `lag\(Y\)`"),
        ({"interventions": {"x": {"A": 2}}, "outcome": {"model": "C(A)"}}, "takes a level"),
        (
            {"interventions": {"x": {"A": "nullif(L, 1)"}}},
            r"rule of \[interventions.x\] is undefined",
        ),
        ({"interventions": {"x": {"A": [1, 1]}}}, "lists 2 values for 3 periods"),
        (
            {"interventions": {"x": {"A": [1, 0.5, 0]}}, "variables": {"a": {"family": "binary"}}},
            "`A` is binary, so it cannot be set to 0.5",
        ),
        ({"interventions": {"x": {"Y": 0}}}, "cannot set how a period ends"),
        ({"outcome": {"model": "A + I(nullif(L, 1))"}}, "is undefined"),
        ({"censoring": {"model": "L", "eliminate": False}}, "simulates censoring"),
        ({"outcome": MULTISTATE, "competing": {"column": "D"}}, "takes no competing event"),
    ],
)
def test_refusals(sections, message):
    with pytest.raises((sqlgcomp.StudyError, sqlgcomp.DataError), match=message):
        run(cohort(100), **sections)


def test_a_treatment_that_nobody_takes_in_one_period_is_refused():
    frame = cohort(200)
    with pytest.raises(sqlgcomp.DataError, match="no model for `Y` in period 1"):
        run(frame.assign(A=frame["A"] * (frame["t"] != 1)))


def test_a_rule_that_reads_the_natural_value_needs_a_term_for_the_current_one():
    rules = {"floor": {"A": "greatest(A, L)"}}
    with pytest.raises(sqlgcomp.DataError, match="no model for `Y` in period 1"):
        run(cohort(200), outcome={"model": ["A", "lag(A)", "lag(A)"]}, interventions=rules)
    late = run(cohort(200), outcome={"model": ["A", "A + lag(A)", "lag(A)"]}, interventions=rules)
    assert (curves(late, "floor") != curves(late, "natural")).all()


@pytest.mark.parametrize("method", ["ice", "baseline"])
def test_a_when_that_holds_only_under_a_rule_is_refused(method):
    frame = cohort(200).query("t == 0 or (t == 1 and A == 0)")
    frame = frame[frame.groupby("id")["A"].transform("first").eq(0) | frame["t"].eq(0)]
    outcome = {"model": "A + L", "when": "A = 1", "by_period": True}
    with pytest.raises(sqlgcomp.DataError, match=r"Under `always`, the `when` .* in period 1"):
        run(frame, outcome=outcome, estimator={"method": method})


@pytest.mark.parametrize("variant", ["classical", "hazard"])
def test_a_period_in_which_when_never_holds_has_no_fit_and_no_risk(variant):
    frame = cohort(200).eval("Y = Y * (t != 1)")
    result = run(frame, outcome={"when": "t <> 1"}, estimator={"variant": variant})
    assert_close(*curves(result, "always")[0, :2])
    assert set(result.coefficients["period"]) == {0, 2}


def test_a_period_in_which_everyone_is_censored_is_refused():
    frame = cohort(100)
    with pytest.raises(sqlgcomp.DataError, match=r"Nobody is left .* period 2\. Lower"):
        run(frame.assign(Y=frame["Y"].where(frame["t"] < 2)), estimator={"horizon": 3})


def test_the_default_horizon_stops_before_a_period_in_which_everyone_is_censored():
    frame = cohort(100)
    blanked = frame.assign(Y=frame["Y"].where(frame["t"] < 2))
    result = run(blanked)
    assert result.warnings == [
        "Everyone at risk in period 2 is censored during it, so the horizon is 2."
    ]
    assert_close(curves(result, "always"), curves(run(frame), "always")[:, :2])
    (warning,) = run(blanked, outcome={"by_period": False}).warnings
    assert "the data say nothing of time 3" in warning


def test_a_value_missing_after_the_last_reported_time_matters_only_to_a_pooled_fit():
    frame, early = cohort(100), {"times": [2]}
    blanked = frame.assign(L=frame["L"].where(frame["t"] < 2))
    assert_close(
        curves(run(blanked, estimator=early), "always"), curves(run(frame), "always")[0, 1]
    )
    with pytest.raises(sqlgcomp.DataError, match="`L` is missing"):
        run(blanked, estimator=early, outcome={"by_period": False})


def test_warnings_name_the_model_the_period_and_the_term():
    frame = cohort(leaving=["during"])
    frame["Y"] = frame["Y"].mask((frame["t"] == 2) & (frame["V"] == 1) & (frame["C"] == 0), 0)
    frame["site"] = np.where((frame["C"] == 1) & (frame["t"] == 0), "closed", "open")
    result = run(frame, outcome={"model": "A + lag(A) + V + L + I(2 * L) + site"})
    separation, dropped, unseen = (
        next(text for text in result.warnings if words in text)
        for words in ("Separation", "Dropped", "not fitted on")
    )
    assert "`Y` in period 2: the coefficients of `V` have" in separation
    assert dropped.endswith("`I(2 * L)`.")
    assert "lag(A)" not in dropped
    assert "`site`" in unseen and "first in period 0" in unseen


def test_a_sound_analysis_warns_of_nothing():
    frame, outcome = cohort(600, leaving=BOTH_WAYS), {"model": "A + lag(A) + L + t"}
    assert not run(frame, outcome=outcome, estimator={"stratify": True}).warnings
