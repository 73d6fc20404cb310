"""How often the natural-course check warns, of sound models and of wrong ones.

Writes its table into docs/validation.md.
"""

import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field
from functools import partial
from typing import Any
from unittest.mock import patch

import click
import numpy as np
import pandas as pd

import sqlgcomp
from benchmarks.measure import markdown, write_figures
from benchmarks.validation.scenarios import PAGE
from sqlgcomp.diagnostics import observations

PERIODS = 6
VARIABLES = {
    "L": {"family": "normal", "model": "lag(L) + lag(A)"},
    "A": {"family": "binary", "model": "L + lag(A)"},
}
NICE = {"variables": VARIABLES, "estimator": {"method": "nice", "simulations": 20_000}}


@dataclass(frozen=True)
class Design:
    label: str
    people: int
    keys: dict[str, Any] = field(default_factory=lambda: NICE)
    model: str = "A + L + X"
    fading: float = 0
    """By how much the log odds of the event fall in each period. No model has a term for that."""
    jump: float = 0
    """By how much `L` rises in the fourth period alone. No model has a term for that either."""
    leaving: float = -np.inf
    """The log odds of being censored at L = 0."""

    def cohort(self, seed: int) -> pd.DataFrame:
        random, size = np.random.default_rng([seed, 12]), self.people

        def happens(log_odds: Any) -> Any:
            return (random.logistic(size=size) < log_odds).astype(int)

        clinic = np.arange(size) % 60
        fixed = {"id": np.arange(size), "clinic": clinic, "w": random.lognormal(0, 0.6, size)}
        x = random.normal(0, 0.8, size) + random.normal(0, 0.6, 60)[clinic]
        here, marker, treated, rows = np.ones(size, bool), random.normal(size=size), 0, []
        for t in range(PERIODS):
            marker = 0.9 * marker - 0.1 * treated + random.normal(self.jump * (t == 3), 0.4, size)
            treated = happens(-1 + 0.5 * marker + 1.5 * treated)
            lost = happens(self.leaving + 0.5 * marker)
            trend = self.fading * ((PERIODS - 1) / 2 - t)
            event = happens(-2.9 + trend - 0.4 * treated + 0.5 * marker + 0.5 * x) * (1 - lost)
            columns = {"t": t, "X": x, "L": marker, "A": treated, "C": lost, "Y": event}
            rows.append(pd.DataFrame(fixed | columns)[here])
            here = here & (lost + event == 0)
        return pd.concat(rows)


_CENSORING = {"censoring": {"column": "C", "model": "L"}}
_CLUSTERS = {"inference": {"cluster": "clinic"}, "data": {"weight": "w"}}
DESIGNS = [
    Design("sound: NICE", 300),
    Design("sound: NICE", 2000),
    Design("sound: NICE, with weights and clinics", 600, NICE | _CLUSTERS),
    Design("sound: NICE, with informative censoring", 600, NICE | _CENSORING, leaving=-2.5),
    Design(
        "sound: ICE, with informative censoring",
        600,
        {"estimator": {"method": "ice"}} | _CENSORING,
        leaving=-2.5,
    ),
    Design(
        "sound: NICE, 3 controls a case, no floor",
        2000,
        NICE | {"sampling": {"controls_per_case": 3, "min_controls": 0}},
    ),
    Design("wrong: the hazard fades", 300, fading=0.35),
    Design("wrong: the hazard fades", 600, fading=0.35),
    Design("wrong: a variable jumps", 300, jump=0.3),
]


def repetition(design: Design, seed: int) -> tuple[bool, bool, Any, Any]:
    """Whether the check warns, paired and unpaired; and the outcome's gaps, with their `se`."""
    data = {"id": "id", "time": "t"} | design.keys.get("data", {})
    keys = {"outcome": {"column": "Y", "model": design.model}, "censoring": {"column": "C"}}
    estimator = design.keys["estimator"] | {"seed": seed}
    study = sqlgcomp.Study(**keys | design.keys | {"data": data, "estimator": estimator})
    run = partial(sqlgcomp.run, study, design.cohort(seed), threads=1, quiet=True)
    with warnings.catch_warnings(action="ignore"):
        paired = run().natural_course
        # Pairing only ever narrows the error, so a course that passes it passes unpaired too.
        with patch.object(observations, "_LEAST_UNSHARED", 1):
            unpaired = paired["drifts"].any() and run().natural_course["drifts"].any()
    risks = paired[paired["variable"] == "Y"]
    gaps = (risks["observed"] - risks["natural"]).to_numpy()
    return paired["drifts"].any(), unpaired, gaps, risks["se"].to_numpy()


@click.command(help=__doc__)
@click.option("--cohorts", default=1000, show_default=True, help="Of each design.")
def main(cohorts: int) -> None:
    def share(flags: Any) -> str:
        return f"{np.mean(flags):.3f} ({np.std(flags) / cohorts**0.5:.3f})"

    rows = []
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        for design in DESIGNS:
            found = pool.map(partial(repetition, design), range(cohorts))
            paired, unpaired, gaps, errors = zip(*found, strict=True)
            ratios = np.std(gaps, axis=0, ddof=1) / np.mean(errors, axis=0)
            spread = f"{ratios.min():.2f} to {ratios.max():.2f}"
            rows.append(
                [design.label, f"{design.people:,}", share(paired), share(unpaired), spread]
            )
    table = markdown(("models", "people", "warned", "if unpaired", "gap's SD over `se`"), rows)
    click.echo(table)
    write_figures(PAGE, f"{table}\n\nEach row has {cohorts:,} cohorts.", "drift")


if __name__ == "__main__":
    main()
