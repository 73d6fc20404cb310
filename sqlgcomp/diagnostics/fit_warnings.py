"""Warnings about fits, one for each model and kind of trouble."""

from collections.abc import Iterator

from sqlgcomp.cohort.cohort import Cohort
from sqlgcomp.errors import listed
from sqlgcomp.language import history
from sqlgcomp.language.tree import PERIOD, Expr
from sqlgcomp.models.estimability import Alias
from sqlgcomp.models.fitter import Fitted, Fitter

_FEWEST_SAMPLED = 30
_LARGE_POWERS = " Powers of a large number are too alike to tell apart: write poly(year - 2000, 3)."


def fit_warnings(fitter: Fitter) -> Iterator[str]:
    dropped: dict[str, tuple[dict[str, None], set[int | None]]] = {}
    separated: dict[str, tuple[dict[str, None], set[int | None]]] = {}
    for fitted in fitter.fitted:
        regression, fit = fitted.regression, fitted.fit
        fine = fit.basis.kept.copy()
        for repeat in Alias.among([fitted]):
            # Treatments that are each other's complement are so by design.
            are_set = len(repeat.inputs & set(fitter.treatments)) > 1
            fine[repeat.dropped] = are_set and fitter.estimable.get((fitted, repeat.dropped), False)
        for column, kept, runs_off in zip(
            regression.design.columns, fine, fit.separated, strict=True
        ):
            if runs_off or not (kept or _explained(fitter, fitted, column.tree)):
                notes = separated if runs_off else dropped
                names, times = notes.setdefault(regression.model.name, ({}, set()))
                names[column.named(fitter.cohort.public_name)] = None
                times.add(regression.time)
    for model, (names, times) in dropped.items():
        yield (
            f"Dropped from the model for `{model}`{_periods(fitter.cohort, times)}, as constant or "
            f"a repeat of earlier terms: {listed(names)}."
            + (_LARGE_POWERS if any(name.startswith("poly(") for name in names) else "")
        )
    for model, (names, times) in separated.items():
        yield (
            f"Separation in the model for `{model}`{_periods(fitter.cohort, times)}: the "
            f"coefficients of {listed(names)} have no finite value, so some fitted probabilities "
            'are 0 or 1. Unless that is so by design, group the levels or set `fitter = "firth"`.'
        )


def sampling_warnings(fitter: Fitter) -> Iterator[str]:
    """A few controls at large weights are overfitted, and the risks then come out too high."""
    thin: dict[str, float] = {}
    for fitted in fitter.fitted if fitter.cohort.sample else ():
        model, basis = fitted.regression.model, fitted.fit.basis
        each = fitted.rows / basis.rank
        at_risk = sum(fitter.cohort.risk_sets[time - 1].at_risk for time in fitted.regression.times)
        if model.place == "outcome" and each < _FEWEST_SAMPLED and 2 * fitted.rows < at_risk:
            thin[model.name] = min(thin.get(model.name, each), each)
    for name, each in thin.items():
        yield (
            f"Sampling leaves as few as {each:.0f} rows for each coefficient of the model for "
            f"`{name}`. Below about {_FEWEST_SAMPLED}, risks tend to be overstated. Raise "
            "`sampling.min_controls` or `sampling.controls_per_case`, or use fewer terms."
        )


def _explained(fitter: Fitter, fitted: Fitted, tree: Expr) -> bool:
    """Whether the period or the choice of rows makes a column constant, whatever the data."""
    regression, read = fitted.regression, set(tree.columns)
    times, model = regression.times, regression.model
    if history.reach(tree) >= times[-1] or (len(times) == 1 and PERIOD in read):
        return True
    if fitter.cohort.study.estimator.fit_by_group and fitter.cohort.grouping in tree.walk():
        return True
    if not fitted.is_observed and fitter.cohort.outcome in read:
        return True
    if getattr(model.section, "family", None) == "absorbing":
        return fitter.cohort.scope.column(model.place.removeprefix("variables.")) in read
    return fitted.regression.response.followers_of is not None and any(
        x in fitter.treatments for x in read
    )


def _periods(cohort: Cohort, times: set[int | None]) -> str:
    return "" if None in times else f" in {cohort.table.named_periods(filter(None, times))}"
