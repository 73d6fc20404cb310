"""What each method needs of a study, and what it cannot do."""

from collections.abc import Iterator

from sqlgcomp.study.sections import WEIGHTING, Sections

_DISCRETE = ("binary", "absorbing", "categorical")


def method_checks(study: Sections) -> Iterator[str]:
    method = study.estimator.method
    yield from _models(study)
    if study.inference.method == "sandwich" and study.no_sandwich:
        other = ', or `method = "aipw"` or `"tmle"`, which need none' if method == "ipw" else ""
        yield (
            f"The sandwich does not apply to {study.no_sandwich}. Set "
            f'`inference.method = "bootstrap"`{other}.'
        )
    if study.weights.numerator and not study.estimator.msm:
        yield (
            "`weights.numerator` stabilises the weights of a marginal structural model, and would "
            'bias any other estimate. Remove it, or give `method = "ipw"` an `estimator.msm`.'
        )
    if method == "nice":
        yield from _nice(study)
    if method == "baseline":
        yield from _baseline(study)
    if method in WEIGHTING and study.target:
        yield (
            f"`{method}` weights the cohort's own people, so it takes no [target]. To standardise "
            "to one, use `nice`, `ice` or `baseline`."
        )
    elif method in WEIGHTING:
        yield from _treatments(study)
    if study.estimator.msm:
        yield from _msm(study)


def _models(study: Sections) -> Iterator[str]:
    outcome, method = study.outcome, study.estimator.method
    if outcome.model is None and method != "ipw":
        yield "In [outcome]: `model` is missing. Add the outcome's formula."
    simulated = study.censoring is not None and not study.censoring.eliminate
    if simulated and (method != "nice" or outcome.type == "multistate"):
        yield (
            '`censoring.eliminate = false` simulates censoring, which needs `method = "nice"` and '
            "an outcome that is not multistate."
        )
    if method not in ("nice", "baseline"):
        return
    if outcome.at_the_end and isinstance(outcome.model, tuple):
        yield f"A {outcome.type} outcome is fitted once, in the last period. Give it one `model`."
    for place, section in {**study.fitted_sections, "censoring": study.censoring}.items():
        if section and section.has_learner:
            yield (
                f"[{place}] has a scikit-learn fitter, which cannot run in SQL simulation. "
                'Learners need `method = "ice"`, `"ipw"`, `"aipw"` or `"tmle"`.'
            )


def _nice(study: Sections) -> Iterator[str]:
    for name, variable in study.variables.items():
        for key in ("family", "model"):
            if getattr(variable, key) is None:
                yield f"`variables.{name}.{key}` is missing, and `nice` simulates every variable."
    if study.competing_risk and study.competing_risk.model is None:
        yield "`competing.model` is missing. Add it, or set `competing.eliminate = true`."


def _baseline(study: Sections) -> Iterator[str]:
    for name, rules in study.interventions.items():
        for column in (column for column, rule in rules.items() if rule.grace is not None):
            yield (
                f"The rule for `{column}` in [interventions.{name}] has a grace period, which "
                "`baseline` cannot identify. Use another method, such as `ice` or `nice`."
            )
    outcome = study.outcome
    if outcome.type != "survival":
        yield f"`baseline` models a hazard. For a {outcome.type} outcome, use `ice` or `nice`."
    if study.estimator.hazard == "cox":
        for place, section in {"outcome": outcome, "competing": study.competing_risk}.items():
            stray = section.given("when", "fitter", "link") if section else []
            stray += ["by_period"] if section and section.by_period else []
            if section and (stray or isinstance(section.model, tuple)):
                key = stray[0] if stray else "model = [...]"
                yield f'A Cox hazard takes no `{key}` in [{place}]. Use `hazard = "logistic"`.'


def _treatments(study: Sections) -> Iterator[str]:
    method, declared = study.estimator.method, {x.casefold(): y for x, y in study.variables.items()}
    for name in dict.fromkeys(name for rules in study.interventions.values() for name in rules):
        variable = declared.get(name.casefold())
        if variable and variable.family not in (None, *_DISCRETE):
            yield (
                f"`{name}` is a continuous treatment ({variable.family}), and `{method}` weights "
                "only binary, absorbing and categorical ones. Use `nice` or `ice`, or group its "
                "values in [derive]."
            )
        elif not (variable and variable.family and variable.model):
            yield (
                f"A rule sets `{name}`, so `{method}` needs a model of that treatment. Give "
                f"[variables.{name}] a `family` (binary, absorbing or categorical) and a `model` "
                "with its confounders. For a continuous treatment, use `nice` or `ice`."
            )


def _msm(study: Sections) -> Iterator[str]:
    if study.outcome.type == "multistate":
        yield "`estimator.msm` cannot model a multistate outcome. Remove it, for weighted curves."
    if not study.interventions:
        yield "`estimator.msm` models the interventions, and the study has none. Add one."
