"""A replicate's cost here and in other tools. Ours is the whole process's, divided by 200."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from benchmarks.performance.bench import Bench, Figure, bootstrap, within_memory


def _versus(work: str, ours: float, peer: str, theirs: float, target: int) -> Figure:
    figures = f"{ours * 1000:.0f} ms; {peer} {theirs:.2f} s: **{theirs / ours:.0f} times** faster"
    return Figure(work, figures, f"{target} times", theirs / ours >= target)


def nice(bench: Bench) -> Iterator[Figure]:
    study = bench.survival()
    ours = bench.bootstrap_seconds(study, bench.threads)[0] / 200
    _, peer = bench.peer("pygformula_survival", study.with_name("cohort.parquet"), bench.threads)
    # Both sides simulate, and pygformula also draws its first rows at random.
    np.testing.assert_allclose(bench.last_estimates().estimate[1:], peer["risks"], atol=0.01)
    work = "A NICE replicate: 2,500 people, 7 periods, 3 arms, 10,000 simulated"
    yield _versus(work, ours, "pygformula 1.2.0", peer["seconds"], 200)


def ice(bench: Bench) -> Iterator[Figure]:
    study = bench.generated("ehr", 30_000)
    ours = bench.bootstrap_seconds(study, bench.threads)[0] / 200
    _, peer = bench.peer("statsmodels_ice", study.with_name("cohort.parquet"), bench.threads)
    np.testing.assert_allclose(bench.last_estimates().estimate, peer["risks"], atol=1e-8)
    work = "An ICE replicate: `ehr`, 30,000 people, 6 horizons, 3 arms"
    yield _versus(work, ours, "a statsmodels loop", peer["seconds"], 100)


def taubman(bench: Bench) -> Iterator[Figure]:
    run = bench.run(bench.generated("lifestyle", 78_746))
    work = "Taubman's analysis: `lifestyle`, 78,746 people, 18 interventions, 10,000 simulated"
    yield within_memory(work, run)


def taubman_bootstrap(bench: Bench) -> Iterator[Figure]:
    study = bench.generated("lifestyle", 78_746)
    run = bench.run(study, *bootstrap(bench.scaled(200)))
    truth = pd.read_csv(study.with_name("truth.csv"))
    found = bench.last_estimates().merge(truth)
    farthest = ((found.estimate - found.value).abs() / found.se).max()
    accuracy = f"; all {len(found)} risks within {farthest:.1f} standard errors of the truth"
    yield within_memory(f"Taubman's analysis with {bench.scaled(200)} replicates", run, accuracy)


def taubman_peer(bench: Bench) -> Iterator[Figure]:
    """pygformula gets a quarter of the people, since its memory grows with their number."""
    people = bench.scaled(78_746 // 4)
    run, _ = bench.peer("pygformula_lifestyle", bench.generated("lifestyle", people))
    figures = f"{run.cpu_seconds / 60:.1f} min of CPU, {run.peak_gb:.1f} GB"
    yield Figure(f"pygformula on one arm of one replicate, with only {people:,} people", figures)
