"""Rules in simulation, where every intervention is a row of the same query."""

from collections.abc import Sequence

from sqlgcomp.estimators.nice.row import ARM, Row
from sqlgcomp.interventions.rules import BoundRule, Intervention
from sqlgcomp.language.functions import call
from sqlgcomp.language.tree import FALSE, ZERO, Expr, Kind, choose, first_of, integer, literal


def apply_rules(row: Row, interventions: Sequence[Intervention], column: Expr) -> Expr:
    """Set a column in each intervention that has a rule for it. Returns whether that changed it."""
    arms: dict[BoundRule, list[int]] = {}
    for arm, intervention in enumerate(interventions):
        for rule in intervention.rules:
            if rule.column == column:
                arms.setdefault(rule, []).append(arm)
    if not arms:
        return FALSE
    natural, branches = row.value(column), []
    for rule, numbers in arms.items():
        own = ARM.among([integer(arm) for arm in numbers])
        value = row.value(rule.tree) if rule.grace is None else _with_grace(row, rule, numbers[0])
        branches.append((own, value))
    note = f"RULE for `{next(iter(arms)).name}`, by arm. After ELSE comes its natural value."
    row.current[column] = chosen = row.let(first_of(branches, natural), note)
    defined = chosen if chosen.kind is Kind.NUMBER else choose(~chosen.is_missing, ZERO)
    row.check(
        choose(
            ARM.among([integer(arm) for numbers in arms.values() for arm in numbers]), defined, ZERO
        ),
        f"the rule for `{next(iter(arms)).name}` is undefined. Look for a missing value, the log "
        "of 0 or a division by 0 in what it reads",
    )
    return call("is distinct from", chosen, natural)


def _with_grace(row: Row, rule: BoundRule, arm: int) -> Expr:
    """Treatment starts within `grace` periods of `when` first holding, and then stays on."""
    assert rule.grace is not None
    natural, value, name = (
        row.value(rule.column),
        row.value(rule.value),
        f"{arm}_{rule.column.value}",
    )
    when, unless, before = row.value(rule.when), row.value(rule.unless), row.value(rule.otherwise)
    # Periods since `when` first held, and -1 until then.
    waited = row.recall(f"waited_{name}", literal(-1))
    waited = row.let(first_of([((waited >= 0) | when, waited + 1), (~when, -1)]))
    if rule.uniform_grace:
        starts = row.uniform(f"grace {rule.name.casefold()}") * (rule.grace + 1 - waited) < 1
        # Starting naturally would upset the equal chances.
        meanwhile = (
            ZERO if rule.otherwise == rule.column and natural.kind is Kind.NUMBER else before
        )
    else:
        starts, meanwhile = natural.equals(value) | (waited >= rule.grace), natural
    started = row.let(row.recall(f"started_{name}", FALSE) | ((waited >= 0) & starts & ~unless))
    row.keep(f"waited_{name}", waited)
    row.keep(f"started_{name}", started)
    waiting = [(started, value), (waited >= 0, meanwhile), (waited < 0, before)]
    return first_of([(unless, natural), (unless.is_missing, None), *waiting])
