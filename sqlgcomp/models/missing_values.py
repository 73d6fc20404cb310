"""Refuse a missing or undefined value in the rows where a model is fitted or predicts."""

from collections.abc import Sequence

from sqlgcomp.cohort.cohort import Cohort
from sqlgcomp.cohort.missing import missing_advice
from sqlgcomp.language.tree import FALSE, TIME, Expr
from sqlgcomp.models.binding import Model
from sqlgcomp.models.regressions import within


def require_values(cohort: Cohort, needs: Sequence[tuple[Model, Expr]]) -> None:
    """`needs` pairs each model with the rows that use it."""
    incomplete = cohort.table.incomplete(tree for model, _ in needs for tree in model.trees)
    faults: dict[tuple[Model, str, Expr], Expr] = {}
    for model, rows in needs if incomplete else ():
        everywhere = rows & within(model.times)
        used = {("when", model.when): everywhere}
        if model.otherwise and not model.is_of_a_variable:
            used["otherwise", model.otherwise] = everywhere & ~model.when
        for factor in dict.fromkeys(f for x in model.formulas.values() for f in x.factors):
            times = [time for time, x in model.formulas.items() if factor in x.factors]
            period = everywhere if times == list(model.formulas) else rows & TIME.among(times)
            used[factor.text, factor.value] = period & model.when
        for (text, value), condition in used.items():
            if value in incomplete:
                earlier = faults.get((model, text, value), FALSE)
                faults[model, text, value] = earlier | (condition & value.is_undefined)
    found = cohort.table.find(faults)
    if not found:
        return
    problems = dict(reversed([_explain(cohort, *key, faults[key], *found[key]) for key in found]))
    cohort.monitor.refuse(reversed(problems.values()))


def _explain(
    cohort: Cohort, model: Model, text: str, value: Expr, fault: Expr, rows: int, period: int
) -> tuple[str, str]:
    """The column or term at fault, and what to say of it."""
    needed = f"the rows that the model for `{model.name}` needs"
    place = f"in {rows:,} of {needed}, first in period {period}"
    inputs = [tree for tree in value.columns if cohort.scope.label(tree)]
    blank = cohort.table.find({tree: fault & tree.is_missing for tree in inputs})
    blank = blank or cohort.table.find({tree: tree.is_missing for tree in inputs})
    for name in cohort.scope.labels(blank):
        term = "" if text == name else f"`{text}` is undefined, and "
        return name, (f"{term}`{name}` is missing {place}.\n" + missing_advice(cohort.study, name))
    return text, (
        f"`{text}` is undefined or infinite {place}.\nLook for the log of 0 or less, or a division "
        'by 0. A lag is 0 before the first row, unless `lag_fill = "first"`.'
    )
