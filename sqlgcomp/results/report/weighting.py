"""The methods paragraph's sentences on IPW, AIPW and TMLE, and on the weights that they share."""

from collections.abc import Iterator

from sqlgcomp.errors import listed
from sqlgcomp.results.report.draft import code
from sqlgcomp.results.report.models import leaving_models, treatments
from sqlgcomp.results.summary import Keys, cap_of, competing_column, methods_of
from sqlgcomp.study.sections import WEIGHTING

_ITERATED = "regressions of the outcome, iterated from the horizon back to the first period"


def ipw(study: Keys) -> Iterator[str]:
    kind, msm = study["outcome"]["type"], study["estimator"]["msm"]
    opening = "used inverse probability weighting (IPW)"
    if not msm:
        curve = "Aalen-Johansen" if competing_column(study) else "Kaplan-Meier"
        what = {"survival": f"{curve} curve", "multistate": "Aalen-Johansen curve"}.get(
            kind, "mean"
        )
        yield f"{opening}: the weighted {what} of those who followed each rule."
        return
    model = {"survival": "pooled logistic hazard", "binary": "logistic"}.get(kind, "linear")
    yield (
        f"{opening} with a {model} marginal structural model, {code(msm)}, fitted to the weighted "
        "rows of all the interventions and standardised over everyone's first period."
    )
    if study["interventions"]:
        yield "Its natural course is the observed data, weighted for censoring alone."
    if numerator := study["weights"]["numerator"]:
        yield f"Its weights were stabilised by the chance of the treatment given {code(numerator)}."


def aipw(study: Keys) -> Iterator[str]:
    yield (
        f"used augmented inverse probability weighting (AIPW): {_ITERATED}, to whose predictions "
        "we added the weighted residuals of each period."
    )
    if study["outcome"]["type"] != "continuous":
        yield "AIPW's estimates were not constrained to lie between 0 and 1."


def tmle(study: Keys) -> Iterator[str]:
    kind, by = study["outcome"]["type"], study["estimator"]["by"]
    form = "multinomial" if kind == "multistate" else "logistic"
    yield (
        f"used targeted maximum likelihood estimation (TMLE): {_ITERATED}, each updated by a "
        f"weighted {form} intercept{' for each subgroup' if by else ''}."
    )
    if kind == "continuous":
        yield "For TMLE, the outcome was scaled from its observed range to between 0 and 1."


def weights(run: Keys) -> Iterator[str]:
    study = run["study"]
    if not set(methods_of(study)) & set(WEIGHTING):
        return
    if names := treatments(study):
        yield (
            "A person's weight was the running product of the rule's chance of the treatment that "
            f"they had, over its fitted chance (the propensity score for {listed(names)}), so it "
            "was 0 once they departed from the rule (clone-censor-weight)."
        )
    if run["cohort"]["censored"]:
        yield from _leaving(run)
    if study["weights"]["max"]:
        is_quantile = isinstance(study["weights"]["max"], str)
        yield f"Weights were capped at {cap_of(study)}{', within each intervention' * is_quantile}."
    else:
        yield "Weights were not capped."


def _leaving(run: Keys) -> Iterator[str]:
    censoring, competing = run["study"]["censoring"], run["study"]["competing"]
    is_modelled = censoring and censoring["model"]
    if is_modelled:
        loss = (
            f"not being lost ({code(censoring['column'])})"
            if censoring["column"]
            else "remaining uncensored"
        )
        yield f"Weights included the inverse of the fitted chance of {loss}."
    if competing and competing["column"] in [model.name for model in leaving_models(run)]:
        yield (
            f"Weights {'also ' * bool(is_modelled)}included the inverse of the fitted chance of "
            f"remaining free of {code(competing['column'])}."
        )
    if not is_modelled or censoring["column"]:
        other = "Any other censoring" if any(leaving_models(run)) else "Censoring"
        yield f"{other} had no model, and the weights took it as independent."
