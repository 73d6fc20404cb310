"""Lifestyle and coronary heart disease, in the shape of Taubman et al. (2009, Int J Epidemiol).

The coefficients are invented, and diagnoses are commoner than in life so that 5,000 people support
every model. Equations read an amount only through its category, as the study's models do, so
clipping simulated amounts to the observed range changes no risk.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from sqlgcomp.synth.design import CHUNK_PERSONS, Design, Period, Truth, packaged_text, parse_truth
from sqlgcomp.synth.equations import Array, History, Linear, bernoulli, levels

PERIODS = range(-2, 10)
EVEN_PERIODS_ONLY = ("diet", "alcohol")


@dataclass(frozen=True)
class Status:
    """A binary variable, with its prevalence before the first period."""

    prevalence: float
    log_odds: Linear
    absorbing: bool = False


@dataclass(frozen=True)
class Amount:
    """A continuous variable, with the shares of its categories before the first period."""

    cuts: tuple[float, ...]
    shares: tuple[float, ...]
    mean: Linear
    scale: float
    on_log: bool = False
    not_zero: Linear | None = None


# In the equations, age is in decades from 50.
MEDICINES = {
    "multivitamin": Status(
        0.35, Linear(-1.6, {"age": 0.1}, {"multivitamin": 2.2}, {"multivitamin": 0.9})
    ),
    "aspirin": Status(
        0.25,
        Linear(-1.9, lag1={"aspirin": 2.0, "angina": 0.9, "stroke": 0.7}, lag2={"aspirin": 0.7}),
    ),
    "statin": Status(
        0.08, Linear(-3.2, {"period": 0.08}, {"statin": 3.0, "cholesterol": 1.3}, {"statin": 0.6})
    ),
    "hormones": Status(
        0.15, Linear(-3.0, lag1={"hormones": 3.0, "menopause": 1.1, "cancer": -0.5})
    ),
}
AMOUNTS = {
    "smoking": Amount(
        cuts=(1, 15),
        shares=(0.68, 0.16, 0.16),
        not_zero=Linear(
            -3.0,
            lag1={"smoking": (0, 3.4, 4.2), "angina": -0.5, "cancer": -0.5},
            lag2={"smoking": (0, 1.0, 1.2)},
        ),
        mean=Linear(2.3, lag1={"smoking": (0, 0.15, 0.6)}, lag2={"smoking": (0, 0.05, 0.15)}),
        scale=0.4,
        on_log=True,
    ),
    "exercise": Amount(
        cuts=(20, 25, 30),
        shares=(0.2, 0.3, 0.3, 0.2),
        mean=Linear(
            22.0,
            {"age": -0.4, "smoking": (0, -0.5, -1.0)},
            {"exercise": (0, 2.5, 5.0, 8.0), "bmi": (0, 0, -0.6, -1.5), "angina": -1.0},
            {"exercise": (0, 0.5, 1.0, 2.0)},
        ),
        scale=4.0,
    ),
    "diet": Amount(
        cuts=(42, 50, 58),
        shares=(0.25, 0.25, 0.25, 0.25),
        mean=Linear(
            42.0,
            {"smoking": (0, -1.0, -2.5), "exercise": (0, 0.5, 1.0, 2.0)},
            {"diet": (0, 5.0, 9.0, 15.0), "diabetes": 2.0, "cholesterol": 1.0},
        ),
        scale=7.0,
    ),
    "alcohol": Amount(
        cuts=(1, 5),
        shares=(0.35, 0.3, 0.35),
        not_zero=Linear(
            -0.8, {"smoking": (0, 0.3, 0.4)}, {"alcohol": (0, 2.2, 3.2), "diabetes": -0.6}
        ),
        mean=Linear(1.1, {"smoking": (0, 0.1, 0.2)}, {"alcohol": (0, 0.2, 1.0)}),
        scale=0.7,
        on_log=True,
    ),
    "bmi": Amount(
        cuts=(23, 25, 30),
        shares=(0.3, 0.2, 0.3, 0.2),
        mean=Linear(
            3.135,
            {"smoking": (0, -0.01, -0.02), "exercise": (0, -0.01, -0.015, -0.025), "period": 0.001},
            {"bmi": (0, 0.06, 0.15, 0.26), "diet": (0, 0, -0.005, -0.01)},
            {"bmi": (0, 0.02, 0.04, 0.07)},
        ),
        scale=0.06,
        on_log=True,
    ),
}
HEAVIER = (0, 0.15, 0.45, 0.9)
SMOKES_MORE = (0, 0.4, 0.8)
HEALTHIER = (0, -0.1, -0.2, -0.35)
ONSETS = {
    "hypertension": Linear(-3.5, {"age": 0.35, "bmi": HEAVIER, "exercise": HEALTHIER}),
    "cholesterol": Linear(-3.1, {"age": 0.25, "diet": HEALTHIER}, {"bmi": HEAVIER}),
    "diabetes": Linear(
        -4.3, {"age": 0.2, "bmi": HEAVIER, "exercise": HEALTHIER}, lag2={"bmi": HEAVIER}
    ),
    "angina": Linear(
        -4.4, {"age": 0.3, "smoking": SMOKES_MORE, "hypertension": 0.4, "cholesterol": 0.4}
    ),
    "stroke": Linear(-4.4, {"age": 0.4, "smoking": SMOKES_MORE, "hypertension": 0.6}),
    "bypass": Linear(-4.3, {"age": 0.3, "angina": 1.0, "diabetes": 0.4}),
    "cancer": Linear(
        -4.1,
        {"age": 0.3, "alcohol": (0, 0.05, 0.2), "hormones": 0.2},
        lag2={"smoking": SMOKES_MORE},
    ),
    "menopause": Linear(-2.2, {"age": 0.9, "period": 0.15, "smoking": (0, 0.1, 0.2)}),
    "osteoporosis": Linear(-4.0, {"age": 0.3, "menopause": 0.7, "hormones": -0.4}),
}
VARIABLES: dict[str, Status | Amount] = {
    **MEDICINES,
    **AMOUNTS,
    **{name: Status(0.03, onset, absorbing=True) for name, onset in ONSETS.items()},
}
DEATH = Linear(
    -5.2,
    {"age": 0.6, "period": 0.08, "smoking": SMOKES_MORE, "cancer": 1.2, "stroke": 0.5},
    {"exercise": HEALTHIER, "diabetes": 0.4},
)
CHD = Linear(
    -4.9,
    {
        "age": 0.45,
        "family_history": 0.4,
        "period": 0.04,
        "aspirin": -0.15,
        "statin": -0.3,
        "smoking": SMOKES_MORE,
        "exercise": HEALTHIER,
        "diet": HEALTHIER,
        "alcohol": (0, -0.1, -0.25),
        "bmi": (0, 0.05, 0.2, 0.4),
        "hypertension": 0.5,
        "cholesterol": 0.3,
        "diabetes": 0.6,
        "angina": 0.5,
        "stroke": 0.3,
        "bypass": 0.3,
    },
    {"smoking": (0, 0.15, 0.3), "exercise": (0, -0.05, -0.1, -0.15)},
    {"smoking": (0, 0.1, 0.15), "bmi": (0, 0, 0.05, 0.15)},
)

RULES: dict[str, Callable[[Array], Array]] = {
    "smoking": np.zeros_like,
    "exercise": lambda minutes: np.maximum(minutes, 30),
    "diet": lambda score: np.maximum(score, 58),
    "alcohol": lambda grams: np.maximum(grams, 5),
    "bmi": lambda bmi: np.minimum(bmi, 24.9),
}
TARGETS = {
    "no_smoking": ("smoking",),
    "active": ("exercise",),
    "good_diet": ("diet",),
    "some_alcohol": ("alcohol",),
    "lean": ("bmi",),
    "low_risk": ("smoking", "exercise", "diet"),
    "low_risk_alcohol": ("smoking", "exercise", "diet", "alcohol"),
    "low_risk_lean": ("smoking", "exercise", "diet", "bmi"),
    "all_five": ("smoking", "exercise", "diet", "alcohol", "bmi"),
}
DIAGNOSES = ("hypertension", "diabetes", "angina", "stroke")


@dataclass(frozen=True)
class Intervention:
    """The columns whose rules apply, to everyone or only to those with a diagnosis."""

    columns: tuple[str, ...] = ()
    after_diagnosis: bool = False

    def changes(self, values: dict[str, Array]) -> dict[str, Array]:
        """The intervened columns, given a period's natural values."""
        applies = np.any([values[name] for name in DIAGNOSES], 0) if self.after_diagnosis else True
        return {
            name: np.where(applies, RULES[name](values[name]), values[name])
            for name in self.columns
        }


INTERVENTIONS = {
    "natural": Intervention(),
    **{name: Intervention(columns) for name, columns in TARGETS.items()},
    **{f"{name}_if_diagnosed": Intervention(columns, True) for name, columns in TARGETS.items()},
}


class People:
    """A chunk of people: their values as recorded, and their history as equations read it."""

    def __init__(self, count: int, random: np.random.Generator) -> None:
        self.count, self.random = count, random
        age, family_history = random.integers(38, 63, count), bernoulli(0.2, count, random)
        self.values: dict[str, Array] = {"age": age, "family_history": family_history}
        before = {"age": (age - 50) / 10, "family_history": family_history}
        for name, variable in VARIABLES.items():
            if isinstance(variable, Status):
                before[name] = bernoulli(variable.prevalence, count, random)
            else:
                before[name] = levels(variable.shares, count, random)
        self.history = History(before, before, {})

    def advance(self, period: int, intervention: Intervention) -> None:
        """Draw every variable of the next period, and only then apply the rules."""
        self.history = self.history.advanced()
        self.history.now["period"] = np.asarray(period)
        for name, variable in VARIABLES.items():
            if period % 2 == 0 or name not in EVEN_PERIODS_ONLY:
                self._set(name, self._draw(name, variable))
        if period >= 0:
            for name, value in intervention.changes(self.values).items():
                self._set(name, value)

    def _draw(self, name: str, variable: Status | Amount) -> Array:
        if isinstance(variable, Status):
            drawn = self.happens(variable.log_odds)
            return drawn | self.history.lag1[name] if variable.absorbing else drawn
        amount = variable.mean.value(self.history)
        amount = amount + variable.scale * self.random.standard_normal(self.count)
        if variable.on_log:
            amount = np.exp(amount)
        if variable.not_zero is not None:
            amount = amount * self.happens(variable.not_zero)
        # Narrowed before it is categorised, so that the file and the mechanism agree at a cut.
        return amount.astype(np.float32)

    def _set(self, name: str, value: Array) -> None:
        self.values[name] = value
        if name in AMOUNTS:
            value = np.sum([value >= cut for cut in AMOUNTS[name].cuts], axis=0)
        self.history.now[name] = value

    def happens(self, log_odds: Linear) -> Array:
        return bernoulli(log_odds.probability(self.history), self.count, self.random)


def follow(persons: int, random: np.random.Generator) -> Iterator[Period]:
    """Draw what the questionnaires of these people would record."""
    people = People(persons, random)
    unasked = dict.fromkeys(EVEN_PERIODS_ONLY, np.ones(persons, dtype=bool))
    for period in PERIODS:
        people.advance(period, INTERVENTIONS["natural"])
        death = people.happens(DEATH) & (period >= 0)
        chd = people.happens(CHD) & ~death & (period >= 0)
        columns = {**people.values, "death": death, "chd": chd}
        yield Period(period, columns, leaves=death | chd, blank=unasked if period % 2 else {})


def _expected_events(people: People, intervention: Intervention) -> Array:
    """The expected numbers of deaths and of coronary events, a row for each period of follow-up."""
    event_free = np.ones(people.count)
    events = []
    for period in PERIODS:
        people.advance(period, intervention)
        if period >= 0:
            death = event_free * DEATH.probability(people.history)
            chd = (event_free - death) * CHD.probability(people.history)
            event_free = event_free - death - chd
            events.append((death.sum(), chd.sum()))
    return np.array(events)


def simulate_truth(persons: int = 1_000_000) -> Truth:
    """Simulate the risks under each intervention, carrying events as probabilities.

    Every intervention gets the same people and random numbers. At the default size this takes
    a minute, so its result is shipped as `lifestyle_truth.csv`. After changing the mechanism, renew
    that file with `write_truth(simulate_truth(), path)`.
    """
    risks: Truth = {}
    for name, intervention in INTERVENTIONS.items():
        chunks = (
            # A key of three words keeps these streams apart from any cohort's.
            People(min(CHUNK_PERSONS, persons - drawn), np.random.default_rng([0, drawn, 1]))
            for drawn in range(0, persons, CHUNK_PERSONS)
        )
        events = np.sum([_expected_events(people, intervention) for people in chunks], axis=0)
        for time, (death, chd) in enumerate(events.cumsum(axis=0) / persons, start=1):
            risks[name, "death", time] = round(float(death), 6)
            risks[name, "chd", time] = round(float(chd), 6)
    return risks


def truth() -> Truth:
    """The stored result of `simulate_truth`. Its Monte Carlo standard errors are 0.0001 or so."""
    return parse_truth(packaged_text("lifestyle_truth.csv"))


DESIGN = Design("lifestyle", follow, truth)
