"""The g-formula in the database.

    study = sqlgcomp.load_study("study.toml")
    result = sqlgcomp.run(study)
    result.estimates

The numerical libraries are imported by `run` and `load_result`, so that `--help` is quick.
"""

import os
import warnings
from typing import Any

from sqlgcomp.errors import DataError, FitError, SqlgcompError, SqlgcompWarning, StudyError
from sqlgcomp.results.result import Result, load_result
from sqlgcomp.study.characteristics import Characteristics
from sqlgcomp.study.data import Data
from sqlgcomp.study.grids import Grid
from sqlgcomp.study.loading import load_study
from sqlgcomp.study.models import Censoring, Competing, Outcome, Variable
from sqlgcomp.study.records import Records
from sqlgcomp.study.rules import Rule
from sqlgcomp.study.schema import Study
from sqlgcomp.study.sections import Estimator, Inference, Sampling, Weights
from sqlgcomp.study.target import Target
from sqlgcomp.study.trials import Trials

__all__ = [
    "Censoring",
    "Characteristics",
    "Competing",
    "Data",
    "DataError",
    "Estimator",
    "FitError",
    "Grid",
    "Inference",
    "Outcome",
    "Records",
    "Result",
    "Rule",
    "Sampling",
    "SqlgcompError",
    "SqlgcompWarning",
    "Study",
    "StudyError",
    "Target",
    "Trials",
    "Variable",
    "Weights",
    "load_result",
    "load_study",
    "run",
]


def run(
    study: Study | str | os.PathLike[str],
    data: Any = None,
    *,
    engine: Any = None,
    memory: str | None = None,
    threads: int | None = None,
    temp_dir: str | os.PathLike[str] | None = None,
    quiet: bool = False,
) -> Result:
    """Run a study, or the study file at a path.

    `data` replaces the study's source: a path, a DataFrame, or an Arrow or Ibis table. `engine`
    is a URL or an Ibis connection, and by default that of an Ibis table. `memory` is a size such
    as "2GB". `quiet` hides progress. Warnings are issued as SqlgcompWarning, and kept in the
    result.
    """
    from sqlgcomp.analysis import Analysis
    from sqlgcomp.engine.limits import Limits
    from sqlgcomp.engine.monitor import Monitor

    if not isinstance(study, Study | str | os.PathLike):
        raise StudyError("`study` must be a Study or a path. From a dict, write Study(**keys).")
    study = study if isinstance(study, Study) else load_study(study)
    monitor = Monitor(lambda message: None, show_progress=not quiet)
    try:
        return Analysis(study, data, Limits.of(memory, threads, temp_dir), monitor, engine).run()
    finally:
        for message in monitor.warnings:
            warnings.warn(message, SqlgcompWarning, stacklevel=2)
