"""`sampling.min_controls`: each fit gets enough controls, and the run says where it added them."""

import numpy as np
import pandas as pd
import pytest
from small_studies import MULTISTATE, assert_close, cohort, curves, run

import sqlgcomp
from sqlgcomp.cohort.risk_sets import CENSORED, COMPETES
from sqlgcomp.language.tree import ONE
from sqlgcomp.models.fitter import Fitter

FRAME = cohort(3000, rate=-5)
CASES = FRAME.groupby("t")["Y"].sum().to_numpy()
AT_RISK = FRAME.groupby("t").size().to_numpy()
BINARY = {name: {"family": "binary", "model": "lag(A) + lag(L)"} for name in "LA"}
NICE = {"method": "nice", "simulations": 200}


def sampled(frame=FRAME, ratio=1, floor=None, replace=False, **sections):
    sampling = {"controls_per_case": ratio, "replace": replace}
    sampling |= {} if floor is None else {"min_controls": floor}
    return run(frame, sampling=sampling, **sections)


def controls(result):
    return list(result.risk_sets["fitted"] - result.risk_sets["events"])


def notes(result):
    return [text for text in result.warnings if "raised the ratio" in text]


@pytest.mark.parametrize(
    ("model", "coefficients"),
    [("A + L", [3, 3, 3]), ("A + C(clinic % 4)", [5, 5, 5]), (["A", "A * L", "A + X"], [2, 4, 3])],
    ids=str,
)
def test_by_default_a_period_has_100_controls_for_each_coefficient(model, coefficients):
    assert controls(sampled(outcome={"model": model})) == [100 * x for x in coefficients]


def test_the_run_says_where_the_ratio_was_raised_and_by_how_much():
    result = sampled(ratio=[1, 30, 2])
    assert controls(result) == [300, 30 * CASES[1], 300]
    (note,) = notes(result)
    available, before = (AT_RISK - CASES)[[0, 2]].sum(), CASES[0] + 2 * CASES[2]
    assert "in periods 0, 2," in note
    assert f"draws 600 of the {available:,.0f} controls there, and not {before:.0f}." in note


def test_a_floor_that_the_ratio_meets_changes_nothing():
    default, without = sampled(ratio=30), sampled(ratio=30, floor=0)
    assert not notes(default)
    pd.testing.assert_frame_equal(default.estimates, without.estimates)


def test_a_floor_draws_the_sample_that_a_higher_ratio_would():
    for replace in (False, True):
        raised = sampled(replace=replace)
        by_ratio = sampled(ratio=list(300 / CASES), floor=0, replace=replace)
        pd.testing.assert_frame_equal(raised.estimates, by_ratio.estimates)


def test_a_floor_above_the_risk_set_keeps_it_whole():
    assert_close(curves(sampled(floor=1000, replace=True), "always"), curves(run(FRAME), "always"))


def test_a_pooled_fit_shares_its_floor_among_the_periods():
    result = sampled(estimator={"method": "baseline"}, outcome={"model": "A + L + t"})
    available = AT_RISK - CASES
    assert controls(result) == list(np.ceil(400 * available / available.sum()))


def test_each_group_with_its_own_fits_has_its_own_floor():
    assert controls(sampled(estimator={"by": "V", "fit_by_group": True})) == [600] * 3
    assert controls(sampled(estimator={"by": "V"})) == [300] * 3


def test_a_variant_has_the_floor_of_its_own_models():
    result = sampled(variants={"Larger": {"outcome.model": "A * L + X"}})
    assert (controls(result), controls(result.variant("Larger"))) == ([300] * 3, [500] * 3)


def test_a_compared_method_leaves_the_main_sample_alone():
    sections = {"variables": BINARY, "floor": 50}
    alone = sampled(estimator=NICE, **sections)
    compared = sampled(estimator=NICE | {"compare": ["ice"]}, **sections)
    pd.testing.assert_frame_equal(compared.estimates, alone.estimates)
    assert len(notes(compared)) == 2


LOST = {"column": "C", "model": "L * A * V", "by_period": True}
RARE_WHEN = {"family": "binary", "model": "lag(L)", "when": "clinic < 8"}
EVERY_KIND = {
    "hazard variant": ({"leaving": ["after"]}, {"estimator": {"variant": "hazard"}}),
    "leavers": ({"leaving": ["after"]}, {}),
    "stratify": ({}, {"estimator": {"stratify": True}}),
    "competing": ({"competing": True}, {"competing": {"column": "D", "model": "A * L * V * X"}}),
    "censoring": ({"leaving": ["during"]}, {"censoring": LOST}),
    "at the horizon": ({"outcome": "binary"}, {"outcome": {"type": "binary"}}),
    "multinomial": ({"outcome": "multistate"}, {"outcome": MULTISTATE}),
    "cox": ({}, {"estimator": {"method": "baseline", "hazard": "cox"}}),
    "a variable's when": ({}, {"estimator": NICE, "variables": BINARY | {"L": RARE_WHEN}}),
    "cross-fitting": ({}, {"estimator": {"method": "aipw", "folds": 2}, "variables": BINARY}),
}


@pytest.mark.parametrize("kind", EVERY_KIND)
def test_every_fit_that_is_made_gets_its_floor_from_a_real_sample(monkeypatch, kind):
    design, sections = EVERY_KIND[kind]
    frame, fit, each = cohort(6000, rate=-5, **design), Fitter.fit, []
    if kind == "multinomial":
        frame["Y"] = frame["Y"].where((frame["Y"] != 2) | (frame["id"] % 50 == 0), 1)
    if kind == "competing":
        frame["D"] *= frame["id"] % 20 == 0

    def counting(fitter, regression, responses=()):
        fitted, seen = fit(fitter, regression, responses), fitter.cohort
        if regression.response.is_sampled:
            rows = regression.rows & ~(seen.has_outcome | COMPETES | CENSORED)
            ((_, found),) = seen.totals([ONE + ONE], [ONE], rows, sampled=True)
            predictors = 2 if kind == "multinomial" else 1
            each.append(found / (predictors * (1 + len(regression.design.columns))))
        return fitted

    monkeypatch.setattr(Fitter, "fit", counting)
    sampled(frame, floor=60, **sections)
    assert 60 <= min(each) < 100


def test_a_marginal_structural_model_counts_the_controls_who_follow_an_intervention():
    keys = {"method": "ipw", "msm": "intervention + t"}
    result = sampled(estimator=keys, variables=BINARY)
    follows = FRAME.groupby("id")["A"].cummin() == FRAME.groupby("id")["A"].cummax()
    share = follows[FRAME["Y"] == 0].mean()
    assert share < 0.7
    assert 300 < sum(controls(result)) * share < 360


@pytest.mark.parametrize("floor", [-1, 2.5, "many"])
def test_the_floor_is_a_whole_number(floor):
    with pytest.raises(sqlgcomp.StudyError, match="min_controls"):
        sampled(floor=floor)
