"""The intervals layout, on spells small enough to expand by hand."""

import pytest
from tiny_cohorts import build, write_table

from sqlgcomp import DataError

SPELLS = {"layout": "intervals", "entry": "start", "exit": "stop", "period": 10}


def test_a_period_takes_the_values_in_force_at_its_start():
    built = build(
        """
        id start stop x status
        1  20    22   4 0
        1  0     10   1 0
        1  10    12   2 0
        1  12    20   3 0
        1  22    25   5 2
        2  5     16   6 0
        2  16    35   7 0
        3  0     4    8 0
        """,
        SPELLS,
        {"model": "x"},
        derive={"Y": "status = 2"},
    )
    assert built.by_id("x") == {"1": [1, 2, 4], "2": [6, 6, 7], "3": [8]}
    assert built.by_id("Y") == {"1": [0, 0, 1], "2": [0, 0, 0], "3": [None]}


def test_dated_spells_take_records_history_and_eligibility(tmp_path):
    records = write_table(tmp_path / "r.csv", "id day\n 1 2020-01-01\n 1 2020-02-15")
    built = build(
        """
        id start      stop       x Y
        1  2020-01-15 2020-02-14 1 0
        1  2020-02-15 2020-03-15 2 0
        1  2020-03-15 2020-03-20 3 1
        2  2020-01-01 2020-01-31 2 1
        2  2020-01-10 2020-01-20 1 0
        """,
        SPELLS | {"period": "1 month", "history": 1, "where": "x = 1"},
        records={"n": {"source": records, "date": "day", "summary": "count"}},
    )
    assert built.by_id("x") == {"1": [1, 1, 2, 3]}
    assert built.by_id("n") == {"1": [0, 1, 2, 2]}
    assert built.by_id("Y") == {"1": [0, 0, 0, 1]}


@pytest.mark.parametrize(
    ("second", "first_event", "words"),
    [
        ("9 20", 0, "Spells overlap for 1 person"),
        ("0 10", 0, "Spells overlap"),
        ("11 20", 0, "gap between spells for 1 person"),
        ("10 10", 0, "has no length"),
        ("_ 20", 0, "missing an end"),
        ("10 20", 1, "spells after an event"),
    ],
)
def test_spells_must_join_up(second, first_event, words):
    with pytest.raises(DataError, match=words):
        build(f"id start stop Y\n 1 0 10 {first_event}\n 1 {second} 0", SPELLS)
