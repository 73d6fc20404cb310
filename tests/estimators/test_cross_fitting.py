"""Cross-fitting, against the plain version on the same folds, which a learner reveals."""

from typing import ClassVar

import numpy as np
import pytest
from plain_learners import logistic
from plain_robust import Robust
from plain_rules import RANDOM
from seen_weights import replicate_weights
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.linear_model import LinearRegression
from small_studies import assert_close, assert_same_estimates, pick
from weighting_studies import (
    BOTH_WAYS,
    CENSORING,
    SANDWICH,
    assert_plain,
    cohort,
    run,
    sections_of,
)

FRAME = cohort(900, leaving=BOTH_WAYS)


class Spy(ClassifierMixin, BaseEstimator):
    """Notes the people in each training set. Its first feature is their id."""

    trained_on: ClassVar[list] = []

    def fit(self, x, y, sample_weight=None):
        self.classes_ = np.unique(y)
        self.people_ = np.unique(np.rint(x[:, 0]).astype(int))
        self.trained_on.append(self.people_)
        return self

    def predict_proba(self, x):
        """A half for a stranger, and far from it for someone it was trained on."""
        chance = np.where(np.isin(np.rint(x[:, 0]), self.people_), 0.9, 0.5)
        return np.column_stack([1 - chance, chance])


SPY = {"model": "person", "fitter": Spy()}


def folds_of(frame, count, inference=SANDWICH, **estimator):
    """Each row's fold: the one whose training set lacks its person."""
    first = frame.query("t == 0").assign(person=lambda x: x["id"], Y=lambda x: x["id"] % 2)
    Spy.trained_on.clear()
    study = sections_of("aipw", A=SPY, estimator={"folds": count} | estimator, inference=inference)
    run(first.assign(C=0), study)
    held_out = np.array([~frame["id"].isin(people) for people in Spy.trained_on])
    assert held_out.shape[0] == count and (held_out.sum(axis=0) == 1).all()
    return held_out.argmax(axis=0)


@pytest.mark.parametrize("unit", ["id", "clinic"])
def test_folds_are_even_keep_units_whole_and_follow_the_seed(unit):
    inference = SANDWICH | {"cluster": unit}
    folds = folds_of(FRAME, 3, inference)
    by_unit = FRAME.assign(fold=folds).groupby(unit)["fold"]
    assert (by_unit.nunique() == 1).all()
    assert np.ptp(by_unit.first().value_counts()) <= 1
    assert (folds_of(FRAME, 3, inference, seed=2) != folds).any()


@pytest.mark.parametrize(
    ("method", "kind", "changes"),
    [
        ("tmle", "survival", {"censoring": CENSORING, "competing": {"column": "D"}}),
        (
            "aipw",
            "survival",
            {"censoring": CENSORING, "competing": {"column": "D", "eliminate": True}},
        ),
        ("tmle", "binary", {"data": {"weight": "w"}, "estimator": {"by": "V"}}),
        ("aipw", "continuous", {"censoring": CENSORING, "weights": {"max": "90%"}}),
        ("tmle", "multistate", {"censoring": CENSORING | {"column": "C"}}),
        (
            "aipw",
            "survival",
            {"censoring": CENSORING, "sampling": {"controls_per_case": 3, "min_controls": 0}},
        ),
    ],
    ids=["competing", "eliminated", "grouped", "capped", "multistate", "sampled"],
)
def test_each_fold_runs_its_own_recursion(kind, changes, method):
    frame = cohort(1200, kind, competing="competing" in changes, leaving=BOTH_WAYS)
    study = sections_of(method, kind, **changes)
    study["estimator"]["folds"] = 3
    assert_plain(run(frame, study), frame, study, folds=folds_of(frame, 3))


@pytest.mark.parametrize(
    ("kind", "method"), [("survival", "tmle"), ("multistate", "aipw"), ("continuous", "aipw")]
)
def test_unpenalised_learners_give_the_native_fits_on_five_folds(kind, method):
    frame, learner = cohort(500, kind, leaving=BOTH_WAYS), {"fitter": logistic()}
    last, rules = {"times": [3]}, {"some_quit": RANDOM["some_quit"]}
    learned = sections_of(
        method,
        kind,
        A=learner,
        censoring=CENSORING | learner,
        outcome={"fitter": LinearRegression()} if kind == "continuous" else learner,
        data={"weight": "w"},
        estimator=last,
    )
    native = sections_of(
        method, kind, censoring=CENSORING, estimator=last | {"folds": 5}, data={"weight": "w"}
    )
    one, other = run(frame, learned, rules), run(frame, native, rules)
    assert_same_estimates(one, other, tolerance=1e-6)
    assert_same_estimates(one, other, "se", 1e-6)


def test_a_replicate_keeps_the_folds():
    inference, rule = {"method": "bootstrap", "replicates": 2}, RANDOM["some_quit"]
    study = sections_of("tmle", censoring=CENSORING, estimator={"folds": 3}, inference=inference)
    weights, folds = replicate_weights(FRAME, inference)[2], folds_of(FRAME, 3, {})
    robust = Robust(FRAME, study, [rule], weights, folds=folds)
    expected, _ = robust.estimate(robust.terms(rule), FRAME["id"])
    found = pick(run(FRAME, study, {"rule": rule}).replicates, intervention="rule", replicate=2)
    # A replicate is solved to about 0.0001 standard errors, and these are about 0.02.
    assert_close(found, expected[0], 1e-5)


def test_nobody_is_predicted_by_a_model_that_was_trained_on_them():
    class Half(Spy):
        def predict_proba(self, x):
            return np.full((len(x), 2), 0.5)

    def estimates(learner, folds):
        keys = {"model": "person", "fitter": learner}
        study = sections_of(
            "aipw", A=keys, censoring=keys, outcome=keys, estimator={"folds": folds}
        )
        return run(FRAME.eval("person = id").query("t < 2"), study).estimates.query(
            "intervention != 'observed'"
        )

    blind = estimates(Half(), 2)["estimate"]
    np.testing.assert_allclose(estimates(Spy(), 2)["estimate"], blind, rtol=1e-12)
    assert np.abs(estimates(Spy(), 1)["estimate"] - blind).max() > 0.01
