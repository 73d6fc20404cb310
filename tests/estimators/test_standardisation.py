"""Hazards become risks, and risks become a population's mean."""

import numpy as np
import pytest
from small_studies import assert_close, cohort, curves, run

from sqlgcomp import analysis
from sqlgcomp.estimators.incidence import cumulative_incidence, event_free, event_shares
from sqlgcomp.estimators.standardisation import Population


def test_cumulative_incidence_by_hand():
    hazards = [np.array([0.1, 0.5]), np.array([0.2, 0.25])]
    shares = np.stack(event_shares(hazards))
    risks, at_risk = cumulative_incidence(shares)
    assert_close(event_free(hazards), [0.72, 0.375])
    assert_close(at_risk, [[1, 0.72]])
    assert_close(risks, [[0.08, 0.08 + 0.72 * 0.375], [0.2, 0.2 + 0.72 * 0.25]])
    assert_close(cumulative_incidence(shares.T, event=1, time=0).risks, risks.T)


@pytest.mark.parametrize("method", ["ice", "baseline", "nice"])
def test_a_population_gives_what_its_group_does_under_the_same_fits(monkeypatch, method):
    frame, errors = cohort(), "none" if method == "nice" else "sandwich"
    # With no variable to draw, a simulation from first rows that are all alike has no noise.
    model = "A + V" if method == "nice" else "A + L + V"
    sections = {"outcome": {"model": model}, "inference": {"method": errors}}
    if method == "nice":
        sections["variables"] = {"A": {"family": "binary", "model": "1"}}
    grouped = run(frame, estimator={"method": method, "by": "V"}, **sections)
    everyone = run(frame, estimator={"method": method}, **sections)
    monkeypatch.setattr(
        analysis,
        "Population",
        lambda cohort: Population(cohort, cohort.scope.column("V").equals(1)),
    )
    chosen = run(frame, estimator={"method": method}, **sections)
    for column in ["estimate"] if method == "nice" else ["estimate", "se"]:
        assert_close(curves(chosen, "never", column), curves(grouped, "never", column, group="1"))
    assert abs(curves(chosen, "never") - curves(everyone, "never")).max() > 1e-3
