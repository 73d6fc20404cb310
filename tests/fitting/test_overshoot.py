"""Separation is reported even where one step of the solver passes the whole way to the limit."""

import numpy as np
import pandas as pd
import pytest
from small_studies import run


@pytest.mark.parametrize("people", [3000, 40_000])
@pytest.mark.parametrize("rate", [0.003, 0.01, 0.2])
def test_a_small_level_in_which_everyone_has_a_rare_event(people, rate):
    random = np.random.default_rng(2)
    frame = pd.DataFrame({"id": range(people), "t": 0, "L": random.normal(size=people)})
    frame = frame.assign(A=random.integers(2, size=people), V=1 * (frame.id < 3))
    frame["Y"] = (random.random(people) < rate) | (frame.V == 1)
    warnings = run(frame, outcome={"model": "A + L + V"}).warnings
    (said,) = (x for x in warnings if x.startswith("Separation"))
    assert "coefficients of `V` have" in said
