"""Bias, on cohorts large enough to show a tenth of the effect.

Writes its table into docs/validation.md.
"""

import multiprocessing
import sys
import warnings
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from functools import cache, partial

import click
import pyarrow as pa

import sqlgcomp
from benchmarks.measure import markdown, write_figures
from benchmarks.validation.clinics import Clinics
from benchmarks.validation.scenarios import PAGE, SCENARIOS, Experiment, Keys
from benchmarks.validation.tolerance import UNBIASED, Bias, Bounds
from sqlgcomp.synth import DESIGNS, Truth

HEADINGS = ("design, people", "analysis", "cohorts", "of", "bias", "allowed")


@dataclass(frozen=True)
class Check(Experiment):
    """An analysis whose bias in one state at one time must lie within `bounds`."""

    state: str
    time: int
    estimand: str = "effect"
    """`always` minus `never`, or the name of one intervention for its risk."""
    paired: bool = False
    """Whether the error is taken from the same cohort's estimate without sampling."""
    bounds: Bounds = UNBIASED

    def error(self, seed: int) -> float:
        """One cohort's error, as a share of the true value."""
        cohort, truth = self.cohort(seed), self._value(self.truth())
        unsampled = self.study | {"sampling": None}
        target = self._estimate(unsampled, cohort, seed) if self.paired else truth
        return (self._estimate(self.study, cohort, seed) - target) / truth

    def _estimate(self, keys: Keys, cohort: pa.Table, seed: int) -> float:
        estimator = keys["estimator"] | {"seed": seed, "times": [self.time]}
        study = sqlgcomp.Study(**keys | {"estimator": estimator, "inference": {}})
        with warnings.catch_warnings(action="ignore", category=sqlgcomp.SqlgcompWarning):
            estimates = sqlgcomp.run(study, cohort, threads=1, quiet=True).estimates
        return self._value(estimates.set_index(["intervention", "state", "time"])["estimate"])

    def _value(self, curves: Truth) -> float:
        signs = {"always": 1, "never": -1} if self.estimand == "effect" else {self.estimand: 1}
        return sum(sign * curves[name, self.state, self.time] for name, sign in signs.items())


def _checks() -> Iterator[Check]:
    design = DESIGNS["multistate"]
    cohort = partial(design.cohort, 50_000)
    for analysis, inference in (("ICE", "sandwich"), ("NICE", "bootstrap")):
        study = SCENARIOS[f"multistate, 2,000: {analysis}, {inference}"].study
        yield Check("multistate, 50,000", analysis, 25, cohort, design.truth, study, "2", 3)

    clinics = Clinics(0, 50_000)
    for analysis, inference in (("baseline logistic", "sandwich"), ("baseline Cox", "bootstrap")):
        study = SCENARIOS[f"point treatment, 2,000: {analysis}, {inference}"].study
        label = "point treatment, 50,000"
        yield Check(label, analysis, 25, clinics.cohort, clinics.truth, study, "Y", 6)

    design = DESIGNS["ehr"]
    truth = cache(design.truth)

    def sampled(people: int, ratio: int, cohorts: int) -> Check:
        study = SCENARIOS["ehr, 30,000: ICE, sandwich, all controls"].study
        study = study | {"sampling": {"controls_per_case": ratio, "min_controls": 0}}
        label, analysis = f"ehr, {people:,}", f"ICE, {ratio} controls a case, no floor"
        cohort = partial(design.cohort, people)
        return Check(label, analysis, cohorts, cohort, truth, study, "event", 6)

    yield replace(sampled(100_000, 50, 12), paired=True)
    # The bias that `min_controls` removes, bounded on both sides. These judge a risk, because on so
    # thin a sample the effect is too noisy to bound.
    yield replace(sampled(30_000, 10, 30), estimand="natural", bounds=(0.02, 0.2))
    yield replace(sampled(30_000, 5, 30), estimand="natural", bounds=(0.15, 0.6))


CHECKS = list(_checks())


def _error(index: int, seed: int) -> float:
    return CHECKS[index].error(seed)


def check_biases(processes: int | None) -> tuple[str, list[str]]:
    """Run every check, and return the table and a line for each failure."""
    rows, faults = [], []
    with ProcessPoolExecutor(processes, multiprocessing.get_context("spawn")) as pool:
        errors = [pool.map(partial(_error, i), range(x.cohorts)) for i, x in enumerate(CHECKS)]
        for check, shares in zip(CHECKS, map(list, errors), strict=True):
            of_effect = check.estimand == "effect"
            bias = Bias.of(shares) if of_effect else Bias.median(shares)
            measured = "effect" if of_effect else f"`{check.estimand}` risk, median"
            measured += ", paired" if check.paired else ""
            bounds = "{:.0%} to {:.0%}".format(*check.bounds)
            rows.append([check.design, check.analysis, check.cohorts, measured, bias, bounds])
            if not bias.within(check.bounds):
                faults.append(
                    f"{check.design}: {check.analysis}: bias is {bias}, not within {bounds}"
                )
    return markdown(HEADINGS, rows), faults


@click.command(help=__doc__)
@click.option("--processes", type=int, help="Default: every core.")
def main(processes: int | None) -> None:
    table, faults = check_biases(processes)
    click.echo(table)
    write_figures(PAGE, table, "bias")
    if faults:
        sys.exit("\n".join(faults))


if __name__ == "__main__":
    main()
