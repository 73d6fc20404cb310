"""Run the validation suite, and write its table into docs/validation.md."""

import json
import multiprocessing
import sys
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import click
from tqdm import tqdm

from benchmarks.measure import machine, markdown, write_figures
from benchmarks.validation.bias import check_biases
from benchmarks.validation.repetitions import (
    HEADINGS,
    Repetition,
    performance_measures,
    run_repetition,
    table_rows,
)
from benchmarks.validation.scenarios import PAGE, SCENARIOS

THIN_SAMPLE = "ehr, 30,000: ICE, sandwich, 10 controls a case"
QUICK = {
    "multistate, 500: ICE, sandwich": 120,
    "multistate, 500: NICE, bootstrap": 30,
    THIN_SAMPLE: 30,
    "point treatment, 2,000: baseline logistic, sandwich": 120,
}


@click.command(help=__doc__)
@click.option("--quick", is_flag=True, help="Check a slice and the bias, and write nothing.")
@click.option("--keep", type=click.Path(path_type=Path), help="A file from which to resume.")
@click.option("--processes", type=int, help="Default: every core.")
def main(quick: bool, keep: Path | None, processes: int | None) -> None:
    counts = QUICK if quick else {name: scenario.cohorts for name, scenario in SCENARIOS.items()}
    done = _run(counts, keep, processes)
    by_scenario = {
        name: [done[name, seed] for seed in range(count)] for name, count in counts.items()
    }
    table = markdown(
        HEADINGS, [x for name in counts for x in table_rows(SCENARIOS[name], by_scenario[name])]
    )
    click.echo(table)
    if not quick:
        write_figures(PAGE, f"{table}\n\nMeasured on {machine()}.")
        return
    table, biased = check_biases(processes)
    click.echo(f"\n{table}")
    if faults := [*_faults(by_scenario), *biased]:
        sys.exit("\n".join(faults))


def _run(
    counts: dict[str, int], keep: Path | None, processes: int | None
) -> dict[tuple[str, int], Repetition]:
    lines = keep.read_text().splitlines() if keep and keep.exists() else []
    done = {(name, seed): repetition for name, seed, repetition in map(json.loads, lines)}
    jobs = [(name, seed) for name, count in counts.items() for seed in range(count)]
    # Every scenario advances at the same pace, so that a slow spell affects all their times alike.
    jobs = sorted(set(jobs) - done.keys(), key=lambda job: (job[1] / counts[job[0]], job[0]))
    with ProcessPoolExecutor(processes, multiprocessing.get_context("spawn")) as pool:
        results = pool.map(run_repetition, [name for name, _ in jobs], [seed for _, seed in jobs])
        for job, repetition in zip(tqdm(jobs, disable=None), results, strict=True):
            done[job] = repetition
            if keep:
                with keep.open("a") as file:
                    print(json.dumps([*job, repetition]), file=file)
    return done


def _faults(by_scenario: dict[str, list[Repetition]]) -> Iterator[str]:
    """Anything more than three and a half Monte Carlo errors from what it should be.

    These cohorts are small, so only a gross bias shows here. `check_biases` finds a smaller one.
    """
    for name, runs in by_scenario.items():
        if not all(runs):
            yield f"{name}: some runs were refused"
        for state in SCENARIOS[name].states:
            figures = performance_measures(SCENARIOS[name], state, runs)
            coverage_error = (0.95 * 0.05 / len(runs)) ** 0.5
            wanted = {"empirical SE": figures["average SE"][0]}
            # A thin sample's bias is not 0: `check_biases` holds it to its known size.
            wanted |= {} if name == THIN_SAMPLE else {"bias": 0}
            for figure, (value, error) in figures.items():
                target = 0.95 if "coverage" in figure else wanted.get(figure, value)
                if abs(value - target) > 3.5 * (coverage_error if "coverage" in figure else error):
                    yield f"{name}, state {state}: {figure} is {value:.4f}, not {target:.4f}"


if __name__ == "__main__":
    main()
