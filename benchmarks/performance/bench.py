"""The folder that the benchmarks work in: their cohorts, their peers, and their runs."""

import json
import os
import shutil
import statistics
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.measure import Measured, measure, sqlgcomp

_HERE = Path(__file__).parent


@dataclass(frozen=True)
class Figure:
    work: str
    measured: str
    target: str = ""
    met: bool | None = None


@dataclass(frozen=True)
class Bench:
    folder: Path
    threads: int
    scale: float
    """Multiplies the large sizes. Below 1, the figures only show that the benchmarks work."""

    @property
    def _result(self) -> Path:
        return self.folder / f"result-{os.getpid()}"

    def scaled(self, size: int) -> int:
        return max(round(size * self.scale), 2)

    def run(self, study: Path, *overrides: str, threads: int | None = None) -> Measured:
        settings = [part for override in overrides for part in ("--set", override)]
        resources = ["--memory", "2GB", "--threads", threads or self.threads]
        return sqlgcomp("run", study, "--out", self._result, *resources, *settings)

    def bootstrap_seconds(self, study: Path, *threads: int) -> list[float]:
        """The median time of 200 replicates, for each number of threads."""
        rounds = [
            [self.run(study, *bootstrap(200), threads=n).seconds for n in threads]
            for _ in range(5 if self.scale == 1 else 1)
        ]
        return list(map(statistics.median, zip(*rounds, strict=True)))

    def last_estimates(self) -> pd.DataFrame:
        """The last run's estimates at its horizon. The observed curve's come first."""
        return pd.read_csv(self._result / "estimates.csv").query("time == time.max()")

    def generated(self, design: str, people: int) -> Path:
        folder = self.folder / f"{design}-{people}"
        if not folder.exists():
            sqlgcomp("synth", design, "--persons", people, "--out", folder)
        return folder / "study.toml"

    def survival(self, periods: int = 7) -> Path:
        """2,500 people, about half of whom have the event, however many periods there are."""
        random, people, rows = np.random.default_rng(1), pd.DataFrame({"id": range(2500)}), []
        people = people.assign(L3=random.integers(5, 11, len(people)), L1=0, L2=0.0, A=0)

        def draw(log_odds: Any) -> Any:
            return (random.logistic(size=len(log_odds)) < log_odds).astype(int)

        for period in range(periods):
            people = people.assign(
                t0=period,
                L1=lambda x: draw(-0.4 - 0.4 * x.A + 0.8 * x.L1),
                L2=lambda x: random.normal(0.3 * x.L1 + 0.3 * x.L2 - 0.4 * x.A),
                A=lambda x: draw(-0.2 + 1.1 * x.A + 0.5 * x.L1 + 0.2 * x.L2),
                Y=lambda x: draw(-np.log(periods * 1.3) + 0.4 * x.L1 + 0.2 * x.L2 - 0.4 * x.A),
            )
            rows.append(people)
            people = people[people.Y == 0]
        folder = self.folder / f"survival-{periods}"
        folder.mkdir(exist_ok=True)
        pd.concat(rows).sort_values(["id", "t0"]).to_parquet(folder / "cohort.parquet", index=False)
        return Path(shutil.copyfile(_HERE / "survival.toml", folder / "study.toml"))

    def peer(self, name: str, *arguments: object) -> tuple[Measured, dict[str, Any]]:
        """Run a script of peers/, whose last line is JSON. Its processes get a BLAS thread each."""
        python = self._pygformula() if name.startswith("pygformula") else sys.executable
        run = measure(python, _HERE.parent / "peers" / f"{name}.py", *arguments, threads=1)
        return run, json.loads(run.output.splitlines()[-1])

    def _pygformula(self) -> Path:
        home = self.folder / "pygformula"
        python = home / "bin" / "python"
        if not list(home.glob("lib/*/site-packages/pygformula/version.py")):
            subprocess.run([sys.executable, "-m", "venv", home], check=True)
            install = [python, "-m", "pip", "install", "--quiet", "pygformula==1.2.0", "pyarrow"]
            subprocess.run(install, check=True)
            # The release wants a screen, and lacks a file that it imports.
            (package,) = home.glob("lib/*/site-packages/pygformula")
            plot = package / "plot.py"
            plot.write_text(plot.read_text().replace("Qt5Agg", "Agg"))
            (package / "version.py").write_text('__version__ = "1.2.0"\n')
        return python


def bootstrap(replicates: int) -> list[str]:
    return ["inference.method=bootstrap", f"inference.replicates={replicates}"]


def within_memory(work: str, run: Measured, more: str = "") -> Figure:
    figures = f"{run.cpu_seconds / 60:.1f} min of CPU, **{run.peak_gb:.2f} GB**{more}"
    return Figure(work, figures, "2 GB", run.peak_gb < 2)


def tenfold(work: str, small: Measured, large: Measured) -> Figure:
    ratio = large.seconds / small.seconds
    figures = f"{small.seconds:.1f} s, then {large.seconds:.0f} s and {large.peak_gb:.2f} GB"
    met = ratio <= 12 and large.peak_gb < 2
    return Figure(f"Ten times the {work}", f"{figures}: **{ratio:.1f} times**", "12 at most", met)
