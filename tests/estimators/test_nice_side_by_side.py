"""Arms that share a simulated row give the numbers that they give in rows of their own."""

import numpy as np
import pandas as pd
import pytest
from small_studies import MULTISTATE, cohort, run

from sqlgcomp.estimators.nice import simulation
from sqlgcomp.estimators.nice.row import Row


@pytest.mark.parametrize("outcome", ["survival", "multistate", "continuous"])
@pytest.mark.parametrize("timing", ["end", "immediate"])
def test_every_table_is_the_same(monkeypatch, outcome, timing):
    frame = cohort(400, outcome, competing=outcome == "survival", leaving=["during"])
    frame["ever"] = frame.groupby("id")["L"].cummax()
    frame["Z"] = frame["L"] + np.random.default_rng(0).normal(size=len(frame))
    sections = {
        "variables": {
            "ever": {"family": "absorbing", "model": "V + lag(A) + t"},
            "Z": {"family": "normal", "model": "ever + lag(Z) + baseline(A)", "when": "t < 2"},
            "A": {"family": "binary", "model": "cummean(Z) + lag(A)", "first": "model"},
        },
        "outcome": {"model": "A * t + Z + X + ever"}
        | {"multistate": MULTISTATE, "continuous": {"type": "continuous"}}.get(outcome, {}),
        "censoring": {"column": "C", "model": "Z + A", "eliminate": outcome == "multistate"},
        "interventions": {
            "never": {"A": 0, "X": "least(X, 0)"},
            "soon": {"A": {"set": 1, "when": "Z > 1", "grace": 1, "grace_type": "uniform"}},
            "some": {"Z": "Z - random()"},
        },
        "estimator": {"method": "nice", "simulations": 500, "timing": timing, "by": "V"},
        "inference": {"method": "bootstrap", "replicates": 3},
    } | ({"competing": {"column": "D", "model": "Z"}} if outcome == "survival" else {})
    apart, shared = run(frame, **sections), []
    monkeypatch.setattr(simulation, "_WORTH_SIDE_BY_SIDE", 0)
    real = Row.in_arm
    monkeypatch.setattr(Row, "in_arm", lambda *x: (shared.append(1), real(*x))[1])
    together = run(frame, **sections)
    assert shared
    for name, table in apart.tables.items():
        pd.testing.assert_frame_equal(together.tables[name], table, rtol=1e-8, obj=name)
