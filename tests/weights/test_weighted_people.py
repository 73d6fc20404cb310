"""Survey weights, groups, caps, samples and replicates: each is a weight on a person or a row."""

import numpy as np
import pytest
from plain_robust import Robust
from plain_rules import A_FEW
from plain_weighting import Weighting
from seen_weights import replicate_weights
from small_studies import assert_close, assert_same_estimates, pick
from weighting_studies import (
    BOTH_WAYS,
    CENSORING,
    METHODS,
    check,
    cohort,
    in_turn,
    run,
    sections_of,
)

every_method = pytest.mark.parametrize("method", METHODS)
FRAME = cohort(900, leaving=BOTH_WAYS)


@pytest.mark.parametrize(("kind", "method"), in_turn(["continuous", "multistate", "survival"]))
def test_survey_weights_within_groups(kind, method):
    frame = cohort(1200, kind, leaving=BOTH_WAYS)
    censoring = CENSORING | {"column": "C"}
    check(frame, method, kind, data={"weight": "w"}, estimator={"by": "V"}, censoring=censoring)


@every_method
def test_whole_weights_are_copies_and_copies_in_a_cluster_are_one_person(method):
    frame = FRAME.assign(w=1 + FRAME["id"] % 3)
    copies = frame.loc[frame.index.repeat(frame["w"])]
    copies = copies.assign(copy=3 * copies["id"] + copies.groupby(level=0).cumcount())
    weighted = sections_of(
        method, censoring=CENSORING, data={"weight": "w"}, inference={"method": "sandwich"}
    )
    copied = weighted | {
        "data": {"id": "copy"},
        "inference": {"method": "sandwich", "cluster": "id"},
    }
    one, other = run(frame, weighted), run(copies, copied)
    assert_same_estimates(one, other)
    assert_same_estimates(one, other, "se", 1e-7)


@pytest.mark.parametrize("method", ["ipw", "tmle"])
def test_each_person_is_a_unit_by_default(method):
    check(cohort(200, rate=-1), method, inference={"method": "sandwich"})


@pytest.mark.parametrize(("cap", "method"), in_turn([4, "90%", 3, "80.3%"]))
def test_caps(cap, method):
    check(FRAME, method, weights={"max": cap}, censoring=CENSORING, data={"weight": "w"})


@pytest.mark.parametrize("method", ["aipw", "tmle"])
def test_only_the_outcomes_fits_use_a_case_control_sample(method):
    result = check(
        FRAME, method, censoring=CENSORING, sampling={"controls_per_case": 2, "min_controls": 0}
    )
    assert result.risk_sets["fitted"].iloc[-1] < 0.7 * result.risk_sets["at_risk"].iloc[-1]


@pytest.mark.parametrize(
    ("kind", "cap", "keys", "method"),
    [
        ("survival", {"max": "90%"}, {"cluster": "clinic"}, "ipw"),
        ("multistate", {}, {"resampling": "multinomial"}, "ipw"),
        ("continuous", {"max": "90%"}, {}, "aipw"),
        ("survival", {}, {"resampling": "multinomial"}, "tmle"),
        ("multistate", {}, {"cluster": "clinic"}, "tmle"),
    ],
    ids=str,
)
def test_a_replicate_is_the_estimate_under_its_weights(kind, cap, keys, method):
    frame = cohort(900, kind, leaving=BOTH_WAYS)
    inference = {"method": "bootstrap", "replicates": 2} | keys
    censoring = CENSORING | {"column": "C"}
    study = sections_of(
        method, kind, data={"weight": "w"}, censoring=censoring, weights=cap, inference=inference
    )
    sets = replicate_weights(frame, inference) * frame["w"].to_numpy()
    replicates = run(frame, study).replicates
    weighting = Weighting(frame, study, list(A_FEW.values()), sets)
    for name, rule in A_FEW.items():
        limit = weighting.cap(weighting.uncapped(rule)[0])
        for number in (1, 2):
            if method == "ipw":
                expected = weighting.ipw(rule)[number]
            else:
                robust = Robust(frame, study, [rule], sets[number])
                expected, _ = robust.estimate(robust.terms(rule, limit), frame["id"])
            found = pick(replicates, intervention=name, replicate=number)
            # A replicate is solved to about 0.0001 standard errors, and these are about 0.04.
            assert_close(found, np.ravel(expected), 1e-5)
