"""Bias and coverage in a target population, against a truth that is summed exactly.

The cohort is mostly young and the target mostly old, and treatment helps the old far more. The
target is small, so an interval that left out its sampling would be too narrow. Writes its table
into docs/target-population.md.
"""

import tempfile
import warnings
from itertools import product
from pathlib import Path
from typing import Any

import click
import numpy as np
import pandas as pd

import sqlgcomp
from benchmarks.measure import markdown, write_figures
from benchmarks.validation.repetitions import Repetition, measures, repeat
from sqlgcomp.synth.equations import expit

PAGE = Path(__file__).parents[2] / "docs" / "target-population.md"
PEOPLE, IN_TARGET, PERIODS = 3000, 60, 2
OLD_IN_COHORT, OLD_IN_TARGET = 0.3, 0.6
SANDWICH = {"method": "sandwich"}
BOOTSTRAP = {"method": "bootstrap", "replicates": 100, "interval": "wald"}
VARIABLES = {
    "L": {"family": "binary", "model": "old + lag(L) + lag(A)"},
    "A": {"family": "binary", "model": "old + L"},
}
ANALYSES: dict[str, dict[str, Any]] = {
    "ICE, sandwich": {"estimator": {"method": "ice"}, "inference": SANDWICH},
    "ICE, bootstrap": {"estimator": {"method": "ice"}, "inference": BOOTSTRAP},
    "baseline, sandwich": {"estimator": {"method": "baseline"}, "inference": SANDWICH},
    "NICE, bootstrap": {
        "estimator": {"method": "nice", "simulations": 20_000},
        "inference": BOOTSTRAP | {"simulations": 2000},
        "variables": VARIABLES,
    },
}
TARGETS = ("another table", "the treated")
HEADINGS = ("truth", "bias", "empirical SE", "average SE", "coverage")


def chance_sick(old: Any, sick: Any = 0, treated: Any = 0) -> Any:
    return expit(-0.8 + 0.6 * old + sick - 0.7 * treated)


def chance_treated(old: Any, sick: Any) -> Any:
    return expit(-0.9 + 0.8 * old + 0.8 * sick)


def hazard(old: Any, sick: Any, treated: Any) -> Any:
    return expit(-2 + 1.6 * old + 0.6 * sick - treated * (0.1 + 1.8 * old))


def first_rows(random: np.random.Generator, size: int, share_old: float) -> pd.DataFrame:
    old = (random.random(size) < share_old) * 1
    return pd.DataFrame({"old": old, "L": (random.random(size) < chance_sick(old)) * 1})


def cohort(random: np.random.Generator) -> pd.DataFrame:
    rows, periods = first_rows(random, PEOPLE, OLD_IN_COHORT).assign(id=range(PEOPLE)), []
    for t in range(PERIODS):
        uniform = random.random((3, len(rows)))
        if t:
            rows = rows.assign(L=(uniform[0] < chance_sick(rows.old, rows.L, rows.A)) * 1)
        rows = rows.assign(t=t, A=(uniform[1] < chance_treated(rows.old, rows.L)) * 1)
        periods.append(rows.assign(Y=(uniform[2] < hazard(rows.old, rows.L, rows.A)) * 1))
        rows = rows[periods[-1].Y == 0]
    return pd.concat(periods)


def _of(value: int, chance: float) -> float:
    return chance if value else 1 - chance


def risk(old: int, sick: int, treated: int, is_sustained: bool) -> float:
    """By the end of the second period. Unless it is sustained, treatment then runs its course."""
    later = 0.0
    for then, again in product((0, 1), repeat=2):
        given = again == treated if is_sustained else _of(again, chance_treated(old, then))
        later += _of(then, chance_sick(old, sick, treated)) * given * hazard(old, then, again)
    return 1 - (1 - hazard(old, sick, treated)) * (1 - later)


def true_difference(target: str, is_sustained: bool) -> float:
    shares, effects = [], []
    for old, sick in product((0, 1), repeat=2):
        share = _of(old, OLD_IN_TARGET)
        if target == "the treated":
            share = _of(old, OLD_IN_COHORT) * chance_treated(old, sick)
        shares.append(share * _of(sick, chance_sick(old)))
        effects.append(risk(old, sick, 1, is_sustained) - risk(old, sick, 0, is_sustained))
    return float(np.average(effects, weights=shares))


def repetition(name: str, seed: int) -> Repetition:
    """The risk difference at the end. Each outcome model is saturated, or else the true one."""
    target, analysis = name.split(": ")
    keys, random = ANALYSES[analysis], np.random.default_rng([seed, 15])
    is_nice = keys["estimator"]["method"] == "nice"
    model = "A * old + L" if is_nice else "A * old * L"
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        source = Path(folder) / "target.parquet"
        first_rows(random, IN_TARGET, OLD_IN_TARGET).to_parquet(source)
        study = sqlgcomp.Study(
            **keys | {"estimator": keys["estimator"] | {"seed": seed, "reference": "never"}},
            data={"id": "id", "time": "t"},
            outcome={"column": "Y", "model": model, "by_period": not is_nice},
            interventions={"never": {"A": 0}, "always": {"A": 1}},
            target={"where": "A = 1"} if target == "the treated" else {"source": source},
        )
        contrasts = sqlgcomp.run(study, cohort(random), threads=1, quiet=True).contrasts
    found = contrasts.query("intervention == 'always' and measure == 'difference'").tail(1)
    return {name: list(found[name]) for name in ("estimate", "se", "lower", "upper")}


@click.command(help=__doc__)
@click.option("--cohorts", default=300, show_default=True, help="Of each row; NICE has half.")
@click.option("--keep", type=click.Path(path_type=Path), help="A file from which to resume.")
@click.option("--processes", type=int, help="Default: every core.")
def main(cohorts: int, keep: Path | None, processes: int | None) -> None:
    names = [f"{target}: {analysis}" for target in TARGETS for analysis in ANALYSES]
    counts = {name: cohorts // 2 if "NICE" in name else cohorts for name in names}
    rows = []
    for name, runs in repeat(repetition, counts, keep, processes).items():
        target, analysis = name.split(": ")
        figures = measures(runs, np.array([true_difference(target, "baseline" not in analysis)]))
        cells = [f"{figures['truth'][0]:.4f}"]
        for heading in HEADINGS[1:]:
            digits = 3 if heading == "coverage" else 4
            cells.append("{0:z.{2}f} ({1:.{2}f})".format(*figures[heading], digits))
        rows.append([target, analysis, f"{len(runs):,}", *cells])
    table = markdown(("target", "analysis", "cohorts", *HEADINGS), rows)
    click.echo(table)
    write_figures(PAGE, table, "target")


if __name__ == "__main__":
    main()
