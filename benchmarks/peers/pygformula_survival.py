"""Seconds for a replicate of survival.toml in pygformula. Arguments: the cohort, the threads."""

import json
import sys
import time

import numpy as np
import pandas as pd
from pygformula import ParametricGformula
from pygformula.interventions import static

PAST = "lag_cumavg1_L1 + lag_cumavg1_L2 + L3 + t0"


def fit(cohort: pd.DataFrame, replicates: int, threads: int) -> tuple[float, list[float]]:
    started = time.perf_counter()
    analysis = ParametricGformula(
        obs_data=cohort.copy(),
        id="id",
        time_name="t0",
        outcome_name="Y",
        outcome_type="survival",
        ymodel="Y ~ L1 + L2 + L3 + A + lag1_A + lag1_L1 + lag1_L2 + t0",
        covnames=["L1", "L2", "A"],
        covtypes=["binary", "normal", "binary"],
        covmodels=[
            f"L1 ~ lag1_A + lag2_A + {PAST}",
            f"L2 ~ lag1_A + L1 + {PAST}",
            f"A ~ lag1_A + L1 + L2 + {PAST}",
        ],
        basecovs=["L3"],
        int_descript=["never", "always"],
        Intervention1_A=[static, np.zeros(7)],
        Intervention2_A=[static, np.ones(7)],
        n_simul=10_000,
        nsamples=replicates,
        parallel=threads > 1,
        ncores=threads,
        seed=1,
    )
    analysis.fit()
    return time.perf_counter() - started, [curve[-1] for curve in analysis.g_results]


if __name__ == "__main__":
    data, threads = pd.read_parquet(sys.argv[1]), int(sys.argv[2])
    # The run without replicates comes first, and so pays for starting the workers.
    (alone, risks), (with_replicates, _) = fit(data, 0, threads), fit(data, 2 * threads, threads)
    print(json.dumps({"seconds": (with_replicates - alone) / (2 * threads), "risks": risks}))
