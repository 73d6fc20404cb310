"""Nested trials, which multiply the rows, within 1 GB and against a peer."""

import json
from collections.abc import Iterator
from itertools import chain
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks.measure import Measured, sqlgcomp
from benchmarks.performance.bench import Bench, Figure

_PERIODS = 24
_STUDY = """\
[data]
source = "cohort.parquet"
id = "id"
time = "t"

[trials]
eligible = "lag(cummax(A)) = 0"

[variables.A]
family = "binary"
model = "L + X + age + sex + lag(A)"

[outcome]
column = "Y"

[censoring]
column = "C"
model = "A + L + X + age"

[interventions]
never = { A = 0 }
always = { A = 1 }

[estimator]
method = "ipw"
msm = "intervention * poly(t, 2) + trial + age + sex"
reference = "never"

[inference]
method = "sandwich"
"""


def trials(bench: Bench) -> Iterator[Figure]:
    people = bench.scaled(15_000)
    run, figure = _per_protocol(bench, people)
    yield figure
    folder = bench.folder / f"trials-{people}"
    estimates = pd.read_csv(folder / "result" / "estimates.csv").query("time == time.max()")
    ours = estimates.set_index("intervention").loc[["never", "always"]]
    for fitter in ("statsmodels", "glum"):
        arguments = "pyseqtarget_trials", folder / "cohort.parquet", fitter
        peer, found = bench.peer(*arguments, threads=bench.threads)
        # Its weights differ, so the two are different estimators of the same risks.
        assert ((ours.estimate - found["risks"]).abs() < ours.se).all(), (ours, found)
        ratio = peer.seconds / run.seconds
        yield Figure(
            f"That run, against pySEQTarget 0.14.3 with no intervals, fitting by {fitter}",
            f"{run.seconds:.1f} s; pySEQTarget {peer.seconds:.1f} s and {peer.peak_gb:.1f} GB: "
            f"**{ratio:.1f} times** faster",
            "5 times",
            ratio >= 5,
        )


def large_trials(bench: Bench) -> Iterator[Figure]:
    people = bench.scaled(300_000)
    study = _write(bench.folder / f"trials-{people}", people)
    file = study.with_name("periods.parquet")
    run = _run(bench, "periods", study, file)
    rows = pq.read_metadata(file).num_rows
    yield _figure(f"`periods` with trials: {people:,} people, to {rows:,} rows with history", run)
    yield _per_protocol(bench, bench.scaled(75_000))[1]


def _per_protocol(bench: Bench, people: int) -> tuple[Measured, Figure]:
    study = _write(bench.folder / f"trials-{people}", people)
    run = _run(bench, "run", study, study.with_name("result"))
    counts = json.loads(study.with_name("result").joinpath("run.json").read_text())["cohort"]
    return run, _figure(
        f"Per-protocol trials with an `msm` and the sandwich: {people:,} people and {_PERIODS} "
        f"periods, to {counts['person_periods']:,} person-periods",
        run,
    )


def _run(bench: Bench, command: str, study: Path, out: Path) -> Measured:
    return sqlgcomp(command, study, "--out", out, "--memory", "1GB", "--threads", bench.threads)


def _figure(work: str, run: Measured) -> Figure:
    figures = f"{run.cpu_seconds / 60:.1f} min of CPU, **{run.peak_gb:.2f} GB**"
    return Figure(f"{work}, under `--memory 1GB`", figures, "1 GB", run.peak_gb < 1)


def _write(folder: Path, people: int) -> Path:
    """A period at a time, since a child's peak memory starts from that of this process."""
    folder.mkdir(exist_ok=True)
    periods = _periods(people)
    first = next(periods)
    with pq.ParquetWriter(folder / "cohort.parquet", first.schema) as file:
        for period in chain([first], periods):
            file.write_table(period)
    (folder / "study.toml").write_text(_STUDY)
    return folder / "study.toml"


def _periods(people: int) -> Iterator[pa.Table]:
    """About 4% of the untreated start in a period, so a person is in many trials."""
    random = np.random.default_rng(1)

    def draw(log_odds: np.ndarray) -> np.ndarray:
        return 1 * (random.logistic(size=people) < log_odds)

    age, sex = random.normal(size=people), random.integers(2, size=people)
    here, marker, level, treated = np.ones(people, bool), 0, 0, 0
    for period in range(_PERIODS):
        marker = draw(-1 + 1.5 * marker - 0.5 * treated + 0.3 * age)
        level = random.normal(0.5 * level - 0.2 * treated, 1, people)
        treated = draw(-3.5 + 0.6 * marker + 0.3 * level + 6.5 * treated)
        lost = draw(-5 + 0.4 * marker)
        event = draw(-5.2 + 0.6 * marker + 0.3 * (level + age) - 0.5 * treated) * (1 - lost)
        columns = {"id": np.arange(people), "t": np.full(people, period), "age": age, "sex": sex}
        columns |= {"L": marker, "X": level, "A": treated, "C": lost, "Y": event}
        yield pa.table(columns).filter(here)
        here = here & (lost + event == 0)
