"""The folder that the benchmarks work in: their cohorts, their peers, and their runs."""

import json
import os
import shutil
import statistics
import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.measure import Measured, measure, sqlgcomp
from benchmarks.performance.environments import python_with

NICE, SANDWICH = "estimator.method=nice", "inference.method=sandwich"
_HERE = Path(__file__).parent
_SHORT_SECONDS = 30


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

    def result(self, *, release: bool = False) -> Path:
        """The folder of the last run, or of the release's."""
        return self.folder / f"result-{os.getpid()}{'-release' if release else ''}"

    def scaled(self, size: int) -> int:
        return max(round(size * self.scale), 2)

    def run(self, study: Path, *overrides: str, threads: int | None = None) -> Measured:
        return sqlgcomp("run", study, "--out", self.result(), *self._options(overrides, threads))

    def run_release(self, study: Path, *overrides: str) -> Measured:
        # -I keeps the working directory and PYTHONPATH, and so the checkout, out of its imports.
        command = (python_with("release", self.folder), "-I", "-m", "sqlgcomp", "run", study)
        return measure(*command, "--out", self.result(release=True), *self._options(overrides))

    def _options(self, overrides: tuple[str, ...], threads: int | None = None) -> list[object]:
        settings = [part for override in overrides for part in ("--set", override)]
        return ["--memory", "2GB", "--threads", threads or self.threads, *settings]

    def median_seconds(self, *runs: Callable[[], Measured]) -> list[float]:
        """The time of each run. Short ones are made three times, in turns."""
        rounds = [[run().seconds for run in runs]]
        if self.scale == 1 and sum(rounds[0]) < _SHORT_SECONDS:
            rounds += [[run().seconds for run in runs] for _ in range(2)]
        return list(map(statistics.median, zip(*rounds, strict=True)))

    def bootstrap_seconds(self, study: Path, *threads: int) -> list[float]:
        """The time of 200 replicates, for each number of threads."""
        runs = (partial(self.run, study, *bootstrap(200), threads=n) for n in threads)
        return self.median_seconds(*runs)

    def estimates(self, *, release: bool = False) -> pd.DataFrame:
        return pd.read_csv(self.result(release=release) / "estimates.csv")

    def last_estimates(self) -> pd.DataFrame:
        """The last run's estimates at its horizon. The observed curve's come first."""
        return self.estimates().query("time == time.max()")

    def generated(self, design: str, people: int) -> Path:
        folder = self.folder / f"{design}-{people}"
        if not folder.exists():
            sqlgcomp("synth", design, "--persons", people, "--out", folder)
        return folder / "study.toml"

    def survival(self, periods: int = 7, size: int = 2500) -> Path:
        """About half of the people have the event, however many periods there are."""
        random, people, rows = np.random.default_rng(1), pd.DataFrame({"id": range(size)}), []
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
        folder = self.folder / f"survival-{periods}-{size}"
        folder.mkdir(exist_ok=True)
        pd.concat(rows).sort_values(["id", "t0"]).to_parquet(folder / "cohort.parquet", index=False)
        return Path(shutil.copyfile(_HERE / "survival.toml", folder / "study.toml"))

    def peer(
        self, name: str, *arguments: object, threads: int = 1
    ) -> tuple[Measured, dict[str, Any]]:
        """Run a script of peers/, whose last line is JSON. `threads` is for each process."""
        tool = name.partition("_")[0]
        python = sys.executable if tool == "statsmodels" else python_with(tool, self.folder)
        run = measure(python, _HERE.parent / "peers" / f"{name}.py", *arguments, threads=threads)
        return run, json.loads(run.output.splitlines()[-1])


def bootstrap(replicates: int) -> list[str]:
    return ["inference.method=bootstrap", f"inference.replicates={replicates}"]


def within_memory(work: str, run: Measured, more: str = "") -> Figure:
    figures = f"{run.cpu_seconds / 60:.1f} min of CPU, **{run.peak_gb:.2f} GB**{more}"
    return Figure(work, figures, "2 GB", run.peak_gb < 2)


def at_most(times: float, work: str, seconds: float, other: str, its_seconds: float) -> Figure:
    ratio = seconds / its_seconds
    figures = f"{seconds:.1f} s; {other} {its_seconds:.1f} s: **{ratio:.2f} times**"
    return Figure(work, figures, f"{times} at most", ratio <= times)


def tenfold(work: str, small: Measured, large: Measured) -> Figure:
    ratio = large.seconds / small.seconds
    figures = f"{small.seconds:.1f} s, then {large.seconds:.0f} s and {large.peak_gb:.2f} GB"
    met = ratio <= 12 and large.peak_gb < 2
    return Figure(f"Ten times the {work}", f"{figures}: **{ratio:.1f} times**", "12 at most", met)
