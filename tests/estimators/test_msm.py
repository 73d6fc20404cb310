"""Marginal structural models, against a plain fit to the interventions' rows, stacked."""

import numpy as np
import pytest
from plain_rules import A_FEW, BINARY, STATIC
from plain_weighting import Weighting
from seen_weights import replicate_weights
from small_studies import assert_close, assert_same_estimates, pick
from weighting_studies import BOTH_WAYS, CENSORING, check, cohort, run, sections_of

FRAME = cohort(900, leaving=BOTH_WAYS)
MSM = "intervention + t + intervention:t + V + L"
STABILISED = {"numerator": "lag(A) + V + t"}


def test_one_hazard_for_rules_of_every_kind():
    rules = A_FEW | {name: BINARY[name] for name in ("never", "uniform_grace")}
    check(FRAME, "ipw", rules=rules, estimator={"msm": MSM}, censoring=CENSORING)


@pytest.mark.parametrize("eliminate", [False, True])
def test_a_competing_event(eliminate):
    frame = cohort(900, competing=True, leaving=BOTH_WAYS)
    competing = {"column": "D", "eliminate": eliminate}
    check(frame, "ipw", estimator={"msm": MSM}, censoring=CENSORING, competing=competing)


@pytest.mark.parametrize("kind", ["binary", "continuous"])
def test_an_outcome_at_the_horizon(kind):
    frame = cohort(900, kind, leaving=BOTH_WAYS)
    check(frame, "ipw", kind, estimator={"msm": "intervention + X + L"}, censoring=CENSORING)


def test_groups_and_survey_weights():
    estimator = {"msm": "intervention + t + V + intervention:V", "by": "V"}
    check(FRAME, "ipw", estimator=estimator, censoring=CENSORING, data={"weight": "w"})


# The quantile falls between two weights. At a weight, the capped curve would have no derivative.
@pytest.mark.parametrize("cap", [{}, {"max": "92.7%"}], ids=str)
def test_a_numerator_multiplies_the_weights_before_any_cap(cap):
    weights = STABILISED | cap
    check(FRAME, "ipw", rules=STATIC, estimator={"msm": MSM}, censoring=CENSORING, weights=weights)


def test_a_case_control_sample():
    sampling = {"controls_per_case": 2, "min_controls": 0}
    check(FRAME, "ipw", estimator={"msm": MSM}, censoring=CENSORING, sampling=sampling)


def test_a_replicate_refits_every_model():
    inference = {"method": "bootstrap", "replicates": 3}
    study = sections_of(
        "ipw", estimator={"msm": MSM}, censoring=CENSORING, weights=STABILISED, inference=inference
    )
    msm = Weighting(FRAME, study, list(STATIC.values()), replicate_weights(FRAME, inference)).msm()
    replicates = run(FRAME, study, STATIC).replicates
    for position, name in enumerate(STATIC):
        # A replicate is solved to about 0.0001 standard errors, and these are about 0.04.
        assert_close(pick(replicates, intervention=name), msm(position)[1:].ravel(), 1e-5)


def test_a_saturated_model_is_the_weighted_curve():
    study = sections_of("ipw", censoring=CENSORING)
    curves = run(FRAME, study)
    modelled = run(FRAME, study | {"estimator": {"method": "ipw", "msm": "intervention * C(t)"}})
    assert_same_estimates(modelled, curves)
    assert_same_estimates(modelled, curves, "se", 1e-7)


@pytest.mark.parametrize(("reference", "other"), [("never", "always"), ("always", "never")])
def test_a_coefficient_is_the_log_odds_ratio_against_the_chosen_reference(reference, other):
    msm = f"C(intervention, ref='{reference}')"
    study = sections_of("ipw", "binary", estimator={"msm": msm}, inference={})
    result = run(cohort(600, "binary"), study, STATIC)
    risks = np.array([pick(result.estimates, intervention=x)[0] for x in (reference, other)])
    found = pick(result.coefficients, term=f"{msm}[{other}]")
    assert_close(found, np.diff(np.log(risks / (1 - risks))))
