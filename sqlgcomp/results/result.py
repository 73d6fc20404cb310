"""What a run returns."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import pandas as pd

from sqlgcomp.results import storage
from sqlgcomp.results.summary import summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The tables of an analysis, each of which is also an attribute, and the record of its run."""

    tables: Mapping[str, pd.DataFrame]
    run: Mapping[str, Any]
    """What run.json holds."""

    def __getattr__(self, name: str) -> pd.DataFrame:
        tables: Mapping[str, pd.DataFrame] = self.__dict__.get("tables", {})
        if name not in tables:
            raise AttributeError(
                f"This result has no `{name}`. Its tables are {', '.join(tables)}."
            )
        return tables[name]

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self.tables]

    def __repr__(self) -> str:
        return summary(self.tables, self.run).text()

    def _repr_html_(self) -> str:
        return summary(self.tables, self.run).html()

    @property
    def warnings(self) -> list[str]:
        return list(self.run["warnings"])

    def plot(
        self,
        kind: str = "curves",
        *,
        interventions: str | Sequence[str] | None = None,
        state: str | int | None = None,
        group: str | int | None = None,
        reference: str | None = None,
        measure: str | None = None,
        time: int | None = None,
    ) -> "Figure":
        """Draw curves, contrasts, forest, states, natural_course, support or calibration.

        `interventions`, `state`, `group` and `reference` keep part of the result. `measure` is the
        contrast to draw, and `time` is that of a forest plot.
        """
        from sqlgcomp.results.plots.kinds import plot

        choices = {"interventions": interventions, "state": state, "group": group}
        rest = {"reference": reference, "measure": measure, "time": time}
        return plot(self.tables, self.run, kind, **choices, **rest)

    def save(
        self, folder: str | os.PathLike[str], format: Literal["csv", "parquet"] = "csv"
    ) -> None:
        """Write the tables and run.json, in place of any result that the folder holds."""
        storage.save(Path(folder), self.tables, self.run, format)
