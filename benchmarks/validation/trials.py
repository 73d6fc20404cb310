"""Nested trials: do confidence intervals cover, although a person is in several trials?

Writes its table into docs/validation.md.
"""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import click
import numpy as np
import pandas as pd
from scipy.special import expit

import sqlgcomp
from benchmarks.measure import markdown, write_figures
from benchmarks.validation.feedback import Feedback, Values
from benchmarks.validation.repetitions import (
    Figures,
    Repetition,
    measures,
    misses,
    repeat,
    resumable,
)
from benchmarks.validation.scenarios import PAGE, SANDWICH
from benchmarks.validation.target import BOOTSTRAP

HEADINGS = (
    "analysis",
    "cohorts",
    "estimand",
    "truth",
    "bias",
    "empirical SE",
    "average SE",
    "coverage",
)
TRIALS, HORIZON = 5, 4
RISK, DIFFERENCE = "risk, untreated", "risk difference"


class NewUsers(Feedback):
    """Few start treatment in a period, so most people are eligible again in the next."""

    def propensity(self, marker: Values, treated: Values) -> Values:
        return expit(-2.2 + marker + 3.7 * treated)

    def hazard(self, marker: Values, treated: Values, frail: Values) -> Values:
        return expit(-3.2 + 1.1 * marker - 0.6 * treated)

    def loss(self, marker: Values, treated: Values) -> Values:
        return 0.02

    def entrants(self) -> np.ndarray:
        """The shares of all person-trials that begin without and with a raised marker."""
        levels = np.array([0, 1])
        moves = np.array([[chance for _, chance in self.markers(x, 0, 0)] for x in levels])
        stays = (1 - self.propensity(levels, 0)) * (1 - self.hazard(levels, 0, 0))
        eligible = [moves[0]]
        while len(eligible) < TRIALS:
            eligible.append((eligible[-1] * stays * (1 - self.loss(levels, 0))) @ moves)
        return np.sum(eligible, axis=0) / np.sum(eligible)

    def trial_risk(self, assigned: int, is_sustained: bool) -> float:
        """By the horizon. A treatment that is not sustained takes its natural course."""

        def onward(periods: int, marker: float, treated: int) -> float:
            later = 0.0
            for following, chance in self.markers(marker, treated, 0) if periods > 1 else ():
                treats = assigned if is_sustained else self.propensity(following, treated)
                risks = [onward(periods - 1, following, x) for x in (0, 1)]
                later += chance * ((1 - treats) * risks[0] + treats * risks[1])
            hazard = self.hazard(marker, treated, 0)
            return hazard + (1 - hazard) * later

        return float(self.entrants() @ [onward(HORIZON, x, assigned) for x in (0, 1)])


DESIGN = NewUsers(people=600, periods=TRIALS + HORIZON - 1)


@dataclass(frozen=True)
class Analysis:
    cohorts: int
    method: str
    """`baseline` estimates the intention-to-treat effect, and the others the per-protocol one."""
    is_clustered: bool = True
    msm: str | None = None
    sampling: Mapping[str, int] | None = None
    inference: Mapping[str, Any] = field(default_factory=SANDWICH.copy)

    def study(self, seed: int) -> sqlgcomp.Study:
        trials = {"eligible": "lag(cummax(A)) = 0", "last": TRIALS - 1}
        estimator = {"method": self.method, "reference": "never", "horizon": HORIZON, "seed": seed}
        return sqlgcomp.Study(
            data={"id": "id", "time": "t"},
            trials=trials if self.is_clustered else None,
            variables={"A": {"family": "binary", "model": "L + lag(A)"}},
            outcome={"column": "Y", "model": "A * L" + " * C(t)" * (self.method == "baseline")},
            interventions={"never": {"A": 0}, "always": {"A": 1}},
            estimator=estimator | ({"msm": self.msm} if self.msm else {}),
            sampling=self.sampling,
            inference=self.inference,
        )

    def figures(self, estimand: str, repetitions: Sequence[Repetition]) -> Figures:
        never, always = (DESIGN.trial_risk(x, self.method != "baseline") for x in (0, 1))
        truth = never if estimand == RISK else always - never
        return measures([x[estimand] for x in repetitions], np.array([truth]))


ANALYSES = {
    "intention-to-treat, `baseline`": Analysis(1000, "baseline"),
    "per-protocol, `ipw`": Analysis(1000, "ipw"),
    "per-protocol, `tmle`": Analysis(300, "tmle"),
    "per-protocol, `ipw`, `msm`": Analysis(500, "ipw", msm="intervention * C(t) * L"),
    "per-protocol, `ice`, sampled": Analysis(
        500, "ice", sampling={"controls_per_case": 4, "min_controls": 0}
    ),
    "per-protocol, `ice`, bootstrap": Analysis(300, "ice", inference=BOOTSTRAP),
    "intention-to-treat, as if independent": Analysis(300, "baseline", is_clustered=False),
    "per-protocol, `ipw`, as if independent": Analysis(300, "ipw", is_clustered=False),
}
QUICK = {"per-protocol, `ipw`": 30}


def _as_strangers(rows: pd.DataFrame) -> pd.DataFrame:
    """The same person-trials, with nothing to say which are one person's."""
    untreated = rows.groupby("id")["A"].cumsum().to_numpy() == rows["A"].to_numpy()
    starts = rows.loc[untreated & (rows["t"] < TRIALS), ["id", "t"]]
    stacked = starts.rename(columns={"t": "began"}).merge(rows).query("t >= began")
    return stacked.assign(id=lambda x: x["id"] * TRIALS + x["began"], t=lambda x: x.t - x.began)


def run_repetition(name: str, seed: int) -> Repetition:
    analysis, rows = ANALYSES[name], DESIGN.cohort(seed)
    rows = rows if analysis.is_clustered else _as_strangers(rows)
    with warnings.catch_warnings(action="ignore", category=sqlgcomp.SqlgcompWarning):
        result = sqlgcomp.run(analysis.study(seed), rows, threads=1, quiet=True)
    found = {
        RISK: result.estimates.query("intervention == 'never'"),
        DIFFERENCE: result.contrasts.query("intervention == 'always' and measure == 'difference'"),
    }
    columns = ["estimate", "se", "lower", "upper"]
    return {key: x.loc[x["time"] == HORIZON, columns].to_dict("list") for key, x in found.items()}


def _rows(name: str, repetitions: Sequence[Repetition]) -> Iterator[list[str]]:
    for estimand in (RISK, DIFFERENCE):
        figures = ANALYSES[name].figures(estimand, repetitions)
        opening = [name, f"{len(repetitions):,}"] if estimand == RISK else ["", ""]
        spreads = ("{:z.4f} ({:.4f})".format(*figures[x]) for x in ("bias", "empirical SE"))
        truth, error = (f"{figures[x][0]:.4f}" for x in ("truth", "average SE"))
        coverage = "{:.3f} ({:.3f})".format(*figures["coverage"])
        yield [*opening, estimand, truth, *spreads, error, coverage]


def _table(by_analysis: Mapping[str, Sequence[Repetition]]) -> str:
    return markdown(HEADINGS, [row for each in by_analysis.items() for row in _rows(*each)])


def check_trials(processes: int | None) -> tuple[str, list[str]]:
    """Run the quick slice, and return its table and a line for each failure."""
    by_analysis, faults = repeat(run_repetition, QUICK, None, processes), []
    for name, repetitions in by_analysis.items():
        for estimand in (RISK, DIFFERENCE):
            figures = ANALYSES[name].figures(estimand, repetitions)
            found = misses(figures, len(repetitions), figures)
            faults += [f"nested trials, {name}, {estimand}: {x}" for x in found]
    return _table(by_analysis), faults


@click.command(help=__doc__)
@resumable
def main(keep: Path | None, processes: int | None) -> None:
    counts = {name: analysis.cohorts for name, analysis in ANALYSES.items()}
    table = _table(repeat(run_repetition, counts, keep, processes))
    click.echo(table)
    write_figures(PAGE, table, "trials")


if __name__ == "__main__":
    main()
