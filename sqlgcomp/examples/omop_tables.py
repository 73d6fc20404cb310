"""The `omop` example: a monthly mechanism, written out as the dated records it would leave.

The effects are made up.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from sqlgcomp.examples.omop_cdm import (
    ANGIOEDEMA,
    DATA_CUT,
    LISINOPRIL,
    OTHER_DRUG,
    OTHER_MEASUREMENT,
    SBP,
    STROKE,
    Tables,
    months_after,
)
from sqlgcomp.synth.equations import Array, bernoulli, expit

MONTHS = 30
Rule = Callable[[int, Array, Array], Array]
"""The treatment to give, from the month, angioedema and the natural value of treatment."""


@dataclass(frozen=True)
class Month:
    """Each array has an entry for everyone. Only people at risk have events."""

    at_risk: Array
    visit: Array
    sbp: Array
    angioedema: Array
    treated: Array
    death: Array
    stroke: Array


def follow(
    age: Array, female: Array, random: np.random.Generator, rule: Rule | None = None
) -> Iterator[Month]:
    """New users, month by month. High pressure keeps people on the drug, and the drug lowers it."""
    size = len(age)
    at_risk = visit = treated = np.ones(size, bool)
    angioedema, sbp = ~at_risk, random.normal(152 + 0.2 * (age - 65), 12).round()
    for month in range(MONTHS):
        if month:
            visit = bernoulli(expit(-0.8 + 0.5 * treated), size, random)
            measured = random.normal(62 + 0.6 * sbp - 7 * treated + 0.1 * (age - 65), 8)
            sbp = np.where(visit, measured.round(), sbp)
            angioedema = angioedema | bernoulli(expit(-7 + 1.5 * treated), size, random)
            takes = expit(-3 + 5.5 * treated + 0.04 * (sbp - 145) - 5 * angioedema)
            treated = bernoulli(takes, size, random)
            treated = rule(month, angioedema, treated) if rule else treated
        frailty = 0.05 * (age - 65) - 0.2 * female
        death = at_risk & bernoulli(expit(-6.2 + 1.5 * frailty), size, random)
        hazard = expit(-5.6 + frailty + 0.025 * (sbp - 145) - 0.2 * treated)
        stroke = at_risk & ~death & bernoulli(hazard, size, random)
        yield Month(at_risk, visit, sbp, angioedema, treated, death, stroke)
        at_risk = at_risk & ~death & ~stroke


@dataclass(frozen=True)
class Population:
    """What the tables are written from. A person's id is their position, counted from 1."""

    age: Array
    female: Array
    entry: Array
    user: Array
    earlier_stroke: Array
    days_observed: Array
    """Days in the database before entry."""
    months: list[Month]

    @classmethod
    def draw(cls, size: int, random: np.random.Generator) -> "Population":
        age, female = random.integers(30, 90, size), bernoulli(0.5, size, random)
        return cls(
            age,
            female,
            entry=np.datetime64("2016-01-01") + random.integers(0, 2800, size),
            user=bernoulli(0.85, size, random),
            earlier_stroke=bernoulli(0.04, size, random),
            days_observed=random.integers(100, 3000, size),
            months=list(follow(age, female, random)),
        )

    def first_day(self, month: int) -> Array:
        """The date on which each person's month of follow-up begins."""
        return months_after(self.entry, month)


def write_tables(folder: Path, persons: int = 10_000, seed: int = 1) -> Population:
    random = np.random.default_rng(seed)
    people, tables = Population.draw(persons, random), Tables(persons, random)
    add, days, code = tables.add, tables.days, tables.code
    everyone, entry = np.ones(persons, bool), people.entry
    # A few move away, and the rest are followed until the data end.
    end = np.minimum(entry + random.geometric(1 / 20_000, persons), people.first_day(MONTHS) - 1)
    end, swollen = np.minimum(end, DATA_CUT), ~everyone
    for number, month in enumerate(people.months):
        day = people.first_day(number)
        seen = month.at_risk & (day <= end)
        add("measurement", seen & month.visit, SBP, day - days(0, 27), month.sbp)
        onset = seen & month.angioedema & ~swollen
        add("condition_occurrence", onset, code(ANGIOEDEMA), day - days(0, 27))
        swollen = month.angioedema
        filled = day - days(8, 12) if number else day
        last_dose = filled + (27 if number else 20)
        takes = seen & month.treated & people.user
        add("drug_exposure", takes, code(LISINOPRIL), filled, last_dose)
        happens = tables.day_in(day, people.first_day(number + 1))
        end = tables.add_events(month.stroke, month.death, happens, end)
    before = entry - days(1, 100)
    add("condition_occurrence", people.earlier_stroke, code(STROKE), before)
    add("drug_exposure", bernoulli(0.3, persons, random), code(OTHER_DRUG), before, before + 13)
    add("measurement", everyone, OTHER_MEASUREMENT, before, days(365, 375) / 10)
    add("observation_period", everyone, entry - people.days_observed, end)
    tables.add_persons(people.female, people.age, entry)
    tables.write(folder)
    return people
