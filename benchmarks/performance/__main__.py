"""Run the named benchmarks, or all of them.

The figures that the work folder holds are written into docs/performance.md.
"""

import compileall
import json
import os
from dataclasses import astuple
from pathlib import Path

import click

from benchmarks.measure import machine, markdown, write_figures
from benchmarks.performance import (
    against_peers,
    against_shape,
    against_size,
    records,
    trials,
    weighting,
)
from benchmarks.performance.bench import Bench

PAGE = Path(__file__).parents[2] / "docs" / "performance.md"
BENCHMARKS = {
    function.__name__: function
    for function in (
        against_peers.nice,
        against_peers.ice,
        against_size.sampling,
        against_size.large_sampled,
        against_size.large,
        weighting.weighting,
        weighting.large_ipw,
        weighting.large_tmle,
        against_size.growth,
        against_size.threads,
        against_size.expansion,
        records.records,
        trials.trials,
        trials.large_trials,
        against_shape.covariates,
        against_shape.small_files,
        against_peers.taubman,
        against_peers.taubman_bootstrap,
        against_peers.taubman_peer,
        against_size.small,
    )
}


@click.command(help=__doc__)
@click.argument("names", nargs=-1, type=click.Choice(list(BENCHMARKS)))
@click.option("--work", type=click.Path(path_type=Path), required=True, help="A folder for data.")
@click.option("--threads", type=int, default=os.cpu_count(), help="For sqlgcomp and its peers.")
@click.option("--scale", default=1.0, help="Shrink the large sizes, and keep no figures.")
def main(names: tuple[str, ...], work: Path, threads: int, scale: float) -> None:
    work.mkdir(parents=True, exist_ok=True)
    # As installing does. A checkout may otherwise compile our modules in every process.
    compileall.compile_dir(PAGE.parents[1] / "sqlgcomp", quiet=1)
    bench = Bench(work.absolute(), threads, scale)
    for name in names or BENCHMARKS:
        figures = [astuple(figure) for figure in BENCHMARKS[name](bench)]
        click.echo(_table(figures))
        if scale == 1:
            (work / f"{name}.json").write_text(json.dumps(figures))
    files = {name: work / f"{name}.json" for name in BENCHMARKS}
    if kept := [json.loads(file.read_text()) for file in files.values() if file.exists()]:
        lacking = ", ".join(f"`{name}`" for name, file in files.items() if not file.exists())
        note = f" These benchmarks have no figure yet: {lacking}." if lacking else ""
        table = _table([figure for figures in kept for figure in figures])
        write_figures(PAGE, f"{table}\n\nMeasured on {machine()}.{note}")


def _table(figures: list[tuple[str, str, str, bool | None]]) -> str:
    verdicts = {True: ": met", False: ": **missed**", None: ""}
    rows = [(work, measured, target + verdicts[met]) for work, measured, target, met in figures]
    return markdown(("work", "measured", "target"), rows)


main()
