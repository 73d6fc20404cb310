"""What is averaged, in each period, to compare simulated variables with observed ones."""

from sqlgcomp.cohort.cohort import Cohort
from sqlgcomp.cohort.endings import FOLLOWED
from sqlgcomp.language.tree import Expr, Kind, number, spelled


def tracked_values(cohort: Cohort) -> dict[str, Expr]:
    """Each variable, or for a categorical the share at each level. With none, what rules set."""
    study = cohort.study
    tracked: dict[str, Expr] = {}
    set_by_rules = [name for rules in study.interventions.values() for name in rules]
    for name in study.ordered_variables or dict.fromkeys(set_by_rules):
        value = cohort.scope.column(name)
        if value.kind is Kind.TEXT or cohort.scope.label(value) in cohort.scope.categorical:
            levels = cohort.levels(name, value, FOLLOWED).get(0, [])
            tracked |= {f"{name}[{spelled(x)}]": number(value.equals(x)) for x in levels}
        elif value.kind is Kind.NUMBER:
            tracked[name] = value
    return tracked
