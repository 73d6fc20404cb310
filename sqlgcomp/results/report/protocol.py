"""The protocol of the emulated trial, in the items of the TARGET guideline (Cashin et al. 2025)."""

from collections.abc import Iterator

from sqlgcomp.results.cells import Grid
from sqlgcomp.results.report import design, methods
from sqlgcomp.results.report.causal_contrast import causal_contrast
from sqlgcomp.results.report.draft import capitalised, code, joined
from sqlgcomp.results.report.models import models_of, treatments
from sqlgcomp.results.report.rules import in_words, written
from sqlgcomp.results.summary import Keys, competing_column, method_name, methods_of
from sqlgcomp.study.criteria import by_name
from sqlgcomp.study.grids import member_name
from sqlgcomp.study.sections import NATURAL, WEIGHTING


def protocol(run: Keys) -> Grid:
    """A row for each item. A cell has a line for each statement."""
    items = {
        "Eligibility": _eligibility(run),
        "Strategies": _strategies(run),
        "Assignment": _assignment(run),
        "Follow-up": _follow_up(run),
        "Outcome": _outcome(run["study"]),
        "Causal contrast": causal_contrast(run),
        "Assumptions": _assumptions(run["study"]),
        "Analysis": _analysis(run),
    }
    return [["Item", "In this study"], *([item, "\n".join(x)] for item, x in items.items())]


def _eligibility(run: Keys) -> Iterator[str]:
    study, data = run["study"], run["study"]["data"]
    if criteria := design.criteria(by_name(data["where"])):
        moment = "in their first period" if study.get("trials") else "at time zero"
        yield f"People who met {'each of these' if criteria[1:] else 'this'} {moment}:"
        yield from (f"• {criterion}" for criterion in criteria)
    else:
        yield f"The study set no criterion{' for entering the cohort' * bool(study.get('trials'))}."
    if data["entry"] in study["records"]:
        yield f"Entry needed a record that gave the date {design.named(study, data['entry'])}."
    yield from design.records(study)
    yield from design.repeated_entries(study)
    yield from design.trials(run)


def _strategies(run: Keys) -> Iterator[str]:
    study = run["study"]
    grids = study.get("grids", {})
    members = {member_name(name, x) for name, grid in grids.items() for x in grid["values"]}
    for name, rules in study["interventions"].items():
        if name not in members:
            yield f"{design.named_intervention(study, name)}: {in_words(study, rules)}"
    for name, grid in grids.items():
        values = joined([written(value) for value in grid["values"]])
        family, parameter = (design.named(study, x) for x in (name, grid["parameter"]))
        rules = in_words(study, grid["rules"])
        yield f"{family}, a strategy for each {parameter} of {values}: {rules}"
    if not run.get(design.LACKS_NATURAL):
        yield f"{design.named_intervention(study, NATURAL)}: The natural course, with no rule."
    if study["interventions"] and study["estimator"]["method"] == "baseline":
        yield "Each rule was applied once, at time zero."


def _assignment(run: Keys) -> Iterator[str]:
    study, method = run["study"], run["study"]["estimator"]["method"]
    if not study["interventions"]:
        yield "There was no strategy to assign."
        return
    if method in WEIGHTING:
        yield (
            "People counted under every strategy with which their data agreed, for as long as they "
            "agreed, and were weighted by the inverse of the chance of their treatment."
        )
    if method != "ipw":
        yield "Outcomes were predicted under every strategy, for the same population."
    yield "The analysis did not randomise. It emulated randomisation by adjusting for these terms:"
    adjusting = [*(treatments(study) if method in WEIGHTING else study["variables"])]
    adjusting += [study["outcome"]["column"]] * (method != "ipw")
    for model in models_of(run, method):
        if model.name in adjusting:
            formulas = joined([code(x) for x in dict.fromkeys(model.formulas)])
            yield f"• in the model of {design.named(study, model.name)}, {formulas}"
    for name, terms in study["terms"].items():
        yield f"• where {code(name)} stands for {code(' '.join(terms.split()))}"
    if method == "ice" and study["estimator"]["stratify"]:
        yield "Each strategy's regressions used only those who had followed it so far."


def _follow_up(run: Keys) -> Iterator[str]:
    study = run["study"]
    data, outcome, censoring = study["data"], study["outcome"], study["censoring"]
    ends = [design.named(study, outcome["column"])] * (outcome["type"] == "survival")
    ends += ["a terminal state"] * bool(outcome["terminal"])
    ends += [design.named(study, x["column"]) for x in [study["competing"]] if x]
    ends += [f"loss to follow-up ({code(x['column'])})" for x in [censoring] if x and x["column"]]
    ends += ["the end of the person's data"]
    ends += [f"the end of observation ({code(x)})" for x in [data["observed_until"]] if x]
    yield f"Time zero was {_time_zero(run)}."
    yield f"Follow-up lasted up to {design.horizon(run)}."
    yield f"It ended sooner at {joined(ends, 'or')}."
    yield from design.gaps_and_missing_values(study)


def _time_zero(run: Keys) -> str:
    study, data = run["study"], run["study"]["data"]
    if study.get("trials"):
        return "the start of each trial"
    if data["entry"]:
        first = "each person's first " * (data["layout"] == "intervals")
        return first + design.named(study, data["entry"])
    if data["layout"] == "long" and "flow" in run:
        return f"the start of period {run['flow']['start']} of {design.named(study, data['time'])}"
    return "the start of each person's first period of follow-up"


def _outcome(study: Keys) -> Iterator[str]:
    yield f"{capitalised(design.outcome(study))}."
    if date := study["outcome"]["date"]:
        yield f"The event's date was {design.named(study, date)}."
    if competing := competing_column(study):
        yield f"{design.named(study, competing)} was a competing event."


def _assumptions(study: Keys) -> Iterator[str]:
    yield from methods.assumptions(study)
    yield from methods.competing_and_censoring(study)


def _analysis(run: Keys) -> Iterator[str]:
    study = run["study"]
    main, *others = (method_name(study, method) for method in methods_of(study))
    yield f"{main}."
    yield from (f"Compared with {name[0].lower()}{name[1:]}." for name in others)
    yield from methods.sampling(study)
    yield from design.subgroups(study)
    yield from design.imputation(run)
    yield from methods.inference(run)
    yield from design.variants(study)
