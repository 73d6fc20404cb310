"""One regression's block of the sandwich's bread: its observed information I."""

from collections.abc import Iterator, Sequence

import numpy as np

from sqlgcomp.fitting import Floats, Integers
from sqlgcomp.fitting.absorbed import Absorbed
from sqlgcomp.fitting.batches import POINT, Batch
from sqlgcomp.fitting.fit import Fit
from sqlgcomp.fitting.native import FitWithBread
from sqlgcomp.fitting.products import block_products
from sqlgcomp.fitting.rows import Rows
from sqlgcomp.fitting.solver import inverse_factors
from sqlgcomp.models.fitter import Fitted
from sqlgcomp.models.quantities import Quantity


def solve_bread(rows: Rows, fitted: Fitted, responses: Integers, gradients: Floats) -> Floats:
    """c I⁻¹ for each gradient c, by predictor and column, with the information of its response."""
    fit, basis = fitted.fit, fitted.fit.basis
    if absorbed := Absorbed.of(rows, basis, fit.family):
        return _absorbing(absorbed, rows, fitted, responses, gradients[:, 0])[:, None]
    inverses = fit.inverses if isinstance(fit, FitWithBread) else {}
    in_basis = (gradients @ basis.raw).reshape(len(gradients), -1)
    wanted = np.unique(responses).tolist()
    missing = [response for response in wanted if response not in inverses]
    informations = dict(zip(missing, _informations(rows, fitted, missing), strict=True))
    for response in wanted:
        own = responses == response
        if response in inverses:
            in_basis[own] = in_basis[own] @ inverses[response]
        else:
            in_basis[own] = _divided(fit, in_basis[own], informations[response])
    return in_basis.reshape(*gradients.shape[:2], -1) @ basis.raw.T / basis.total_weight


def _absorbing(
    absorbed: Absorbed, rows: Rows, fitted: Fitted, responses: Integers, gradients: Floats
) -> Floats:
    wanted, basis = np.unique(responses).tolist(), absorbed.basis
    fit, quantities = fitted.fit, fitted.responses

    def sums(tile: Batch) -> list[Floats]:
        raw = rows.uncentred(tile)
        curvatures = np.hstack([_curvature(fit, quantities, x, tile, raw)[0, 0] for x in wanted])
        return absorbed.products(tile.design, curvatures)

    information, in_basis = absorbed.information(*rows.total(sums, 1)), gradients @ basis.raw
    for place, response in enumerate(wanted):
        own = responses == response
        in_basis[own] = information.of(place).solve(in_basis[None, own])[0]
    return in_basis @ basis.raw.T / basis.total_weight


def _curvature(
    fit: Fit, quantities: Sequence[Quantity], response: int, tile: Batch, raw: Floats
) -> Floats:
    """Each row's weighted information about its linear predictors."""
    family, eta = fit.family, fit.predictors(raw, response, POINT)
    y = eta if family.canonical else quantities[response](tile, POINT)
    return family.observed_information(eta, y) * tile.weight[:, None]


def _divided(fit: Fit, gradients: Floats, information: Floats) -> Floats:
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
    directions = np.zeros_like(gradients)
    directions[:, free] = ((gradients[:, free] * unit) @ scaled) @ vectors * unit
    return directions


def _informations(rows: Rows, fitted: Fitted, responses: list[int]) -> list[Floats]:
    """Summed in the fit's orthonormal coordinates, where collinear columns lose no digits."""
    fit, family, quantities = fitted.fit, fitted.fit.family, fitted.responses

    def sums(tile: Batch) -> Iterator[Floats]:
        raw = rows.uncentred(tile)
        design = raw @ fit.basis.raw[1:] + fit.basis.raw[0]
        for response in responses:
            blocks = block_products(design, _curvature(fit, quantities, response, tile, raw))
            yield blocks.reshape(family.predictors * design.shape[1], -1)

    return rows.total(lambda tile: list(sums(tile)), 1) if responses else []
