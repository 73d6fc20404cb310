"""Every pair of options, together: the answer is the enumerated g-formula, or a clear refusal."""

import random
from functools import cache
from itertools import combinations, product

import numpy as np
import pandas as pd
import pytest
from enumerated_formula import g_formula, saturated
from small_studies import MULTISTATE, curves, every_course, run

from sqlgcomp import StudyError

ESTIMATORS = {
    "nice": {"method": "nice", "simulations": 20_000},
    "ice": {},
    "hazard": {"variant": "hazard"},
    "stratified": {"stratify": True},
    "baseline": {"method": "baseline"},
    "ipw": {"method": "ipw"},
    "msm": {"method": "ipw", "msm": "C(t)"},
    "aipw": {"method": "aipw"},
    "tmle": {"method": "tmle"},
}
OUTCOMES = {
    "survival": ([0], [1], {}),
    "competing": ([0], [1, "D"], {}),
    "multistate": ([1, 2], [3], MULTISTATE),
    "binary": ({0: [None], 1: [0, 1]}, [], {"type": "binary"}),
    "continuous": ({0: [None], 1: [2.5, 7]}, [], {"type": "continuous"}),
}
RULES = {
    "static": (1, lambda past, now: {"A": 1}),
    "by period": ([0, 1], lambda past, now: {"A": len(past)}),
    "dynamic": ("L", lambda past, now: {"A": now["L"]}),
    "threshold": ("greatest(A, L)", lambda past, now: {"A": max(now["A"], now["L"])}),
    "stochastic": ("random() < 0.3", lambda past, now: [(0.3, {"A": 1}), (0.7, {"A": 0})]),
}
INFERENCE = {
    "none": {},
    "sandwich": {"method": "sandwich", "bands": True},
    "bootstrap": {"method": "bootstrap", "replicates": 4},
}
OPTIONS = [ESTIMATORS, OUTCOMES, RULES, INFERENCE, ["all", "sampled"], ["long", "wide"]]


def refusal(estimator, outcome, rule, inference, sampling, layout):
    """What the manual says cannot go together."""
    reasons = {
        "models a hazard": estimator == "baseline" and outcome not in ("survival", "competing"),
        "a continuous outcome has none": (outcome, sampling) == ("continuous", "sampled"),
        "is stochastic": (estimator, rule) == ("stratified", "stochastic"),
        "takes no list": (estimator, rule) == ("baseline", "by period"),
        "cannot model a multistate": (estimator, outcome) == ("msm", "multistate"),
    }
    return next((reason for reason, holds in reasons.items() if holds), None)


def covering():
    """Few combinations, in which each pair that can work does, and each refusal occurs."""
    every, chosen, seen = list(product(*OPTIONS)), [], set()
    random.Random(1).shuffle(every)
    pairs = {x: {refusal(*x)} if refusal(*x) else set(combinations(x, 2)) for x in every}
    while new := pairs[best := max(every, key=lambda x: len(pairs[x] - seen))] - seen:
        chosen.append(best)
        seen |= new
    return chosen


@cache
def courses(outcome):
    """Twelve people for each course, so that no replicate leaves a cell empty."""
    frame = every_course(2, *OUTCOMES[outcome][:2]).astype({"Y": float})
    return pd.concat(frame.assign(id=frame["id"] * 12 + copy) for copy in range(12))


def widened(frame):
    wide = frame.pivot(index=["id", "w"], columns="t", values=list("LAYD"))
    wide.columns = [f"{name}{t}" for name, t in wide.columns]
    return wide.reset_index(), {name: [f"{name}0", f"{name}1"] for name in "LAYD"}


def analyse(estimator, outcome, rule, inference, sampling, layout):
    frame, data, keys = courses(outcome), {"weight": "w"}, OUTCOMES[outcome][2]
    if layout == "wide":
        frame, columns = widened(frame)
        data |= {"layout": "wide", "columns": columns}
    models = saturated(2, state=outcome == "multistate")
    past = "lag(L) * lag(A)" + " * C(lag(Y))" * (outcome == "multistate")
    if estimator == "baseline":
        models = ["L * A", "L * A"]
    model = models[1] if estimator == "nice" and outcome in ("binary", "continuous") else models
    sections = {
        "variables": {
            "L": {"family": "binary", "model": past},
            "A": {"family": "binary", "model": f"L * {past}"},
        },
        "competing": {"column": "D", "model": model} if outcome == "competing" else None,
        # A ratio that keeps everyone, so that the answer stays exact.
        "sampling": {"controls_per_case": 100} if sampling == "sampled" else None,
    }
    estimator_keys = ESTIMATORS[estimator]
    if estimator == "msm" and outcome in ("binary", "continuous"):
        estimator_keys = estimator_keys | {"msm": "1"}
    return run(
        frame,
        data=data,
        outcome={"model": model} | keys,
        estimator=estimator_keys,
        inference=INFERENCE[inference],
        interventions={"rule": {"A": RULES[rule][0]}},
        **sections,
    )


@pytest.mark.parametrize("options", covering(), ids=", ".join)
def test_a_combination_is_right_or_refused(options):
    estimator, outcome, rule, inference, *_ = options
    if reason := refusal(*options):
        with pytest.raises(StudyError, match=reason):
            analyse(*options)
        return
    result = analyse(*options)
    terminal = {"multistate": (3,), "survival": (1,), "competing": (1, "D")}.get(outcome, ())
    shares = g_formula(courses(outcome), RULES[rule][1], terminal=terminal)
    if terminal:
        expected = np.array([shares[x] for x in ((1, 2, 3) if terminal == (3,) else terminal)])
    else:
        expected = np.array([[sum(y * share[1] for y, share in shares.items() if y)]])
    errors = curves(result, "rule") - expected
    allowed = 4.5 * np.nan_to_num(curves(result, "rule", "mc_se")) + 1e-4 * (estimator == "nice")
    # `baseline` asks another question after the first period.
    assert (abs(errors) < allowed + 1e-8)[:, : 1 if estimator == "baseline" else 2].all()
    assert ((curves(result, "rule", "se") > 0) == (inference != "none")).all()
    assert ("band_lower" in result.estimates) == (inference == "sandwich")
