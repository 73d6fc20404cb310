"""Run the validation suite, and write its table into docs/validation.md."""

import sys
from collections.abc import Iterator
from pathlib import Path

import click

from benchmarks.measure import machine, markdown, write_figures
from benchmarks.validation.bias import check_biases
from benchmarks.validation.repetitions import (
    HEADINGS,
    Repetition,
    misses,
    performance_measures,
    repeat,
    resumable,
    run_repetition,
    table_rows,
)
from benchmarks.validation.sampling import check_sampling
from benchmarks.validation.scenarios import PAGE, SCENARIOS
from benchmarks.validation.trials import check_trials
from benchmarks.validation.weighting import check_weighting

QUICK = {
    "multistate, 500: ICE, sandwich": 120,
    "multistate, 500: NICE, bootstrap": 30,
    "point treatment, 2,000: baseline logistic, sandwich": 120,
}


@click.command(help=__doc__)
@click.option("--quick", is_flag=True, help="Check a slice and the bias, and write nothing.")
@resumable
def main(quick: bool, keep: Path | None, processes: int | None) -> None:
    counts = QUICK if quick else {name: scenario.cohorts for name, scenario in SCENARIOS.items()}
    by_scenario = repeat(run_repetition, counts, keep, processes)
    table = markdown(
        HEADINGS, [x for name in counts for x in table_rows(SCENARIOS[name], by_scenario[name])]
    )
    click.echo(table)
    if not quick:
        write_figures(PAGE, f"{table}\n\nMeasured on {machine()}.")
        return
    faults = list(_faults(by_scenario))
    for check in (check_biases, check_sampling, check_weighting, check_trials):
        table, found = check(processes)
        click.echo(f"\n{table}")
        faults += found
    if faults:
        sys.exit("\n".join(faults))


def _faults(by_scenario: dict[str, list[Repetition]]) -> Iterator[str]:
    """These cohorts are small, so only a gross bias shows. `check_biases` finds a smaller one."""
    for name, runs in by_scenario.items():
        if not all(runs):
            yield f"{name}: some runs were refused"
        for state in SCENARIOS[name].states:
            figures = performance_measures(SCENARIOS[name], state, runs)
            yield from (f"{name}, state {state}: {x}" for x in misses(figures, len(runs), figures))


if __name__ == "__main__":
    main()
