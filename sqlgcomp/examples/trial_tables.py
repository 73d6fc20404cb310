"""The `trial` example: a quarterly mechanism, written out as the dated records it would leave.

People with high cholesterol or diabetes start a statin more often and have more strokes, so its
users seem to fare little better than others. The effects are made up.
"""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import numpy as np

from sqlgcomp.examples import omop_cdm as cdm
from sqlgcomp.synth.equations import Array, bernoulli, expit

QUARTERS = 14


@dataclass(frozen=True)
class Quarter:
    """All that a person's future depends on, as it is on a quarter's first day."""

    age: Array
    """At entry."""
    female: Array
    diabetes: Array
    tested: Array
    ldl: Array
    """The latest LDL cholesterol, in mg/dL."""
    statin: Array

    def treated(self, random: np.random.Generator) -> Self:
        """The same people, once they have started, continued or stopped a statin."""
        starts = -3 + 0.03 * (self.ldl - 140) + 0.9 * self.diabetes + 0.02 * (self.age - 65)
        takes = expit(np.where(self.statin, 2.8 + 0.01 * (self.ldl - 140), starts))
        return replace(self, statin=bernoulli(takes, len(takes), random))

    def events(self, random: np.random.Generator) -> tuple[Array, Array]:
        """Who would have a stroke in this quarter, and who would die first."""
        size, frailty = len(self.age), 0.04 * (self.age - 65) - 0.2 * self.female
        death = bernoulli(expit(-5.6 + 1.5 * frailty), size, random)
        harm = frailty + 0.6 * self.diabetes + 0.015 * (self.ldl - 140) - 0.4 * self.statin
        return ~death & bernoulli(expit(-4.4 + harm), size, random), death

    def retested(self, random: np.random.Generator) -> Self:
        """The same people a quarter later, before treatment is decided again."""
        tested = bernoulli(0.5, len(self.age), random)
        measured = random.normal(28 + 0.8 * self.ldl - 12 * self.statin, 14).round()
        return replace(self, tested=tested, ldl=np.where(tested, measured, self.ldl))


@dataclass(frozen=True)
class Population:
    """What the tables are written from. A person's id is their position, counted from 1."""

    entry: Array
    """The first day of a course of lisinopril."""
    days_observed: Array
    """From the start of observation to entry."""
    days_off: Array
    """The days without lisinopril just before entry: infinite, if this is the first course."""
    has_gap: Array
    """Whether observation lapsed in the year before entry."""
    earlier_stroke: Array
    earlier_statin: Array
    end: Array
    """The last day of observation."""
    quarters: list[Quarter]
    at_risk: list[Array]
    """For each quarter: who is observed, alive and without a stroke on its first day."""


def write_tables(folder: Path, persons: int = 20_000, seed: int = 1) -> Population:
    random = np.random.default_rng(seed)
    tables = cdm.Tables(persons, random)
    add, days, code = tables.add, tables.days, tables.code

    def some(share: float) -> Array:
        return bernoulli(share, persons, random)

    entry, observed = np.datetime64("2015-01-01") + days(0, 2800), days(200, 3000)
    age, everyone = random.integers(35, 90, persons), np.ones(persons, bool)
    ldl = random.normal(140, 25, persons).round()
    first = Quarter(age, some(0.5), some(0.2), everyone, ldl, ~everyone)
    end, quarters, at_risk = _follow(tables, first, entry, random)

    # An earlier course of lisinopril, early in observation.
    filled = entry - observed + days(0, 150)
    had_course, stopped = some(0.3), filled + 29
    add("drug_exposure", had_course, code(cdm.LISINOPRIL), filled, stopped)
    days_off = np.where(had_course, (entry - stopped).astype(int) - 1, np.inf)
    add("drug_exposure", everyone, code(cdm.LISINOPRIL), entry, entry + 89)

    before, stroke, statin, has_gap = entry - days(40, 190), some(0.04), some(0.1), some(0.03)
    add("condition_occurrence", stroke, code(cdm.STROKE), before)
    add("condition_occurrence", first.diabetes, code(cdm.DIABETES), before)
    add("drug_exposure", statin, code(cdm.SIMVASTATIN), before, before + 29)
    add("observation_period", has_gap, entry - observed, entry - 40)
    add("observation_period", everyone, np.where(has_gap, entry - 29, entry - observed), end)
    tables.add_persons(first.female, age, entry)
    tables.write(folder)
    return Population(entry, observed, days_off, has_gap, stroke, statin, end, quarters, at_risk)


def _follow(
    tables: cdm.Tables, now: Quarter, entry: Array, random: np.random.Generator
) -> tuple[Array, list[Quarter], list[Array]]:
    """Record everyone's follow-up. Returns its end, each quarter, and who is at risk in each."""
    size, quarters, risk_sets = len(entry), [], []
    # A few move away, and the rest are followed until the data end.
    last = np.minimum(cdm.months_after(entry, 3 * QUARTERS) - 1, cdm.DATA_CUT)
    end, at_risk = np.minimum(entry + random.geometric(1 / 20_000, size), last), np.ones(size, bool)
    drug = np.where(
        random.random(size) < 0.7, *map(tables.code, (cdm.ATORVASTATIN, cdm.SIMVASTATIN))
    )
    for number in range(QUARTERS):
        day, next_day = (cdm.months_after(entry, 3 * x) for x in (number, number + 1))
        now, at_risk = now.treated(random), at_risk & (day <= end)
        quarters.append(now)
        risk_sets.append(at_risk)
        filled = day - tables.days(0, 10 if number else 0)
        tables.add("measurement", at_risk & now.tested, cdm.LDL, day - tables.days(11, 25), now.ldl)
        tables.add("drug_exposure", at_risk & now.statin, drug, filled, filled + 83)
        stroke, death = now.events(random)
        happens = tables.day_in(day, next_day)
        end = tables.add_events(at_risk & stroke, at_risk & death, happens, end)
        now, at_risk = now.retested(random), at_risk & ~stroke & ~death
    return end, quarters, risk_sets
