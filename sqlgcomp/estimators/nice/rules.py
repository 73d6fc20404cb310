"""Rules in simulation, where one query holds every intervention."""

from collections.abc import Sequence

from sqlgcomp.estimators.nice.row import ARM, Row
from sqlgcomp.interventions.rules import BoundRule, Intervention
from sqlgcomp.language.compound import choose, first_of
from sqlgcomp.language.functions import call
from sqlgcomp.language.tree import FALSE, TRUE, ZERO, Expr, Kind, integer, sql


def apply_rules(row: Row, interventions: Sequence[Intervention], column: Expr) -> Expr:
    """Set a column in each intervention that has a rule for it. Returns whether that changed it."""
    arms: dict[BoundRule, list[Expr]] = {}
    for arm, intervention in enumerate(interventions):
        for rule in (rule for rule in intervention.rules if rule.column == column):
            if row.arm in (None, arm):
                arms.setdefault(rule, []).append(integer(arm))
    if not arms:
        return FALSE
    natural, name = row.value(column), next(iter(arms)).name
    branches = [(ARM.among(own), _value(row, rule, own[0])) for rule, own in arms.items()]
    if row.arm is None:
        value = first_of(branches, natural)
        is_ruled = ARM.among([arm for own in arms.values() for arm in own])
    else:
        value, is_ruled = branches[0][1], TRUE
    note = f"RULE for `{name}`, by arm. After ELSE comes its natural value."
    row.current[column] = chosen = row.let(value, note)
    defined = chosen if chosen.kind is Kind.NUMBER else choose(~chosen.is_missing, ZERO)
    row.check(
        choose(is_ruled, defined, ZERO),
        f"the rule for `{name}` is undefined. Look for a missing value, the log of 0 or a division "
        "by 0 in what it reads",
    )
    return call("is distinct from", chosen, natural)


def _value(row: Row, rule: BoundRule, arm: Expr) -> Expr:
    """The rule's memory is updated now, while its conditions still see the natural values."""
    names = {x: f"periods_{arm.value}_{rule.column.value}_{i}" for i, x in enumerate(rule.memory)}
    counts = {part: sql(row.recall(name, ZERO).to_sql()) for part, name in names.items()}
    for part, updated in rule.memory.items():
        row.keep(names[part], row.value(updated.substitute(counts)))
    return row.value(rule.tree.substitute(counts))
