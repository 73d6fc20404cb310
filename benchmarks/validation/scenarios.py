"""What is validated. Every scenario estimates `always` minus `never`."""

import tomllib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import pyarrow as pa

from benchmarks.validation.clinics import Clinics
from sqlgcomp.synth import DESIGNS, Truth

Keys = dict[str, Any]
PAGE = Path(__file__).parents[2] / "docs" / "validation.md"
SANDWICH = {"method": "sandwich"}


@dataclass(frozen=True)
class Experiment:
    """A study to run on many cohorts of a design whose truth is known."""

    design: str
    analysis: str
    cohorts: int
    cohort: Callable[[int], pa.Table]
    truth: Callable[[], Truth]
    study: Keys


@dataclass(frozen=True)
class Scenario(Experiment):
    states: Mapping[str, str]
    """The truth's name for each state that is judged, by the result's."""

    @property
    def name(self) -> str:
        return f"{self.design}: {self.analysis}"


def _bootstrap(replicates: int, **keys: object) -> Keys:
    return {"method": "bootstrap", "replicates": replicates, **keys}


def _multistate(people: int) -> Iterator[Scenario]:
    """Table 2 of D'Alessio et al. (2026), with the paper's main-effects models."""
    design = DESIGNS["multistate"]
    study = tomllib.loads(design.study_text())
    study["outcome"]["model"] = ["A + L", "A + L + lag(Y)", "A + L + lag(Y)"]
    study |= {"censoring": {"column": "C"}, "inference": SANDWICH}
    nice = {
        "estimator": {"method": "nice", "reference": "never", "simulations": 10 * people},
        "inference": _bootstrap(100, interval="wald", simulations=2000),
    }
    arms = {"never": 0, "always": 1}
    at_baseline = {name: {"A": {"set": a, "when": "period = 0"}} for name, a in arms.items()}
    death_censors = {
        "derive": {"ill": "Y = 2", "dead": "Y = 3"},
        "outcome": {"column": "ill", "type": "binary", "model": "A + L + lag(ill)"},
        "competing": {"column": "dead", "eliminate": True},
    }
    both = {"2": "2", "3": "3"}
    for analysis, cohorts, keys, states in (
        ("ICE, sandwich", 1000, {}, both),
        ("NICE, bootstrap", 200, nice, both),
        ("intervening at baseline only", 1000, {"interventions": at_baseline}, both),
        ("censoring death", 1000, death_censors, {"ill": "2"}),
    ):
        cohort = partial(design.cohort, people)
        label = f"multistate, {people:,}"
        yield Scenario(label, analysis, cohorts, cohort, design.truth, study | keys, states)


def _ehr() -> Iterator[Scenario]:
    """The study of Yin et al. (2026), with the paper's sampling. sampling.py has the default's."""
    design = DESIGNS["ehr"]
    study = tomllib.loads(design.study_text()) | {"censoring": {"column": "censored"}}
    nice = {
        "estimator": {"method": "nice", "reference": "never", "simulations": 10_000},
        "inference": _bootstrap(40, interval="wald", simulations=2000),
    }
    for method, cohorts, keys in (
        ("ICE, sandwich", 100, {"inference": SANDWICH}),
        ("NICE, bootstrap", 30, nice),
    ):
        for ratio in (None, 20, 10, 5):
            sampling = (
                {"sampling": {"controls_per_case": ratio, "min_controls": 0}} if ratio else {}
            )
            controls = f"{ratio} controls a case, no floor" if ratio else "all controls"
            analysis = f"{method}, {controls}"
            cohort, whole = partial(design.cohort, 30_000), study | keys | sampling
            states = {"event": "event"}
            yield Scenario("ehr, 30,000", analysis, cohorts, cohort, design.truth, whole, states)


def _clinics() -> Iterator[Scenario]:
    banded, clustered = {"bands": True}, {"cluster": "clinic"}
    by_clinic = _bootstrap(200, resampling="multinomial") | clustered
    logistic, cox = ({"method": "baseline", "hazard": name} for name in ("logistic", "cox"))
    ice = {"method": "ice"}
    for spread, analysis, cohorts, estimator, model, inference in (
        (0, "baseline logistic, sandwich", 500, logistic, "A + frail + time", SANDWICH | banded),
        (0, "baseline Cox, bootstrap", 500, cox, "A + frail", _bootstrap(200) | banded),
        (0.6, "ICE, sandwich by clinic", 200, ice, "A * frail", SANDWICH | clustered | banded),
        (0.6, "ICE, bootstrap by clinic", 80, ice, "A * frail", by_clinic),
        (0.6, "ICE, sandwich ignoring clinics", 80, ice, "A * frail", SANDWICH),
    ):
        study = {
            "data": {"layout": "persons", "id": "id", "follow_up": "months"},
            "outcome": {"column": "Y", "model": model},
            "interventions": {"never": {"A": 0}, "always": {"A": 1}},
            "estimator": estimator | {"reference": "never"},
            "inference": inference,
        }
        design, label = Clinics(spread), f"{'clustered' if spread else 'point treatment'}, 2,000"
        yield Scenario(label, analysis, cohorts, design.cohort, design.truth, study, {"Y": "Y"})


SCENARIOS = {x.name: x for x in (*_multistate(500), *_multistate(2000), *_ehr(), *_clinics())}
