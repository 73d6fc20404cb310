"""The tidy tables of a result."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from sqlgcomp.cohort.cohort import Cohort
from sqlgcomp.estimators.curves import Curves
from sqlgcomp.estimators.regressions import Fitted
from sqlgcomp.fitting.cox import CoxFit
from sqlgcomp.fitting.fit import LearnedFit
from sqlgcomp.fitting.workspace import Floats
from sqlgcomp.inference.findings import Findings
from sqlgcomp.language.tree import spelled
from sqlgcomp.results.columns import table_of
from sqlgcomp.study.schema import OBSERVED

Block = dict[str, Any]
"""Columns of equal length."""
_CONTRASTS = "intervention reference state from_time time measure estimate se lower upper"


def _block(
    cohort: Cohort, axes: Mapping[str, Sequence[object]], values: Mapping[str, Floats]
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


def finding_tables(cohort: Cohort, findings: Findings) -> dict[str, pd.DataFrame]:
    axes = {
        "intervention": findings.interventions,
        "state": findings.states,
        "time": findings.times,
    }
    tables = {"estimates": table_of(_block(cohort, axes, findings.estimates))}
    blocks = []
    for contrast in findings.contrasts:
        labels: dict[str, Sequence[object]] = {
            "intervention": [contrast.intervention],
            "reference": [contrast.reference],
            "state": [contrast.state],
            "from_time": [0],
            "time": contrast.times,
            "measure": [contrast.measure],
        }
        block = _block(cohort, labels, contrast.columns)
        blocks.append(block | {"from_time": np.resize(contrast.from_times, len(block["time"]))})
    tables["contrasts"] = _stacked(blocks, _CONTRASTS.split())
    if findings.replicates is not None:
        numbered = {"replicate": list(findings.replicate_numbers), **axes}
        values = {"estimate": findings.replicates.swapaxes(0, 1)}
        tables["replicates"] = table_of(_block(cohort, numbered, values))
    if findings.time_in_state:
        states, columns = findings.time_in_state
        axes |= {"state": states, "time": [cohort.horizon]}
        tables["time_in_state"] = table_of(_block(cohort, axes, columns))
    return tables


def coefficients(cohort: Cohort, fits: Sequence[Fitted]) -> pd.DataFrame:
    """A dropped column has no row."""
    names = ["intervention", "model", "period", "response_level", "term", "estimate", "se"]
    rows = []
    for fitted in fits:
        fit, regression = fitted.fit, fitted.regression
        if not fitted.reported or isinstance(fit, LearnedFit):
            continue
        period = None if regression.time is None else cohort.table.period(regression.time)
        terms = ["Intercept", *(column.name for column in regression.design.columns)]
        kept = np.flatnonzero([not isinstance(fit, CoxFit), *fit.basis.kept])
        for index, level in enumerate(regression.target.labels):
            labels = (fitted.intervention, regression.model.name, period, level)
            estimates, errors = fit.coefficients[0, 0, index], fit.standard_errors[0, index]
            rows += [(*labels, terms[place], estimates[place], errors[place]) for place in kept]
    columns = {name: [row[place] for row in rows] for place, name in enumerate(names)}
    optional = [name for name in ("intervention", "response_level") if not any(columns[name])]
    return table_of({name: values for name, values in columns.items() if name not in optional})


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


def trajectories(cohort: Cohort, observed: Mapping[str, Floats], curves: Curves) -> pd.DataFrame:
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
