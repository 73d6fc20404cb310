"""The same study here and in an earlier release, which must give the same answers."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.performance.bench import NICE, SANDWICH, Bench, Figure

_BMT = Path(__file__).parents[2] / "sqlgcomp" / "examples" / "bmt" / "study.toml"


def bmt(bench: Bench) -> Iterator[Figure]:
    people = bench.scaled(13_700)
    work = f"NICE on `bmt`: 1,825 days, 3 arms, {people:,} simulated"
    yield _versus(bench, work, 2.5, _BMT, f"estimator.simulations={people}")


def nice_ehr(bench: Bench) -> Iterator[Figure]:
    people = bench.scaled(300_000)
    work = f"NICE: `ehr`, {people:,} people, 10,000 simulated"
    study = bench.generated("ehr", people)
    yield _versus(bench, work, 3, study, NICE, "estimator.simulations=10000")


def ice_ehr(bench: Bench) -> Iterator[Figure]:
    people = bench.scaled(300_000)
    work = f"ICE with the sandwich: `ehr`, {people:,} people"
    yield _versus(bench, work, 2.5, bench.generated("ehr", people), SANDWICH)


def ice_periods(bench: Bench) -> Iterator[Figure]:
    people, periods = 10_000, bench.scaled(60)
    work = f"ICE with the sandwich: {people:,} people, {periods} periods and horizons, 3 arms"
    yield _versus(bench, work, 3, bench.survival(periods, people), "estimator.method=ice", SANDWICH)


def _versus(bench: Bench, work: str, target: float, study: Path, *overrides: str) -> Figure:
    ours, release = bench.median_seconds(
        partial(bench.run, study, *overrides), partial(bench.run_release, study, *overrides)
    )
    _assert_same_answers(bench)
    figures = f"{ours:.1f} s; the release {release:.1f} s: **{release / ours:.2f} times** faster"
    return Figure(work, figures, f"{target} times", release / ours >= target)


def _assert_same_answers(bench: Bench) -> None:
    """Every curve at every time. A simulated one may differ by its Monte Carlo error."""
    keys = ["intervention", "state", "time"]
    ours, release = (bench.estimates(release=x).set_index(keys).sort_index() for x in (False, True))
    assert ours.index.equals(release.index), "The release reports other curves or times."
    noise = np.hypot(ours.mc_se.fillna(0), release.mc_se.fillna(0))
    excess = (ours.estimate - release.estimate).abs() - 4 * noise
    assert (excess <= 1e-8).all(), f"The release's estimate differs at {excess.idxmax()}."
    np.testing.assert_allclose(ours.se, release.se, rtol=1e-5, atol=1e-10)
