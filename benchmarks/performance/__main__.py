"""Run the named benchmarks, or all of them.

Each replaces its own rows of the table in docs/performance.md.
"""

import compileall
import os
from pathlib import Path

import click

from benchmarks.performance import (
    against_peers,
    against_release,
    against_shape,
    against_size,
    intervals,
    page,
    records,
    spark,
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
        intervals.nice_sandwich,
        against_release.bmt,
        against_release.nice_ehr,
        against_release.ice_ehr,
        against_release.ice_periods,
        against_size.sampling,
        against_size.large_sampled,
        against_size.large,
        weighting.weighting,
        weighting.large_ipw,
        weighting.large_tmle,
        against_size.growth,
        against_size.threads,
        spark.spark,
        against_size.expansion,
        records.records,
        trials.trials,
        trials.large_trials,
        against_shape.covariates,
        against_shape.levels,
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
        rows = page.rows(name, BENCHMARKS[name](bench))
        click.echo(page.table(rows))
        if scale == 1:
            page.rewrite(PAGE, rows, list(BENCHMARKS))


main()
