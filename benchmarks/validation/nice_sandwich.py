"""Coverage of the sandwich under the parametric g-formula. Writes into docs/validation.md.

In the design `bmi`, treatment acts on the event only by lowering the next body mass index, and the
outcome's model has no term for it. So all of an effect, and of its variance, passes through a
variable's model. The truth is integrated on a fine grid.
"""

import tomllib
import warnings
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import click
import numpy as np
import pandas as pd
from scipy.special import expit, ndtr

import sqlgcomp
from benchmarks.measure import markdown, write_figures
from benchmarks.validation.repetitions import Repetition, measures, repeat, resumable
from benchmarks.validation.scenarios import PAGE
from sqlgcomp.synth import DESIGNS

PERIODS, CLINICS, SPREAD = 4, 100, 1.5
HEADINGS = ("truth", "bias", "empirical SE", "average SE", "coverage", "band coverage")
BANDS = {"method": "sandwich", "bands": True}
RULES = {"never": {"A": 0}, "always": {"A": 1}, "above_25": {"A": "bmi > 25"}}
STUDY: dict[str, Any] = {
    "data": {"id": "id", "time": "t"},
    "variables": {
        "bmi": {"family": "normal", "model": "lag(bmi) + lag(A) + urban"},
        "A": {"family": "binary", "model": "bmi"},
    },
    "outcome": {"column": "Y", "model": "bmi + urban"},
    "interventions": RULES,
    "estimator": {"method": "nice", "reference": "never", "simulations": 20_000},
    "inference": BANDS,
}
PLAIN, CLUSTERED, MULTISTATE = "`bmi`, 2,000", "`bmi`, 4,000 in 100 clinics", "multistate, 500"


def next_mean(bmi: Any, treated: Any, urban: Any) -> Any:
    return 25 + 0.7 * (bmi - 25) - 0.8 * treated + urban - 0.5


def propensity(bmi: Any) -> Any:
    return expit(0.25 * (bmi - 25))


def hazard(bmi: Any, urban: Any) -> Any:
    return expit(-2.8 + 0.25 * (bmi - 25) + 0.8 * urban)


def cohort(seed: int, people: int, clinics: int) -> pd.DataFrame:
    """Being urban is a clinic's trait."""
    random, clinic = np.random.default_rng([seed, 16]), np.arange(people) % clinics
    urban, here = random.integers(2, size=clinics)[clinic], np.ones(people, bool)
    bmi, periods = random.normal(25, 2.5, people), []
    for t in range(PERIODS):
        treated = 1 * (random.random(people) < propensity(bmi))
        event = random.random(people) < hazard(bmi, urban)
        columns = {"clinic": clinic, "urban": urban, "bmi": bmi, "A": treated, "Y": event * 1}
        periods.append(pd.DataFrame({"id": np.arange(people), "t": t} | columns)[here])
        here, bmi = here & ~event, random.normal(next_mean(bmi, treated, urban), SPREAD)
    return pd.concat(periods)


@cache
def true_risks(intervention: str) -> np.ndarray:
    edges = np.linspace(10, 40, 1501)
    bmi = (edges[1:] + edges[:-1]) / 2
    chances: dict[str, Any] = {"never": 0, "always": 1, "above_25": bmi > 25}
    treated = chances.get(intervention, propensity(bmi))
    bmi = np.minimum(bmi, 25) if intervention == "at_most_25" else bmi
    treated = propensity(bmi) if intervention == "at_most_25" else treated

    def spread(mean: Any, deviation: float) -> np.ndarray:
        return np.diff(ndtr((edges - np.reshape(mean, (-1, 1))) / deviation))

    events = np.zeros(PERIODS)
    for urban in (0, 1):
        (mass,) = spread(25, 2.5) / 2
        for t in range(PERIODS):
            events[t] += mass @ hazard(bmi, urban)
            mass = mass * (1 - hazard(bmi, urban))
            shares = enumerate((1 - treated, treated))
            mass = sum((mass * x) @ spread(next_mean(bmi, a, urban), SPREAD) for a, x in shares)
    return np.cumsum(events)


def _analysis(name: str, seed: int) -> tuple[dict[str, Any], Any]:
    if name == PLAIN:
        return STUDY, cohort(seed, 2000, 2000)
    if name == CLUSTERED:
        # The sandwich then simulates as few of the people as it allows.
        inference = BANDS | {"cluster": "clinic", "simulations": 2000}
        rules = RULES | {"at_most_25": {"bmi": "least(bmi, 25)"}}
        estimator = STUDY["estimator"] | {"timing": "immediate"}
        keys = {"inference": inference, "interventions": rules, "estimator": estimator}
        return STUDY | keys, cohort(seed, 4000, CLINICS)
    design = DESIGNS["multistate"]
    study = tomllib.loads(design.study_text())
    study["outcome"]["model"] = ["A + L", "A + L + lag(Y)", "A + L + lag(Y)"]
    estimator = STUDY["estimator"] | {"simulations": 5000, "compare": "ice"}
    inference = BANDS | {"simulations": 5000}
    keys = {"censoring": {"column": "C"}, "estimator": estimator, "inference": inference}
    return study | keys, design.cohort(500, seed)


def run_repetition(name: str, seed: int) -> Repetition:
    """By what is estimated: its columns, by time."""
    keys, data = _analysis(name, seed)
    study = sqlgcomp.Study(**keys | {"estimator": keys["estimator"] | {"seed": seed}})
    with warnings.catch_warnings(action="ignore", category=sqlgcomp.SqlgcompWarning):
        result = sqlgcomp.run(study, data, threads=1, quiet=True)
    differences = result.contrasts.query("measure == 'difference' and intervention != 'natural'")
    if name == MULTISTATE:
        found = {f"state {x}": differences[differences.state == x] for x in ("2", "3")}
    else:
        found = {"natural": result.estimates.query("intervention == 'natural'")}
        found |= dict(list(differences.groupby("intervention")))
    if name == MULTISTATE:
        rows = "method == 'ice' and measure == 'difference' and intervention == 'always'"
        gaps = result.tables["comparison"].query(f"{rows} and state == '2'")[["gap", "gap_se"]]
        found["gap"] = gaps.set_axis(["estimate", "se"], axis=1).eval(
            "lower = estimate - 1.96 * se\nupper = estimate + 1.96 * se"
        )
    return {what: rows.select_dtypes("number").to_dict("list") for what, rows in found.items()}


def _difference(intervention: str) -> Callable[[], np.ndarray]:
    return lambda: true_risks(intervention) - true_risks("never")


def _of_state(state: str) -> Callable[[], np.ndarray]:
    truth = DESIGNS["multistate"].truth
    return lambda: np.array(
        [truth()["always", state, t] - truth()["never", state, t] for t in (1, 2, 3)]
    )


ESTIMANDS: dict[str, tuple[str, Callable[[], np.ndarray]]] = {
    "natural": ("the natural course's risk", lambda: true_risks("natural")),
    "always": ("always treating", _difference("always")),
    "above_25": ("treating if `bmi > 25`", _difference("above_25")),
    "at_most_25": ("`least(bmi, 25)`", _difference("at_most_25")),
    "state 2": ("always treating, state 2", _of_state("2")),
    "state 3": ("always treating, state 3", _of_state("3")),
    "gap": ("ICE's gap from it, state 2", lambda: np.zeros(3)),
}


@click.command(help=__doc__)
@click.option("--cohorts", default=1000, help="For each design.")
@resumable
def main(cohorts: int, keep: Path | None, processes: int | None) -> None:
    counts, rows = dict.fromkeys((PLAIN, CLUSTERED, MULTISTATE), cohorts), []
    for name, runs in repeat(run_repetition, counts, keep, processes).items():
        for what, (label, truth) in (x for x in ESTIMANDS.items() if x[0] in runs[0]):
            figures = measures([run[what] for run in runs], truth())
            cells = [name, label, f"{len(runs):,}", f"{figures['truth'][0]:.4f}"]
            for heading in HEADINGS[1:]:
                form = "{:.3f} ({:.3f})" if "coverage" in heading else "{:z.4f} ({:.4f})"
                cells.append(form.format(*figures[heading]) if heading in figures else "")
            rows.append(cells)
    table = markdown(("design, people", "estimand", "cohorts", *HEADINGS), rows)
    click.echo(table)
    write_figures(PAGE, table, "nice sandwich")


if __name__ == "__main__":
    main()
