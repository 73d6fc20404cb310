"""What is averaged, in each period, to compare simulated variables with observed ones."""

from collections.abc import Iterator

from sqlgcomp.cohort.cohort import Cohort
from sqlgcomp.cohort.risk_sets import IN_FOLLOW_UP
from sqlgcomp.errors import spelled
from sqlgcomp.language.factors import Level
from sqlgcomp.language.tree import Expr, Kind, number


def tracked_values(cohort: Cohort) -> dict[str, Expr]:
    """Each variable, or for a categorical the share at each level. With none, what rules set."""
    return {
        name if level is None else f"{name}[{spelled(level)}]": (
            value if level is None else number(value.equals(level))
        )
        for name, value, level in _tracked(cohort)
    }


def public_names(cohort: Cohort) -> dict[str, str]:
    """By the name that the tables give to a level of a variable or to a state: a message's."""
    levels = list(_tracked(cohort))
    levels += [(cohort.study.outcome.column, cohort.outcome, state) for state in cohort.states]
    return {
        f"{name}[{spelled(level)}]": f"{name}[{cohort.public_name(value, level)}]"
        for name, value, level in levels
        if level is not None
    }


def _tracked(cohort: Cohort) -> Iterator[tuple[str, Expr, Level | None]]:
    study = cohort.study
    set_by_rules = [name for rules in study.interventions.values() for name in rules]
    for name in study.ordered_variables or dict.fromkeys(set_by_rules):
        value = cohort.scope.column(name)
        if value.kind is Kind.TEXT or cohort.scope.label(value) in cohort.scope.categorical:
            levels = cohort.levels(name, value, IN_FOLLOW_UP).get(0, [])
            yield from ((name, value, level) for level in levels)
        elif value.kind is Kind.NUMBER:
            yield name, value, None
