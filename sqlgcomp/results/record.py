"""The record of a run, which is saved as run.json. It holds counts, never patient rows."""

import glob
import os
import platform
from collections.abc import Mapping
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

from sqlgcomp.cohort.cohort import Cohort
from sqlgcomp.study.sections import DOUBLY_ROBUST


def record_of(
    cohort: Cohort, fingerprints: Mapping[str, str], failed_replicates: int, data: Any
) -> dict[str, Any]:
    """The contents of run.json. `data` is what replaced the study's source, if anything did."""
    monitor, study = cohort.monitor, cohort.study.model_dump(mode="json")
    given = cohort.study.data.source if data is None else data
    study["data"]["source"] = None
    if isinstance(given, str | os.PathLike):
        is_table = cohort.database.backend is not None and not Path(given).exists()
        is_table &= not glob.has_magic(str(given))
        study["data"]["source"] = Path(given).name if is_table else str(Path(given).absolute())
    if cohort.study.estimator.runs(*DOUBLY_ROBUST):
        # This default depends on the fitters, which the record only names.
        study["estimator"]["folds"] = cohort.study.under("tmle").folds
    return {
        "study": study,
        **fingerprints,
        "versions": dict(_versions()),
        "engine": cohort.database.name,
        "seed": cohort.study.estimator.seed,
        "cohort": cohort_counts(cohort),
        "flow": flow_details(cohort),
        **({"target": {"people": cohort.target.size}} if cohort.target else {}),
        "failed_replicates": failed_replicates,
        "warnings": list(monitor.warnings),
        "timings": {stage: round(seconds, 4) for stage, seconds in monitor.timings.items()},
    }


def cohort_counts(cohort: Cohort) -> dict[str, int]:
    sets = cohort.risk_sets
    return {
        "read": cohort.read,
        "people": cohort.trials.people if cohort.trials else cohort.size,
        **({"person_trials": cohort.size} if cohort.trials else {}),
        "periods": cohort.horizon,
        "person_periods": sum(x.at_risk for x in sets),
        "events": sum(x.events for x in sets),
        "competing": sum(x.competing for x in sets),
        "censored": sum(x.left_during + x.left_after for x in sets),
    }


def flow_details(cohort: Cohort) -> dict[str, Any]:
    """The first period's number, why people were excluded, and when they were censored."""
    sets = cohort.risk_sets
    left = {"during": sum(x.left_during for x in sets), "after": sum(x.left_after for x in sets)}
    excluded = {reason.clause: n for reason, n in cohort.table.cleaning_log.left_out.items()}
    if cohort.trials:
        remaining = cohort.read - sum(excluded.values())
        excluded["are eligible for no trial"] = remaining - cohort.trials.people
    return {
        "start": cohort.table.period(1),
        "excluded": {reason: n for reason, n in excluded.items() if n},
        "censored": {when: n for when, n in left.items() if n},
    }


def is_of_this_version(record: Mapping[str, Any]) -> bool:
    """Whether this version of sqlgcomp made the record. Another may give other numbers."""
    return record.get("versions", {}).get("sqlgcomp") == _versions()["sqlgcomp"]


@cache
def _versions() -> dict[str, str]:
    libraries = {name: version(name) for name in ("sqlgcomp", "duckdb", "numpy", "pyarrow")}
    return libraries | {"python": platform.python_version()}
