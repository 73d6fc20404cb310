"""The generator's numbers are uniform, and independent in every direction of their key."""

from itertools import combinations

import duckdb
import numpy as np
import pytest
from scipy import stats

from sqlgcomp.language.layers import Layers
from sqlgcomp.language.random import Key
from sqlgcomp.language.tree import Sql, column, integer

COUNT = 100_000
INDEX = column("range")


def draws(seed=1, purpose="test", person=INDEX, replicate=0, time=1, stream="a", count=COUNT):
    """One of person, replicate and time is the row's index."""
    layers = Layers("draw_")
    person, replicate, time = (x if x is INDEX else integer(x) for x in (person, replicate, time))
    value = Key.of(layers, seed, purpose, person, replicate).at(time).uniform(stream)
    query = (
        f"SELECT {value.to_sql()} AS u FROM {layers.over(Sql(f'range({count})'))} ORDER BY range"
    )
    with duckdb.connect(config={"threads": 1}) as connection:
        return connection.sql(query).fetchnumpy()["u"]


def assert_independent(first, second):
    assert abs(np.corrcoef(first, second)[0, 1]) < 4 / np.sqrt(len(first))
    # Numbers can be uncorrelated and still lie on a pattern, in their high or their low bits.
    for scale in (16, 2**31):
        cells = (first * scale).astype(int) % 16 * 16 + (second * scale).astype(int) % 16
        assert 1e-5 < stats.chisquare(np.bincount(cells, minlength=256)).pvalue < 1 - 1e-5


@pytest.mark.parametrize(
    "keys", [{}, {"person": 3, "replicate": INDEX}, {"person": 3, "time": INDEX}], ids=str
)
def test_neighbouring_people_replicates_and_periods(keys):
    numbers = draws(**keys)
    assert numbers.min() > 0 and numbers.max() < 1
    assert stats.kstest(numbers, "uniform").pvalue > 1e-3
    for gap in (1, 2, 64, 2**15):
        assert_independent(numbers[:-gap], numbers[gap:])


def test_one_persons_periods_streams_replicates_seeds_and_purposes():
    changes = [{}, {"time": 2}, {"time": 3}, {"time": 1025}, {"stream": "b"}, {"seed": 2}]
    changes += [{"replicate": 1}, {"replicate": 2}, {"replicate": 1, "time": 2}, {"purpose": "x"}]
    for first, second in combinations([draws(**keys) for keys in changes], 2):
        assert_independent(first, second)


def test_no_two_people_share_a_course():
    """With 31 bits of key, about 20 pairs of these would."""
    courses = draws(count=300_000) + 1j * draws(count=300_000, time=2)
    assert len(np.unique(courses)) == len(courses)


def test_the_largest_keys_do_not_overflow():
    numbers = draws(seed=2**70, person=2**31 - 1, replicate=100_000, time=INDEX, count=1000)
    assert stats.kstest(numbers, "uniform").pvalue > 1e-3


def test_neighbouring_seeds_are_unrelated():
    """Of 190 correlations, the chance that any passes 5 standard errors is 1 in 9,000."""
    count = 10_000
    numbers = np.array([draws(seed=seed, count=count) for seed in range(20)])
    assert np.abs(np.corrcoef(numbers) - np.eye(20)).max() < 5 / count**0.5
    # Nor does one seed give another's numbers to other people. About 9 repeat by chance.
    assert numbers.size - len(np.unique(numbers)) < 30
