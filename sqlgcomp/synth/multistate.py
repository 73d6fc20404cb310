"""The simulation of D'Alessio et al. (2026): three periods, and states 1 well, 2 ill, 3 dead.

L is a confounder that earlier treatment affects, A the treatment, C censoring, and Y the state when
the period ends.
"""

from collections.abc import Iterator

import numpy as np

from sqlgcomp.synth.design import Design, Period, Truth
from sqlgcomp.synth.equations import Array, History, Linear, bernoulli

WELL, ILL, DEAD = 1, 2, 3
PERIODS = 3
INTERVENTIONS = {"natural": None, "never": 0, "always": 1}

# Log odds, one equation a period. A state's are relative to being well, with Y as a number.
CONFOUNDER = (Linear(0.0), *2 * [Linear(-1.0, lag1={"A": -1.0, "L": 1.0})])
TREATMENT = (Linear(1.0, {"L": -2.0}), *2 * [Linear(-1.0, {"L": -1.0}, lag1={"A": 1.75})])
CENSORING = Linear(-3.0, {"A": -0.5})
ILLNESS = (
    Linear(0.05, {"A": -0.6, "L": -2.0}),
    Linear(0.1, {"A": -0.8, "L": -2.2}, lag1={"Y": 0.5}),
    Linear(0.3, {"A": -0.9, "L": -2.2}, lag1={"Y": 0.5}),
)
# The paper prints -4 for the last intercept; its code and its results have -2.
DEATH = (
    Linear(-1.75, {"A": -0.6, "L": -2.0}),
    *2 * [Linear(-2.0, {"A": -0.6, "L": -2.0}, lag1={"Y": 0.4})],
)


def state_probabilities(period: int, history: History) -> tuple[Array, Array, Array]:
    """The probabilities of ending the period well, ill and dead."""
    ill = np.exp(ILLNESS[period].value(history))
    dead = np.exp(DEATH[period].value(history))
    total = 1 + ill + dead
    return 1 / total, ill / total, dead / total


def follow(persons: int, random: np.random.Generator) -> Iterator[Period]:
    """Draw what a study of these people would record."""
    history = History({}, {}, {})
    for period in range(PERIODS):
        now = history.now
        now["L"] = bernoulli(CONFOUNDER[period].probability(history), persons, random)
        now["A"] = bernoulli(TREATMENT[period].probability(history), persons, random)
        now["C"] = bernoulli(CENSORING.probability(history), persons, random)
        well, ill, _ = state_probabilities(period, history)
        uniform = random.random(persons)
        now["Y"] = np.select([uniform < well, uniform < well + ill], [WELL, ILL], DEAD)
        yield Period(period, now, leaves=now["C"] | (now["Y"] == DEAD), blank={"Y": now["C"]})
        history = history.advanced()


def _occupancy(treatment: int | None) -> Iterator[tuple[float, float, float]]:
    """The exact shares well, ill and dead after each period, were nobody censored."""
    binary, living_states = np.array([0, 1]), np.array([WELL, ILL])
    last_l, last_a, last_y, now_l, now_a = np.ix_(binary, binary, living_states, binary, binary)
    history = History({"L": now_l, "A": now_a}, {"L": last_l, "A": last_a, "Y": last_y}, {})
    # The joint distribution of L, A and Y among the living. The first period reads none of them.
    living = np.full((2, 2, 2), 1 / 8)
    dead = 0.0
    for period in range(PERIODS):
        exposed = CONFOUNDER[period].probability(history)
        treated = TREATMENT[period].probability(history) if treatment is None else treatment
        paths = (
            living[..., np.newaxis, np.newaxis]
            * np.where(now_l, exposed, 1 - exposed)
            * np.where(now_a, treated, 1 - treated)
        )
        well, ill, dying = (
            (paths * probability).sum(axis=(0, 1, 2))
            for probability in state_probabilities(period, history)
        )
        living = np.stack([well, ill], axis=-1)
        dead += float(dying.sum())
        yield float(well.sum()), float(ill.sum()), dead


def truth() -> Truth:
    """The share in each state, by enumeration."""
    return {
        (intervention, str(state), time): share
        for intervention, treatment in INTERVENTIONS.items()
        for time, shares in enumerate(_occupancy(treatment), start=1)
        for state, share in zip((WELL, ILL, DEAD), shares, strict=True)
    }


DESIGN = Design("multistate", follow, truth)
