"""Words that the diagnostics' warnings share."""

from sqlgcomp.cohort.cohort import Cohort


def in_group(cohort: Cohort, group: int) -> str:
    if not cohort.groups:
        return ""
    level = cohort.public_name(cohort.grouping, cohort.groups[group])
    return f" where `{cohort.study.estimator.by}` is {level}"
