"""A paper's methods section, made from the study as it was run."""

from collections.abc import Iterable, Iterator

from sqlgcomp.errors import counted, listed, people
from sqlgcomp.results.report import design, weighting
from sqlgcomp.results.report.disclosure import Disclosure
from sqlgcomp.results.report.draft import code, joined
from sqlgcomp.results.report.models import models, models_of
from sqlgcomp.results.report.rules import written
from sqlgcomp.results.summary import (
    Keys,
    competing_column,
    confidence_level,
    hazard_ratio_name,
    methods_of,
)
from sqlgcomp.study.criteria import by_name
from sqlgcomp.study.sections import DOUBLY_ROBUST, WEIGHTING

_ALL = 1000
"""So many names that `listed` leaves none out."""


def methods(run: Keys, disclosure: Disclosure) -> str:
    """Paragraphs, a line each: the design, the estimator, and what was made of its estimates."""
    study = run["study"]
    of_design = [
        *_cohort(run, disclosure),
        *design.records(study),
        *design.gaps_and_missing_values(study),
        *_estimand(run),
    ]
    of_estimator = [
        *_estimators(study),
        *_grace(study),
        *_learners(run),
        *competing_and_censoring(study),
        *weighting.weights(run),
        *sampling(study),
        *design.subgroups(study),
    ]
    of_estimates = [
        *_summaries(run),
        *design.imputation(run),
        *inference(run),
        *_comparison(study),
        *design.variants(study),
        *assumptions(study),
        f"The analysis used sqlgcomp {run['versions']['sqlgcomp']}, with seed {run['seed']}.",
    ]
    return "\n".join(
        " ".join(x).replace("\n", " ") for x in (of_design, of_estimator, of_estimates)
    )


def _cohort(run: Keys, disclosure: Disclosure) -> Iterator[str]:
    study, size = run["study"], disclosure.counted(run["cohort"]["people"], "person")
    criteria = joined(design.criteria(by_name(study["data"]["where"])))
    within = " from the start of each trial that they entered" * bool(study.get("trials"))
    yield f"We followed {size} for up to {design.horizon(run)}{within}."
    if criteria:
        yield f"At entry, they had to meet these criteria: {criteria}."
    yield from design.repeated_entries(study)
    if within:
        yield from design.trials(run)
        yield "The trials were pooled, with time counted from the start of each."
    if weight := study["data"]["weight"]:
        is_external = (study.get("target") or {}).get("source")
        yield f"Fits {'and means ' * (not is_external)}were weighted by {code(weight)}."


def _estimand(run: Keys) -> Iterator[str]:
    study, rules = run["study"], run["study"]["interventions"]
    under = ["under the natural course"] * (not run.get(design.LACKS_NATURAL))
    under += [f"under {counted(len(rules), 'intervention')}"] * bool(rules)
    yield f"The estimand was {design.outcome(study)} {joined(under)}."
    if study.get("target"):
        yield (
            "The models were fitted to the cohort, and the estimates were standardised to "
            f"{design.population(study)}."
        )


def _estimators(study: Keys) -> Iterator[str]:
    """Each method's account opens with a sentence that lacks its subject."""
    for place, method in enumerate(methods_of(study)):
        first, *rest = _ESTIMATORS[method](study)
        yield f"{('We', 'For comparison, we', 'We also')[min(place, 2)]} {first}"
        yield from rest


def _nice(study: Keys) -> Iterator[str]:
    estimator = study["estimator"]
    start = "target population's" if study.get("target") else "observed"
    order = estimator["order"] or list(study["variables"])
    modelled = f"{listed(order, _ALL)}, in that order within a period, and " if order else ""
    yield (
        f"used the parametric g-formula: we modelled {modelled}the outcome, and simulated "
        f"{people(estimator['simulations'])} from the {start} first periods."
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
        f"used the g-formula by iterated conditional expectations{form}: regressions from the "
        f"horizon back to the first period, fitted among {among}, with predictions under each rule."
    )


def _baseline(study: Keys) -> Iterator[str]:
    cox = study["estimator"]["hazard"] == "cox"
    whom = "target population" if study.get("target") else "cohort"
    model = "Cox model (with Breslow's ties and baseline)" if cox else "discrete-time hazard model"
    yield (
        f"fitted a {model} on first-period values, applied each rule once at baseline, and "
        f"averaged the predicted risks over the {whom}."
    )


_ESTIMATORS = {
    "nice": _nice,
    "ice": _ice,
    "baseline": _baseline,
    "ipw": weighting.ipw,
    "aipw": weighting.aipw,
    "tmle": weighting.tmle,
}


def _grace(study: Keys) -> Iterator[str]:
    rules = [rule for own in study["interventions"].values() for rule in own.values()]
    iterated = {"ice", *DOUBLY_ROBUST}.intersection(methods_of(study))
    if iterated and any(rule["grace"] is not None for rule in rules):
        yield (
            "In the iterated regressions, a grace period was a rule of the history: it set each "
            "period's treatment from the time since its trigger, and from whether treatment had "
            "started."
        )


def _learners(run: Keys) -> Iterator[str]:
    study = run["study"]
    if learned := dict.fromkeys(model.name for model in models(run) if model.is_learned):
        yield f"We modelled {listed(learned, _ALL)} with scikit-learn learners."
    robust = [method for method in methods_of(study) if method in DOUBLY_ROBUST]
    if robust and (folds := study["estimator"]["folds"]) > 1:
        yield (
            f"The models of {_named(robust)} were cross-fitted in {folds} random folds of "
            f"{_units(study)}, so that nobody's predictions came from a fit to their own data."
        )
    elif robust and learned:
        yield "The models were not cross-fitted."


def _named(methods: Iterable[str]) -> str:
    return " and ".join(method.upper() for method in methods)


def _units(study: Keys) -> str:
    cluster = study["inference"]["cluster"] or study["data"]["person"]
    return f"clusters of {code(cluster)}" if cluster else "people"


def competing_and_censoring(study: Keys) -> Iterator[str]:
    censoring, methods = study["censoring"], methods_of(study)
    if competing := competing_column(study):
        modelled = "modelled and " if methods != ["ipw"] or study["estimator"]["msm"] else ""
        event = design.named(study, competing)
        yield f"{event} was a competing event, which was {modelled}not eliminated."
    elif study["competing"]:
        event = design.named(study, study["competing"]["column"])
        yield f"The competing event {event} was treated as censoring."
    if censoring and not censoring["eliminate"]:
        yield "Censoring was modelled and simulated too, to mimic the observed data."
    elif methods == ["ipw"]:
        yield "The estimates are those had nobody been censored."
    else:
        yield (
            "The estimates are those had nobody been censored, if censoring is independent of the "
            "outcome given the terms of the models."
        )
    if censoring and censoring["model"] and censoring["eliminate"] and methods[0] not in WEIGHTING:
        yield "The observed values were weighted by the inverse probability of staying uncensored."


def sampling(study: Keys) -> Iterator[str]:
    keys, methods = study["sampling"], methods_of(study)
    if keys and (methods != ["ipw"] or study["estimator"]["msm"]):
        ratio = keys["controls_per_case"]
        yield (
            f"For fitting, each period kept its cases, its censored rows and "
            f"{written(ratio)} controls a case"
            f"{' (by period)' if isinstance(ratio, list) else ''}, drawn "
            f"{'with' if keys['replace'] else 'without'} replacement and weighted by the "
            "inverse of their sampling fraction; a period with no case or too few "
            "controls was kept whole."
        )
        # A result from before 0.3.0 has no such key, and had no floor.
        if floor := keys.get("min_controls"):
            yield (
                f"More were drawn wherever a fit would have had fewer than {floor:,} for each of "
                "its coefficients."
            )
        if set(methods) & set(WEIGHTING):
            yield "The models of the weights, and any weighted sums, used all the rows."


def _summaries(run: Keys) -> Iterator[str]:
    study, estimator = run["study"], run["study"]["estimator"]
    if design.has_contrasts(run):
        names = [design.named_intervention(study, name) for name in design.references(study)]
        yield f"Contrasts are against {joined(names)}."
        if estimator["hazard_ratio"] is not False:
            yield f"{hazard_ratio_name(run)}s are marginal, and come from the risk curves."
    if estimator["time_in_state"]:
        yield "Time in each state is a mean restricted to the horizon."


def inference(run: Keys) -> Iterator[str]:
    study, failed = run["study"], run["failed_replicates"]
    keys, estimator = study["inference"], study["estimator"]
    source = f"{confidence_level(study)} confidence intervals come from"
    units, methods = _units(study), methods_of(study)
    robust = [method for method in methods if method in DOUBLY_ROBUST]
    if keys["method"] == "none":
        yield "No confidence intervals were computed."
        return
    if keys["method"] == "sandwich":
        influence = "the variance of the efficient influence function"
        variance = influence if robust == methods else "the sandwich variance"
        yield f"Wald {source} {variance}, with {units} as the units."
        if robust and robust != methods:
            yield f"For {_named(robust)}, that is {influence}."
        if "nice" in methods:
            yield (
                "For the parametric g-formula, its derivatives come from a further simulation, by "
                "the likelihood-ratio method, and that simulation's noise is subtracted."
            )
        if "ipw" in methods:
            has_none = any(model.is_learned for model in models_of(run, "ipw"))
            yield (
                "IPW has no sandwich with a learner, and so no intervals."
                if has_none
                else "IPW's sandwich allows for the estimation of the weights."
            )
    else:
        kind = "Wald" if keys["interval"] == "wald" or "imputations" in run else "Percentile"
        weights = "Poisson" if keys["resampling"] == "poisson" else "multinomial"
        text = f"{kind} {source} {keys['replicates']:,} bootstrap replicates"
        text += f", with {weights} weights on {units}"
        if "nice" in methods:
            simulated = keys["simulations"] or min(estimator["simulations"], 10_000)
            text += f" and {simulated:,} simulated people in each"
        yield text + (f", less {failed:,} that failed." if failed else ".")
        if set(methods) & set(WEIGHTING):
            yield "Each replicate refitted the models of the weights."
    if study.get("trials"):
        yield "All the trials of one person were kept together."
    if (study.get("target") or {}).get("source"):
        yield "The intervals also allow for the sampling of the target population's rows."
    if "imputations" in run:
        yield "They add the variance between the imputed copies, and use Rubin's t distribution."
    if keys["bands"]:
        yield "Simultaneous (sup-t) bands cover all the reported times together."


def _comparison(study: Keys) -> Iterator[str]:
    if methods_of(study)[1:]:
        is_bootstrap = study["inference"]["method"] == "bootstrap"
        source = "the same replicates" if is_bootstrap else "both methods' influence functions"
        yield (
            f"The standard error of a gap between two methods is paired, and comes from {source}"
            + ("." if is_bootstrap else ", where both have one.")
        )


def assumptions(study: Keys) -> Iterator[str]:
    methods = methods_of(study)
    robust = [method for method in methods if method in DOUBLY_ROBUST]
    start = "The estimates assume exchangeability (no unmeasured confounding), positivity"
    yield start + (
        " and consistency." if robust == methods else ", consistency and correct models."
    )
    if robust:
        yield (
            f"For {_named(robust)}, it is enough that either the models of the outcome or those of "
            "the weights are correct"
            + (
                ", but the intervals assume both."
                if study["inference"]["method"] == "sandwich"
                else "."
            )
        )
    if (study.get("target") or {}).get("source"):
        yield (
            "They also assume transportability: that the models hold in the target population, "
            "whose characteristics all occur in the cohort."
        )
    if study["data"].get("imputation"):
        yield "They assume too that the imputation, which preceded this analysis, was valid."
