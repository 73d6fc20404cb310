"""The part of a result that a figure shows, and the words for it."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import pandas as pd

from sqlgcomp.errors import StudyError, suggestion
from sqlgcomp.results.endings import with_endings
from sqlgcomp.results.labels import Labels
from sqlgcomp.results.summary import Keys, Tables, hazard_ratio_name
from sqlgcomp.study.grids import member_name

_COLUMNS = {"interventions": "intervention"} | {x: x for x in ("state", "by", "group", "reference")}
_ADVICE = {
    "contrasts": "Add an intervention to the study.",
    "comparison": 'Name other methods in the study, as in `estimator.compare = ["ipw", "tmle"]`.',
    "variants": "Add [variants.NAME] and an intervention to the study.",
}
Facet = dict[str, Any]
"""The values that some rows have in common, by column."""


class NothingToDraw(StudyError):
    """The kind of figure does not apply to this result."""


class View:
    """Here the groups of `estimator.by` always have a column `by`, and estimates have `ended`."""

    def __init__(
        self,
        tables: Tables,
        run: Keys,
        choices: dict[str, Any],
        count: Callable[[int], str] | None = None,
        main: "View | None" = None,
    ) -> None:
        self.run, self.choices, self.main = run, choices, main
        self.study: Keys = run["study"]
        self.labels, self.count = Labels(self.study), count or "{:,}".format
        estimator = self.study["estimator"]
        self.tables = with_endings(tables, estimator["method"])
        for name, table in self.tables.items():
            if "group" in table and "by" not in table and name != "characteristics":
                self.tables[name] = table.assign(by=estimator["by"])

    @property
    def grids(self) -> dict[str, dict[str, float]]:
        """Each grid's members and their values, from the lowest."""
        return {
            name: {member_name(name, value): value for value in sorted(grid["values"])}
            for name, grid in self.study.get("grids", {}).items()
        }

    def rows(self, name: str, advice: str = "Run the study again.") -> pd.DataFrame:
        """The chosen rows of a table. `advice` ends the error for an absent or empty table."""
        table = self.tables.get(name)
        if table is None or table.empty:
            raise NothingToDraw(f"This result has no rows of `{name}` to draw. {advice}")
        for choice, column in _COLUMNS.items():
            if choice not in self.choices:
                continue
            if column not in table:
                raise StudyError(f"The `{name}` of this result have no `{column}`. Leave that out.")
            wanted = self.choices[choice]
            several = isinstance(wanted, Iterable) and not isinstance(wanted, str)
            table = chosen(table, column, list(wanted) if several else [wanted])
        return table.reset_index(drop=True)

    def contrasts(self, *measures: str, name: str = "contrasts") -> tuple[str, pd.DataFrame]:
        """The chosen measure, which must be among `measures`, and its rows of the named table."""
        measure = self.choices.get("measure", "difference")
        if measure not in measures:
            hint = suggestion(str(measure), measures)
            raise StudyError(f"`{measure}` is no `measure` for this kind of plot. {hint}")
        table = self.rows(name, _ADVICE[name])
        if not (table["measure"] == measure).any():
            raise NothingToDraw(
                "There is no hazard ratio to draw. Set `estimator.hazard_ratio`, and choose an "
                "event or a terminal state."
            )
        return measure, table[table["measure"] == measure]

    def parts(self, table: pd.DataFrame, *columns: str) -> list[tuple[str, pd.DataFrame]]:
        """A panel's title and rows, for each combination of values in `columns`."""
        return [(self.title(facet), rows) for facet, rows in split(table, *columns)]

    def title(self, facet: Facet, *first: str) -> str:
        """The words for a facet, after any that come `first`."""
        labels, parts = self.labels, list(first)
        if "time" in facet:
            span = labels.span(facet["from_time"], facet["time"])
            parts.append(f"{labels.state(facet['state'])} in {span}")
        elif "state" in facet:
            parts.append(self._estimand(facet["state"]))
        if "reference" in facet:
            parts.append(f"against {labels.intervention(facet['reference'])}")
        if "group" in facet:
            parts.append(labels.group(facet["by"], facet["group"]))
        own = labels.intervention(facet["intervention"]) if "intervention" in facet else ""
        return ": ".join(filter(None, [own, ", ".join(parts)]))

    def _estimand(self, state: str) -> str:
        kind, label = self.study["outcome"]["type"], self.labels.state(state)
        if kind == "multistate":
            return f"Share with {label}" if label.endswith(f" = {state}") else f"Share: {label}"
        return f"Mean of {label}" if kind == "continuous" else f"Risk of {label}"

    def measure_name(self, measure: str) -> str:
        return hazard_ratio_name(self.run) if measure == "hazard_ratio" else measure.capitalize()


def chosen(table: pd.DataFrame, column: str, wanted: Iterable[object]) -> pd.DataFrame:
    """The rows whose `column` has a `wanted` value, in the order of `wanted`."""
    labels, names = table[column].astype(str), list(dict.fromkeys(map(str, wanted)))
    if not names:
        raise StudyError(f"No `{column}` was chosen. Name at least one.")
    for name in names:
        if not (labels == name).any():
            hint = suggestion(name, labels[table[column].notna()].unique())
            raise StudyError(f"`{name}` is no `{column}` that this plot can show. {hint}")
    return pd.concat([table[labels == name] for name in names])


def split(table: pd.DataFrame, *columns: str) -> Iterator[tuple[Facet, pd.DataFrame]]:
    """Group the rows by `columns`, ignoring any that the table lacks. A `group` brings its `by`."""
    columns = tuple(x for name in columns for x in (("by", name) if name == "group" else (name,)))
    if not (present := [name for name in columns if name in table]):
        yield {}, table
        return
    for values, rows in table.groupby(present, sort=False, dropna=False):
        yield {name: x for name, x in zip(present, values, strict=True) if pd.notna(x)}, rows
