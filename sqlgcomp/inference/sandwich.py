"""The empirical sandwich variance of stacked estimating equations (Zivich et al. 2024).

The bread is block triangular, since a regression's response depends only on those fitted before
it. So each unit's influence on the curves follows by back-substitution, and no stacked matrix is
ever formed. If the curves have the gradient c in a regression's coefficients, its information is I
and a row's score is u, then that row's influence is c I⁻¹ u. The same c I⁻¹, through the response,
says how the curves move with the regressions behind it.

A simulation also depends on a Gaussian fit's scale s. A row of weight w and residual r has the
influence w (r² / s² − 1) / (2 Σw) on log s, and the bread has no block between s and the mean.
"""

from collections.abc import Iterator, Sequence
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sqlgcomp.estimators.curves import Curves
from sqlgcomp.estimators.influence import Terms
from sqlgcomp.fitting import Floats, Integers
from sqlgcomp.fitting.families import Family, Gaussian
from sqlgcomp.fitting.fit import Fit
from sqlgcomp.fitting.products import block_products, sum_runs
from sqlgcomp.fitting.rows import POINT, Batch, Rows
from sqlgcomp.fitting.solver import inverse_factors
from sqlgcomp.fitting.workspace import UnitTable
from sqlgcomp.models.fitter import Fitted, Fitter

_LOG_SCALE = -1
"""Stands in the place of a response for a Gaussian fit's log scale."""


class _Gradients:
    """How the curves move with each fit's coefficients, summed as the parts arrive."""

    def __init__(self) -> None:
        self._parts: dict[Fit, dict[int, dict[bytes, tuple[Integers, Floats]]]] = {}

    def __call__(self, fit: Fit, response: int, estimates: Integers, part: Floats) -> None:
        if isinstance(fit.family, Gaussian) and part.shape[1] == 2:
            self(fit, _LOG_SCALE, estimates, part[:, 1:, 0])
            part = part[:, :1]
        parts, key = self._parts.setdefault(fit, {}).setdefault(response, {}), estimates.tobytes()
        parts[key] = (estimates, parts[key][1] + part if key in parts else part)

    def pop(self, fit: Fit) -> dict[int, list[NDArray[Any]]]:
        """By response: the estimates that it moves, and their gradients."""
        return {
            response: [np.concatenate(arrays) for arrays in zip(*parts.values(), strict=True)]
            for response, parts in self._parts.pop(fit, {}).items()
        }


def influences(curves: Curves, fitter: Fitter) -> UnitTable:
    """Each person's or cluster's influence on the flattened curves. A target's people follow."""
    size, cohort = curves.values[0].size, fitter.cohort
    count = cohort.units + (cohort.target.own_units if cohort.target else 0)
    table = UnitTable(fitter.replicates.workspace, (count, size), float)
    gradients = _Gradients()
    assert curves.influence
    of_fits = (_regression_terms(fitter, fitted, gradients) for fitted in reversed(fitter.fitted))
    for terms in chain(curves.influence(gradients), chain.from_iterable(of_fits)):
        units, values = terms.units, terms.values
        # A person's rows are often side by side, and are then quicker to add up here.
        if 2 * len(starts := np.flatnonzero(np.diff(units, prepend=-1))) < len(units):
            units, values = units[starts], sum_runs(values, starts)
        with table.open() as influence:
            places = units[:, None] * size + terms.estimates
            np.add.at(influence.reshape(-1), places.ravel(), values.ravel())
    return table


def _regression_terms(fitter: Fitter, fitted: Fitted, gradients: _Gradients) -> Iterator[Terms]:
    fit, wanted = fitted.fit, gradients.pop(fitted.fit)
    if not wanted:
        return
    with fitter.rows(fitted.regression, fitted.responses) as rows:
        of_scale = wanted.pop(_LOG_SCALE, None)
        informations = _informations(rows, fitted, list(wanted))
        directions = {
            response: _direction(fit, wanted[response][1], information)
            for response, information in zip(wanted, informations, strict=True)
        }
        widest = max(direction[..., 0].size for direction in directions.values())
        for tile in (tile for batch in rows for tile in rows.replicates.tiles(batch, widest)):
            raw, design = _designs(rows, fit, tile)
            if of_scale:
                yield Terms(
                    tile.unit, of_scale[0], _on_log_scale(fitted, raw, tile) @ of_scale[1].T
                )
            for response, direction in directions.items():
                quantity, estimates = fitted.responses[response], wanted[response][0]
                eta = fit.predictors(raw, response, POINT)
                sensitivity = direction @ design.T * tile.weight
                score = fit.family.score(eta, quantity(tile, POINT))[..., 0]
                yield Terms(tile.unit, estimates, np.einsum("oqn,qn->no", sensitivity, score))
                weights = sensitivity * _score_per_response(fit.family, eta)
                for earlier, index, part in quantity.derivatives(tile, weights):
                    gradients(earlier, index, estimates, part)
    if weighted := fitted.regression.weighted:
        # The rows' weights were fitted too. Such a regression has one response.
        terms = partial(_weighted_terms, fitted, directions[0])
        trees = fitted.responses[0].trees, fitted.regression.design.trees
        for earlier, index, part in weighted.derivatives(*trees, terms):
            gradients(earlier, index, wanted[0][0], part)


def _direction(fit: Fit, gradient: Floats, information: Floats) -> Floats:
    """c I⁻¹ in the fit's orthonormal coordinates, by estimate, predictor and coordinate."""
    family, basis = fit.family, fit.basis
    # A predictor that is not modelled is a log scale. It has only an intercept, and it gives the
    # others their unit.
    units = np.ones((family.predictors, basis.rank))
    if family.modelled < family.predictors:
        units[: family.modelled], units[-1, 1:] = np.exp(fit.coefficients[0, 0, -1, 0]), 0
    free = np.flatnonzero(units)
    unit = units.ravel()[free]
    information = information[np.ix_(free, free)] * np.outer(unit, unit) / basis.total_weight
    # Under separation, rounding in the inverse itself would swamp its sound directions.
    scaled, vectors = inverse_factors(information)
    direction = np.zeros((len(gradient), units.size))
    in_basis = (gradient @ basis.raw).reshape(direction.shape)[:, free] * unit
    direction[:, free] = (in_basis @ scaled) @ vectors * unit / basis.total_weight
    return direction.reshape(-1, *units.shape)


def _on_log_scale(fitted: Fitted, raw: Floats, tile: Batch) -> Floats:
    """Each row's influence on a Gaussian fit's log scale, as a column."""
    fit = fitted.fit
    assert fit.scale is not None
    residuals = (fitted.responses[0](tile, POINT) - fit.predictors(raw, 0, POINT))[0]
    excess = np.square(residuals / fit.scale[0]) - 1 if fit.scale[0] else 0 * residuals
    return excess * tile.weight[:, None] / (2 * fit.basis.total_weight)


def _weighted_terms(fitted: Fitted, direction: Floats, rows: Batch) -> Floats:
    fit, basis = fitted.fit, fitted.fit.basis.raw
    eta, y = fit.predictors(rows.design, 0, POINT), fitted.responses[0](rows, POINT)
    sensitivity = direction @ (rows.design @ basis[1:] + basis[0]).T * rows.weight
    return np.einsum("oqn,qn->no", sensitivity, fit.family.score(eta, y)[..., 0])


def _designs(rows: Rows, fit: Fit, tile: Batch) -> tuple[Floats, Floats]:
    """A tile's design as the formula has it, and in the fit's orthonormal coordinates."""
    raw = tile.design[:, 1:] + rows.centre
    return raw, raw @ fit.basis.raw[1:] + fit.basis.raw[0]


def _informations(rows: Rows, fitted: Fitted, responses: list[int]) -> list[Floats]:
    """The observed information: the expected one equals it only under a canonical link."""
    fit, family = fitted.fit, fitted.fit.family

    def sums(tile: Batch) -> Iterator[Floats]:
        raw, design = _designs(rows, fit, tile)
        for response in responses:
            eta = fit.predictors(raw, response, POINT)
            y = eta if family.canonical else fitted.responses[response](tile, POINT)
            curvature = family.observed_information(eta, y)
            blocks = block_products(design, curvature * tile.weight[:, None])
            yield blocks.reshape(family.predictors * design.shape[1], -1)

    return rows.total(lambda tile: list(sums(tile)), 1)


def _score_per_response(family: Family, eta: Floats) -> Floats | float:
    if family.canonical:
        return 1.0
    return (family.score(eta, np.ones_like(eta)) - family.score(eta, np.zeros_like(eta)))[..., 0]


def covariance_root(tables: Sequence[UnitTable]) -> Floats:
    """Rows whose outer products sum to the covariance of the tables' columns, side by side."""
    width = sum(table.width for table in tables)
    parts = map(np.hstack, zip(*(table.parts(width) for table in tables), strict=True))
    if tables[0].units <= width:
        return np.concatenate(list(parts))
    covariance = np.zeros((width, width))
    for influence in parts:
        covariance += influence.T @ influence
    errors = np.sqrt(np.diag(covariance))
    # Rounding is relative to the largest variance, so one that dwarfs the others is scaled down.
    scale = np.maximum(errors / (1e5 * errors[errors > 1e-6].min(initial=np.inf)), 1)
    # The symmetric root, since the others jump with rounding and would move the bands.
    values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
    root = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T * scale
    return np.where(errors > 0, root, 0)
