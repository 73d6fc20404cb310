"""The script of `sqlgcomp sql` expands the trials itself."""

import pytest
from exported import analysis_of, assert_agrees
from plain_trials import late_entrants
from small_studies import study


@pytest.mark.parametrize("method", ["nice", "ipw"])
def test_a_script_of_nested_trials_gives_the_runs_estimates(method, tmp_path):
    late_entrants().to_parquet(tmp_path / "rows.parquet")
    described = study(
        trials={"eligible": "lag(cummax(A)) = 0", "first": 1},
        derive={"calendar": "t / 12"},
        variables={
            "L": {"family": "binary", "model": "lag(L) + lag(A)"},
            "A": {"family": "binary", "model": "L + lag(L) + lag(A) + calendar"},
        },
        estimator={"method": method, "horizon": 2, "simulations": 200},
    )
    assert "Nested trials" in assert_agrees(analysis_of(described, tmp_path / "rows.parquet"))
