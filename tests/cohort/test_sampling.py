"""Case-control sampling keeps every case, and its weights stand for each risk set."""

import numpy as np
import pytest
from seen_weights import sampling_weights
from small_studies import MULTISTATE, assert_close, assert_same_estimates, cohort, curves, run

import sqlgcomp

BOTH_WAYS = ("during", "after")
either_way = pytest.mark.parametrize("replace", [False, True])


def rare(**keys):
    return cohort(800, leaving=BOTH_WAYS, rate=-3, **keys)


def check_sample(frame, weights, case, ratios, replace=False):
    for t, ratio in enumerate(ratios):
        seen = (frame["t"] == t) & (frame["C"] == 0)
        controls, wanted = weights[seen & ~case], np.ceil(ratio * (seen & case).sum())
        assert (weights[seen & case] == 1).all()
        assert_close(weights[seen].sum(), seen.sum())
        if not 0 < wanted < len(controls):
            assert (controls == 1).all()
            continue
        draws = controls * wanted / len(controls)
        assert_close(draws, np.rint(draws))
        assert (np.rint(draws).max() > 1) == replace


@either_way
@pytest.mark.parametrize("ratios", [[4, 4, 4], [2.5, 1000, 6]], ids=str)
def test_the_weights_stand_for_each_risk_set(ratios, replace):
    frame = rare()
    written = ratios if len(set(ratios)) > 1 else ratios[0]
    weights = sampling_weights(
        frame, {"controls_per_case": written, "min_controls": 0, "replace": replace}
    )
    check_sample(frame, weights, frame["Y"] == 1, ratios, replace)


def test_a_competing_event_is_a_case():
    frame = rare(competing=True)
    weights = sampling_weights(
        frame, {"controls_per_case": 2, "min_controls": 0}, competing={"column": "D"}
    )
    check_sample(frame, weights, (frame["Y"] == 1) | (frame["D"] == 1), [2, 2, 2])


@either_way
def test_a_period_without_cases_is_kept_whole(replace):
    frame = rare()
    frame = frame[~frame["id"].isin(frame.query("t == 1 and Y == 1")["id"])]
    sampling = {"controls_per_case": 4, "min_controls": 0, "replace": replace}
    check_sample(frame, sampling_weights(frame, sampling), frame["Y"] == 1, [4, 4, 4], replace)
    risks = curves(run(frame, sampling=sampling, estimator={"variant": "hazard"}), "always")[0]
    assert_close(risks[1], risks[0])


@either_way
def test_every_control_has_the_same_chance_in_each_period_anew(replace):
    frame = cohort(4000, rate=-3)
    sampling = {"controls_per_case": 5, "min_controls": 0, "replace": replace}
    first, second = (sampling_weights(frame, sampling, seed) for seed in (1, 2))
    lasting = frame["id"].isin(frame.query("t == 2 and Y == 0")["id"])
    kept = np.column_stack([(x[lasting] > 0).reshape(-1, 3) for x in (first, second)])
    correlations = np.corrcoef(np.column_stack([kept, np.arange(len(kept))]).T)
    assert_close(correlations, np.eye(7), 4 / np.sqrt(len(kept)))


def test_risk_sets_count_everyone_and_what_was_fitted():
    frame = rare()
    result, whole = run(frame, sampling={"controls_per_case": 4, "min_controls": 0}), run(frame)
    assert list(result.risk_sets["fitted"]) == list(5 * frame.groupby("t")["Y"].sum())
    assert list(result.risk_sets["at_risk"]) == list(frame.groupby("t").size())
    assert list(whole.risk_sets["fitted"]) == list(frame.groupby("t")["Y"].count())
    assert_close(curves(result, "observed"), curves(whole, "observed"))


@pytest.mark.parametrize(
    ("kind", "sections"),
    [
        ("survival", {}),
        ("binary", {"outcome": {"type": "binary"}}),
        ("multistate", {"outcome": MULTISTATE}),
        ("survival", {"estimator": {"method": "baseline"}}),
        ("survival", {"estimator": {"method": "baseline", "hazard": "cox"}}),
        ("survival", {"estimator": {"method": "nice", "simulations": 500}}),
    ],
    ids=str,
)
def test_a_ratio_that_keeps_everyone_is_no_sampling(kind, sections):
    frame = cohort(300, kind, leaving=BOTH_WAYS)
    if "nice" in str(sections):
        variables = {name: {"family": "binary", "model": "lag(A) + lag(L)"} for name in "LA"}
        sections = sections | {"variables": variables}
    sampled = run(
        frame, sampling={"controls_per_case": 300, "min_controls": 0, "replace": True}, **sections
    )
    assert_same_estimates(sampled, run(frame, **sections))


@either_way
@pytest.mark.parametrize("method", ["ice", "baseline"])
def test_without_covariates_the_sample_gives_exactly_kaplan_meier(method, replace):
    result = run(
        rare(competing=True),
        outcome={"model": "C(t)"},
        competing={"column": "D"},
        interventions={},
        estimator={"method": method},
        sampling={"controls_per_case": 1, "min_controls": 0, "replace": replace},
    )
    assert_close(curves(result, "natural"), curves(result, "observed"))


def test_a_multistate_case_is_any_change_of_state():
    frame = cohort(600, "multistate", rate=-3)
    frame["Y"] = frame["Y"].where((frame["Y"] != 2) | (frame["id"] % 8 == 0), 1)
    changes = frame["Y"] != frame.groupby("id")["Y"].shift(fill_value=1)
    result = run(frame, outcome=MULTISTATE, sampling={"controls_per_case": 2, "min_controls": 0})
    assert list(result.risk_sets["fitted"]) == list(3 * changes.groupby(frame["t"]).sum())
    assert (result.risk_sets["fitted"] < result.risk_sets["at_risk"]).all()


def test_the_censoring_model_is_fitted_on_a_sample_that_stands_for_the_cohort():
    frame = cohort(800, leaving=["during"], rate=-3)
    result = run(
        frame,
        censoring={"column": "C", "model": "C(t)"},
        sampling={"controls_per_case": 2, "min_controls": 0},
    )
    lost = frame.query("t == 0")["C"].mean()
    fitted = result.coefficients.query("model == 'C' and term == 'Intercept'")["estimate"]
    assert_close(fitted, np.log(lost / (1 - lost)))


@pytest.mark.parametrize(
    ("kind", "ratio", "message"),
    [
        ("survival", [5, 5], "lists 2 ratios for 3 periods"),
        ("survival", 0.5, "controls_per_case"),
        ("continuous", 5, "a continuous outcome has none"),
    ],
)
def test_refusals(kind, ratio, message):
    with pytest.raises(sqlgcomp.StudyError, match=message):
        run(
            cohort(50, kind),
            outcome={"type": kind},
            sampling={"controls_per_case": ratio, "min_controls": 0},
        )


@pytest.mark.parametrize(("ratio", "warned"), [(1, True), (8, False)])
def test_a_sample_too_thin_for_its_model_is_a_warning(ratio, warned):
    result = run(cohort(800, rate=-3.5), sampling={"controls_per_case": ratio, "min_controls": 0})
    assert any("rows for each coefficient" in text for text in result.warnings) == warned
