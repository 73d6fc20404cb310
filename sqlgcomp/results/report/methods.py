"""A paragraph for a paper's methods section, made from the study as it was run."""

from collections.abc import Iterator, Mapping

from sqlgcomp.errors import counted, listed, people
from sqlgcomp.results.report.disclosure import Disclosure
from sqlgcomp.results.report.rules import written
from sqlgcomp.results.summary import Keys, competing_column, confidence_level, hazard_ratio_name

_ALL = 1000
"""So many names that `listed` leaves none out."""


def methods(run: Keys, disclosure: Disclosure) -> str:
    study = run["study"]
    sentences = [
        *_cohort(study, run["cohort"], disclosure),
        *_estimand(study),
        *_ESTIMATORS[study["estimator"]["method"]](study),
        *_competing_and_censoring(study),
        *_sampling(study),
        *_summaries(run),
        *_inference(study, run["failed_replicates"]),
        "The estimates assume exchangeability (no unmeasured confounding), positivity, "
        "consistency and correct models.",
        f"The analysis used sqlgcomp {run['versions']['sqlgcomp']}, with seed {run['seed']}.",
    ]
    return " ".join(sentences)


def _cohort(study: Keys, counts: Mapping[str, int], disclosure: Disclosure) -> Iterator[str]:
    data, size = study["data"], disclosure.text(people(counts["people"]))
    span = counted(counts["periods"], "period")
    if data["period"] is not None:
        unit = "" if isinstance(data["period"], str) else " (in the data's unit of time)"
        span += f" of {written(data['period'])}{unit}"
    eligible = f" who met `{data['where']}` at entry" if data["where"] else ""
    yield f"We followed {size}{eligible} for up to {span}."
    if data["person"]:
        yield f"Someone who entered more than once (by `{data['person']}`) counted each time."
    if data["weight"]:
        yield f"Fits and means were weighted by `{data['weight']}`."
    if data["max_gap"] is not None:
        gap = counted(data["max_gap"], "period")
        yield (
            f"Values were carried over gaps of up to {gap}, and a longer gap censored."
            if data["max_gap"]
            else "A skipped period ended follow-up."
        )
    for name, way in study["missing"].items():
        if isinstance(way, str):
            done = "took its last value" if way == "carry" else "ended follow-up"
        else:
            done = f"took its last value for up to {counted(way['carry'], 'period')}, then censored"
        yield f"A missing `{name}` {done}."


def _estimand(study: Keys) -> Iterator[str]:
    outcome, estimator, rules = study["outcome"], study["estimator"], study["interventions"]
    what = {
        "survival": "the cumulative risk of `{}`",
        "binary": "the probability of `{}` in the last period",
        "continuous": "the mean of `{}` in the last period",
        "multistate": "the share of people in each state of `{}`",
    }[outcome["type"]].format(outcome["column"])
    what += f" (terminal: {listed(map(written, outcome['terminal']))})" * bool(outcome["terminal"])
    under = f" and under {counted(len(rules), 'intervention')}" if rules else ""
    within = f", within each level of `{estimator['by']}`" if estimator["by"] else ""
    yield f"The estimand was {what} under the natural course{under}{within}."


def _nice(study: Keys) -> Iterator[str]:
    estimator = study["estimator"]
    order = estimator["order"] or list(study["variables"])
    modelled = f"{listed(order, _ALL)}, in that order within a period, and " if order else ""
    yield (
        f"We used the parametric g-formula: we modelled {modelled}the outcome, and simulated "
        f"{people(estimator['simulations'])} from the observed first periods."
    )
    if study["interventions"] and order:
        yield {
            "end": "Rules were applied once all of a period's variables had been drawn.",
            "immediate": "Each rule was applied as soon as its variable had been drawn.",
        }[estimator["timing"]]


def _ice(study: Keys) -> Iterator[str]:
    estimator = study["estimator"]
    form = " in their hazard form" if estimator["variant"] == "hazard" else ""
    among = "those who had followed the rule so far" if estimator["stratify"] else "those at risk"
    yield (
        f"We used the g-formula by iterated conditional expectations{form}: regressions from the "
        f"horizon back to the first period, fitted among {among}, with predictions under each rule."
    )


def _baseline(study: Keys) -> Iterator[str]:
    cox = study["estimator"]["hazard"] == "cox"
    model = "Cox model (with Breslow's ties and baseline)" if cox else "discrete-time hazard model"
    yield (
        f"We fitted a {model} on first-period values, applied each rule once at baseline, and "
        "averaged the predicted risks over the cohort."
    )


_ESTIMATORS = {"nice": _nice, "ice": _ice, "baseline": _baseline}


def _competing_and_censoring(study: Keys) -> Iterator[str]:
    censoring = study["censoring"]
    if competing := competing_column(study):
        yield f"`{competing}` was a competing event, which was modelled and not eliminated."
    elif study["competing"]:
        yield f"The competing event `{study['competing']['column']}` was treated as censoring."
    if censoring and not censoring["eliminate"]:
        yield "Censoring was modelled and simulated too, to mimic the observed data."
    else:
        yield (
            "The estimates are those had nobody been censored, if censoring is independent of the "
            "outcome given the terms of the models."
        )
    if censoring and censoring["model"] and censoring["eliminate"]:
        yield "The observed values were weighted by the inverse probability of staying uncensored."


def _sampling(study: Keys) -> Iterator[str]:
    if sampling := study["sampling"]:
        ratio = sampling["controls_per_case"]
        yield (
            f"For fitting, each period kept its cases, its censored rows and "
            f"{written(ratio)} controls a case"
            f"{' (by period)' if isinstance(ratio, list) else ''}, drawn "
            f"{'with' if sampling['replace'] else 'without'} replacement and weighted by the "
            "inverse of their sampling fraction; a period with no case or too few "
            "controls was kept whole."
        )


def _summaries(run: Keys) -> Iterator[str]:
    estimator = run["study"]["estimator"]
    if run["study"]["interventions"]:
        reference = estimator["reference"]
        names = [reference] if isinstance(reference, str) else reference
        yield f"Contrasts are against {listed(dict.fromkeys(names), _ALL)}."
        if estimator["hazard_ratio"] is not False:
            yield f"{hazard_ratio_name(run)}s are marginal, and come from the risk curves."
    if estimator["time_in_state"]:
        yield "Time in each state is a mean restricted to the horizon."


def _inference(study: Keys, failed: int) -> Iterator[str]:
    inference, estimator = study["inference"], study["estimator"]
    source = f"{confidence_level(study)} confidence intervals come from"
    cluster = inference["cluster"] or study["data"]["person"]
    units = f"clusters of `{cluster}`" if cluster else "people"
    if inference["method"] == "none":
        yield "No confidence intervals were computed."
        return
    if inference["method"] == "sandwich":
        yield f"Wald {source} the sandwich variance, with {units} as the units."
    else:
        kind = "Wald" if inference["interval"] == "wald" else "Percentile"
        weights = "Poisson" if inference["resampling"] == "poisson" else "multinomial"
        text = f"{kind} {source} {inference['replicates']:,} bootstrap replicates"
        text += f", with {weights} weights on {units}"
        if estimator["method"] == "nice":
            simulated = inference["simulations"] or min(estimator["simulations"], 10_000)
            text += f" and {simulated:,} simulated people in each"
        yield text + (f", less {failed:,} that failed." if failed else ".")
    if inference["bands"]:
        yield "Simultaneous (sup-t) bands cover all the reported times together."
