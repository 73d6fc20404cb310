"""Seconds for an ICE replicate of the ehr study in statsmodels. Arguments: the cohort, the threads.

It is written to be fair. Designs are built once; a replicate is weights, without the people it
omits; each fit starts from the point estimate; the arms share the regression of the observed
outcome; and each thread runs replicates of its own. Like the study, it also gives the observed
curve, weighted for censoring.
"""

import json
import sys
import time
from multiprocessing import get_context

import numpy as np
import pandas as pd
import statsmodels.api as sm

cohort = pd.read_parquet(sys.argv[1]).sort_values(["period", "id"])
covariates = cohort.drop(columns=["id", "period", "censored", "event", "treatment"])
covariates = pd.get_dummies(
    covariates, columns=["age_group", "region", "insurance"], drop_first=True
)
design = covariates.assign(intercept=1, treatment=cohort.treatment).to_numpy(float)
periods = [cohort[cohort.period == period] for period in range(6)]
designs = [design[cohort.period == period] for period in range(6)]
ruled = {
    "natural": designs,
    "never": [np.column_stack([x[:, :-1], np.zeros(len(x))]) for x in designs],
    "always": [np.column_stack([x[:, :-1], np.ones(len(x))]) for x in designs],
}
people = [rows.id.to_numpy() for rows in periods]
events = [rows.event.fillna(0).to_numpy(float) for rows in periods]
uncensored = [rows.censored.to_numpy() == 0 for rows in periods]
stays = [np.isin(people[period], people[period + 1]) for period in range(5)]
starts: dict[object, np.ndarray] = {}


def fit(key: object, response: np.ndarray, x: np.ndarray, weights: np.ndarray) -> np.ndarray:
    rows = weights > 0
    model = sm.GLM(response[rows], x[rows], sm.families.Binomial(), freq_weights=weights[rows])
    coefficients = model.fit(start_params=starts.get(key)).params
    starts.setdefault(key, coefficients)
    return coefficients


def observed(copies: np.ndarray) -> list[float]:
    censoring = fit("censoring", cohort.censored.to_numpy(), design, copies[cohort.id])
    weights, hazards = copies.astype(float), []
    for ids, x, event, seen in zip(people, designs, events, uncensored, strict=True):
        weights[ids] *= 1 + np.exp(x @ censoring)
        hazards.append(np.average(event, weights=weights[ids] * seen))
    return list(1 - np.cumprod(1 - np.array(hazards)))


def estimate(seed: int) -> dict[str, list[float]]:
    size = cohort.id.max() + 1
    copies = np.random.default_rng(seed).poisson(1, size) if seed else np.ones(size)

    def regress(key: object, period: int, response: np.ndarray) -> np.ndarray:
        weights = copies[people[period]]
        return fit(key, response, designs[period], weights * uncensored[period])

    risks = {"observed": observed(copies)} | {name: [] for name in ruled}
    for horizon in range(6):
        last = regress(horizon, horizon, events[horizon])
        for name, under_rule in ruled.items():
            ahead = 1 / (1 + np.exp(-under_rule[horizon] @ last))
            for period in reversed(range(horizon)):
                response = events[period].copy()
                response[stays[period]] = ahead
                coefficients = regress((name, horizon, period), period, response)
                ahead = 1 / (1 + np.exp(-under_rule[period] @ coefficients))
            risks[name].append(float(np.average(ahead, weights=copies[people[0]])))
    return risks


if __name__ == "__main__":
    threads, point = int(sys.argv[2]), estimate(0)
    with get_context("fork").Pool(threads) as pool:
        started = time.perf_counter()
        pool.map(estimate, range(1, 2 * threads + 1), chunksize=1)
        seconds = (time.perf_counter() - started) / (2 * threads)
    print(json.dumps({"seconds": seconds, "risks": [curve[-1] for curve in point.values()]}))
