"""The probability functions and variates that simulation writes in SQL, against scipy."""

import duckdb
import numpy as np
import pyarrow as pa
import pytest
from scipy import special, stats

from sqlgcomp.language import variates
from sqlgcomp.language.layers import Layers
from sqlgcomp.language.tree import Sql, column, literal

GRID = (np.arange(20_000) + 0.5) / 20_000
# The generator's least and greatest numbers.
UNIFORMS = np.concatenate([[2.0**-32], GRID[::50], [1 - 2.0**-32]])


def evaluate(build, *arrays):
    """`build` takes a column for each array, and then the layers."""
    layers, names = Layers("step_"), [f"x{index}" for index in range(len(arrays))]
    tree = build(*map(column, names), layers)
    with duckdb.connect(config={"threads": 1}) as connection:
        connection.register("inputs", pa.table(np.broadcast_arrays(*arrays), names))
        query = f"SELECT {tree.to_sql()} AS y FROM {layers.over(Sql('inputs'))}"
        return connection.sql(query).fetchnumpy()["y"]


def test_the_normal_distribution_keeps_its_digits_in_the_tail():
    z = np.linspace(-37, 9, 2000)
    assert evaluate(variates.normal_cdf, z) == pytest.approx(special.ndtr(z), rel=1e-9, abs=0)


def test_the_normal_quantile():
    p = np.concatenate([np.logspace(-298, -1, 500), UNIFORMS])
    assert evaluate(variates.normal_quantile, p) == pytest.approx(special.ndtri(p), abs=1e-8)


@pytest.mark.parametrize(
    ("link", "inverse"),
    [("logit", special.expit), ("probit", special.ndtr), ("cloglog", stats.gumbel_l.cdf)],
)
@pytest.mark.filterwarnings("ignore:overflow")
def test_links_reach_their_limits(link, inverse):
    eta = np.concatenate([[-1e6, -800], np.linspace(-20, 20, 81), [800, 1e6]])
    found = evaluate(lambda x, layers: variates.inverse_link(link, x, layers), eta)
    assert found == pytest.approx(inverse(eta), abs=1e-9)


@pytest.mark.parametrize(
    "bounds", [(-1, 2), (0, np.inf), (-np.inf, -3), (8, np.inf), (20, 21), (-31, -30), (1, 1.001)]
)
def test_the_truncated_normal_inverts_its_distribution(bounds):
    found = evaluate(variates.truncated_normal, *map(float, bounds), UNIFORMS[1:-1])
    assert found == pytest.approx(stats.truncnorm.ppf(UNIFORMS[1:-1], *bounds), abs=1e-7)


def test_a_small_poisson_mean_is_inverted_exactly():
    mean, uniform = (x.ravel() for x in np.meshgrid([1e-9, 0.01, 0.7, 3, 9.99], UNIFORMS))
    found = evaluate(variates.poisson, mean, uniform, 0.0)
    assert (found == stats.poisson.ppf(uniform, mean)).all()


@pytest.mark.parametrize("mean", [10.0, 14.5, 300.0, 1e6])
def test_a_large_poisson_mean_has_nearly_the_exact_distribution(mean):
    counts = evaluate(variates.poisson, mean, 0.5, special.ndtri(GRID))
    values = np.unique(counts)
    reached = np.searchsorted(counts, values, "right") / len(counts)
    # It is an approximation: within one standard error of a share of a million exact draws.
    assert abs(reached - stats.poisson.cdf(values, mean)).max() < 0.5 / np.sqrt(1e6)


def test_box_and_muller_give_a_standard_normal():
    first, second = np.random.default_rng(1).random((2, 100_000))
    found = evaluate(lambda a, b, layers: variates.normal(a, b), first, second)
    assert stats.kstest(found, "norm").pvalue > 0.001


@pytest.mark.parametrize("etas", [(0.3, -1.0), (900.0, 899.0), (-900.0, 0.0)])
def test_a_level_is_picked_with_its_softmax_share(etas):
    def draw(uniform, layers):
        return variates.pick([5, 6, 9], variates.softmax(list(map(literal, etas)), layers), uniform)

    shares = (evaluate(draw, GRID)[:, None] == [5, 6, 9]).mean(axis=0)
    assert shares == pytest.approx(special.softmax([0, *etas]), abs=1 / len(GRID))
