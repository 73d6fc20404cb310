"""What a run returns. `import sqlgcomp` loads this module, so pandas is imported only on use."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from sqlgcomp.errors import StudyError, suggestion
from sqlgcomp.results.variants import failures
from sqlgcomp.study.variants import MAIN

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

    from sqlgcomp.results.summary import Summary


class _Table:
    """An attribute that gives the result's table of the same name."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, result: "Result | None", owner: type | None = None) -> "DataFrame":
        return self if result is None else result._table(self.name)  # type: ignore[return-value]


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The tables of an analysis, and the record of its run. docs/results.md lists the columns."""

    tables: Mapping[str, "DataFrame"]
    run: Mapping[str, Any]
    """What run.json holds."""
    _variants: Mapping[str, "Result"] | None = None

    estimates = _Table()
    """The risk, share or mean under each intervention, by state and time."""
    contrasts = _Table()
    """Differences, ratios, numbers needed to treat and hazard ratios, against each reference."""
    coefficients = _Table()
    """The coefficients of each model of an observed response."""
    intervened = _Table()
    """The percentage of people whose values each intervention changed."""
    risk_sets = _Table()
    """Counts of people at risk, events and censoring in each period."""
    trajectories = _Table()
    """The mean of each time-varying variable among people at risk."""
    natural_course = _Table()
    """The estimates under no intervention, beside the observed values."""
    support = _Table()
    """How many people at risk still followed each intervention: a check of positivity."""
    models = _Table()
    """The size, convergence and calibration error of each fit."""
    calibration = _Table()
    """Each model's mean prediction and mean response, in bins of predicted value."""
    time_in_state = _Table()
    """The mean number of periods in each state. Only with `estimator.time_in_state`."""
    replicates = _Table()
    """The estimates of each replicate. Only with the bootstrap."""
    weights = _Table()
    """The size of each intervention's weights over time. Only with a method that weights."""
    balance = _Table()
    """Standardised differences in the treatment model's columns, before and after weighting."""
    overlap = _Table()
    """Histograms of the propensity score, among those who had a treatment and those who did not."""
    comparison = _Table()
    """Each method's contrasts, and their gaps from the main one's. Only with `compare`."""
    attrition = _Table()
    """How many each eligibility criterion excluded, in turn, and how many remained."""
    characteristics = _Table()
    """The cohort in its first period, with standardised differences. Only if the study asks."""
    trials = _Table()
    """How many people each nested trial enrolled, and their events. Only with [trials]."""
    group_contrasts = _Table()
    """How each subgroup's effect differs from the lowest group's. Only with `estimator.by`."""
    time_in_state_contrasts = _Table()
    """Differences in `time_in_state`, restricted mean survival among them."""
    variants = _Table()
    """The contrasts of the main analysis and of each variant. Only with [variants]."""

    def _table(self, name: str) -> "DataFrame":
        # While a result is being unpickled, it has no `tables` yet.
        tables = vars(self).get("tables", {})
        if name not in tables:
            raise AttributeError(
                f"This result has no `{name}`. Its tables are {', '.join(tables)}."
            )
        return tables[name]

    if not TYPE_CHECKING:
        # For tables that a later version saved. A type checker that saw it would allow any name.
        __getattr__ = _table

    def __dir__(self) -> list[str]:
        return [name for name in {*super().__dir__(), *self.tables} if hasattr(self, name)]

    def _summary(self) -> "Summary":
        from sqlgcomp.results.summary import summary

        return summary(self.tables, self.run)

    def __repr__(self) -> str:
        return self._summary().text()

    def _repr_html_(self) -> str:
        return self._summary().html()

    @property
    def warnings(self) -> list[str]:
        return list(self.run["warnings"])

    def variant(self, name: str) -> "Result":
        """The whole result of one of the study's [variants]. One that failed raises its error."""
        known = {MAIN: self, **(self._variants or {})}
        if name in (failed := failures(self.run)):
            raise failed[name]
        if name not in known:
            raise StudyError(f"There is no variant `{name}`. {suggestion(name, [*known, *failed])}")
        return known[name]

    def plot(
        self,
        kind: str = "curves",
        *,
        interventions: str | Sequence[str] | None = None,
        state: str | int | None = None,
        by: str | None = None,
        group: str | int | None = None,
        reference: str | None = None,
        measure: str | None = None,
        time: int | None = None,
        grid: str | None = None,
        variant: str | None = None,
        at_risk: bool | None = None,
    ) -> "Figure":
        """Draw a figure of the estimates, of the cohort, or of a diagnostic.

        Of the estimates: curves, contrasts, forest, states, subgroups, variants, dose_response and
        comparison. Of the cohort: flow and characteristics. The diagnostics are natural_course,
        support, calibration, weights, balance and overlap.

        `interventions`, `state`, `by`, `group`, `reference` and `grid` keep part of the result.
        `measure` is the contrast to draw, and `time` picks one where a figure shows only one.
        `variant` draws that variant's result, and its subgroups stand under the main effect.
        `at_risk=False` leaves out the numbers at risk beneath curves.
        """
        from sqlgcomp.results.plots.kinds import plot

        drawn = self if variant is None else self.variant(variant)
        main = None if drawn is self else (self.tables, self.run)
        rows: dict[str, Any] = {
            "interventions": interventions,
            "state": state,
            "by": by,
            "group": group,
        }
        rest: dict[str, Any] = {
            "reference": reference,
            "measure": measure,
            "time": time,
            "grid": grid,
        }
        return plot(drawn.tables, drawn.run, kind, main=main, at_risk=at_risk, **rows, **rest)

    def save(
        self, folder: str | os.PathLike[str], format: Literal["csv", "parquet"] = "csv"
    ) -> None:
        """Write the tables and run.json, in place of any result that the folder holds."""
        from sqlgcomp.results import storage

        variants = {name: (x.tables, x.run) for name, x in (self._variants or {}).items()}
        storage.save(Path(folder), (self.tables, self.run), variants, format)


def load_result(folder: str | os.PathLike[str]) -> Result:
    """Read back what `result.save` or `sqlgcomp run --out` wrote."""
    from sqlgcomp.results import storage

    tables, run = storage.load(folder)
    places = storage.variant_folders(run)
    return Result(tables, run, {name: load_result(folder / x) for name, x in places.items()})
