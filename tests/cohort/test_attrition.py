"""Named criteria are applied in order, and their counts add up to the people who were read."""

import numpy as np
import pandas as pd
import pytest
from small_studies import run
from tiny_cohorts import build, check

from sqlgcomp import DataError, StudyError

# 2 fails both criteria, 3 only the second, and 4 has no age. 5 has no weight, and 6 only history.
PEOPLE = """
    id  t age x w Y
    1   0 60  1 1 0
    1   1 40  0 1 1
    2   0 40  0 1 0
    3   0 70  0 1 0
    4   0 _   0 1 0
    5   0 80  1 0 0
    6  -1 80  1 1 0
"""
CRITERIA = {"Aged 50 or over": "age >= 50", "Tested": "x = 1 -- at entry"}


def test_check_prints_each_criterion_with_those_whom_it_is_the_first_to_exclude():
    printed = check(PEOPLE, {"where": CRITERIA, "weight": "w"})
    assert [line.split(maxsplit=2) for line in printed.splitlines()[-4:]] == [
        ["1", "5", "Has a row from period 0 on"],
        ["2", "3", "Aged 50 or over"],
        ["1", "2", "Tested"],
        ["1", "1", "Has a weight above 0"],
    ]


def test_a_criterion_that_cannot_be_judged_is_named_in_a_warning():
    built = build(PEOPLE, {"where": CRITERIA})
    assert built.warned("1 of 6 people, who have a missing value for `Aged 50 or over`")


@pytest.mark.parametrize(
    ("condition", "error", "words"),
    [
        ("agee > 1", StudyError, "the criterion `Old` of `data.where`: there is no column `agee`"),
        ("age >", StudyError, "In the criterion `Old` of `data.where`"),
        ("age > 99", DataError, "1 have a missing value for `Old`, 4 do not meet `Old`"),
    ],
)
def test_an_error_names_the_criterion(condition, error, words):
    for attempt in (build, check):
        with pytest.raises(error, match=words):
            attempt(PEOPLE, {"where": {"Old": condition, "Tested": "x = 1"}})


@pytest.mark.parametrize("seed", range(4))
def test_counts_are_in_order_whichever_criteria_are_judged_before_the_expansion(seed):
    random = np.random.default_rng(seed)
    frame = pd.DataFrame(random.integers(5, size=(400, 6)), columns=[*"abcde", "L"], dtype=float)
    frame = frame.mask(random.random(frame.shape) < 0.08)
    frame = frame.assign(id=frame.index, A=frame.index % 2, Y=frame.index % 3 // 2)
    # The period is not known before the expansion.
    conditions = {
        "a > 0": frame["a"] > 0,
        "b > 0 AND c > 0": (frame["b"] > 0) & (frame["c"] > 0),
        "d > t": frame["d"] > 0,
        "a < 4 AND c > t + 1": (frame["a"] < 4) & (frame["c"] > 1),
        "id >= 0": frame["id"] >= 0,
    }
    order = list(map(str, random.permutation(list(conditions))))
    layout = {"layout": "persons", "entry": "e", "exit": "e + 2", "where": order}
    table = run(frame, data=layout, missing={"L": "censor"}).tables["attrition"]
    steps = {"Has an entry date": frame["e"].notna(), **{x: conditions[x] for x in order}}
    steps["Has L in the first period"] = frame["L"].notna()
    remaining = np.cumprod(list(steps.values()), axis=0).sum(axis=1)
    assert table.to_dict("list") == {
        "criterion": list(steps),
        "excluded": list(-np.diff([400, *remaining])),
        "remaining": list(remaining),
        "unit": ["people"] * 7,
    }
