"""The type of every column of a result, which is the same in memory and after loading."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

LABELS = (
    "run",
    "method",
    "variant",
    "by",
    "group",
    "reference_group",
    "criterion",
    "unit",
    "level",
    "intervention",
    "reference",
    "state",
    "measure",
    "model",
    "term",
    "variable",
    "response_level",
)
_COUNTS = (
    *("time", "from_time", "replicate", "at_risk", "events", "competing", "censored", "fitted"),
    *("rows", "bin", "dropped", "capped", "excluded", "remaining", "trial", "eligible", "n"),
)
_FLAGS = ("drifts", "received")
_NULLABLE = {
    "period": "Int64",
    "fold": "Int64",
    "following": "Int64",
    "converged": "boolean",
    "separated": "boolean",
}


def table_of(columns: Mapping[str, Any]) -> pd.DataFrame:
    # A risk set always has a count of events, but a linear model has none.
    types = _NULLABLE | ({"events": "Int64"} if "model" in columns else {})
    return pd.DataFrame(
        {name: _typed(name, values, types.get(name)) for name, values in columns.items()},
        copy=False,
    )


def _typed(name: str, values: Any, nullable: Any) -> Any:
    if name in LABELS:
        labels = pd.Series(np.asarray(values, object), dtype=object)
        if len(values) and labels.isna().all():
            # As NaN, they would pass for numbers.
            return pd.Series([None] * len(values), dtype=object)
        return labels.infer_objects() if len(values) else pd.Series([], dtype=str)
    if nullable:
        return pd.array(list(values), nullable)
    return np.asarray(values, np.int64 if name in _COUNTS else bool if name in _FLAGS else float)
