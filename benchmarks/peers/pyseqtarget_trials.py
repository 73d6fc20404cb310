"""The per-protocol trials of performance/trials.py in pySEQTarget, with no confidence intervals.

Arguments: the cohort, and pySEQTarget's `glm_package`.
"""

import json
import sys

import polars as pl
from pySEQTarget import SEQopts, SEQuential

if __name__ == "__main__":
    untreated_so_far = pl.col("A").cum_max().shift(fill_value=0).over("id") == 0
    cohort = pl.read_parquet(sys.argv[1]).sort("id", "t")
    options = SEQopts(
        covariates="A_bas * (followup + followup_sq) + trial + age + sex",
        weighted=True,
        weight_preexpansion=False,
        # It fits these for each last treatment. Its glum fitter needs a term in each numerator.
        denominator="L + X + age + sex",
        numerator="followup",
        cense_colname="C",
        cense_denominator="A + L + X + age",
        cense_numerator="followup",
        km_curves=True,
        glm_package=sys.argv[2],
    )
    trials = SEQuential(
        cohort.with_columns(eligible=untreated_so_far.cast(pl.Int64)),
        id_col="id",
        time_col="t",
        eligible_col="eligible",
        treatment_col="A",
        outcome_col="Y",
        time_varying_cols=["L", "X"],
        fixed_cols=["age", "sex"],
        method="censoring",
        parameters=options,
    )
    trials.expand()
    trials.fit()
    trials.survival()
    risks = trials.km_data.filter(pl.col("estimate") == "risk").sort("A", "followup")
    print(json.dumps({"risks": risks.group_by("A", maintain_order=True).last()["pred"].to_list()}))
