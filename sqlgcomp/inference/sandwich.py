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
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import chain

import numpy as np

from sqlgcomp.estimators.curves import Curves
from sqlgcomp.estimators.influence import Terms
from sqlgcomp.fitting import Floats, Integers
from sqlgcomp.fitting.batches import POINT, Batch, as_slice
from sqlgcomp.fitting.families import Family
from sqlgcomp.fitting.fit import Fit
from sqlgcomp.fitting.products import sum_runs
from sqlgcomp.fitting.rows import Rows
from sqlgcomp.fitting.stacks import number_forms, places_by_form, side_by_side
from sqlgcomp.fitting.workspace import UnitTable
from sqlgcomp.inference.bread import solve_bread
from sqlgcomp.models.fitter import Fitted, Fitter
from sqlgcomp.models.quantities import Derivative, Known, Quantity

_WORTH_THREADS, _LONG_ROW = 2**18, 20


class _Gradients:
    """How the curves move with each fit's coefficients, summed as the parts arrive."""

    def __init__(self) -> None:
        self._parts: dict[Fit, dict[tuple[bytes, int], tuple[Integers, Floats]]] = {}

    def __call__(
        self, fit: Fit, response: int | Integers, estimates: Integers, part: Floats
    ) -> None:
        pairs = np.empty((len(estimates), 2), np.intp)
        pairs[:, 0], pairs[:, 1] = estimates, response
        parts, key = self._parts.setdefault(fit, {}), (pairs.tobytes(), part.shape[1])
        parts[key] = (pairs, parts[key][1] + part if key in parts else part)

    def __contains__(self, fit: Fit) -> bool:
        return fit in self._parts

    def pop(self, fit: Fit) -> tuple[Integers, Integers, Floats]:
        """An estimate, a response that moves it, and their gradient, for each such pair."""
        every, parts = zip(*self._parts.pop(fit).values(), strict=True)
        pairs, places = np.unique(np.concatenate(every), axis=0, return_inverse=True)
        gradients = np.zeros((len(pairs), *np.max([x.shape[1:] for x in parts], axis=0)))
        cuts = np.cumsum([len(part) for part in parts])[:-1]
        for own, part in zip(np.split(places.ravel(), cuts), parts, strict=True):
            np.add.at(gradients[:, : part.shape[1]], own, part)
        return pairs[:, 0], pairs[:, 1], gradients


def influences(curves: Curves, fitter: Fitter) -> UnitTable:
    """Each person's or cluster's influence on the flattened curves. A target's people follow."""
    size, cohort = curves.values[0].size, fitter.cohort
    count = cohort.units + (cohort.target.own_units if cohort.target else 0)
    table = UnitTable(fitter.replicates.workspace, (count, size), float)
    gradients = _Gradients()
    assert curves.influence
    moving = (fitted for fitted in reversed(fitter.fitted) if fitted.fit in gradients)
    of_fits = (_regression_terms(fitter, fitted, gradients) for fitted in moving)
    for terms in chain(curves.influence(gradients), chain.from_iterable(of_fits)):
        with table.open() as influence:
            _add(influence, terms)
    return table


def _add(influence: Floats, terms: Terms) -> None:
    units, values = _by_unit(terms.units, terms.values)
    estimates = as_slice(terms.estimates) if len(terms.estimates) >= _LONG_ROW else None
    # `+=` is quicker along a long row, but adds only once to a place that is named twice.
    if isinstance(estimates, slice) and np.diff(np.sort(units)).all():
        influence[units, estimates] += values
        return
    starts = units * influence.shape[1]
    if values.flags.f_contiguous:
        places, values = np.add.outer(terms.estimates, starts), values.T
    else:
        places = np.add.outer(starts, terms.estimates)
    np.add.at(influence.reshape(-1), places.ravel(), values.ravel())


def _by_unit(units: Integers, values: Floats) -> tuple[Integers, Floats]:
    """A person's rows are often side by side, and are then added up."""
    starts = np.flatnonzero(np.diff(units, prepend=-1))
    if 2 * len(starts) >= len(units):
        return units, values
    is_by_column = values.flags.f_contiguous
    sums = np.add.reduceat(values.T, starts, axis=1).T if is_by_column else sum_runs(values, starts)
    return units[starts], sums


@dataclass(frozen=True)
class _Stack:
    """Some estimates, each with a response of one fit that moves it. The responses share a form."""

    fit: Fit
    estimates: Integers
    response: Quantity
    beta: Floats
    """By predictor, column of the centred design and estimate; or one for all the estimates."""
    direction: Floats
    """c I⁻¹, by predictor, column of the centred design and estimate."""
    by_log_scale: Floats
    """The estimates' derivatives, in one row. It has no rows if the scale moves none of them."""

    @property
    def _sums_scores_first(self) -> bool:
        """Whether a person's scores are added up before they are turned into many influences."""
        is_observed = isinstance(self.response, Known) and self.beta.shape[2] == 1
        return is_observed and len(self.estimates) > self.beta.shape[1]

    @property
    def width(self) -> int:
        """About how many numbers each row needs at once."""
        predictors, columns, estimates = self.direction.shape
        return predictors * (max(columns, estimates // 4) if self._sums_scores_first else estimates)

    def __call__(self, tile: Batch) -> tuple[Terms, list[Derivative]]:
        """The rows' influences, and the estimates' derivatives through the response."""
        family, weight = self.fit.family, tile.weight[:, None]
        eta, y = side_by_side(tile.design, self.beta), self.response(tile, POINT)
        score = family.score(eta, y)
        on_scale = self._on_log_scale(score[0]) * weight if len(self.by_log_scale) else None
        if self._sums_scores_first and isinstance(tile.design, np.ndarray):
            scores = [tile.design * x for x in score * weight]
            scores += [] if on_scale is None else [on_scale]
            units, sums = _by_unit(tile.unit, np.hstack(scores))
            return Terms(units, self.estimates, sums @ self._slopes), []
        sensitivity = side_by_side(tile.design, self.direction)
        sensitivity *= weight
        values = np.einsum("qno,qno->on", sensitivity, score).T
        if on_scale is not None:
            values += on_scale * self.by_log_scale
        if not family.canonical:
            sensitivity *= _score_per_response(family, eta)
        derivatives = self.response.derivatives(tile, sensitivity.transpose(2, 0, 1))
        return Terms(tile.unit, self.estimates, values), list(derivatives)

    @cached_property
    def _slopes(self) -> Floats:
        return np.vstack([*self.direction, self.by_log_scale])

    def _on_log_scale(self, residuals: Floats) -> Floats:
        fit = self.fit
        assert fit.scale is not None
        excess = np.square(residuals / fit.scale[0]) - 1 if fit.scale[0] else 0 * residuals
        return excess / (2 * fit.basis.total_weight)


def _regression_terms(fitter: Fitter, fitted: Fitted, gradients: _Gradients) -> Iterator[Terms]:
    workspace = fitter.replicates.workspace
    with fitter.rows(fitted.regression, fitted.responses) as rows:
        stacks, centre = list(_stacks(rows, fitted, *gradients.pop(fitted.fit))), rows.centre
        widest = max(stack.width for stack in stacks)

        def of_tile(tile: Batch) -> list[tuple[Terms, list[Derivative]]]:
            with np.errstate(all="ignore"):
                return [stack(tile) for stack in stacks]

        tiles = (tile for batch in rows for tile in rows.replicates.tiles(batch, widest))
        threaded = workspace.threads > 1 and rows.count * widest * len(stacks) > _WORTH_THREADS
        run = workspace.map if threaded else map
        for terms, derivatives in chain.from_iterable(run(of_tile, tiles)):
            yield terms
            for earlier, response, part in derivatives:
                gradients(earlier, response, terms.estimates, part)
    if weighted := fitted.regression.weighted:
        # The rows' weights were fitted too. Such a regression has one response.
        (stack,), trees = stacks, (fitted.responses[0].trees, fitted.regression.design.trees)
        of_rows = partial(_weighted_scores, stack, centre)
        by_score = np.vstack(list(stack.direction)).T
        for earlier, response, part in weighted.derivatives(*trees, of_rows):
            gradients(earlier, response, stack.estimates, np.tensordot(by_score, part, 1))


def _stacks(
    rows: Rows, fitted: Fitted, estimates: Integers, responses: Integers, gradients: Floats
) -> Iterator[_Stack]:
    fit, predictors = fitted.fit, fitted.fit.family.predictors
    directions = solve_bread(rows, fitted, responses, gradients[:, :predictors])
    for places in places_by_form(number_forms(fitted.responses)[responses]):
        own = responses[places]
        own = own[:1] if (own == own[0]).all() else own
        alike = [fitted.responses[response] for response in own]
        beta, direction = (
            _centred(x, rows.centre) for x in (fit.coefficients[own, 0], directions[places])
        )
        by_log_scale = gradients[places, predictors:, 0].T
        yield _Stack(fit, estimates[places], alike[0].stack(alike), beta, direction, by_log_scale)


def _centred(coefficients: Floats, centre: Floats) -> Floats:
    """Those of the centred design, with their first axis moved to the end."""
    centred = coefficients.transpose(1, 2, 0).copy()
    centred[:, 0] += centre @ centred[:, 1:]
    return centred


def _weighted_scores(stack: _Stack, centre: Floats, rows: Batch) -> Floats:
    """By row, and by predictor and column together. They are fewer than the estimates."""
    design = np.vstack([np.ones(len(rows)), (rows.design - centre).T]).T
    score = stack.fit.family.score(design @ stack.beta, stack.response(rows, POINT))
    return np.vstack([design.T * x.T for x in score * rows.weight[:, None]]).T


def _score_per_response(family: Family, eta: Floats) -> Floats:
    return family.score(eta, np.ones_like(eta)) - family.score(eta, np.zeros_like(eta))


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
