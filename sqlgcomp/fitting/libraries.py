"""Fits by statsmodels and scikit-learn. Both need a design in memory, and refit each replicate."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from sqlgcomp.errors import FitError, StudyError
from sqlgcomp.fitting import Floats, families
from sqlgcomp.fitting.equations import ScoreEquations
from sqlgcomp.fitting.families import Family
from sqlgcomp.fitting.fit import Fit, LearnedFit

_NO_CHANCES = "a classifier needs predict_proba, and a continuous outcome a regressor."


def _problems(equations: ScoreEquations) -> Iterator[tuple[int, int, Floats, Floats, Floats]]:
    """Each response and replicate, with its kept columns, responses (a row each) and weights."""
    rows, basis = equations.rows, equations.basis
    tiles = [tile for batch in rows for tile in rows.replicates.tiles(batch, 1)]
    design = (np.concatenate([np.asarray(rows.uncentred(tile)) for tile in tiles]))[:, basis.kept]
    # A library's result may depend on the order of the rows, as cross-validation's does.
    units = np.concatenate([tile.unit for tile in tiles])
    order = np.lexsort([*np.round(design, 9).T, units])
    for problem in np.arange(len(equations.responses) * rows.replicates.count)[:, None]:
        terms, ((index,), (replicate,)) = equations.terms(problem), equations.split(problem)
        with np.errstate(all="ignore"):
            y = np.concatenate([terms.response(tile)[:, :, 0].T for tile in tiles])
        weights = np.concatenate([terms.weights(tile)[:, 0] for tile in tiles])
        used = order[weights[order] > 0]
        yield index, replicate, design[used], y[used], weights[used]


def fit_with_statsmodels(equations: ScoreEquations) -> Fit:
    rows, basis, family = equations.rows, equations.basis, equations.family
    shape = (len(equations.responses), rows.replicates.count)
    columns = np.flatnonzero(np.concatenate([[True], basis.kept]))
    coefficients = np.zeros((*shape, family.predictors, len(basis.kept) + 1))
    errors = np.zeros_like(coefficients[:, 0])
    converged, scale = np.zeros(shape, bool), np.zeros(shape[1])
    # In orthonormal coordinates, since statsmodels does not scale columns such as day³ itself.
    change = basis.raw[columns]
    for index, replicate, x, y, weights in _problems(equations):
        if not len(y):
            continue
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            design = np.column_stack([np.ones(len(x)), x]) @ change
            theta, covariance, settled = _statsmodels(family, design, y, weights)
        converged[index, replicate] = settled
        coefficients[index, replicate][:, columns] = theta @ change.T
        if replicate == 0:
            variances = ((change @ covariance) * change).sum(axis=-1)
            errors[index][:, columns] = np.sqrt(np.abs(variances))
        if index == 0:
            scale[replicate] = np.sqrt(np.average((y[:, 0] - design @ theta[0]) ** 2, 0, weights))
    spans = rows.highest - rows.lowest
    unbounded = (errors[:, :, 1:] * spans > 1e3).any(axis=(0, 1)) & family.separates
    return Fit(family, basis, converged, coefficients, errors, unbounded, scale)


def _statsmodels(family: Family, x: Floats, y: Floats, w: Floats) -> tuple[Floats, Floats, bool]:
    """Parameters by predictor, each predictor's covariance, and whether the fit converged."""
    import statsmodels.api as sm

    links = sm.families.links
    known = {
        families.Logistic: sm.families.Binomial(),
        families.Probit: sm.families.Binomial(links.Probit()),
        families.Cloglog: sm.families.Binomial(links.CLogLog()),
        families.Gaussian: sm.families.Gaussian(),
        families.Poisson: sm.families.Poisson(),
    }
    if type(family) in known:
        model = sm.GLM(y[:, 0], x, family=known[type(family)], freq_weights=w)
        result = model.fit(maxiter=200, tol=1e-9, rtol=1e-13)
        return result.params[None], result.cov_params()[None], bool(result.converged)
    if not isinstance(family, families.Multinomial) or (w % 1).any() or (y % 1).any():
        raise StudyError(
            "statsmodels has no truncated regression, and no multinomial one for fractional "
            'responses or weights. Use `fitter = "native"` here.'
        )
    copies = np.repeat(np.arange(len(y)), w.astype(int))
    shares = np.column_stack([1 - y.sum(axis=1), y])[copies]
    result = sm.MNLogit(shares, x[copies]).fit(method="bfgs", maxiter=2000, gtol=1e-9, disp=False)
    blocks = np.linalg.pinv(-result.model.hessian(result.params.ravel("F")))
    blocks = blocks.reshape(family.predictors, x.shape[1], family.predictors, x.shape[1])
    settled = np.abs(result.mle_retvals["gopt"]).max() < 1e-6
    return result.params.T, np.einsum("rirj->rij", blocks), bool(settled)


def fit_with_learner(equations: ScoreEquations, learner: Any) -> Fit:
    basis, family = equations.basis, equations.family
    shape = (len(equations.responses), equations.rows.replicates.count)
    learned: list[list[Callable[[Floats], Floats]]] = [[] for _ in equations.responses]
    converged = np.ones(shape, bool)
    for index, replicate, x, y, weights in _problems(equations):
        try:
            learned[index].append(_learn(learner, family, x, y, weights))
        except (ValueError, ZeroDivisionError, np.linalg.LinAlgError) as error:
            if replicate == 0:
                raise FitError(f"{type(learner).__name__} failed: {error}") from None
            converged[index, replicate] = False
            learned[index].append(learned[index][0])
    nothing = np.zeros((*shape, family.predictors, 0))
    separated = np.zeros_like(basis.kept)
    return LearnedFit(family, basis, converged, nothing, nothing[:, 0], separated, None, learned)


def _learn(
    learner: Any, family: Family, x: Floats, y: Floats, weights: Floats
) -> Callable[[Floats], Floats]:
    """A function from a design to its predictions, as (component, row)."""
    from sklearn.base import clone, is_classifier

    if not x.shape[1] or np.ptp(y, axis=0).max() < 1e-12:
        average = np.average(y, axis=0, weights=weights)
        return lambda new: np.repeat(average[:, None], len(new), axis=1)
    if not is_classifier(learner):
        fits = [_weighted_fit(clone(learner), x, part, weights) for part in y.T]
        if not family.separates:
            return lambda new: fits[0].predict(new)[None]
        return lambda new: _as_shares(np.array([fit.predict(new) for fit in fits]))
    if not family.separates:
        raise StudyError(_NO_CHANCES)
    # A fractional response is one row for each class, weighted by its share. A person's rows stay
    # together, so that unshuffled cross-validation keeps them in one fold.
    shares = np.column_stack([1 - y.sum(axis=1), y]) * weights[:, None]
    rows, classes = np.nonzero(shares > 1e-14)
    fit = _weighted_fit(clone(learner), x[rows], classes, shares[rows, classes])
    # A StackingClassifier has this method only once it is fitted.
    if not hasattr(fit, "predict_proba"):
        raise StudyError(_NO_CHANCES)

    def predict(new: Floats) -> Floats:
        probabilities = np.zeros((shares.shape[1], len(new)))
        probabilities[fit.classes_] = fit.predict_proba(new).T
        return probabilities[1:]

    return predict


def _as_shares(predictions: Floats) -> Floats:
    shares = np.clip(predictions, 0, 1)
    return shares / np.maximum(shares.sum(axis=0), 1)


def _weighted_fit(learner: Any, x: Floats, y: Any, weights: Floats) -> Any:
    from sklearn import config_context, get_config
    from sklearn.exceptions import UnsetMetadataPassedError

    if (weights == 1).all():
        return learner.fit(x, y)
    try:
        if get_config()["enable_metadata_routing"]:
            with suppress(UnsetMetadataPassedError):
                return learner.fit(x, y, sample_weight=weights)
        with config_context(enable_metadata_routing=False):
            return learner.fit(x, y, **{_weight_key(learner): weights})
    except TypeError as error:
        if "sample_weight" not in str(error):
            raise
        raise StudyError(
            f"{type(learner).__name__} takes no sample_weight, which sampling, replicates and "
            "fractional responses need. Choose a learner that does."
        ) from None


def _weight_key(learner: Any) -> str:
    """Without routing, a pipeline is told which step the weights are for: its last."""
    if not hasattr(learner, "steps"):
        return "sample_weight"
    name, last = learner.steps[-1]
    return f"{name}__{_weight_key(last)}"
