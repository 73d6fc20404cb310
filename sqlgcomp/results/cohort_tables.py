"""The tables that describe the cohort, and rest on no fit."""

import pandas as pd

from sqlgcomp.cohort.cohort import Cohort


def cohort_tables(cohort: Cohort) -> dict[str, pd.DataFrame]:
    return {}
