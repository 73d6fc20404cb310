"""A health-record cohort with a rare outcome, shaped like the simulation of Yin et al. (2026).

The coefficients are invented. The sick are treated more and censored more, and treatment both
lowers the hazard and improves the conditions that decide the next period's treatment.

The effects are moderate on purpose. The inner regressions of ICE, with main effects only, are not
exactly logistic here, and stronger effects widen the gap: with these it is about 1% of the risk.
"""

import math
from collections.abc import Iterator

import numpy as np

from sqlgcomp.synth.design import Design, Period, Truth
from sqlgcomp.synth.equations import Array, History, Linear, bernoulli, levels

PERIODS = 6
INTERVENTIONS = {"natural": None, "never": 0, "always": 1}

# The share at each level. Low-risk levels are the larger, so each has events in every period.
BASELINE = {
    "sex": (0.52, 0.48),
    "age_group": (0.22, 0.20, 0.18, 0.16, 0.13, 0.11),
    "region": (0.22, 0.21, 0.20, 0.19, 0.18),
    "insurance": (0.32, 0.26, 0.22, 0.20),
}
AGEING = (0.0, 0.1, 0.25, 0.4, 0.6, 0.8)

# Log odds. A condition reads the last period of itself and of those below it, never of one above:
# `_risks` relies on that to replace them one at a time.
CONDITIONS = {
    "admission": Linear(
        -2.2,
        {"age_group": AGEING, "insurance": (0.0, 0.1, 0.2, 0.3)},
        lag1={"admission": 1.0, "heart_failure": 0.7, "kidney_disease": 0.4, "treatment": -0.3},
    ),
    "heart_failure": Linear(
        -3.1,
        {"age_group": AGEING, "sex": 0.2},
        lag1={"heart_failure": 3.2, "hypertension": 0.6, "diabetes": 0.4, "treatment": -0.3},
    ),
    "kidney_disease": Linear(
        -3.1,
        {"age_group": AGEING},
        lag1={"kidney_disease": 3.4, "hypertension": 0.5, "diabetes": 0.6, "treatment": -0.1},
    ),
    "hypertension": Linear(
        -1.6,
        {"age_group": AGEING},
        lag1={"hypertension": 2.4, "obesity": 0.5, "smoking": 0.3, "treatment": -0.5},
    ),
    "high_cholesterol": Linear(
        -1.6, {"sex": 0.2}, lag1={"high_cholesterol": 2.4, "obesity": 0.4, "treatment": -0.4}
    ),
    "diabetes": Linear(-3.2, {"age_group": AGEING}, lag1={"diabetes": 4.4, "obesity": 0.8}),
    "lung_disease": Linear(-2.9, lag1={"lung_disease": 3.6, "smoking": 0.9}),
    "depression": Linear(-2.0, {"sex": -0.4}, lag1={"depression": 2.5, "treatment": 0.2}),
    "obesity": Linear(-2.6, {"region": (0.0, 0.2, -0.1, 0.3, 0.1)}, lag1={"obesity": 4.4}),
    "smoking": Linear(-3.0, {"sex": 0.3, "insurance": (0.0, 0.1, 0.3, 0.4)}, lag1={"smoking": 4.0}),
}
# In the unrecorded period before the first, nobody is treated and each condition is this common.
PREVALENCE = 0.25

TREATMENT = Linear(
    -2.0,
    {
        "age_group": AGEING,
        "insurance": (0.0, -0.1, -0.3, -0.5),
        "admission": 0.7,
        "heart_failure": 0.5,
        "kidney_disease": 0.3,
        "hypertension": 0.7,
        "high_cholesterol": 0.6,
        "diabetes": 0.3,
    },
    lag1={"treatment": 2.2},
)
CENSORING = Linear(
    -3.8,
    {
        "insurance": (0.0, 0.1, 0.3, 0.5),
        "admission": 0.7,
        "heart_failure": 0.6,
        "depression": 0.4,
        "smoking": 0.3,
        "treatment": -0.4,
    },
)
EVENT = Linear(
    -7.45,
    {
        "sex": 0.2,
        "age_group": (0.0, 0.05, 0.1, 0.2, 0.35, 0.5),
        "region": (0.0, 0.05, 0.1, 0.15, 0.2),
        "insurance": (0.0, 0.1, 0.15, 0.25),
        "admission": 0.5,
        "heart_failure": 0.4,
        "kidney_disease": 0.2,
        "hypertension": 0.4,
        "high_cholesterol": 0.25,
        "diabetes": 0.2,
        "lung_disease": 0.15,
        "depression": 0.1,
        "obesity": 0.1,
        "smoking": 0.2,
        "treatment": -0.35,
    },
)
VARIABLES = {**CONDITIONS, "treatment": TREATMENT}


def follow(persons: int, random: np.random.Generator) -> Iterator[Period]:
    """Draw what the health records of these people would hold."""
    before = {name: levels(shares, persons, random) for name, shares in BASELINE.items()}
    before |= {name: bernoulli(PREVALENCE, persons, random) for name in CONDITIONS}
    before["treatment"] = np.zeros(persons, dtype=bool)
    history = History(before, {}, {})
    for period in range(PERIODS):
        history = history.advanced()
        now = history.now
        for name, equation in {**VARIABLES, "censored": CENSORING, "event": EVENT}.items():
            now[name] = bernoulli(equation.probability(history), persons, random)
        leaves = now["censored"] | now["event"]
        yield Period(period, now, leaves, blank={"event": now["censored"]})


def _risks(treatment: int | None) -> Iterator[float]:
    """The exact risk after each period, were nobody censored.

    `event_free` is the joint distribution of every column, an axis each: 2,048 states by 240
    strata. A variable's axis holds its last value until its turn comes, and then its new one.
    """
    conditions = dict.fromkeys(CONDITIONS, (1 - PREVALENCE, PREVALENCE))
    shares = {**conditions, "treatment": (1.0, 0.0), **BASELINE}
    axes = np.indices([len(share) for share in shares.values()], sparse=True)
    grid = dict(zip(shares, axes, strict=True))
    history = History(grid, grid, {})
    event_free: Array = np.asarray(math.prod(np.take(shares[name], grid[name]) for name in grid))
    chances = {name: equation.probability(history) for name, equation in VARIABLES.items()}
    if treatment is not None:
        chances["treatment"] = np.asarray(treatment)
    survival = 1 - EVENT.probability(history)
    for _ in range(PERIODS):
        for axis, chance in enumerate(chances.values()):
            present = event_free * chance
            outcomes = [(event_free - present).sum(axis), present.sum(axis)]
            event_free = np.stack(outcomes, axis)
        event_free = event_free * survival
        yield float(1 - event_free.sum())


def truth() -> Truth:
    """The risk of the event, by a forward recursion over every state."""
    return {
        (intervention, "event", time): risk
        for intervention, treatment in INTERVENTIONS.items()
        for time, risk in enumerate(_risks(treatment), start=1)
    }


DESIGN = Design("ehr", follow, truth)
