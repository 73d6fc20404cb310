"""Words that the diagnostics' warnings share."""

from sqlgcomp.cohort.cohort import Cohort
from sqlgcomp.language.tree import spelled


def in_group(cohort: Cohort, group: int) -> str:
    if not cohort.groups:
        return ""
    return f" where `{cohort.study.estimator.by}` is {spelled(cohort.groups[group])}"
