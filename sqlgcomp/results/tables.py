"""The tidy tables of a result."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from sqlgcomp.cohort.cohort import Cohort
from sqlgcomp.diagnostics.balance import Balance
from sqlgcomp.diagnostics.calibration import is_probability
from sqlgcomp.diagnostics.fit_checks import FitChecks
from sqlgcomp.diagnostics.natural_course import Comparison
from sqlgcomp.diagnostics.observations import Observations
from sqlgcomp.diagnostics.positivity import Overlap
from sqlgcomp.diagnostics.support import Support
from sqlgcomp.errors import spelled
from sqlgcomp.estimators.curves import Curves
from sqlgcomp.fitting.cox import CoxFit
from sqlgcomp.fitting.fit import LearnedFit
from sqlgcomp.inference.comparison import Compared
from sqlgcomp.inference.contrasts import Contrast
from sqlgcomp.inference.e_values import e_values
from sqlgcomp.inference.estimates import Estimates
from sqlgcomp.language.factors import Level
from sqlgcomp.models.fitter import Fitted
from sqlgcomp.results.columns import table_of
from sqlgcomp.study import Study
from sqlgcomp.study.sections import OBSERVED
from sqlgcomp.weights.models import FittedWeights

Block = dict[str, Any]
"""Columns of equal length."""
_CONTRASTS = "intervention reference state from_time time measure estimate se lower upper"
_FIT_LABELS = ("intervention", "model", "period", "fold", "response_level")
_MODELS = "rows events converged dropped separated observed predicted calibration_error"


def _block(
    cohort: Cohort, axes: Mapping[str, Sequence[object]], values: Mapping[str, NDArray[Any]]
) -> Block:
    """A row for each cell of arrays whose axes are the groups and then `axes`."""
    labels = {"group": [spelled(group) for group in cohort.groups] or [""], **axes}
    places = np.indices([len(names) for names in labels.values()]).reshape(len(labels), -1)
    block = {
        name: np.array(labels[name], object)[place]
        for name, place in zip(labels, places, strict=True)
    }
    if not cohort.groups:
        del block["group"]
    return block | {name: array.ravel() for name, array in values.items()}


def _stacked(blocks: Sequence[Block], columns: Sequence[str]) -> pd.DataFrame:
    names = blocks[0] if blocks else columns
    return table_of({name: np.concatenate([x[name] for x in blocks] or [[]]) for name in names})


def estimate_tables(cohort: Cohort, estimates: Estimates) -> dict[str, pd.DataFrame]:
    axes = {
        "intervention": estimates.interventions,
        "state": estimates.states,
        "time": estimates.times,
    }
    tables = {"estimates": table_of(_block(cohort, axes, estimates.curves))}
    blocks = [_contrast_block(cohort, contrast) for contrast in estimates.contrasts]
    tables["contrasts"] = with_e_values(cohort.study, _stacked(blocks, _CONTRASTS.split()))
    if estimates.replicates is not None:
        numbered = {"replicate": list(estimates.replicate_numbers), **axes}
        values = {"estimate": estimates.replicates.swapaxes(0, 1)}
        tables["replicates"] = table_of(_block(cohort, numbered, values))
    if estimates.time_in_state:
        states, columns = estimates.time_in_state
        axes |= {"state": states, "time": [cohort.horizon]}
        tables["time_in_state"] = table_of(_block(cohort, axes, columns))
        blocks = [_contrast_block(cohort, x) for x in estimates.time_in_state_contrasts]
        tables["time_in_state_contrasts"] = _stacked(blocks, _CONTRASTS.split())
    if cohort.study.target:
        # The observed curve is the cohort's, so it does not belong beside the target's.
        return {
            k: x[x["intervention"] != OBSERVED].reset_index(drop=True) for k, x in tables.items()
        }
    return tables


def with_e_values(study: Study, contrasts: pd.DataFrame) -> pd.DataFrame:
    """They are for ratios of risks. A ratio of two groups' ratios, or of means, has none."""
    applies = study.outcome.type != "continuous" and "reference_group" not in contrasts
    is_ratio = (contrasts["measure"] == "ratio").to_numpy() & applies
    figures = (np.where(is_ratio, contrasts[x], np.nan) for x in ("estimate", "lower", "upper"))
    table = contrasts.assign(**e_values(*figures))
    return table[sorted(table, key=lambda name: name in ("gap", "gap_se"))]


def group_contrasts(
    cohort: Cohort, groups: Sequence[Level], differences: Sequence[Contrast]
) -> pd.DataFrame:
    """`differences` are those of each of `groups` from the first."""
    lowest, *others = map(spelled, groups)
    axes = {"group": others, "reference_group": [lowest]}
    blocks = [_contrast_block(cohort, contrast, axes) for contrast in differences]
    return with_e_values(cohort.study, _stacked(blocks, [*axes, *_CONTRASTS.split()]))


def labelled(table: pd.DataFrame, column: str, label: str) -> pd.DataFrame:
    """The table with a column that holds one label: before `group` if it is `by`, or else first."""
    columns: list[tuple[Any, Any]] = list(table.items())
    place = list(table).index("group") if column == "by" else 0
    columns.insert(place, (column, [label] * len(table)))
    return table_of(dict(columns))


def concatenated(parts: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """A column is empty in the rows of a part that lacks it."""
    names = dict.fromkeys(name for x in sorted(parts, key=lambda x: -x.shape[1]) for name in x)

    def values(part: pd.DataFrame, name: Any) -> NDArray[Any]:
        return np.asarray(part.get(name, [None] * len(part)), object)

    return table_of({str(x): np.concatenate([values(part, x) for part in parts]) for x in names})


def _contrast_block(
    cohort: Cohort, contrast: Contrast, groups: Mapping[str, Sequence[object]] | None = None
) -> Block:
    labels: dict[str, Sequence[object]] = {
        **(groups or {}),
        "intervention": [contrast.intervention],
        "reference": [contrast.reference],
        "state": [contrast.state],
        "from_time": [0],
        "time": contrast.times,
        "measure": [contrast.measure],
    }
    block = _block(cohort, labels, contrast.columns)
    return block | {"from_time": np.resize(contrast.from_times, len(block["time"]))}


def comparison(cohort: Cohort, methods: Sequence[Compared]) -> pd.DataFrame:
    blocks = [
        {"method": np.full(len(block["time"]), compared.study.estimator.method, object)} | block
        for compared in methods
        for block in (_contrast_block(cohort, contrast) for contrast in compared.contrasts)
    ]
    return with_e_values(cohort.study, _stacked(blocks, ()))


def weights(cohort: Cohort, found: FittedWeights) -> pd.DataFrame:
    axes = {"intervention": list(found.by_name), "time": cohort.times}
    names = ("rows", "mean", "max", "effective_size", "capped")
    return table_of(_block(cohort, axes, {x: getattr(found.summary, x) for x in names}))


def balance(cohort: Cohort, found: Sequence[Balance]) -> pd.DataFrame:
    groups = [spelled(group) for group in cohort.groups] or [""]
    rows = [
        (groups[x.group], x.intervention, x.time, x.column.name, x.unweighted, x.weighted)
        for x in found
    ]
    table = _of_rows(["group", "intervention", "time", "term", "unweighted", "weighted"], rows, ())
    return table if cohort.groups else table.drop(columns="group")


def overlap(found: Sequence[Overlap]) -> pd.DataFrame:
    rows = [(x.treatment, spelled(x.level), *x[2:]) for x in found]
    return _of_rows(["variable", "response_level", "time", "received", "chance", "rows"], rows, ())


def coefficients(cohort: Cohort, fits: Sequence[Fitted]) -> pd.DataFrame:
    """A dropped column has no row."""
    rows = []
    for fitted in fits:
        fit, regression = fitted.fit, fitted.regression
        if not fitted.is_observed or isinstance(fit, LearnedFit):
            continue
        terms = ["Intercept", *(column.name for column in regression.design.columns)]
        kept = np.flatnonzero([not isinstance(fit, CoxFit), *fit.basis.kept])
        for index, level in enumerate(regression.response.labels):
            labels = _fit_labels(cohort, fitted, level)
            estimates, errors = fit.coefficients[0, 0, index], fit.standard_errors[0, index]
            if regression.weighted:
                # A weighted fit's own errors take each weight for so many people.
                errors = np.full_like(errors, np.nan)
            rows += [(*labels, terms[place], estimates[place], errors[place]) for place in kept]
    return _of_rows([*_FIT_LABELS, "term", "estimate", "se"], rows)


def models(cohort: Cohort, checks: FitChecks) -> pd.DataFrame:
    rows = []
    for part in checks.parts:
        fit, whole = part.fitted.fit, part.cells.joined()
        solved, model = not isinstance(fit, LearnedFit), part.fitted.regression.model
        is_scaled = model.place == "outcome" and cohort.study.outcome.type == "continuous"
        rows.append(
            (
                *_fit_labels(cohort, part.fitted, part.level),
                whole.rows[0],
                whole.events[0] if is_probability(fit.family) and not is_scaled else None,
                fit.converged[0, 0] if solved else None,
                np.count_nonzero(~fit.basis.kept),
                fit.separated.any() if solved and fit.family.separates else None,
                whole.observed[0],
                whole.predicted[0],
                part.cells.error,
            )
        )
    return _of_rows([*_FIT_LABELS, *_MODELS.split()], rows)


def calibration(checks: FitChecks) -> pd.DataFrame:
    rows = [
        (*labels, number, *values)
        for labels, bins in checks.calibration().items()
        for number, values in enumerate(
            zip(bins.rows, bins.predicted, bins.observed, strict=True), 1
        )
    ]
    return _of_rows(["model", "response_level", "bin", "rows", "predicted", "observed"], rows)


def _fit_labels(cohort: Cohort, fitted: Fitted, level: str | None) -> tuple[object, ...]:
    regression = fitted.regression
    period = None if regression.time is None else cohort.table.period(regression.time)
    fold = None if regression.fold is None else regression.fold + 1
    return regression.response.followers_of, regression.model.name, period, fold, level


def _of_rows(
    names: Sequence[str],
    rows: Sequence[Sequence[object]],
    optional: Sequence[str] = ("intervention", "fold", "response_level"),
) -> pd.DataFrame:
    """An `optional` column is left out if it is empty."""
    columns = {name: [row[place] for row in rows] for place, name in enumerate(names)}
    unused = [x for x in optional if not any(columns.get(x, ()))]
    return table_of({name: values for name, values in columns.items() if name not in unused})


def intervened(cohort: Cohort, curves: Curves) -> pd.DataFrame:
    """ICE follows nobody's course, so it cannot say whom a rule would change."""
    names = () if curves.changed is None else curves.interventions
    percents = np.empty((0, 2)) if curves.changed is None else 100 * curves.changed
    values = {"average_percent": percents[..., 0], "cumulative_percent": percents[..., 1]}
    return table_of(_block(cohort, {"intervention": names}, values))


def risk_sets(cohort: Cohort, fitted: Mapping[int, int]) -> pd.DataFrame:
    sets = cohort.risk_sets
    columns = {
        name: [getattr(x, name) for x in sets]
        for name in ("time", "at_risk", "events", "competing")
    }
    columns["censored"] = [x.left_during + x.left_after for x in sets]
    return table_of(columns | {"fitted": [fitted.get(x.time, 0) for x in sets]})


def trajectories(cohort: Cohort, observations: Observations, curves: Curves) -> pd.DataFrame:
    observed = {name: series.mean[:, None] for name, series in observations.variables.items()}
    observed = {} if cohort.study.target else observed
    blocks = [
        _block(
            cohort,
            {"intervention": names, "variable": list(means), "time": cohort.times},
            {"mean": np.stack(list(means.values()), axis=2)},
        )
        for names, means in (([OBSERVED], observed), (curves.interventions, curves.trajectories))
        if means
    ]
    return _stacked(blocks, ["intervention", "variable", "time", "mean"])


def natural_course(cohort: Cohort, comparisons: Sequence[Comparison]) -> pd.DataFrame:
    blocks = [
        _block(
            cohort,
            {"variable": [x.name], "time": x.times},
            {"observed": x.observed, "natural": x.natural, "se": x.se, "drifts": x.drifts},
        )
        for x in comparisons
    ]
    return _stacked(blocks, ())


def support(cohort: Cohort, counts: Support) -> pd.DataFrame:
    with np.errstate(invalid="ignore"):
        percent = 100 * counts.following / counts.at_risk
    axes = {"intervention": counts.interventions, "time": cohort.times}
    values = {"at_risk": counts.at_risk, "following": counts.following, "percent": percent}
    return table_of(_block(cohort, axes, values))
