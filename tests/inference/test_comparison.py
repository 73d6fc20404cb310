"""`compare` gives what each method gives alone, and the gaps between them with paired errors."""

import re
from functools import cache

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LogisticRegression
from small_studies import assert_close, cohort, pick, run

from sqlgcomp import StudyError

FRAME = cohort(600, leaving=("after",))
SECTIONS = {
    "variables": {
        "L": {"family": "binary", "model": "lag(L) + lag(A) + V"},
        "A": {"family": "binary", "model": "L + lag(A)"},
    },
    "outcome": {"model": "A + L + X"},
    "censoring": {"model": "L"},
}
INFERENCE = {
    "none": {},
    "sandwich": {"method": "sandwich"},
    "bootstrap": {"method": "bootstrap", "replicates": 6},
}
METHODS = ["nice", "ice", "ipw", "aipw", "tmle"]
LAST = {"intervention": "always", "measure": "difference", "time": 2}


def analyse(method, compare=(), frame=FRAME, estimator=None, **sections):
    keys = {"method": method, "compare": compare, "horizon": 2, "reference": "never"}
    keys |= {"simulations": 2000} if "nice" in (method, *compare) else {}
    return run(frame, estimator=keys | (estimator or {}), **SECTIONS | sections)


@cache
def alone(method, inference):
    return analyse(method, inference=INFERENCE[inference])


def said(result, words):
    return [warning for warning in result.warnings if re.search(words, warning)]


def rows_of(result, method):
    table = result.tables["comparison"]
    return table[table["method"] == method].reset_index(drop=True)


def assert_has_rows_of(result, method, own):
    pd.testing.assert_frame_equal(rows_of(result, method)[own.contrasts.columns], own.contrasts)


@pytest.mark.parametrize(
    ("main", "inference"),
    [
        ("nice", "none"),
        ("nice", "bootstrap"),
        ("ice", "sandwich"),
        ("ipw", "bootstrap"),
        ("aipw", "none"),
        ("tmle", "sandwich"),
    ],
)
def test_each_method_gives_what_it_gives_alone_and_the_main_result_stands(main, inference):
    result, expected = (
        analyse(main, METHODS, inference=INFERENCE[inference]),
        alone(main, inference),
    )
    for name, table in expected.tables.items():
        pd.testing.assert_frame_equal(result.tables[name], table, obj=name)
    assert list(result.tables["comparison"]["method"].unique()) == list(
        dict.fromkeys([main, *METHODS])
    )
    for method in METHODS:
        own, rows = alone(method, inference), rows_of(result, method)
        assert_has_rows_of(result, method, own)
        gaps = rows["estimate"] - expected.contrasts["estimate"]
        np.testing.assert_allclose(rows["gap"], gaps, atol=1e-10)
        errors = rows.loc[rows["measure"] == "difference", "gap_se"]
        assert (errors == 0).all() if main == method else (errors > 0).all()
    assert set(result.warnings) == set(expected.warnings)
    first = next(x for x in (main, *METHODS) if x in METHODS[2:])
    pd.testing.assert_frame_equal(
        result.tables["weights"], alone(first, inference).tables["weights"]
    )


def test_gaps_from_a_method_with_no_sandwich_are_said_to_be_untested():
    learner = {"model": "A + L + X", "fitter": LogisticRegression()}
    result = analyse("ipw", ["ice"], outcome=learner)
    assert rows_of(result, "ice")["gap_se"].isna().all()
    assert said(result, 'were not tested.*`inference.method = "bootstrap"`')


def differences(result):
    """In each replicate."""
    table = result.tables["replicates"]
    return np.subtract(*(pick(table, intervention=x, time=2) for x in ("always", "never")))


def test_the_bootstraps_error_is_that_of_paired_replicates_and_near_the_sandwichs():
    inference = {"method": "bootstrap", "replicates": 400}
    result = analyse("ice", ["ipw", "tmle"], inference=inference)
    sandwich, main = analyse("ice", ["ipw", "tmle"]), differences(result)
    for method in ("ipw", "tmle"):
        error = pick(rows_of(result, method), "gap_se", **LAST)
        assert_close(
            error, np.std(differences(analyse(method, inference=inference)) - main, ddof=1)
        )
        assert error < pick(rows_of(result, method), "se", **LAST)
        # Four times the relative error of a standard deviation of 400 draws.
        assert pick(rows_of(sandwich, method), "gap_se", **LAST) == pytest.approx(error, rel=0.14)


def test_monte_carlo_error_is_added():
    result = analyse("ipw", ["nice"], inference=INFERENCE["bootstrap"])
    nice = alone("nice", "bootstrap")
    paired = np.var(differences(nice) - differences(alone("ipw", "bootstrap")), ddof=1)
    added = pick(rows_of(result, "nice"), "gap_se", **LAST) ** 2 - paired
    noises = [pick(nice.estimates, "mc_se", intervention=x, time=2) for x in ("always", "never")]
    assert np.subtract(*noises) ** 2 < added < np.add(*noises) ** 2


def test_without_inference_the_gaps_are_tested_by_the_sandwich_of_the_clusters():
    plain, clustered, asked = (
        analyse("ice", ["ipw"], inference=x).tables["comparison"]
        for x in ({}, {"cluster": "clinic"}, {"method": "sandwich", "cluster": "clinic"})
    )
    assert clustered["se"].isna().all()
    pd.testing.assert_series_equal(clustered["gap_se"], asked["gap_se"])
    assert abs(clustered["gap_se"] - plain["gap_se"]).max() > 1e-4


def test_methods_that_are_the_same_estimator_have_no_gap_and_no_error():
    keys = {"estimator": {"horizon": 1}, "outcome": {"model": "A * L"}}
    result = analyse("ice", ["baseline", "ipw", "aipw", "tmle"], **keys)
    table = result.tables["comparison"].query("measure != 'nnt'")
    assert_close(table[["gap", "gap_se"]], 0, 1e-6)
    assert not result.warnings


def test_each_method_takes_its_own_keys_and_the_one_sample():
    own = {
        "ice": {"variant": "hazard"},
        "ipw": {"msm": "intervention * V + t"},
        "aipw": {"folds": 2},
    }
    shared = {
        "sampling": {"controls_per_case": 2, "min_controls": 20},
        "inference": INFERENCE["sandwich"],
    }
    keys = {"by": "V", "hazard_ratio": True}
    weights = {"ice": {}, "aipw": {"max": 6}, "ipw": {"max": 6, "numerator": "lag(A)"}}
    every = keys | own["ice"] | own["ipw"] | own["aipw"]
    result = analyse("aipw", ["ipw", "ice"], estimator=every, weights=weights["ipw"], **shared)
    for method in own:
        expected = analyse(method, estimator=keys | own[method], weights=weights[method], **shared)
        assert_has_rows_of(result, method, expected)


def test_a_sample_for_another_method_leaves_ipw_as_it_is():
    result = analyse("ipw", ["ice"], sampling={"controls_per_case": 1, "min_controls": 0})
    for name, table in alone("ipw", "none").tables.items():
        pd.testing.assert_frame_equal(result.tables[name], table, obj=name)
    assert not said(result, "Not used")


def test_a_learner_leaves_only_the_methods_without_a_sandwich_untested():
    model = SECTIONS["variables"]["A"] | {"fitter": LogisticRegression()}
    result = analyse(
        "ice", ["ipw", "aipw"], variables={"A": model}, inference=INFERENCE["sandwich"]
    )
    assert said(result, "between `ice` and `ipw` were not tested")
    assert rows_of(result, "ipw")[["se", "gap_se"]].isna().all(axis=None)
    assert pick(rows_of(result, "aipw"), "gap_se", **LAST) > 0


def confounded(persons):
    random = np.random.default_rng(3)
    sick = random.random(persons) < 0.5
    treated = random.random(persons) < 0.2 + 0.6 * sick
    event = random.random(persons) < 0.1 + 0.5 * sick
    columns = {"id": range(persons), "t": 0, "L": sick * 1, "A": treated * 1, "Y": event * 1}
    return pd.DataFrame(columns)


def test_a_wrong_model_is_found_out_and_each_sides_models_are_named():
    keys = {"variables": {"A": {"family": "binary", "model": "L"}}, "estimator": {"horizon": 1}}
    sound, wrong = (
        analyse(
            "ice", ["ipw", "tmle"], confounded(2000), outcome={"model": x}, censoring=None, **keys
        )
        for x in ("A + L", "A")
    )
    assert not sound.warnings
    first, second = wrong.warnings
    assert re.match(r"`ipw` disagrees with `ice`.*`Y` at time 1.*`always` and `never`", first)
    assert "`ice` rests on `outcome.model`; `ipw` on `variables.A.model`" in first
    assert "`tmle` on `outcome.model`, or else on `variables.A.model`" in second


def test_a_gap_beyond_noise_that_is_too_small_to_matter_gets_no_warning():
    frame = confounded(40_000)
    frame["Y"] |= frame["id"] % 20 > 0
    keys = {"variables": {"A": {"family": "binary", "model": "L"}}, "estimator": {"horizon": 1}}
    result = analyse("ice", ["ipw"], frame, outcome={"model": "A"}, censoring=None, **keys)
    gap, error = (pick(rows_of(result, "ipw"), x, **LAST | {"time": 1}) for x in ("gap", "gap_se"))
    assert 5 * error < abs(gap) < 0.02
    assert not result.warnings


def test_another_methods_warnings_and_errors_say_whose_they_are():
    frame = FRAME.assign(A=FRAME["A"].mask(FRAME.groupby("id")["A"].cumsum() == 2, 0))
    result = analyse("ice", ["ipw"], frame)
    assert said(result, "^In the comparison with `ipw`: Nobody.*`always` in period 1")
    assert np.isnan([pick(rows_of(result, "ipw"), x, **LAST) for x in ("gap", "gap_se")]).all()
    with pytest.raises(StudyError, match=r"^In the comparison with `ipw`.*no column `LL`"):
        analyse("ice", ["ipw"], variables={"A": {"family": "binary", "model": "LL"}})


@pytest.mark.parametrize(("main", "other"), [("baseline", "ipw"), ("ice", "baseline")])
def test_baseline_is_compared_only_on_rules_that_act_once(main, other):
    with pytest.raises(StudyError, match=r"different estimands.*first period alone"):
        analyse(main, [other])
    once = {x: {"A": {"set": a, "when": "t = 0"}} for a, x in enumerate(["never", "always"])}
    fixed = FRAME.assign(A=FRAME.groupby("id")["A"].transform("first"))
    for keys in ({"interventions": once}, {"frame": fixed}):
        assert_has_rows_of(analyse(main, [other], **keys), other, analyse(other, **keys))


def test_nice_is_compared_only_with_the_timing_that_the_others_have():
    models = {"A": "lag(L)", "L": "A"}
    keys = {
        "variables": {name: {"family": "binary", "model": x} for name, x in models.items()},
        "outcome": {"model": "A + lag(L)"},
    }
    for timing in ({}, {"timing": "end"}):
        with pytest.raises(StudyError, match=r'another estimand.*Set `timing = "immediate"`'):
            analyse("ipw", ["nice"], estimator=timing, **keys)
    assert len(rows_of(analyse("ipw", ["nice"], estimator={"timing": "immediate"}, **keys), "nice"))
