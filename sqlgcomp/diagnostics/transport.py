"""Whether the cohort's models can predict for the people of a target population."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace

from sqlgcomp.cohort.cohort import Cohort
from sqlgcomp.cohort.target.first_row import (
    blank,
    count_people,
    rests_on_history,
    summarise_first_rows,
    without_history,
)
from sqlgcomp.errors import DataError, listed, people
from sqlgcomp.estimators.first_row import Input
from sqlgcomp.estimators.standardisation import Population
from sqlgcomp.interventions.rules import Intervention
from sqlgcomp.language.compound import any_of
from sqlgcomp.language.factors import Level
from sqlgcomp.language.tree import FALSE, PERIOD, TIME, TRUE, Expr, Kind, is_random, sql

Inputs = Mapping[Intervention, Sequence[Input]]


def check_transport(
    cohort: Cohort, population: Population, inputs: Inputs, drawn: Collection[Expr]
) -> None:
    """Refuse a target that lacks what the estimate reads, and warn where it lies beyond the cohort.

    `drawn` are the variables whose first values are simulated, and so are not read.
    """
    target = cohort.target
    assert target
    if ignored := cohort.scope.labels(x for x in drawn if x not in target.lacking):
        cohort.monitor.warn(
            f'The target\'s own values of {listed(ignored)} are not used, since `first = "model"` '
            'draws them. To start from those values, set `first = "data"`.'
        )
    if not target.table:
        return
    every = list(dict.fromkeys(x for own in inputs.values() for x in own))
    _refuse_history(cohort, every)
    lacking = {tree: error for tree, error in target.lacking.items() if tree not in drawn}
    read = {tree for x in every for tree in without_history(x.value).columns} - set(drawn)
    ruled = {tree for intervention in inputs for tree in intervention.columns}
    errors = sorted({lacking[tree] for tree in read - ruled if tree in lacking})
    errors = errors or list(
        _needs_for_natural_values(population, inputs, ruled & set(lacking), drawn)
    )
    known = [x for x in every if not is_random(x.value) and set(drawn).isdisjoint(x.value.columns)]
    errors = errors or list(_faulty_values(cohort, population, known))
    cohort.monitor.refuse(f"In [target]: {error}" for error in errors)
    if not errors:
        columns = [tree for tree in cohort.table.columns.values() if tree in read - set(lacking)]
        cohort.monitor.warn(*_beyond_the_cohort(cohort, population, columns, known))


def _refuse_history(cohort: Cohort, inputs: Sequence[Input]) -> None:
    """A fill stands for the earlier periods only if it is what the cohort's first rows have too."""
    parts = {(x.name, tree): tree for x in inputs for tree in _without_draws(x.value)}
    found = count_people(cohort.table, {key: rests_on_history(x) for key, x in parts.items()})
    for (name, _), number in found.items():
        raise DataError(
            f"In [target]: {name} reads periods before the first. The cohort has those, for "
            f"{cohort.members(number)} or more, and a target's one row cannot give them. Pick "
            "the target from the cohort, with `where` alone. Or, for a first value that no rule or "
            "simulation changes, give the target a column that [derive] defines for the cohort, "
            'such as before = "baseline(lag(x))".'
        )


def _without_draws(tree: Expr) -> list[Expr]:
    """The largest parts of an expression that draw no random number."""
    return [x for arg in tree.args for x in _without_draws(arg)] if is_random(tree) else [tree]


def _needs_for_natural_values(
    population: Population, inputs: Inputs, absent: set[Expr], drawn: Collection[Expr]
) -> Iterator[str]:
    def unknown(node: Expr) -> Expr | None:
        return blank(node.kind) if node.op == "random" or node in drawn else None

    needs = {
        (intervention.name, treatment): population.where
        & any_of([_depends(without_history(x.value).rewrite(unknown), treatment) for x in own])
        for intervention, own in inputs.items()
        for treatment in sorted(absent, key=lambda tree: tree.value)
    }
    for name, treatment in count_people(population.cohort.table, needs):
        yield (
            f"[interventions.{name}] needs the natural value of "
            f"`{population.cohort.scope.label(treatment)}`, and the target has no such column. Add "
            "it, or give the intervention a rule that sets it for everyone, whatever they had."
        )


def _depends(tree: Expr, column: Expr) -> Expr:
    """The rows in which `tree` reads a column. Either branch of an unknown condition may."""
    if tree == column or column not in tree.columns:
        return TRUE if tree == column else FALSE
    if tree.function != "case":
        return any_of([_depends(arg, column) for arg in tree.args])
    found, reached = FALSE, TRUE
    for condition, value in zip(tree.args[:-1:2], tree.args[1::2], strict=True):
        taken = ~(~condition).is_true & _depends(value, column)
        found |= reached & (_depends(condition, column) | taken)
        reached &= ~condition.is_true
    return found | (reached & _depends(tree.args[-1], column))


def _faulty_values(
    cohort: Cohort, population: Population, inputs: Sequence[Input]
) -> Iterator[str]:
    """Values that are missing or impossible, and levels that no fit has a term for."""
    faults: dict[str, Expr] = {}
    seen = {
        x.factor: _first_levels(cohort, x.factor.text, x.factor.value)
        for x in {x.factor: x for x in inputs if x.levels is not None}.values()
        if x.factor
    }

    def note(problem: str, rows: Expr) -> None:
        faults[problem] = faults.get(problem, FALSE) | rows

    for each in (replace(x, value=without_history(x.value)) for x in inputs if x.value.columns):
        undefined = each.rows & each.value.is_undefined
        labelled = {x: name for x in each.value.columns if (name := cohort.scope.label(x))}
        for tree, name in labelled.items():
            if cohort.target and tree not in cohort.target.lacking:
                note(f"`{name}` is missing for \0. Fill it in,", undefined & tree.is_missing)
                undefined &= ~tree.is_missing
        note(f"{each.name} is undefined or infinite for \0. Correct what it reads,", undefined)
        note(
            f"{each.name} must be {each.invalid[1]}, and is not for \0. Correct it,",
            each.invalid[0],
        )
        if each.factor and each.levels is not None:
            levels = sorted({*each.levels, *seen[each.factor]})
            note(
                f"{each.name} takes a level that the cohort's fit lacks for \0. Code it as the "
                "cohort does,",
                each.rows & ~each.value.among(levels),
            )
    found = count_people(
        population.cohort.table, {x: population.where & y for x, y in faults.items()}
    )
    for problem, number in found.items():
        yield problem.replace("\0", people(number)) + " or leave them out with `where`."


def _first_levels(cohort: Cohort, name: str, tree: Expr) -> list[Level]:
    return cohort.levels(name, tree, TIME.equals(1) & ~tree.is_missing).get(0, [])


def _beyond_the_cohort(
    cohort: Cohort, population: Population, columns: Sequence[Expr], inputs: Sequence[Input]
) -> Iterator[str]:
    """Positivity of being in the cohort, judged one value at a time."""
    values = {str(cohort.scope.label(tree)): tree for tree in columns}
    for factor in (x.factor for x in inputs if x.factor):
        # A date is of interest through what is made of it, such as an age.
        is_dated = any(x.kind is Kind.DATE for x in factor.value.columns)
        if is_dated and PERIOD not in factor.value.columns:
            values[factor.text] = factor.value
    numbers = {name: tree for name, tree in values.items() if tree.kind is Kind.NUMBER}
    ends = {(x, end): sql(end + "({0})", y) for x, y in numbers.items() for end in ("min", "max")}
    span = summarise_first_rows(cohort.table, ends)
    beyond = {x: (y < span[x, "min"]) | (y > span[x, "max"]) for x, y in numbers.items()}
    for name, tree in ((x, y) for x, y in values.items() if y.kind is Kind.TEXT):
        # Text with thousands of values is no category.
        with suppress(DataError):
            beyond[name] = ~tree.among(_first_levels(cohort, name, tree))
    conditions = {name: population.where & rows for name, rows in beyond.items()}
    found = count_people(population.cohort.table, conditions | {"": population.where})
    everyone = found.pop("")
    if found:
        parts = ", ".join(f"`{name}` for {people(number)}" for name, number in found.items())
        yield (
            f"The target, of {people(everyone)}, lies outside the range of the cohort's first "
            f"period in {parts}. There the estimate is an extrapolation, which rests on the form "
            "of the models. Check the units and coding, or narrow the target with `target.where`."
        )
