"""The layout of whole people, against the rows that it was given."""

import numpy as np
import pandas as pd
import pytest

from sqlgcomp.fitting.batches import Batch, Places
from sqlgcomp.language.tree import PERSON, TIME, column
from sqlgcomp.models.reading import in_next_row
from sqlgcomp.weights.people import Block, Part, People, Selection

X = column("x")
PLACES = Places([PERSON, TIME, X])
LENGTHS = {3: 1, 4: 3, 7: 2, 200: 4, 201: 2}
ROWS = pd.DataFrame(
    [(person, time) for person, length in LENGTHS.items() for time in range(1, length + 1)],
    columns=["person", "time"],
)
# The first batch's x fits in a byte. The second's is too large, fractional, or not a number.
ROWS["x"] = [5, -128, 127, 0, 1, 2, 128, 0.5, np.nan, np.inf, -129, 3]


def people(start, stop):
    def batch(rows):
        person = rows.person.to_numpy()
        return Batch(np.empty((len(rows), 0)), rows.to_numpy(float), PLACES, person / 8, person * 2)

    block = Block.of([Part.of(batch(x)) for x in (ROWS[:6], ROWS[6:])])
    return People(block, PLACES, start, stop)


@pytest.mark.parametrize("size", [1, 2, 5])
def test_tiles_hold_every_row_once_with_its_weight_and_unit(size):
    tiles = [people(start, min(start + size, 5)) for start in range(0, 5, size)]
    periods = [rows for tile in tiles for rows in tile.periods()]
    found = np.vstack([np.c_[x.take([PERSON, TIME, X]), x.weight, x.unit] for x in periods])
    expected = ROWS.assign(weight=ROWS.person / 8, unit=ROWS.person * 2)
    np.testing.assert_array_equal(found[np.lexsort(found.T[1::-1])], expected)


def test_some_of_some_rows():
    # By length, the people are 200, 4, 7, 201 and 3. The tile lacks the first.
    rows = people(1, 5).rows(2, np.array([0, 2]))
    assert rows.take([PERSON, X]).tolist() == [[4, 127], [201, 3]]
    assert rows[np.array([False, True])].take([PERSON, X]).tolist() == [[201, 3]]


@pytest.mark.parametrize(
    ("time", "who", "expected"),
    [
        (1, [0, 2, 3], [[4, 127], [201, 3], [3, 0]]),
        (2, [0, 1, 2], [[4, 0], [7, 0], [201, 0]]),
        (2, [], np.empty((0, 2))),
    ],
)
def test_the_next_row_is_the_persons_own_or_else_0(time, who, expected):
    trees = [PERSON, in_next_row(time, X)]
    rows = Selection(trees)(people(1, 5), time, np.array(who, int))
    np.testing.assert_array_equal(rows.take(trees), expected)
