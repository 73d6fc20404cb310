"""The checks on the main analysis, and its models."""

import pandas as pd

from sqlgcomp.results.cells import gaps
from sqlgcomp.results.report.draft import Draft, code
from sqlgcomp.results.report.effect_tables import (
    Effects,
    add_table,
    at_the_times,
    effects,
    measures,
    together,
    with_minus,
)
from sqlgcomp.results.report.effects import crowded_choice
from sqlgcomp.results.report.models import Model, grid_of
from sqlgcomp.results.report.rules import labelled, written
from sqlgcomp.results.report.shown import Shown
from sqlgcomp.results.summary import methods_of, where

_CHECKS = {
    "natural_course": "The natural course against the data, in the cohort. Where they part by more "
    "than noise explains, suspect a model, or censoring that the observed values do not allow for.",
    "support": "The share of people at risk who were still following each rule. Where few "
    "were, positivity is in doubt, and the estimate rests on the models or on a few people.",
    "calibration": "Each model's predictions against what happened, in bins of the rows that it "
    "was fitted on.",
}
_SECTIONS = {
    "comparison": (
        "Comparison of methods",
        "A gap is a method's estimate less that of the main method. The methods share their "
        "people, so judge a gap by its own standard error, and not by whether the intervals "
        "overlap. A gap beyond noise means that some model is wrong, or that positivity fails. "
        "Agreement does not rule out unmeasured confounding.",
        "Each method's difference from the reference, at the last time.",
    ),
    "weights": (
        "Weights",
        "Followers are the uncensored rows whose weight is above 0. Where their effective size is "
        "far below their number, a few large weights carry the estimate. The natural course is "
        "weighted for censoring alone.",
        "Each intervention's weights and followers over time, on log scales.",
    ),
    "balance": (
        "Balance",
        "In each period, those who follow a rule are compared with all who had followed it until "
        "then. Weighting should bring each difference near 0, and within 0.1 by convention. With "
        "few followers, chance alone goes beyond that.",
        "Standardised differences in the terms of the treatment's model.",
    ),
    "overlap": (
        "Overlap",
        "Positivity needs people on both sides wherever a rule changes the treatment. Those who "
        "had a treatment although its chance was near 0 get the largest weights. Rows in which it "
        "was certain are left out.",
        "The propensity score of the rows that had each treatment, and of the others.",
    ),
}
"""A figure's kind, which is also its table's name: its section's heading, words and caption."""
_MOST_OPEN = 40


def diagnostics(draft: Draft, shown: Shown) -> None:
    draft.begin("diagnostics", "Diagnostics")
    for kind, caption in _CHECKS.items():
        # IPW's natural course is the observed curve, so setting them side by side checks nothing.
        if (kind, shown.study["estimator"]["method"]) != ("natural_course", "ipw"):
            draft.figure(kind.replace("_", "-"), caption, shown.drawing(kind))
    if (table := shown.tables.get("intervened")) is not None:
        caption = "The percentage of people whose values each strategy changed."
        draft.table("intervened", caption, grid_of(table, shown))
    for kind, (heading, words, caption) in _SECTIONS.items():
        if not len(shown.tables.get(kind, ())):
            continue
        draft.begin(kind, heading)
        draft.say(words)
        if kind == "comparison":
            add_table(draft, kind, "The effect by each method.", _comparison(shown), shown.study)
        if kind == "weights":
            grid = grid_of(shown.tables[kind], shown)
            draft.table(kind, "The weights, for each intervention and time.", grid, "folded")
        choices = crowded_choice(shown) if kind == "comparison" else {}
        draft.figure(kind, caption, shown.drawing(kind, **choices))


def _comparison(shown: Shown) -> Effects:
    main = shown.study["estimator"]["method"]
    table = where(at_the_times(shown, "comparison"), measure="difference")
    table = together(table, "state", "Subgroup", "time", "reference", "intervention")
    found = effects(table.assign(Method=table["method"]), measures(shown.study))
    cells = found.cells.assign(gap=list(map(with_minus, gaps(table, main))))
    return Effects(cells, {**found.headings, "gap": f"Gap from {main}"})


def models(draft: Draft, shown: Shown, fitted: dict[Model, list[str]]) -> None:
    draft.begin("models", "Models")
    study, is_compared = shown.study, bool(methods_of(shown.study)[1:])
    grid = [["Response", "Model and terms", *["Used by"] * is_compared]]
    for model, users in fitted.items():
        terms = "\n".join([model.kind, *(code(formula) for formula in model.formulas)])
        name = labelled(model.name, shown.labels.name(model.name))
        grid.append([name, terms, *[", ".join(users)] * is_compared])
    draft.say("" if fitted else "The estimates needed none.")
    draft.table("models", "The models.", grid, "prose")
    names = [*study["terms"].items(), *study["derive"].items()]
    grid = [["Name", "Meaning"], *([code(name), code(written(x))] for name, x in names)]
    draft.table("definitions", "Names in the formulas.", grid, "prose")
    whose = " These are the main method's." * is_compared
    grid = grid_of(shown.tables.get("models", pd.DataFrame()), shown)
    style = "folded" if len(grid) > _MOST_OPEN else "numbers"
    draft.table("fits", f"A row for each fit.{whose}", grid, style)
    if len(shown.tables.get("coefficients", ())):
        _coefficients(draft, shown, whose)


def _coefficients(draft: Draft, shown: Shown, whose: str) -> None:
    estimator = shown.study["estimator"]
    has_msm = estimator["method"] == "ipw" and estimator["msm"]
    draft.say("Coefficients", style="heading")
    draft.say(
        "Coefficients are on the scale of the link. Their standard errors are model-based, and do "
        f"not allow for weights, sampling, clusters or repeated trials.{whose}",
        "The marginal structural model's have none." if has_msm else "",
    )
    for name, rows in shown.tables["coefficients"].groupby("model", sort=False):
        grid = grid_of(rows.drop(columns="model"), shown)
        caption = f"Coefficients of the model of {shown.labels.name(str(name))}."
        draft.table("coefficients", caption, grid, "folded")
