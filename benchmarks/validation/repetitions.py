"""A repetition, which analyses one generated cohort, and the summary of many repetitions."""

import json
import multiprocessing
import time
import warnings
from collections.abc import Callable, Container, Iterator, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from pathlib import Path
from typing import Any

import click
import numpy as np
from tqdm import tqdm

import sqlgcomp
from benchmarks.validation.scenarios import SCENARIOS, Scenario

Repetition = dict[str, Any]
Figures = dict[str, tuple[float, float]]
"""Each with its Monte Carlo error."""
HEADINGS = (
    "design, people",
    "analysis",
    "state",
    "cohorts",
    "truth",
    "bias",
    "empirical SE",
    "average SE",
    "coverage",
    "band coverage",
    "seconds",
)


def resumable(main: Callable[..., None]) -> Callable[..., None]:
    """Give a command the options that `repeat` takes."""
    keep = click.option("--keep", type=click.Path(path_type=Path), help="A file to resume from.")
    return keep(click.option("--processes", type=int, help="Default: every core.")(main))


def run_repetition(name: str, seed: int) -> Repetition:
    """The run's CPU time, and by state the difference's rows. Empty if the run was refused."""
    scenario = SCENARIOS[name]
    keys = scenario.study | {"estimator": scenario.study["estimator"] | {"seed": seed}}
    study, cohort = sqlgcomp.Study(**keys), scenario.cohort(seed)
    started = time.process_time()
    try:
        with warnings.catch_warnings(action="ignore", category=sqlgcomp.SqlgcompWarning):
            result = sqlgcomp.run(study, cohort, threads=1, quiet=True)
    except sqlgcomp.SqlgcompError:
        return {}
    seconds = time.process_time() - started
    found = result.contrasts.query("intervention == 'always' and measure == 'difference'")
    numbers = found.select_dtypes("number")
    states = {state: numbers[found.state == state].to_dict("list") for state in scenario.states}
    return {"seconds": seconds, "states": states}


def repeat(
    run: Callable[[str, int], Repetition],
    counts: Mapping[str, int],
    keep: Path | None,
    processes: int | None,
) -> dict[str, list[Repetition]]:
    """By scenario, a repetition for each seed below its count. Those in `keep` are not rerun."""
    lines = keep.read_text().splitlines() if keep and keep.exists() else []
    done = {(name, seed): repetition for name, seed, repetition in map(json.loads, lines)}
    jobs = [(name, seed) for name, count in counts.items() for seed in range(count)]
    # Every scenario advances at the same pace, so that a slow spell affects all their times alike.
    jobs = sorted(set(jobs) - done.keys(), key=lambda job: (job[1] / counts[job[0]], job[0]))
    with ProcessPoolExecutor(processes, multiprocessing.get_context("spawn")) as pool:
        results = pool.map(run, [name for name, _ in jobs], [seed for _, seed in jobs])
        for job, repetition in zip(tqdm(jobs, disable=None), results, strict=True):
            done[job] = repetition
            if keep:
                with keep.open("a") as file:
                    print(json.dumps([*job, repetition]), file=file)
    return {name: [done[name, seed] for seed in range(count)] for name, count in counts.items()}


@cache
def true_differences(name: str, state: str, times: tuple[int, ...]) -> np.ndarray:
    truth = SCENARIOS[name].truth()
    return np.array([truth["always", state, t] - truth["never", state, t] for t in times])


def performance_measures(
    scenario: Scenario, state: str, repetitions: Sequence[Repetition]
) -> Figures:
    runs = [repetition["states"][state] for repetition in repetitions if repetition]
    truth = true_differences(scenario.name, scenario.states[state], tuple(runs[0]["time"]))
    return measures(runs, truth)


def measures(runs: Sequence[Mapping[str, list[float]]], truth: np.ndarray) -> Figures:
    """Those of Morris et al. (2019), at the last time. A run's columns and `truth` are by time."""
    found = {column: np.array([run[column] for run in runs]) for column in runs[0]}
    count, errors = len(runs), found["estimate"][:, -1] - truth[-1]

    def mean(values: np.ndarray) -> tuple[float, float]:
        return values.mean(), values.std(ddof=1) / np.sqrt(count)

    figures = {
        "truth": (truth[-1], 0.0),
        "bias": mean(errors),
        "empirical SE": (errors.std(ddof=1), errors.std(ddof=1) / np.sqrt(2 * (count - 1))),
        "average SE": mean(found["se"][:, -1]),
        "coverage": mean(((found["lower"] <= truth) & (truth <= found["upper"]))[:, -1]),
    }
    if "band_lower" in found:
        held = (found["band_lower"] <= truth) & (truth <= found["band_upper"])
        figures["band coverage"] = mean(held.all(axis=1))
    return figures


def misses(figures: Figures, count: int, judged: Container[str]) -> Iterator[str]:
    """The judged figures that are over 3.5 Monte Carlo errors from what they should be."""
    wanted = {"bias": 0, "empirical SE": figures["average SE"][0]}
    for figure, (value, error) in figures.items():
        target = wanted.get(figure, value)
        if "coverage" in figure:
            target, error = 0.95, (0.95 * 0.05 / count) ** 0.5
        if figure in judged and not abs(value - target) <= 3.5 * error:
            yield f"{figure} is {value:.4f}, not {target:.4f}"


def table_rows(scenario: Scenario, repetitions: Sequence[Repetition]) -> Iterator[list[str]]:
    done = [repetition for repetition in repetitions if repetition]
    lost = len(repetitions) - len(done)
    refused = f" ({lost} more refused)" if lost else ""
    for state, true_state in scenario.states.items():
        figures = performance_measures(scenario, state, done)
        places = 5 if figures["average SE"][0] < 0.005 else 4
        cells = [scenario.design, scenario.analysis, true_state, f"{len(done):,}{refused}"]
        cells.append(f"{figures['truth'][0]:.{places}f}")
        for name in HEADINGS[5:-1]:
            digits = 3 if "coverage" in name else places
            shown = name in figures
            cells.append("{0:z.{2}f} ({1:.{2}f})".format(*figures[name], digits) if shown else "")
        yield [*cells, f"{np.median([repetition['seconds'] for repetition in done]):.2f}"]
