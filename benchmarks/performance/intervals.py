"""What confidence intervals add to the time of an estimate."""

from collections.abc import Iterator
from functools import partial

from benchmarks.performance.bench import SANDWICH, Bench, Figure, at_most


def nice_sandwich(bench: Bench) -> Iterator[Figure]:
    people, simulated = bench.scaled(20_000), bench.scaled(10_000)
    study = bench.generated("lifestyle", people)
    estimate = partial(bench.run, study, f"estimator.simulations={simulated}")
    alone, with_intervals = bench.median_seconds(estimate, partial(estimate, SANDWICH))
    assert (bench.last_estimates().se > 0).all(), "A risk has no standard error."
    work = f"NICE with the sandwich: `lifestyle`, {people:,} people, {simulated:,} simulated"
    yield at_most(4, work, with_intervals, "the estimate alone", alone)
