"""The natural course of the lifestyle study in pygformula, once. Argument: the study file.

Its formulas take only columns, so the amounts enter as they are, and not in categories. That gives
it smaller models than ours. Body mass index is held as its log.
"""

import json
import sys
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
from pygformula import ParametricGformula

FAMILIES = {"zero_inflated": "zero-inflated normal", "lognormal": "normal"}
ASKED_IN_EVEN_PERIODS = ["diet", "alcohol"]


def formula(response: str, names: list[str], earlier: list[str]) -> str:
    lagged = [(name, f"lag{n}_") for n in (1, 2) for name in names]
    if response in ASKED_IN_EVEN_PERIODS:
        lagged = [x for x in lagged if x[1] == "lag1_" or x[0] not in ASKED_IN_EVEN_PERIODS]
    used = [*earlier, *(prefix + name for name, prefix in lagged)]
    return f"{response} ~ " + " + ".join(["age", "family_history", "period", *used])


if __name__ == "__main__":
    study = Path(sys.argv[1])
    families = {
        x: keys["family"] for x, keys in tomllib.loads(study.read_text())["variables"].items()
    }
    names = list(families)
    cohort = pd.read_parquet(study.with_name("cohort.parquet")).astype(float)
    cohort[ASKED_IN_EVEN_PERIODS] = cohort.groupby("id")[ASKED_IN_EVEN_PERIODS].ffill()
    cohort = cohort.assign(bmi=np.log(cohort.bmi)).astype({"id": int, "period": int})
    analysis = ParametricGformula(
        obs_data=cohort,
        id="id",
        time_name="period",
        time_points=10,
        outcome_name="chd",
        outcome_type="survival",
        ymodel=formula("chd", names, names),
        compevent_name="death",
        compevent_model=formula("death", names, names),
        covnames=names,
        covtypes=[FAMILIES.get(family, family) for family in families.values()],
        covmodels=[formula(x, names, names[:i]) for i, x in enumerate(names)],
        restrictions=[
            [
                name,
                {"period": lambda period: period % 2 == 0},
                lambda new_df, name=name, **_: new_df[f"lag1_{name}"],
            ]
            for name in ASKED_IN_EVEN_PERIODS
        ],
        basecovs=["age", "family_history"],
        n_simul=10_000,
        seed=1,
    )
    analysis.fit()
    print(json.dumps({"risk": analysis.g_results[0][-1]}))
