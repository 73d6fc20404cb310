"""The typed, validated, frozen description of an analysis. It touches no data."""

from sqlgcomp.study.data import Data
from sqlgcomp.study.loading import load_study
from sqlgcomp.study.records import Records
from sqlgcomp.study.schema import Study
from sqlgcomp.study.sections import (
    Censoring,
    Competing,
    Estimator,
    Inference,
    Outcome,
    Rule,
    Sampling,
    Variable,
)

__all__ = [
    "Censoring",
    "Competing",
    "Data",
    "Estimator",
    "Inference",
    "Outcome",
    "Records",
    "Rule",
    "Sampling",
    "Study",
    "Variable",
    "load_study",
]
