"""Estimates against plain numpy ones, and the sandwich against their infinitesimal jackknife."""

from functools import partial

import numpy as np
import plain_estimators as plain
import pytest
from scipy.stats import norm
from seen_weights import sampling_weights
from small_studies import (
    MULTISTATE,
    STATIC,
    assert_close,
    assert_same_estimates,
    cohort,
    curves,
    pick,
    run,
)

import sqlgcomp
from sqlgcomp.inference import sandwich

BOTH_WAYS = ("during", "after")
CLUSTERED = {"method": "sandwich", "cluster": "clinic"}
RULES = {"always": {"A": 1}, "coin": {"A": "random() < 0.3"}}
ARMS = {"natural": None, "always": 1, "coin": 0.3}
MODEL = "A + L + lag(A)"
# Central differences with a step of 1e-4 are exact to about 1e-8, and the delta method's
# one-sided step of 1e-5 standard errors to 1e-5 of a ratio's own.
OF_CURVES, OF_CONTRASTS = 1e-7, 1e-4


def compare(result, estimate, arms=ARMS, **labels):
    """`estimate` gives an arm's curves under nudged weights."""
    values = {name: estimate(arm) for name, arm in arms.items()}
    for name, own in values.items():
        assert_close(curves(result, name, **labels), own[0])
        assert_close(curves(result, name, "se", **labels), plain.jackknife(own), OF_CURVES)
    own, other = values["always"], values["natural"]
    for measure, contrast in {"difference": own - other, "ratio": own / other}.items():
        found = pick(result.contrasts, "se", intervention="always", measure=measure, **labels)
        expected = plain.jackknife(contrast).ravel()
        np.testing.assert_allclose(found, expected, rtol=OF_CONTRASTS)


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("survival", {}),
        ("survival", {"hazard": True}),
        ("survival", {"stratify": True}),
        ("survival", {"pooled": True}),
        ("survival", {"link": "probit"}),
        ("survival", {"link": "cloglog", "hazard": True, "pooled": True}),
        ("competing", {}),
        ("competing", {"hazard": True}),
        ("competing", {"hazard": True, "stratify": True, "pooled": True}),
        ("binary", {}),
        ("continuous", {}),
        ("continuous", {"stratify": True}),
    ],
    ids=str,
)
def test_ice_weighted_and_clustered_with_both_ways_of_leaving(kind, options):
    competing, kind = kind == "competing", kind.replace("competing", "survival")
    frame = cohort(
        900 if "stratify" in options else 500, kind, competing=competing, leaving=BOTH_WAYS
    )
    outcome = {"type": kind, "model": MODEL, "by_period": "pooled" not in options}
    arms = {name: arm for name, arm in ARMS.items() if name != "coin" or "stratify" not in options}
    result = run(
        frame,
        data={"weight": "w"},
        outcome=outcome | {"link": options.get("link", "logit")},
        competing={"column": "D"} if competing else None,
        censoring={"column": "C"},
        interventions={name: RULES[name] for name in arms if name in RULES},
        estimator={
            "variant": "hazard" if "hazard" in options else "classical",
            "stratify": "stratify" in options,
        },
        inference=CLUSTERED,
    )
    weights = plain.nudged(frame["clinic"], frame["w"])
    compare(result, partial(plain.ice, frame, weights, kind=kind, **options), arms)
    expected = plain.observed(frame, weights, kind)
    assert_close(curves(result, "observed"), expected[0])
    assert_close(curves(result, "observed", "se"), plain.jackknife(expected), OF_CURVES)


@pytest.mark.parametrize("leaving", [["during"], BOTH_WAYS], ids=str)
@pytest.mark.parametrize("variant", ["classical", "hazard"])
def test_multistate_ice(variant, leaving):
    frame = cohort(500, "multistate", leaving=leaving)
    result = run(
        frame,
        outcome=MULTISTATE | {"model": "A + L + I(lag(Y) = 2)"},
        interventions=RULES,
        estimator={"variant": variant},
        inference=CLUSTERED,
    )
    weights = plain.nudged(frame["clinic"], 1)
    options = {"kind": "multistate", "terms": ["A", "L", "Y1 == 2"], "hazard": variant == "hazard"}
    compare(result, partial(plain.ice, frame, weights, **options))
    expected = plain.observed(frame, weights, "multistate")
    assert_close(curves(result, "observed", "se"), plain.jackknife(expected), OF_CURVES)


@pytest.mark.parametrize("method", ["ice", "baseline"])
def test_people_are_the_units_and_groups_share_their_fits(method):
    frame = cohort(150, leaving=BOTH_WAYS, rate=-1)
    result = run(
        frame,
        outcome={"model": "A + X + V"},
        interventions=RULES,
        estimator={"method": method, "by": "V"},
        inference={"method": "sandwich"},
    )
    weights, among = plain.nudged(frame["id"], 1), frame["V"].to_numpy() == 1
    estimate = partial(getattr(plain, method), frame, weights, terms=["A", "X", "V"], among=among)
    compare(result, estimate, {"natural": None, "always": 1}, group="1")
    expected = plain.observed(frame, weights * among)
    assert_close(curves(result, "observed", "se", group="1"), plain.jackknife(expected), OF_CURVES)


@pytest.mark.parametrize(
    ("method", "replace"), [("ice", False), ("ice", True), ("baseline", False)]
)
def test_sampled_rows_carry_their_sampling_weights(method, replace):
    frame = cohort(900, leaving=BOTH_WAYS, rate=-2.5)
    sampling = {"controls_per_case": 3, "min_controls": 0, "replace": replace}
    result = run(
        frame,
        data={"weight": "w"},
        interventions=RULES,
        estimator={"method": method},
        sampling=sampling,
        inference=CLUSTERED,
    )
    sampled, weights = sampling_weights(frame, sampling), plain.nudged(frame["clinic"], frame["w"])
    assert (sampled == 0).mean() > 0.5
    compare(result, partial(getattr(plain, method), frame, weights, terms="AL", sampled=sampled))


@pytest.mark.parametrize(
    ("competing", "link"), [(False, "logit"), (True, "logit"), (False, "probit")]
)
def test_baseline(competing, link):
    frame = cohort(300, competing=competing, leaving=BOTH_WAYS)
    result = run(
        frame,
        data={"weight": "w"},
        outcome={"model": "A * t + L + X", "link": link},
        competing={"column": "D"} if competing else None,
        interventions=RULES,
        estimator={"method": "baseline"},
        inference=CLUSTERED,
    )
    weights, terms = plain.nudged(frame["clinic"], frame["w"]), ["A", "t", "A * t", "L", "X"]
    compare(result, partial(plain.baseline, frame, weights, terms=terms, link=link))


def test_the_observed_curve_has_greenwoods_error():
    result = run(cohort(leaving=BOTH_WAYS), inference={"method": "sandwich"})
    counts = cohort(leaving=BOTH_WAYS).groupby("t")["Y"].agg(["count", "sum"]).to_numpy()
    at_risk, events = counts.T
    survival = np.cumprod(1 - events / at_risk)
    greenwood = survival * np.sqrt(np.cumsum(events / (at_risk * (at_risk - events))))
    assert_close(curves(result, "observed", "se")[0], greenwood)


def test_limits_are_walds_and_a_ratios_are_taken_on_the_log():
    result = run(cohort(), inference={"method": "sandwich", "level": 0.9})
    table, z = result.estimates, norm.ppf(0.95)
    assert_close(table["lower"], table["estimate"] - z * table["se"])
    assert_close(table["upper"], table["estimate"] + z * table["se"])
    ratios = result.contrasts.query("measure == 'ratio'")
    on_the_log = np.log(ratios["upper"] / ratios["estimate"])
    np.testing.assert_allclose(on_the_log, z * ratios["se"] / ratios["estimate"], OF_CONTRASTS)
    assert_close(ratios["lower"] * ratios["upper"], ratios["estimate"] ** 2)


def test_hazard_ratios_and_time_in_state_by_the_delta_method():
    frame = cohort(leaving=BOTH_WAYS)
    estimator = {"reference": "never", "hazard_ratio": True, "time_in_state": True}
    result = run(frame, estimator=estimator, inference=CLUSTERED)
    weights = plain.nudged(frame["clinic"], 1)
    never, always = (plain.ice(frame, weights, arm, terms="AL")[:, 0] for arm in (0, 1))
    events = np.diff([never, always], prepend=0)
    at_risk, ratio = 1 - np.array([never, always]) + events, np.ones((len(weights), 1))
    for _ in range(100):
        expected = events.sum(axis=0) * at_risk[1] * ratio / (at_risk[0] + at_risk[1] * ratio)
        ratio = ratio * (events[1].sum(axis=1) / expected.sum(axis=1))[:, None]
    found = pick(result.contrasts, "se", intervention="always", measure="hazard_ratio")
    np.testing.assert_allclose(found, plain.jackknife(ratio), OF_CONTRASTS)
    found = pick(result.time_in_state, "se", intervention="always", state="event_free")
    assert_close(found, plain.jackknife(3 - always.sum(axis=1)), OF_CURVES)


def test_the_width_of_a_band_holds_the_whole_curve():
    frame = cohort()
    result = run(frame, inference=CLUSTERED | {"bands": True})
    moves = plain.influence(plain.ice(frame, plain.nudged(frame["clinic"], 1), 1, terms="AL"))[:, 0]
    draws = np.random.default_rng(0).normal(size=(100_000, len(moves))) @ moves
    half = curves(result, "always", "band_upper")[0] - curves(result, "always")[0]
    # The band's own quantile comes from 4,000 draws.
    assert_close((np.abs(draws) < half).all(axis=1).mean(), 0.95, 4 * np.sqrt(0.95 * 0.05 / 4000))
    assert (half > curves(result, "always", "upper")[0] - curves(result, "always")[0]).all()


def test_a_period_without_events_adds_no_variance():
    frame = cohort(400)
    frame = frame[~frame["id"].isin(frame.query("t == 1 and Y == 1")["id"])]
    result = run(frame, estimator={"variant": "hazard"}, inference={"method": "sandwich"})
    errors = curves(result, "always", "se")[0]
    assert_close(errors[1], errors[0], OF_CURVES)
    assert errors[0] > 0.01


def test_a_separated_cell_leaves_the_error_of_the_other_cells():
    frame = cohort(200).query("t == 0")
    frame = frame.assign(Y=frame["Y"] * (1 - frame["A"] * frame["L"]))
    result = run(frame, outcome={"model": "A * L"}, inference={"method": "sandwich"})
    weights, (a, sick, y) = plain.nudged(frame["id"], 1), frame[["A", "L", "Y"]].to_numpy().T
    cell = a * (1 - sick)
    risk = (weights @ (cell * y)) / (weights @ cell) * (weights @ (1 - sick)) / weights.sum(axis=1)
    assert_close(curves(result, "always", "se"), plain.jackknife(risk), OF_CURVES)


def test_few_clusters_are_a_warning():
    result = run(cohort(), inference={"method": "sandwich", "cluster": "V"})
    assert any("only 2 clusters" in text for text in result.warnings)


def test_where_it_does_not_apply_the_bootstrap_is_named():
    estimator = {"method": "baseline", "hazard": "cox"}
    with pytest.raises(sqlgcomp.StudyError, match=r"does not apply to a Cox hazard.*bootstrap"):
        run(cohort(), estimator=estimator, inference={"method": "sandwich"}, interventions=STATIC)


def test_a_large_cohort_has_the_jackknifes_errors_on_any_threads(monkeypatch):
    """Large enough for the fits to begin in single precision."""
    monkeypatch.setattr(sandwich, "_WORTH_THREADS", 0)
    frame = cohort(24_000, leaving=BOTH_WAYS)
    frame = frame.assign(clinic=frame["clinic"] % 4)
    one, three = (run(frame, threads, inference=CLUSTERED) for threads in (1, 3))
    for column in ("estimate", "se"):
        assert_same_estimates(one, three, column, 1e-14)
    expected = plain.ice(frame, plain.nudged(frame["clinic"], 1), 1, terms="AL")
    assert_close(curves(three, "always"), expected[0], 1e-11)
    np.testing.assert_allclose(curves(three, "always", "se"), plain.jackknife(expected), 1e-6)


def test_collinear_columns_cost_the_errors_no_digits():
    frame = cohort(1000)
    near, far = (
        run(
            frame.assign(year=frame["clinic"] % 20 + origin),
            outcome={"model": "A + L + year + I(year^2) + I(year^3)"},
            inference={"method": "sandwich"},
        )
        for origin in (-10, 1000)
    )
    assert len(far.coefficients) == len(near.coefficients)
    np.testing.assert_allclose(far.estimates["se"], near.estimates["se"], 1e-8)
