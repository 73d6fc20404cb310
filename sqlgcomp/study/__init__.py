"""The typed, validated, frozen description of an analysis. It touches no data."""

from sqlgcomp.study.models import Variable
from sqlgcomp.study.records import Records
from sqlgcomp.study.rules import Rule
from sqlgcomp.study.schema import Study
from sqlgcomp.study.sections import Inference, Sampling

__all__ = ["Inference", "Records", "Rule", "Sampling", "Study", "Variable"]
