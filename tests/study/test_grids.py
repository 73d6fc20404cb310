"""A grid is short for its members, written out."""

import pandas as pd
import pytest
from small_studies import cohort, run, study

from sqlgcomp import Study, StudyError


def grid(values=(0, 1), **rules):
    return {"g": {"parameter": "k", "values": values, "rules": rules}}


def test_a_grid_gives_what_its_members_would():
    frame, estimator = cohort(), {"reference": "g_0.5"}
    grids = grid([-1, 0.5, 2], A={"set": 1, "when": "X > 1 -K"})
    members = {f"g_{k}": {"A": {"set": 1, "when": f"X > {1 - k}"}} for k in (-1, 0.5, 2)}
    found = run(frame, grids=grids, interventions={}, estimator=estimator)
    expected = run(frame, interventions=members, estimator=estimator)
    pd.testing.assert_frame_equal(found.contrasts, expected.contrasts)
    assert list(Study(**found.run["study"]).with_grids().interventions) == list(members)


def test_only_the_parameter_itself_is_replaced():
    when = "kk + k2 + \"k\" + `k` > k AND town = 'a k b' AND x > 1e3*k"
    rules = study(grids=grid(A={"set": 1, "when": when, "grace": "k"})).with_grids().interventions
    assert rules["g_1"]["A"].when == "kk + k2 + \"k\" + `k` > 1 AND town = 'a k b' AND x > 1e3*1"
    assert [rules[x]["A"].grace for x in ("g_0", "g_1")] == [0, 1]


@pytest.mark.parametrize(
    ("sections", "message"),
    [
        ({"grids": grid(A="X > j")}, "no rule reads the parameter `k`"),
        ({"grids": grid([1, 1.0], A="X > k")}, "holds a value twice"),
        ({"grids": grid(range(201), A="X > k")}, "at most 200"),
        ({"grids": grid([0.5], A={"set": 1, "grace": "k"})}, "where k is 0.5: `grace`"),
        ({"grids": grid(A="X > k"), "interventions": {"g_1": {"A": 1}}}, "`g_1`, which is taken"),
        ({"grids": grid(A="X > k"), "derive": {"K": "X"}}, "`k`, is also a column"),
    ],
)
def test_a_doubtful_grid_is_refused(sections, message):
    with pytest.raises(StudyError, match=message):
        run(cohort(50), **sections)
