"""Each model's formula, the checks on its fits, and its coefficients."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import pandas as pd

from sqlgcomp.results.cells import Grid
from sqlgcomp.results.report.disclosure import Disclosure
from sqlgcomp.results.report.draft import code
from sqlgcomp.results.report.rules import written
from sqlgcomp.results.report.shown import Shown
from sqlgcomp.results.summary import Keys, Tables, competing_column, methods_of
from sqlgcomp.study.models import FITTERS
from sqlgcomp.study.sections import OBSERVED, WEIGHTING
from sqlgcomp.weights.numerator import NUMERATOR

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
    "scaled": "logistic, with the outcome scaled to its range",
}
_STRUCTURAL = {"survival": "pooled logistic", "binary": "logistic", "continuous": "linear"}
_LINKED = ("binary", "survival", "absorbing", "zero_inflated")
_FITTERS = {"firth": "Firth's penalty", "statsmodels": "by statsmodels"}


class Model(NamedTuple):
    name: str
    kind: str
    formulas: tuple[str, ...]
    is_learned: bool


def models(run: Keys) -> dict[Model, list[str]]:
    """The models that were used, which may be fewer than the study has, and what used each."""
    study, found = run["study"], dict[Model, list[str]]()
    methods, censoring = methods_of(study), study["censoring"]
    for method in methods:
        for model in models_of(run, method):
            found.setdefault(model, []).append(method)
    if (
        censoring
        and censoring["model"]
        and run["cohort"]["censored"]
        and methods[0] not in WEIGHTING
    ):
        user = OBSERVED if censoring["eliminate"] else methods[0]
        found.setdefault(_of_censoring(censoring), []).append(user)
    return found


def fitted_models(tables: Tables, run: Keys) -> dict[Model, list[str]]:
    """Less the model of any way of leaving that nobody took, as the main method's fits show."""
    if "models" not in tables:
        return models(run)
    study, fitted = run["study"], set(tables["models"]["model"])
    is_weighted = study["estimator"]["method"] in WEIGHTING
    competing = study["competing"] and study["competing"]["column"]
    unused = [
        x
        for x in leaving_models(run)
        if x.name not in fitted and (is_weighted or x.name != competing)
    ]
    return {model: users for model, users in models(run).items() if model not in unused}


def models_of(run: Keys, method: str) -> Iterator[Model]:
    study = run["study"]
    if method == "nice":
        yield from (_model(name, x, x["family"]) for name, x in study["variables"].items())
    if method in WEIGHTING:
        yield from (_model(name, x, x["family"]) for name, x in treatments(study).items())
        yield from leaving_models(run)
    if method == "ipw":
        yield from _of_msm(study) if study["estimator"]["msm"] else ()
        return
    events = [(study["outcome"], study["outcome"]["type"])]
    if competing_column(study):
        competing = study["competing"]
        events.append(
            (competing | {"model": competing["model"] or events[0][0]["model"]}, "survival")
        )
    for event, family in events:
        if method == "tmle" and family == "continuous":
            family = "scaled"
        model = _model(event["column"], event, family)
        is_cox = method == "baseline" and study["estimator"]["hazard"] == "cox"
        yield model._replace(kind="Cox") if is_cox else model


def treatments(study: Keys) -> Keys:
    """The sections of the variables that some rule sets."""
    ruled = {name.casefold() for rules in study["interventions"].values() for name in rules}
    return {name: x for name, x in study["variables"].items() if name.casefold() in ruled}


def leaving_models(run: Keys) -> Iterator[Model]:
    """Those that enter the weights: of censoring, and of an eliminated competing event."""
    censoring, competing = run["study"]["censoring"], run["study"]["competing"]
    if not run["cohort"]["censored"]:
        return
    if censoring and censoring["model"]:
        yield _of_censoring(censoring)
    if competing and competing["eliminate"]:
        if not competing["model"] and censoring:
            own = {"fitter": "native", "link": "logit", "model": None}
            competing = competing | {
                key: censoring[key] for key in own if competing[key] == own[key]
            }
        if competing["model"]:
            yield _model(competing["column"], competing, "survival")


def _of_censoring(censoring: Keys) -> Model:
    return _model(censoring["column"] or "censoring", censoring, "survival")


def _of_msm(study: Keys) -> Iterator[Model]:
    numerator, outcome = study["weights"]["numerator"], study["outcome"]
    for name, variable in treatments(study).items() if numerator else ():
        # Its `when` is dropped if it reads a confounder, which the record does not tell.
        section = variable | {"model": numerator, "when": None, "otherwise": None}
        yield _model(name + NUMERATOR, section, variable["family"])
    kind = f"marginal structural model: weighted {_STRUCTURAL[outcome['type']]} regression"
    for name in filter(None, [outcome["column"], competing_column(study)]):
        yield Model(name, kind, (study["estimator"]["msm"],), is_learned=False)


def _model(name: str, section: Keys, family: str) -> Model:
    fitter, formulas = section["fitter"], section["model"]
    notes = [_FAMILIES[family], *([f"{section['link']} link"] if family in _LINKED else [])]
    if fitter in _FITTERS:
        notes.append(_FITTERS[fitter])
    elif fitter != "native":
        notes = [code(fitter)]
    if section["when"]:
        notes.append(f"where {code(section['when'])}")
    if section["otherwise"] is not None:
        notes.append(f"otherwise {code(written(section['otherwise']))}")
    formulas = [formulas] if isinstance(formulas, str) else formulas
    return Model(name, ", ".join(notes), tuple(formulas), fitter not in FITTERS)


def grid_of(table: pd.DataFrame, shown: Shown) -> Grid:
    """One of the result's tables as it stands, but for the study's labels and unit of time."""
    table = _labelled(table.dropna(axis="columns", how="all"), shown)
    grid = [[name.replace("_", " ") for name in table.columns]]
    for row in table.head(_MOST_ROWS).to_dict("records"):
        grid.append([_cell(str(name), value, shown.disclosure) for name, value in row.items()])
    if len(table) > _MOST_ROWS:
        grid.append([f"and {len(table) - _MOST_ROWS:,} more rows, in the saved table"])
    return grid


def _labelled(table: pd.DataFrame, shown: Shown) -> pd.DataFrame:
    labels = shown.labels
    names = {"intervention": labels.intervention, "model": labels.name, "term": labels.variable}
    for column in names.keys() & set(table):
        words = {x: names[column](x) for x in table[column].dropna().unique()}
        table = table.assign(**{column: table[column].map(words)})
    if "group" in table:
        by = table.get("by", [shown.study["estimator"]["by"]] * len(table))
        pairs = zip(by, table["group"], strict=True)
        groups = [labels.group(name, x) if isinstance(x, str) else "" for name, x in pairs]
        table = table.assign(group=groups).drop(columns="by", errors="ignore")
    if "time" in table and labels.unit != "period":
        table = table.assign(time=table["time"] * labels.step)
        table = table.rename(columns={"time": f"{labels.unit}s"})
    return table


def _cell(column: str, value: Any, disclosure: Disclosure) -> str:
    if pd.isna(value):
        return ""
    if column in ("rows", "events", "capped"):
        return disclosure.count(value)
    if column == "effective_size":
        return disclosure.count(round(value))
    if isinstance(value, bool):
        return "yes" if value else "no"
    if column == "calibration_error":
        return f"{round(value, 9):.2g}"
    return f"{value:z.4g}" if isinstance(value, float) else str(value)
