"""What a simulation reads of the first row that it starts from."""

from collections.abc import Iterator
from functools import partial

from sqlgcomp.cohort.causal_order import not_yet_known
from sqlgcomp.estimators.first_row import Input, inputs_of_regression
from sqlgcomp.estimators.nice.models import JointModel
from sqlgcomp.estimators.nice.row import Memory, Row
from sqlgcomp.interventions.rules import Intervention
from sqlgcomp.language import history
from sqlgcomp.language.tree import FALSE, ZERO, Expr, is_random, literal


def inputs_of_simulation(joint: JointModel, intervention: Intervention) -> Iterator[Input]:
    """The first period's rules, variables and models, and then what later periods recall of it."""
    ruled: dict[Expr, Expr] = {}
    for rule in intervention.rules:
        ruled[rule.column] = history.with_current(rule.tree, ruled)
        yield Input(intervention.place(rule), ruled[rule.column])
    apply = partial(history.with_current, values=ruled)
    once = {rule.column: ruled[rule.column] for rule in intervention.rules if rule.once}
    on_draws = apply if joint.is_immediate else partial(history.with_current, values=once)
    for variable in joint.variables:
        model, distribution = variable.model, variable.distribution
        if variable.column not in {*ruled, *joint.drawn_at_first}:
            invalid = distribution.invalid(), distribution.allows
            yield Input(f"`{model.name}`", variable.column, model.when, invalid=invalid)
    for submodel in joint.submodels:
        for regression in submodel.regressions:
            if 1 in regression.times:
                is_drawn = submodel.model.is_of_a_variable
                yield from inputs_of_regression(regression, on_draws if is_drawn else apply)
            else:
                inputs = inputs_of_regression(regression, apply)
                yield from (x for x in inputs if x.factor and _is_fixed(joint, x.factor.value))
    for tree in _recalled(joint, intervention):
        names = ", ".join(f"`{x}`" for x in joint.cohort.scope.labels(tree.columns))
        yield Input(f"a history function of {names or 'the period'}", apply(tree), FALSE)


def _is_fixed(joint: JointModel, tree: Expr) -> bool:
    return joint.unchanging.issuperset(tree.columns) and not history.has_history(tree)


def _recalled(joint: JointModel, intervention: Intervention) -> list[Expr]:
    """The expressions whose first values the second period reads, or passes on."""
    cohort, memory = joint.cohort, Memory()
    if cohort.horizon == 1:
        return []
    later = Row(cohort, memory, first=False)
    # How a period ends is simulated, so any value can stand for it.
    ended = dict.fromkeys(not_yet_known(cohort, "outcome"), ZERO)
    if cohort.states:
        ended[cohort.outcome] = literal(cohort.states[0])
    later.current = ended | {x.column: x.column for x in joint.variables}
    trees = [tree for submodel in joint.submodels for tree in submodel.model.trees]
    trees += [x for held in joint.variables for x in (held.model.when, held.distribution.absorbed)]
    trees += [held.otherwise for held in joint.variables if held.model.section.when]
    for tree in (*trees, *(part for rule in intervention.rules for part in rule.parts)):
        later.value(tree)
    later.finish({})
    return [history.with_current(x, ended) for x in memory.carried if not is_random(x)]
