"""A small cohort in which a confounder L and a treatment A drive each other, and a study for it."""

import copy
import warnings

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr, ndtri

import sqlgcomp

STUDY = {
    "data": {"id": "id", "time": "t"},
    "variables": {
        "L": {"family": "binary", "model": "lag(A) + lag(L) + V"},
        "A": {"family": "binary", "model": "L + lag(A)"},
    },
    "outcome": {"column": "Y", "model": "A + L + lag(A) + V + t"},
    "interventions": {"always": {"A": 1}},
    "estimator": {"simulations": 2000},
}


def study_with(**changes):
    """STUDY with keys added. `L` and `A` stand for their sections; interventions are replaced."""
    study = copy.deepcopy(STUDY)
    for key, change in changes.items():
        parent = study["variables"] if key in ("L", "A") else study
        parent[key] = change if key == "interventions" else parent.get(key, {}) | change
    return study


def run(study, table, threads=1):
    """Warnings stay in the result."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sqlgcomp.SqlgcompWarning)
        return sqlgcomp.run(sqlgcomp.Study(**study), table, threads=threads, quiet=True)


def _confounder(kind, eta, last, random):
    """Its value, and that on the scale on which it acts."""
    noise, chance = random.normal(size=len(eta)), random.random(len(eta))
    low, high = ndtr(-0.5 - eta), ndtr(2 - eta)
    value, scale = {
        "binary": (chance < expit(eta), 1),
        "absorbing": (np.maximum(last, chance < expit(eta - 1)), 1),
        "categorical": (np.digitize(eta + noise, [-0.5, 0.5]), 2),
        "normal": (eta + noise, 2),
        # Bounded, so that a normal model reaches well beyond the data.
        "bounded": (chance < expit(eta + noise), 1),
        "lognormal": (np.exp(0.4 * (eta + noise)), 2),
        "zero_inflated": ((chance < expit(eta)) * np.exp(0.4 * (eta + noise)), 2),
        "truncated_normal": (eta + ndtri(low + chance * (high - low)), 1),
        "count": (random.poisson(np.exp(0.4 * eta)), 3),
        "large_count": (random.poisson(11 * np.exp(0.15 * eta)), 20),
    }[kind]
    return 1.0 * value, value / scale


def cohort(kind="binary", outcome="survival", people=600, history=0, periods=3, endings="", seed=1):
    """`endings` may hold C for censoring and D for a competing event."""
    random, rows = np.random.default_rng(seed), []
    fixed = {
        "id": np.arange(people),
        "V": random.integers(0, 2, people) * 1.0,
        "age": random.uniform(-1, 1, people),
        "S": random.integers(1, 3, people) * 1.0,
    }
    fixed["w"] = random.uniform(0.2, 1, people) + 2 * fixed["V"]
    value, effect, a, state = np.zeros(people), np.zeros(people), np.zeros(people), fixed["S"]
    here = np.ones(people, bool)

    def happens(eta):
        return 1.0 * (random.random(people) < expit(eta))

    for t in range(-history, periods):
        eta = -0.3 - 1.2 * a + 1.2 * effect + 0.8 * fixed["V"]
        value, effect = _confounder(kind, eta, value, random)
        a = happens(-1.2 + 1.3 * effect + 1.3 * a)
        eta = -1.1 * a + 1.7 * effect + 0.7 * fixed["V"] + 0.5 * fixed["age"]
        c = happens(-3 + 2 * effect) * ("C" in endings and t >= 0)
        d = happens(-2.5 + effect + a) * ("D" in endings and t >= 0) * (1 - c)
        if outcome == "multistate":
            odds = np.array([0 * eta, eta - 2.5 + state, eta - 3.5 + 0.5 * state, a - 2.5])
            y = state = 1.0 + (odds + random.gumbel(size=odds.shape)).argmax(axis=0)
            ends = state > 2
        elif outcome == "survival":
            y = ends = happens(eta - 2.4) * (t >= 0)
        else:
            y = happens(eta - 0.5) if outcome == "binary" else eta + random.normal(size=people)
            y, ends = np.where(t == periods - 1, y, np.nan), 0
        row = {**fixed, "t": t, "L": value, "A": a, "C": c, "D": d, "Y": np.where(c + d, np.nan, y)}
        rows.append(pd.DataFrame(row)[here])
        here = here & (c + d + ends == 0)
    return pd.concat(rows).sort_values(["id", "t"], ignore_index=True)
