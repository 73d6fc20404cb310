"""Several analyses in one session of a warehouse give what DuckDB gives."""

import pandas as pd
import pytest
import servers
from small_studies import cohort, run, study

import sqlgcomp

FRAME = cohort(200).query("t < 2")


@pytest.mark.filterwarnings("ignore::sqlgcomp.SqlgcompWarning")
def test_imputed_copies_variants_and_own_fits(backend):
    frame = pd.concat([FRAME.assign(m=1), FRAME.assign(m=2, X=FRAME.X**2)])
    one = {"data.imputation": "", "data.id": "own"}
    sections = {
        "data": {"imputation": "m"},
        "outcome": {"model": "A + X"},
        "estimator": {"horizon": 1},
        "variants": {
            "Own fits": one | {"estimator.by": ["V"], "estimator.fit_by_group": True},
            "Wrong": one | {"outcome.model": "A + log(X)"},
            "Crude": one | {"outcome.model": "A"},
        },
    }
    frame["own"] = 2 * frame.id + frame.m
    expected = run(frame, **sections)
    found = sqlgcomp.run(study(**sections), servers.table(backend, "copies", frame), quiet=True)
    assert [x["status"] for x in found.run["variants"].values()] == [0, 2, 0]
    pd.testing.assert_frame_equal(found.variants, expected.variants, atol=1e-8)
