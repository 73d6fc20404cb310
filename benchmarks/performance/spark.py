"""Two Spark executors against one, each a process with one core on this machine.

As a program, it makes one run. Arguments: the executors, the result's folder, the study, and
overrides. It needs Java and the `spark` extra.
"""

import json
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.local_spark import prepare_cluster
from benchmarks.measure import measure
from benchmarks.performance.bench import Bench, Figure, bootstrap

_PERIODS, _REPLICATES = 2, 50


def spark(bench: Bench) -> Iterator[Figure]:
    people = bench.scaled(100_000)
    study = bench.generated("ehr", people)
    overrides = [f"estimator.horizon={_PERIODS}", *bootstrap(_REPLICATES)]
    local, stages = bench.run(study, *overrides), []
    for executors in (1, 2):
        out = bench.folder / f"spark-{executors}"
        measure(sys.executable, "-m", __name__, executors, out, study, *overrides, threads=1)
        found, expected = pd.read_csv(out / "estimates.csv"), bench.estimates()
        np.testing.assert_allclose(found.estimate, expected.estimate, rtol=1e-6)
        np.testing.assert_allclose(found.se, expected.se, rtol=1e-3)
        stages.append(pd.Series(json.loads((out / "run.json").read_text())["timings"]))
    one, two = stages
    yield Figure(
        f"Two Spark executors for one: ICE on `ehr`, {people:,} people, {_PERIODS} periods, "
        f"{_REPLICATES} replicates",
        f"{one.sum():.0f} s, then {two.sum():.0f} s: **{one.sum() / two.sum():.2f} times** faster; "
        f"DuckDB {local.seconds:.0f} s",
    )
    longest = one.sort_values(ascending=False).index
    parts = (f"{stage.lower()} {one[stage]:.0f} s, then {two[stage]:.0f} s" for stage in longest)
    yield Figure("Those runs, by stage", "; ".join(parts))


def _run(executors: int, out: Path, file: Path, overrides: list[str], folder: Path) -> None:
    import ibis
    import pyspark

    import sqlgcomp

    # Executors write their logs under Spark's home, so it gets one in the folder.
    for name in ("bin", "jars", "python"):
        (folder / name).symlink_to(Path(pyspark.__file__).with_name(name))
    settings = prepare_cluster(folder, folder / "local", executors, 2048) | {
        "spark.executor.memory": "2g",
        "spark.sql.warehouse.dir": str(folder / "warehouse"),
    }
    with pyspark.sql.SparkSession.builder.config(map=settings).getOrCreate() as session:
        rows = ibis.pyspark.connect(session).read_parquet(file.with_name("cohort.parquet"))
        study = sqlgcomp.load_study(file, overrides)
        sqlgcomp.run(study, rows, memory="2GB", threads=1, quiet=True).save(out)


if __name__ == "__main__":
    count, result, study_file, *keys = sys.argv[1:]
    with tempfile.TemporaryDirectory(dir=Path(result).parent) as scratch:
        _run(int(count), Path(result), Path(study_file), keys, Path(scratch))
