"""Hazards become risks."""

import numpy as np
from small_studies import assert_close

from sqlgcomp.estimators.incidence import cumulative_incidence, event_free, event_shares


def test_cumulative_incidence_by_hand():
    hazards = [np.array([0.1, 0.5]), np.array([0.2, 0.25])]
    shares = np.stack(event_shares(hazards))
    risks, at_risk = cumulative_incidence(shares)
    assert_close(event_free(hazards), [0.72, 0.375])
    assert_close(at_risk, [[1, 0.72]])
    assert_close(risks, [[0.08, 0.08 + 0.72 * 0.375], [0.2, 0.2 + 0.72 * 0.25]])
    assert_close(cumulative_incidence(shares.T, event=1, time=0).risks, risks.T)
