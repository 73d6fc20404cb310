"""One small study that has every part of a paper, for the tests of the report."""

from functools import cache

import numpy as np
from small_studies import cohort, run

HOSTILE = ["=1+1", "<script>window.ran = 1</script>", "../../CON", '@"a",b & 治療']
SCRIPT = HOSTILE[1]


@cache
def frame():
    """Of 600 people, 3 fail the first criterion, and 7 of the rest are in the north."""
    table = cohort(600)
    region = np.where(table["id"] % 2, "east", "west")
    return table.assign(region=np.where(table["id"].between(100, 106), "north", region))


@cache
def whole_trial():
    return run(
        frame(),
        data={"where": {HOSTILE[0]: "id >= 3", "No low test": "X > -2"}},
        trials={"eligible": {"Untreated so far": "lag(cummax(A)) = 0"}},
        characteristics={"columns": ["X", "V", "region"], "by": "A"},
        grids={"above": {"parameter": "k", "values": [0, 1], "rules": {"A": "X > k"}}},
        estimator={"reference": "never", "time_in_state": True, "horizon": 2},
        inference={"method": "sandwich"},
        variants={
            HOSTILE[2]: {"outcome.model": "A + L + I(1 - L)"},
            "By V": {"estimator.by": "V"},
            "Few fewer": {"data.where": {"No low test": "X > -2 AND id <> 50"}},
            HOSTILE[3]: {"target.source": "/private/folder/absent.csv"},
        },
        labels={"always": SCRIPT, "never": "No drug", "Y": "Stroke", "A = 1": "+treated"},
    )
