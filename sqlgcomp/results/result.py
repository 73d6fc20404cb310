"""What a run returns."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import pandas as pd

from sqlgcomp.results import storage
from sqlgcomp.results.summary import summary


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
        return summary(self.tables, self.run)

    @property
    def warnings(self) -> list[str]:
        return list(self.run["warnings"])

    def save(
        self, folder: str | os.PathLike[str], format: Literal["csv", "parquet"] = "csv"
    ) -> None:
        """Write the tables and run.json, in place of any result that the folder holds."""
        storage.save(Path(folder), self.tables, self.run, format)
