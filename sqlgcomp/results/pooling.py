"""One result from those of the imputed copies. Counts and diagnostics are the first copy's."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from sqlgcomp.errors import DataError
from sqlgcomp.fitting import Floats
from sqlgcomp.inference import rubin
from sqlgcomp.inference.contrasts import needed_to_treat
from sqlgcomp.results.columns import LABELS
from sqlgcomp.results.endings import ESTIMATED
from sqlgcomp.results.tables import with_e_values
from sqlgcomp.study import Study

_KEYS = (*LABELS, "from_time", "time", "period", "fold")
_FIGURES = ("estimate", "se", "lower", "upper")


def pooled(study: Study, copies: Sequence[Mapping[str, pd.DataFrame]]) -> dict[str, pd.DataFrame]:
    tables = {name: table for name, table in copies[0].items() if name != "replicates"}
    for name in tables:
        own = [copy[name] for copy in copies] if name in copies[-1] else []
        if name in ESTIMATED:
            tables[name] = _effects(study, own)
        elif name == "coefficients":
            estimates, errors = (_aligned(own, x) for x in ("estimate", "se"))
            found = rubin.pool(estimates, errors, study.inference.level)
            tables[name] = own[0].assign(estimate=found["estimate"], se=found["se"])
        elif name == "characteristics":
            tables[name] = _characteristics(own)
    return tables


def require_same_rows(first: pd.DataFrame, other: pd.DataFrame) -> None:
    """Of two copies' `estimates`."""
    for key, what in (("group", "groups"), ("state", "states"), ("time", "times")):
        if key in first and list(first[key].unique()) != list(other[key].unique()):
            fix = "Set `estimator.horizon`" if key == "time" else f"Join the rare {what} to others"
            raise DataError(f"Its {what} are not the first copy's, so it cannot be pooled. {fix}.")


def _effects(study: Study, copies: Sequence[pd.DataFrame]) -> pd.DataFrame:
    first, level = copies[0], study.inference.level

    def each(name: str) -> Floats:
        return np.stack([copy[name].to_numpy() for copy in copies])

    measure = np.asarray(first.get("measure", np.full(len(first), "")), object)
    plain = rubin.pool(each("estimate"), each("se"), level)
    ratios = rubin.pool_ratios(each("estimate"), each("lower"), each("upper"), level)
    is_ratio = np.isin(measure, ["ratio", "hazard_ratio"])
    columns = {name: np.where(is_ratio, ratios[name], plain[name]) for name in _FIGURES}
    if (measure == "nnt").any():
        differences = {name: values[measure == "difference"] for name, values in plain.items()}
        for name, values in needed_to_treat(differences).items():
            columns[name][measure == "nnt"] = values
    if "mc_se" in first:
        # The copies share their random numbers, so this error does not shrink as they are added.
        columns["mc_se"] = each("mc_se").mean(axis=0)
    if "gap" in first:
        is_main = (first["method"] == first["method"].iloc[0]).to_numpy()
        main = np.empty(len(first))
        for rows in first.groupby("method").indices.values():
            main[rows] = columns["estimate"][is_main]
        columns["gap"] = columns["estimate"] - main
        columns["gap_se"] = rubin.pool(each("gap"), each("gap_se"), level)["se"]
    table = first.assign(**columns)
    return with_e_values(study, table) if "e_value" in table else table


def _characteristics(copies: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """The mean over the copies. A level that a copy lacks has nobody there."""
    keys = [name for name in copies[0] if name in _KEYS]
    every = pd.concat(copies).groupby(keys, dropna=False, sort=False)
    table = every[["n", "mean", "sd", "smd"]].sum(min_count=1).div(len(copies)).reset_index()
    order = {name: place for place, name in enumerate(table["variable"].unique())}
    table = table.sort_values("variable", key=lambda x: x.map(order), kind="stable")
    return table.assign(n=table["n"].round().astype(np.int64)).reset_index(drop=True)


def _aligned(copies: Sequence[pd.DataFrame], name: str) -> Floats:
    """A column of each copy, in the rows of the first. It is empty where a copy lacks the row."""
    keys = [key for key in copies[0] if key in _KEYS and all(key in copy for copy in copies)]
    rows = copies[0][keys]
    return np.stack(
        [rows.merge(x[[*keys, name]], "left", on=keys)[name].to_numpy() for x in copies]
    )
