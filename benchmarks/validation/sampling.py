"""Case-control sampling at 5 controls a case and the default floor, against all the data.

Writes its table into docs/validation.md.
"""

import sys
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path

import click
import numpy as np
import pandas as pd
import pyarrow as pa

import sqlgcomp
from benchmarks.measure import markdown, write_figures
from benchmarks.validation.repetitions import Repetition, measures, misses, repeat, resumable
from benchmarks.validation.scenarios import PAGE, SANDWICH, SCENARIOS, Experiment
from benchmarks.validation.tolerance import UNBIASED, Bias
from sqlgcomp.synth import DESIGNS, Truth
from sqlgcomp.synth.equations import expit

HEADINGS = (
    "design and analysis",
    "cohorts",
    "estimand",
    "truth",
    "against all the data",
    "against the truth",
    "coverage",
)
RISKS, DIFFERENCE = ("natural", "never", "always"), "difference"
CLOSE = (-0.05, 0.05)
"""As a share of the true risk."""


@dataclass(frozen=True)
class LaterConfounder:
    """Treatment does nothing. A marker `L` decides it now, and the event only a period later.

    So a period's cases say nothing of the confounding, which its controls' pseudo-outcomes carry.
    """

    people: int = 30_000
    periods: int = 4
    marked = (0.15, 0.7)
    """The chance of the marker, by its last value."""
    hazards = (0.0015, 0.009)
    """By the marker's last value."""

    def cohort(self, seed: int) -> pa.Table:
        random, people = np.random.default_rng([seed, 11]), self.people
        rows = pd.DataFrame({"id": range(people), "site": random.integers(12, size=people)})
        rows, periods = rows.assign(L=0, A=0), []

        def draw(chances: np.ndarray) -> np.ndarray:
            return (random.random(len(chances)) < chances).astype(int)

        for period in range(self.periods):
            rows = rows.assign(
                t=period,
                Y=lambda x: draw(np.take(self.hazards, x.L)),
                L=lambda x: draw(np.take(self.marked, x.L)),
                A=lambda x: draw(expit(-1.5 + 2 * x.L.to_numpy() + x.A.to_numpy())),
            )
            periods.append(rows)
            rows = rows[rows.Y == 0]
        return pa.Table.from_pandas(pd.concat(periods), preserve_index=False)

    def truth(self) -> Truth:
        at_risk, marked = np.array([1.0, 0.0]), np.array(self.marked)
        for _ in range(self.periods):
            at_risk = (at_risk * (1 - np.array(self.hazards))) @ np.c_[1 - marked, marked]
        return {(name, "Y", self.periods): 1 - at_risk.sum() for name in RISKS}


@dataclass(frozen=True)
class Check(Experiment):
    state: str
    time: int

    def true_value(self, estimand: str) -> float:
        if estimand == DIFFERENCE:
            return self.true_value("always") - self.true_value("never")
        return self.truth()[estimand, self.state, self.time]


def _checks() -> Iterator[Check]:
    design = DESIGNS["ehr"]
    cohort, truth = partial(design.cohort, 30_000), cache(design.truth)
    ice = SCENARIOS["ehr, 30,000: ICE, sandwich, all controls"].study
    yield Check("ehr", "ICE", 100, cohort, truth, ice, "event", 6)
    nice = SCENARIOS["ehr, 30,000: NICE, bootstrap, all controls"].study | {"inference": {}}
    yield Check("ehr", "NICE", 60, cohort, truth, nice, "event", 6)
    null = LaterConfounder()
    study = {
        "data": {"id": "id", "time": "t"},
        "outcome": {"column": "Y", "model": "A + L * lag(L) + C(site)"},
        "interventions": {"never": {"A": 0}, "always": {"A": 1}},
        "estimator": {"method": "ice", "reference": "never"},
        "inference": SANDWICH,
    }
    yield Check("no effect", "ICE", 150, null.cohort, null.truth, study, "Y", null.periods)


CHECKS = {f"{x.design}: {x.analysis}": x for x in _checks()}
QUICK = {"ehr: ICE": 40}


def run_repetition(name: str, seed: int) -> Repetition:
    """By estimand: the sample's estimate and interval, and the estimate from all the data."""
    check = CHECKS[name]
    cohort = check.cohort(seed)
    estimator = check.study["estimator"] | {"seed": seed, "times": [check.time]}

    def estimates(**keys: object) -> pd.DataFrame:
        study = sqlgcomp.Study(**check.study | {"estimator": estimator} | keys)
        with warnings.catch_warnings(action="ignore", category=sqlgcomp.SqlgcompWarning):
            result = sqlgcomp.run(study, cohort, threads=1, quiet=True)
        effect = result.contrasts.query("intervention == 'always' and measure == 'difference'")
        found = pd.concat([result.estimates, effect.assign(intervention=DIFFERENCE)])
        found = found[found["time"] == check.time].set_index("intervention")
        return found.reindex([*RISKS, DIFFERENCE], columns=["estimate", "se", "lower", "upper"])

    sampled = estimates(sampling={"controls_per_case": 5})
    return sampled.assign(whole=estimates(inference={})["estimate"]).to_dict("index")


def _judge(name: str, repetitions: Sequence[Repetition]) -> Iterator[tuple[list[str], list[str]]]:
    """By estimand: its row of the table, and its failures."""
    check = CHECKS[name]
    for estimand in (*RISKS, DIFFERENCE):
        found, truth = pd.DataFrame(x[estimand] for x in repetitions), check.true_value(estimand)
        scale = truth or check.true_value("never")
        gap = Bias.of((found["estimate"] - found["whole"]) / scale)
        bounds = UNBIASED if estimand == DIFFERENCE and truth else CLOSE
        faults = [] if gap.within(bounds) else [f"sampling moves it by {gap}"]
        runs = [{key: [x] for key, x in row.items()} for row in found.to_dict("records")]
        figures, has_intervals = measures(runs, np.array([truth])), found["se"].notna().all()
        judged = ["coverage"] * int(has_intervals) + ["bias"] * int(truth == 0)
        faults += misses(figures, len(runs), judged)
        cells = [name, f"{len(runs):,}"] if estimand == RISKS[0] else ["", ""]
        cells += [estimand if estimand == DIFFERENCE else f"`{estimand}` risk", f"{truth:.5f}"]
        cells += [str(gap), str(Bias.of((found["estimate"] - truth) / scale))]
        cells.append("{:.3f} ({:.3f})".format(*figures["coverage"]) if has_intervals else "")
        yield cells, [f"sampling, {name}, {estimand}: {x}" for x in faults]


def check_sampling(
    processes: int | None, counts: Mapping[str, int] = QUICK, keep: Path | None = None
) -> tuple[str, list[str]]:
    """Return the table, and a line for each failure."""
    by_check = repeat(run_repetition, counts, keep, processes)
    judged = [row for each in by_check.items() for row in _judge(*each)]
    return markdown(HEADINGS, [x for x, _ in judged]), [x for _, own in judged for x in own]


@click.command(help=__doc__)
@resumable
def main(keep: Path | None, processes: int | None) -> None:
    table, faults = check_sampling(processes, {x: y.cohorts for x, y in CHECKS.items()}, keep)
    click.echo(table)
    write_figures(PAGE, table, "sampling")
    if faults:
        sys.exit("\n".join(faults))


if __name__ == "__main__":
    main()
