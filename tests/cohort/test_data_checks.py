"""Each check on the data refuses its fault, with the count and the place."""

import pytest
from tiny_cohorts import build, check

from sqlgcomp import DataError, StudyError

COMPETING, CENSORING = {"competing": {"column": "D"}}, {"censoring": {"column": "C"}}
FAULTS = {
    "duplicate": ("id t Y\n 1 0 0\n 1 1 0\n 1 1 0", {}, "Duplicate.*1 person, first in period 1"),
    "duplicate that hides a gap": ("id t Y\n 1 0 0\n 1 0 0\n 1 2 0", {}, "Duplicate"),
    "gap": ("id t Y\n 1 0 0\n 1 3 0\n 2 0 0\n 2 1 0\n 2 3 0", {}, "gap for 2 people.*skipped is 1"),
    "gap in history": ("id t Y\n 1 -2 0\n 1 0 0", {}, "gap for 1 person.*skipped is -1"),
    "late entry": ("id t Y\n 1 0 0\n 2 1 0", {}, "Late entry.*1 person comes after period 0"),
    "row after the event": ("id t Y\n 1 0 0\n 1 1 1\n 1 2 0", {}, "their event.*after period 1"),
    "event in history": ("id t Y\n 1 -1 1\n 1 0 0", {}, "after their event.*after period -1"),
    "row after competing": ("id t Y D\n 1 0 0 1\n 1 1 0 0", COMPETING, "their competing event"),
    "row after a blank": ("id t Y\n 1 0 _\n 1 1 0", {}, "after they were censored"),
    "row after censoring": ("id t Y C\n 1 0 0 1\n 1 1 0 0", CENSORING, "or `C` is 1"),
    "both events": ("id t Y D\n 1 0 1 1", COMPETING, "both happen in 1 row.*ties"),
    "blank competing": ("id t Y D\n 1 0 0 _\n 2 0 0 0", COMPETING, "`D` is missing in 1 row"),
    "outcome of 1 and 2": ("id t Y\n 1 0 1\n 2 0 2", {}, "`Y` must be 0, 1 or missing.*1 row"),
    "1 for no event": ("id t Y\n 1 0 1\n 1 1 2", {}, "`Y` must be 0, 1 or missing.*1 row"),
    "outcome at the end": ("id t Y\n 1 0 _\n 1 1 1", {}, 'set its `type` to "binary"'),
    "outcome in words": ("id t Y\n 1 0 yes\n 2 0 no", {}, "`Y` is text"),
    "miscoded censoring": ("id t Y C\n 1 0 0 9", CENSORING, "`C` must be 0, 1 or missing"),
    "blank id": ("id t Y\n _ 0 0\n 1 0 0", {}, "`id` is missing in 1 row"),
    "blank period": ("id t Y\n 1 _ 0\n 1 0 0", {}, "`t` is missing or not a whole number in 1"),
    "half a period": ("id t Y\n 1 0.5 0", {}, "not a whole number"),
    "dates as periods": ("id t Y\n 1 2020-01-01 0", {}, "`t` is a date"),
    "seconds as periods": ("id t Y\n 1 0 0\n 1 31536000 0", {}, "limit is 100,000"),
    "nobody eligible": ("id t Y\n 1 0 0", {"data": {"where": "t > 5"}}, "Nobody is left"),
    "changing weight": (
        "id t w Y\n 1 0 1 0\n 1 1 2 0\n 2 0 -1 0\n 3 0 _ 0",
        {"data": {"weight": "w"}},
        "weight `w`.*3 people",
    ),
    "changing cluster": (
        "id t site Y\n 1 0 a 0\n 1 1 b 0\n 2 0 _ 0",
        {"inference": {"method": "sandwich", "cluster": "site"}},
        "cluster `site`.*2 people",
    ),
    "no outcome at all": ("id t Y\n 1 0 _\n 2 0 _", {}, "`Y` is never seen"),
    "no outcome at the horizon": (
        "id t Y\n 1 0 _\n 1 1 1",
        {"outcome": {"type": "binary"}, "estimator": {"method": "nice", "horizon": 1}},
        "`Y` is missing or censored for everyone in period 0",
    ),
    "one cluster": (
        "id t site Y\n 1 0 a 0\n 2 0 a 1",
        {"inference": {"method": "sandwich", "cluster": "site"}},
        "`site` has the same value for everyone",
    ),
    "missing predictor": (
        "id t x Y\n 1 0 1 0\n 1 1 _ 1\n 2 0 2 0",
        {"outcome": {"model": "x"}},
        "`x` is missing in 1 of the rows.*first in period 1",
    ),
    "stray text": (
        "id t age Y\n 1 0 70 0\n 2 0 80 0\n 3 0 >89 1",
        {"outcome": {"model": "age"}},
        "`>89`",
    ),
    "undeclared column that varies": (
        "id t x Y\n 1 0 1 0\n 1 1 2 1\n 2 0 2 0",
        {"outcome": {"model": "x"}, "estimator": {"method": "nice"}},
        "`x` is not constant.*1 person",
    ),
    "groups that change": (
        "id t g Y\n 1 0 1 0\n 1 1 2 1",
        {"estimator": {"by": "g"}},
        "`g` changes over time in 1 person",
    ),
}


@pytest.mark.parametrize(("table", "sections", "words"), FAULTS.values(), ids=FAULTS)
def test_a_fault_is_refused(table, sections, words):
    with pytest.raises(DataError, match=words):
        check(table, **sections)


def test_a_horizon_past_the_data_is_refused():
    with pytest.raises(StudyError, match="nobody is followed for more than 2 periods"):
        build("id t Y\n 1 0 0\n 1 1 0", estimator={"horizon": 3})


def test_a_missing_value_that_no_model_needs_is_no_fault():
    table = "id t x z Y\n 1 0 1 _ 0\n 1 1 2 _ 1\n 1 2 _ _ _\n 2 0 2 _ 0"
    assert "2 people" in check(table, outcome={"model": "x"})


def test_an_error_quotes_no_id():
    with pytest.raises(DataError) as raised:
        build("id t Y\n secret 0 1\n secret 2 0")
    assert "secret" not in str(raised.value)


def test_a_state_that_ends_all_rows_and_is_not_terminal_is_pointed_out():
    table, words = "id t Y\n 1 0 1\n 1 1 2\n 2 0 1\n", "after reaching the state `3`,"
    table += "".join(f"{person} 0 3\n" for person in range(3, 8))
    assert build(table, outcome={"type": "multistate"}).warned(words)
    assert not build(table, outcome={"type": "multistate", "terminal": [3]}).warnings
