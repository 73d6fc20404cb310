"""How time and memory grow with the work, and shrink with sampling and threads."""

import statistics
import sys
import time
import warnings
from collections.abc import Iterator
from pathlib import Path

import duckdb

import sqlgcomp as library
from benchmarks.measure import measure, sqlgcomp
from benchmarks.performance.bench import Bench, Figure, bootstrap, tenfold, within_memory
from benchmarks.validation.scenarios import SCENARIOS

SAMPLED = "sampling.controls_per_case=10"
# The least that a model with history needs: every column's last value.
_WINDOW_PASS = """
import duckdb, sys
file, threads, spill = sys.argv[1:]
db = duckdb.connect(config={"memory_limit": "1GB", "threads": threads, "temp_directory": spill})
lags = "lag(COLUMNS(* EXCLUDE (id, period))) OVER (PARTITION BY id ORDER BY period)"
db.execute(f"SELECT sum(COLUMNS(*)) FROM (SELECT {lags} FROM read_parquet(?))", [file]).fetchall()
"""


def sampling(bench: Bench) -> Iterator[Figure]:
    people = bench.scaled(1_000_000)
    study = bench.generated("ehr", people)
    sampled = bench.run(study, *bootstrap(200), SAMPLED)
    whole = bench.run_release(study, *bootstrap(200))
    ratio, of_cpu = whole.seconds / sampled.seconds, whole.cpu_seconds / sampled.cpu_seconds
    yield Figure(
        f"ICE on 10 controls a case: {people:,} people, 200 replicates",
        f"{sampled.seconds:.0f} s; the release on all the data {whole.seconds:.0f} s: "
        f"**{ratio:.1f} times** faster, and {of_cpu:.1f} times in CPU time",
        "5 times",
        ratio >= 5,
    )


def large_sampled(bench: Bench) -> Iterator[Figure]:
    people = bench.scaled(10_000_000)
    study = bench.generated("ehr", people)
    run = bench.run(study, SAMPLED)
    yield within_memory(f"`ehr`, {people:,} people: sampled ICE", run)
    arguments = (study.with_name("cohort.parquet"), bench.threads, bench.folder / "spill")
    window = measure(sys.executable, "-c", _WINDOW_PASS, *arguments).seconds
    figures = f"the pass takes {window:.0f} s: **{run.seconds / window:.1f} times**"
    yield Figure(
        "That run, against one DuckDB window pass", figures, "4 at most", run.seconds <= 4 * window
    )
    larger = bench.run(bench.generated("ehr", 10 * people), SAMPLED)
    more = f"; {larger.cpu_seconds / run.cpu_seconds:.1f} times the CPU time of a tenth"
    yield within_memory(f"`ehr`, {10 * people:,} people: sampled ICE", larger, more)
    yield tenfold("people, up to that run", run, larger)


def large(bench: Bench) -> Iterator[Figure]:
    people = bench.scaled(10_000_000)
    study = bench.generated("ehr", people)
    for name, method in (("ICE on all the data", "ice"), ("NICE on all the data", "nice")):
        run = bench.run(study, f"estimator.method={method}")
        yield within_memory(f"`ehr`, {people:,} people: {name}", run)


def growth(bench: Bench) -> Iterator[Figure]:
    many = f"estimator.simulations={bench.scaled(300_000)}"
    yield tenfold("periods: NICE, from 7", *(bench.run(bench.survival(n), many) for n in (7, 70)))
    study = bench.generated("ehr", 30_000)
    runs = (bench.run(study, *bootstrap(bench.scaled(count))) for count in (100, 1000))
    yield tenfold("replicates: ICE, from 100", *runs)


def threads(bench: Bench) -> Iterator[Figure]:
    for name, study in (("NICE", bench.survival()), ("ICE", bench.generated("ehr", 30_000))):
        one, two = bench.bootstrap_seconds(study, 1, 2)
        figures = f"{one:.1f} s, then {two:.1f} s: **{one / two:.2f} times** faster"
        yield Figure(
            f"Two threads for one: the {name} bootstrap", figures, "1.6 times", one / two >= 1.6
        )


def expansion(bench: Bench) -> Iterator[Figure]:
    folder = bench.folder / "persons"
    folder.mkdir(exist_ok=True)
    people = duckdb.sql(
        "SELECT range AS id, 50 + range % 101 AS months, range % 7 = 0 AS died, range % 2 AS A, "
        f"40 + range % 37 AS age FROM range({bench.scaled(1_000_000)})"
    )
    people.write_parquet(str(folder / "people.parquet"))
    (folder / "study.toml").write_text(
        '[data]\nsource = "people.parquet"\nlayout = "persons"\nid = "id"\nfollow_up = "months"\n'
        '[outcome]\ncolumn = "died"\nmodel = "A + age"\n'
    )
    table: Path = folder / "periods.parquet"
    resources = ("--memory", "2GB", "--threads", bench.threads)
    run = sqlgcomp("periods", folder / "study.toml", "--out", table, *resources)
    rows = len(duckdb.read_parquet(str(table)))
    table.unlink()
    yield within_memory(f"`periods` on the persons layout: {rows:,} rows", run)


def small(bench: Bench) -> Iterator[Figure]:
    scenario, seconds = SCENARIOS["multistate, 500: ICE, sandwich"], []
    study, cohort = library.Study(**scenario.study), scenario.cohort(1)
    for _ in range(31):
        started = time.perf_counter()
        with warnings.catch_warnings(action="ignore"):
            library.run(study, cohort, threads=1, quiet=True)
        seconds.append(time.perf_counter() - started)
    median = statistics.median(seconds[1:])
    work = "ICE with the sandwich in a warm process: `multistate`, 500 people"
    yield Figure(work, f"{median:.3f} s", "about 0.1 s", median <= 0.12)
