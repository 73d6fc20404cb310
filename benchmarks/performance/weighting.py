"""The weighting estimators against ICE, and on a cohort larger than memory."""

from collections.abc import Iterator
from functools import partial

from benchmarks.performance.bench import SANDWICH, Bench, Figure, at_most, within_memory

_MOST_TIMES_ICE = {"ipw": 1, "tmle": 2}


def weighting(bench: Bench) -> Iterator[Figure]:
    people = bench.scaled(300_000)
    study, methods = bench.generated("ehr", people), ["ice", *_MOST_TIMES_ICE]
    ice, *others = bench.median_seconds(
        *(partial(bench.run, study, f"estimator.method={method}", SANDWICH) for method in methods)
    )
    for (method, most), seconds in zip(_MOST_TIMES_ICE.items(), others, strict=True):
        work = f"{method.upper()} against ICE, both with the sandwich: `ehr`, {people:,} people"
        yield at_most(most, work, seconds, "ICE", ice)


def large_ipw(bench: Bench) -> Iterator[Figure]:
    yield _large(bench, "ipw")


def large_tmle(bench: Bench) -> Iterator[Figure]:
    yield _large(bench, "tmle")


def _large(bench: Bench, method: str) -> Figure:
    people = bench.scaled(10_000_000)
    run = bench.run(bench.generated("ehr", people), f"estimator.method={method}", SANDWICH)
    return within_memory(f"`ehr`, {people:,} people: {method.upper()} with the sandwich", run)
