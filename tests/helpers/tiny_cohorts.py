"""Build the cohort of a study from tables that are written out in a test."""

import tempfile
from dataclasses import astuple, dataclass
from pathlib import Path

import pyarrow.parquet as pq

from sqlgcomp import Study
from sqlgcomp.analysis import Analysis
from sqlgcomp.cohort.building import person_periods
from sqlgcomp.engine.limits import Limits
from sqlgcomp.engine.monitor import Monitor


@dataclass
class Built:
    rows: list[dict]
    risk_sets: list[tuple]
    """By period: at risk, events, competing events, left during it, left after it."""
    read: int
    size: int
    units: int
    warnings: list[str]

    def by_id(self, name):
        """A column's values for each person, in order of time."""
        values = {}
        for row in self.rows:
            values.setdefault(str(row["id"]), []).append(row[name])
        return values

    def warned(self, words):
        return any(words in warning for warning in self.warnings)


def write_table(file, text):
    """Cells are set apart by spaces, and `_` is a blank."""
    lines = [line.split() for line in text.strip().splitlines()]
    cells = [",".join("" if cell == "_" else cell for cell in line) for line in lines]
    file.write_text("\n".join(cells) + "\n", encoding="utf-8")
    return file


def analysis_of(folder, table, data=None, outcome=None, **sections):
    """An ICE study of `Y`, which needs no more than the columns that its keys name."""
    source = write_table(Path(folder) / "data.csv", table) if isinstance(table, str) else table
    study = Study(
        data={"source": source, "id": "id", "time": "t", **(data or {})},
        outcome={"column": "Y", "model": "1", **(outcome or {})},
        estimator={"method": "ice", **sections.pop("estimator", {})},
        **sections,
    )
    return Analysis(study, None, Limits.of("1GB", 1, None), Monitor(lambda message: None, False))


def build(table, data=None, outcome=None, **sections):
    with tempfile.TemporaryDirectory() as folder:
        analysis = analysis_of(folder, table, data, outcome, **sections)
        with analysis.building(to_fit=False) as built:
            cohort = built.cohort
            cohort.database.write_parquet(person_periods(cohort), Path(folder) / "periods.parquet")
            return Built(
                pq.read_table(Path(folder) / "periods.parquet").to_pylist(),
                [astuple(risk_set)[1:] for risk_set in cohort.risk_sets],
                cohort.read,
                cohort.size,
                cohort.units,
                analysis.monitor.warnings,
            )


def check(table, data=None, outcome=None, **sections):
    """What `sqlgcomp check` prints."""
    with tempfile.TemporaryDirectory() as folder:
        return analysis_of(folder, table, data, outcome, **sections).check()
