"""The weights that fits receive, seen through a learner that notes them down."""

from typing import ClassVar

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin
from small_studies import run


class Recorder(RegressorMixin, BaseEstimator):
    calls: ClassVar[list] = []

    def fit(self, x, y, sample_weight=None):
        weights = np.ones(len(x)) if sample_weight is None else sample_weight
        self.calls.append((np.rint(x[:, 0]).astype(int), weights))
        return self

    def predict(self, x):
        return np.full(len(x), 0.5)


def _record(frame, outcome, **sections):
    """By fit and row of the frame."""
    Recorder.calls.clear()
    outcome = outcome | {"model": "row", "fitter": Recorder(), "by_period": False}
    run(frame.assign(row=np.arange(len(frame))), outcome=outcome, interventions={}, **sections)
    seen = np.zeros((len(Recorder.calls), len(frame)))
    for fit, (rows, weights) in zip(seen, Recorder.calls, strict=True):
        fit[rows] = weights
    return seen


def sampling_weights(frame, sampling, seed=1, outcome=(), **sections):
    """Each row's. A censored row is in no fit, so it has 0."""
    estimator = {"times": [1], "seed": seed}
    return _record(frame, dict(outcome), sampling=sampling, estimator=estimator, **sections)[0]


def replicate_weights(frame, inference, seed=1):
    """By replicate and row. Replicate 0 is the estimate."""
    people = frame.drop_duplicates("id")
    people = people.assign(Y=np.arange(len(people)))
    seen = _record(people, {"type": "continuous"}, inference=inference, estimator={"seed": seed})
    return seen[:, frame.groupby("id", sort=False).ngroup()]
