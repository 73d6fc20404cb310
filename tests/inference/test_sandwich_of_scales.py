"""Influences on a normal model's mean and log scale, against refits under nudged weights."""

from contextlib import closing
from types import SimpleNamespace

import numpy as np
import plain_estimators as plain
import pytest
from scipy import optimize
from scipy.special import ndtr

from sqlgcomp.estimators.curves import Curves
from sqlgcomp.fitting import families, fitters
from sqlgcomp.fitting.batches import Batch, Places, Replicates
from sqlgcomp.fitting.rows import Rows
from sqlgcomp.fitting.workspace import Workspace
from sqlgcomp.inference.sandwich import influences
from sqlgcomp.language.tree import ONE
from sqlgcomp.models.quantities import Known

UNITS = 12


def parameters(x, y, weights, lower):
    """The coefficients and log scale that solve the score equations of a normal above `lower`."""
    design = np.column_stack([np.ones(len(x)), x])

    def score(theta):
        mean, scale = design @ theta[:-1], np.exp(theta[-1])
        edge = max(lower, -50) - mean
        shift = (
            np.exp(-0.5 * (edge / scale) ** 2) * scale / np.sqrt(2 * np.pi) / ndtr(-edge / scale)
        )
        first, second = y - mean - shift, (y - mean) ** 2 - scale**2 - edge * shift
        return np.append((weights * first) @ design, weights @ second)

    return optimize.root(score, [1, 0.5, -0.5, 0], tol=1e-14).x


@pytest.mark.parametrize(("unit", "estimates"), [(1, 3), (1e9, 3), (1, 30)])
@pytest.mark.parametrize("in_order", [False, True])
@pytest.mark.parametrize("lower", [-np.inf, 0])
def test_influences_equal_those_of_nudged_weights(tmp_path, lower, in_order, unit, estimates):
    random = np.random.default_rng(3)
    x = np.column_stack([random.normal(size=300), random.random(300) < 0.4])
    y = 1 + x @ [0.5, -0.5] + random.standard_t(8, 300)
    x, y = x[y > lower], y[y > lower]
    weights, units = random.uniform(0.5, 2, len(y)), random.integers(UNITS, size=len(y))
    units = np.sort(units) if in_order else units
    family = families.Gaussian() if lower else families.TruncatedNormal(0, np.inf)
    # Each estimate moves with the three coefficients and the log scale.
    slopes, part = random.normal(size=(estimates, 4)), np.zeros((estimates, 2, 3))
    part[:, 0], part[:, 1, 0] = slopes[:, :3] / unit, slopes[:, 3]

    with closing(Workspace(10**8, tmp_path, 1)) as workspace:
        batch = Batch(x, unit * y[:, None], Places([ONE]), weights, units)
        rows, responses = Rows(Replicates(workspace), batch.pieces(100), 2), [Known((ONE,))]
        fit = fitters.fit(rows, family, responses, "native")
        regression = SimpleNamespace(weighted=None)
        fitter = SimpleNamespace(
            cohort=SimpleNamespace(units=UNITS, target=None),
            replicates=rows.replicates,
            fitted=[SimpleNamespace(fit=fit, responses=responses, regression=regression)],
            rows=lambda *_: closing(rows),
        )

        def influence(gradient):
            gradient(fit, 0, np.arange(estimates), part / 4)
            gradient(fit, 0, np.arange(estimates)[::-1], part[::-1] * 3 / 4)
            return iter(())

        curves = Curves(
            np.zeros((1, 1, 1, 1, estimates)), ("natural",), tuple(range(estimates)), influence
        )
        found = np.concatenate(list(influences(curves, fitter).parts()))

    refitted = np.array([parameters(x, y, own, lower) for own in plain.nudged(units, weights)])
    np.testing.assert_allclose(found, plain.influence(refitted @ slopes.T), rtol=0, atol=1e-7)
