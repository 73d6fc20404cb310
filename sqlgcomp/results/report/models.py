"""Each model's formula, the checks on its fits, and its coefficients."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import pandas as pd

from sqlgcomp.results.report.disclosure import Disclosure
from sqlgcomp.results.report.rules import written
from sqlgcomp.results.summary import Grid, Keys, Tables, competing_column

_MOST_ROWS = 1000
_FAMILIES = {
    "binary": "binary regression",
    "survival": "discrete-time hazard",
    "absorbing": "binary regression among those still at 0",
    "categorical": "multinomial logistic",
    "multistate": "multinomial logistic",
    "normal": "linear",
    "continuous": "linear",
    "lognormal": "linear on the log",
    "zero_inflated": "binary regression for not zero, then linear on the log",
    "truncated_normal": "truncated normal",
    "count": "Poisson",
}
_LINKED = ("binary", "survival", "absorbing", "zero_inflated")
_FITTERS = {"firth": "Firth's penalty", "statsmodels": "by statsmodels"}


class Model(NamedTuple):
    name: str
    kind: str
    formulas: list[str]


def coefficient_grids(tables: Tables, disclosure: Disclosure) -> dict[str, Grid]:
    if "coefficients" not in tables:
        return {}
    by_model = tables["coefficients"].groupby("model", sort=False)
    return {str(name): grid_of(rows.drop(columns="model"), disclosure) for name, rows in by_model}


def models(study: Keys) -> Iterator[Model]:
    """The models that the estimator uses, which may be fewer than the study has."""
    estimator, outcome, censoring = study["estimator"], study["outcome"], study["censoring"]
    for name, variable in study["variables"].items() if estimator["method"] == "nice" else ():
        yield _model(name, variable, variable["family"])
    events = [(outcome, outcome["type"])]
    if competing_column(study):
        competing = study["competing"]
        events.append((competing | {"model": competing["model"] or outcome["model"]}, "survival"))
    for event, family in events:
        model = _model(event["column"], event, family)
        yield model._replace(kind="Cox") if estimator["hazard"] == "cox" else model
    if censoring and censoring["model"]:
        yield _model(censoring["column"] or "censoring", censoring, "survival")


def _model(name: str, section: Keys, family: str) -> Model:
    fitter, formulas = section["fitter"], section["model"]
    notes = [_FAMILIES[family], *([f"{section['link']} link"] if family in _LINKED else [])]
    if fitter in _FITTERS:
        notes.append(_FITTERS[fitter])
    elif fitter != "native":
        notes = [f"`{fitter}`"]
    if section["when"]:
        notes.append(f"where `{section['when']}`")
    if section["otherwise"] is not None:
        notes.append(f"otherwise `{written(section['otherwise'])}`")
    return Model(name, ", ".join(notes), [formulas] if isinstance(formulas, str) else formulas)


def grid_of(table: pd.DataFrame, disclosure: Disclosure) -> Grid:
    table = table.dropna(axis="columns", how="all")
    grid = [[name.replace("_", " ") for name in table.columns]]
    for row in table.head(_MOST_ROWS).to_dict("records"):
        grid.append([_cell(str(name), value, disclosure) for name, value in row.items()])
    if len(table) > _MOST_ROWS:
        grid.append([f"and {len(table) - _MOST_ROWS:,} more rows, in the saved table"])
    return grid


def _cell(column: str, value: Any, disclosure: Disclosure) -> str:
    if pd.isna(value):
        return ""
    if column in ("rows", "events"):
        return disclosure.count(value)
    if isinstance(value, bool):
        return "yes" if value else "no"
    if column == "calibration_error":
        return f"{round(value, 9):.2g}"
    return f"{value:z.4g}" if isinstance(value, float) else str(value)
