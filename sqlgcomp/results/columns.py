"""The type of every column of a result, which is the same in memory and after loading."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

LABELS = (
    "group",
    "intervention",
    "reference",
    "state",
    "measure",
    "model",
    "term",
    "variable",
    "response_level",
)
_COUNTS = ("time", "from_time", "replicate", "at_risk", "events", "competing", "censored", "fitted")


def table_of(columns: Mapping[str, Any]) -> pd.DataFrame:
    return pd.DataFrame(
        {name: _typed(name, values) for name, values in columns.items()}, copy=False
    )


def _typed(name: str, values: Any) -> Any:
    if name in LABELS:
        return (
            pd.Series(np.asarray(values, object), dtype=object).infer_objects()
            if len(values)
            else pd.Series([], dtype=str)
        )
    if name == "period":
        return pd.array(list(values), "Int64")
    return np.asarray(values, np.int64 if name in _COUNTS else float)
