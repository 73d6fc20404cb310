"""The same work in awkward shapes: very many columns, levels or files."""

import shutil
import tomllib
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import duckdb
import pyarrow.parquet as pq

from benchmarks.measure import sqlgcomp
from benchmarks.performance.bench import NICE, SANDWICH, Bench, Figure, at_most

_STUDY = """
data = {{ source = "{source}", id = "id", time = "t" }}
outcome = {{ column = "Y", model = "{model}" }}
interventions = {{ never = {{ A = 0 }}, always = {{ A = 1 }} }}
estimator = {{ method = "ice" }}
"""


def _cohort(folder: Path, people: int, covariates: int) -> Path:
    """Two periods, with baseline covariates that are all noise."""
    folder.mkdir(exist_ok=True)
    names = [f"x{number}" for number in range(covariates)]
    values = ", ".join(f"hash(id, '{name}') / 2e0 ^ 64 AS {name}" for name in names)
    duckdb.sql(
        f"SELECT id, t, hash(id, t, 'A') % 2 AS A, hash(id, t, 'Y') % 7 = 0 AS Y, {values} "
        f"FROM range({people}) AS people(id), range(2) AS periods(t) "
        "WHERE t = 0 OR hash(id, t - 1, 'Y') % 7 > 0"
    ).write_parquet(str(folder / "cohort.parquet"))
    study = _STUDY.format(source="cohort.parquet", model=" + ".join(["A", *names]))
    (folder / "study.toml").write_text(study)
    return folder / "study.toml"


def covariates(bench: Bench) -> Iterator[Figure]:
    people, counts = 30_000, (bench.scaled(100), bench.scaled(1000))
    few, many = (bench.run(_cohort(bench.folder / f"wide-{n}", people, n)) for n in counts)
    ratio = many.seconds / few.seconds
    yield Figure(
        f"ICE with {counts[1]:,} baseline covariates for {counts[0]}: {people:,} people, 2 periods",
        f"{few.seconds:.1f} s, then {many.seconds:.0f} s and {many.peak_gb:.2f} GB: "
        f"**{ratio:.0f} times**",
        "100 at most, in 2 GB",
        ratio <= 100 and many.peak_gb < 2,
    )


def with_clinics(bench: Bench, people: int, clinics: int) -> tuple[Path, str]:
    """`ehr` with a clinic that affects nothing, and the override that puts it in every model."""
    plain, folder = bench.generated("ehr", people), bench.folder / f"clinics-{people}-{clinics}"
    folder.mkdir(exist_ok=True)
    rows = duckdb.read_parquet(str(plain.with_name("cohort.parquet")))
    clinic = f"CAST(hash(id, 'clinic') % {clinics} AS INTEGER) AS clinic"
    rows.project(f"*, {clinic}").write_parquet(str(folder / "cohort.parquet"))
    fixed = tomllib.loads(plain.read_text())["terms"]["fixed"]
    return Path(shutil.copy(plain, folder)), f"terms.fixed={fixed} + C(clinic)"


def levels(bench: Bench) -> Iterator[Figure]:
    people, clinics = bench.scaled(100_000), bench.scaled(500)
    study, adjusted = with_clinics(bench, people, clinics)
    methods = {"ICE with the sandwich": [SANDWICH], "NICE": [NICE, "estimator.simulations=10000"]}
    for name, overrides in methods.items():
        run = partial(bench.run, study, *overrides)
        without, seconds = bench.median_seconds(run, partial(run, adjusted))
        work = f"{name} and {clinics} clinics in every model: `ehr`, {people:,} people"
        yield at_most(3, work, seconds, "without them", without)


def small_files(bench: Bench) -> Iterator[Figure]:
    files, study = bench.scaled(20_000), _cohort(bench.folder / "parts", 30_000, 3)
    rows, folder = pq.read_table(study.with_name("cohort.parquet")), study.with_name(f"{files}")
    folder.mkdir(exist_ok=True)
    for number in range(files):
        start, stop = (len(rows) * x // files for x in (number, number + 1))
        pq.write_table(rows[start:stop], folder / f"{number}.parquet")
    resources = ("--memory", "300MB", "--threads", bench.threads)
    one, many = (sqlgcomp("run", study, *resources, *x) for x in ([], ["--data", folder]))
    yield Figure(
        f"{files:,} small Parquet files for one, under `--memory 300MB`",
        f"{one.peak_gb:.2f} GB, then **{many.peak_gb:.2f} GB** and {many.seconds:.0f} s",
        "0.3 GB",
        many.peak_gb <= 0.3,
    )
