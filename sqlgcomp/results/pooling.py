"""One result from those of the imputed copies. Counts and diagnostics are the first copy's."""

from collections.abc import Sequence
from itertools import count
from typing import Any

import numpy as np
import pandas as pd

from sqlgcomp.errors import DataError
from sqlgcomp.fitting import Floats
from sqlgcomp.inference import rubin
from sqlgcomp.inference.contrasts import needed_to_treat
from sqlgcomp.results.characteristics import KEY as DESCRIBED
from sqlgcomp.results.columns import LABELS
from sqlgcomp.results.endings import ESTIMATED
from sqlgcomp.results.result import Result
from sqlgcomp.results.tables import concatenated, with_e_values
from sqlgcomp.study import Study

_KEYS = (*LABELS, "from_time", "time", "period", "fold")
_FIGURES = ("estimate", "se", "lower", "upper")


def pooled(study: Study, copies: Sequence[Result]) -> Result:
    tables = {name: table for name, table in copies[0].tables.items() if name != "replicates"}
    for name in tables.keys() & {*ESTIMATED, "coefficients"}:
        own = [copy.tables[name] for copy in copies]
        tables[name] = _effects(study, own) if name in ESTIMATED else _coefficients(own)
    run = {
        **copies[0].run,
        "failed_replicates": max(copy.run["failed_replicates"] for copy in copies),
        "imputations": {
            "copies": len(copies),
            "people": [copy.run["cohort"]["people"] for copy in copies],
        },
    }
    if DESCRIBED in tables:
        tables[DESCRIBED], run[DESCRIBED] = _characteristics(copies)
    return Result(tables, run)


def require_same_rows(first: Result, other: Result) -> None:
    """Two copies must estimate the same things."""
    for keys, what, fix in (
        (["time"], "times", "Set `estimator.horizon`"),
        (["by", "group"], "groups", "Join the rare groups to others"),
        (["state"], "states", "Join the rare states to others"),
    ):
        for name in first.tables.keys() & ESTIMATED:
            ours, theirs = (
                set(x.tables[name].filter(keys).itertuples(False)) for x in (first, other)
            )
            if ours != theirs:
                raise DataError(f"Its {what} differ from the first copy's. {fix}, to pool them.")
    if DESCRIBED in first.tables and _quantiles(first) != _quantiles(other):
        raise DataError(
            "qcut() in [characteristics] gives it other groups than the first copy. Choose the "
            "cut points yourself, with cut()."
        )


def _quantiles(copy: Result) -> set[str]:
    """The labels in `characteristics` that qcut() made."""
    table, by = copy.characteristics, copy.run["study"][DESCRIBED]["by"] or ""
    levels = table["level"][table["variable"].str.lower().str.startswith("qcut(")]
    return {*levels.dropna(), *(table["group"].dropna() if by.lower().startswith("qcut(") else ())}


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


def _coefficients(copies: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """In the rows of the first copy. A term that another copy lacks is empty."""
    keys = [key for key in copies[0] if key in _KEYS and all(key in copy for copy in copies)]
    rows = copies[0][keys].astype(object)
    aligned = [rows.merge(x.astype(dict.fromkeys(keys, object)), "left", on=keys) for x in copies]
    estimates, errors = (np.stack([x[name] for x in aligned]) for name in ("estimate", "se"))
    found = rubin.pool(estimates, errors, 0.95)
    return copies[0].assign(estimate=found["estimate"], se=found["se"])


def _characteristics(copies: Sequence[Result]) -> tuple[pd.DataFrame, dict[str, Any]]:
    """The mean over the copies, and its record. A level that a copy lacks has nobody there."""
    first, record = copies[0].characteristics, copies[0].run[DESCRIBED]
    every = concatenated([x.characteristics.assign(copy=i) for i, x in enumerate(copies)])
    every = every.astype({"group": object})
    cells = every.groupby(["variable", "level", "group"], dropna=False, sort=False)
    table = cells[["n", "mean", "sd", "smd"]].sum(min_count=1).reset_index()
    for name in ("mean", "sd", "smd"):
        # The copies that describe this variable in this group, whether or not they have the level.
        known = every.dropna(subset=name).drop_duplicates(["copy", "variable", "group"])
        counts = known.groupby(["variable", "group"], dropna=False).size().rename("copies")
        table[name] /= table.merge(counts.reset_index(), "left")["copies"]
    # One person in one copy still counts as someone.
    table["n"] = (table["n"] / len(copies)).round().clip(lower=table["n"].gt(0))
    rare = list(record["rare"])
    for column, keys in (("level", ["variable", "level"]), ("group", ["group"])):
        # What the first copy lacks altogether is rare.
        later = table.drop_duplicates(keys).dropna(subset=column).index.difference(first.index)
        names = (f"rare level {number}" for number in count(len(rare) + 1))
        rare += [{"column": column, "row": x, "as": y} for x, y in zip(later, names, strict=False)]
    order = np.argsort(pd.factorize(table["variable"])[0], kind="stable")
    rare = [{**place, "row": int(np.argsort(order)[place["row"]])} for place in rare]
    sizes = [dict(copy.run[DESCRIBED]["sizes"]) for copy in copies]
    means = [[x, round(sum(own.get(x, 0) for own in sizes) / len(sizes))] for x in sizes[0]]
    incomplete = dict.fromkeys(x for copy in copies for x in copy.run[DESCRIBED]["incomplete"])
    record = {**record, "sizes": means, "incomplete": list(incomplete), "rare": rare}
    return concatenated([table.iloc[order]]), record
