"""The query that picks some values of some rows: sql/engine/select.sql."""

from sqlgcomp.engine.steps import Fragment, Step, step
from sqlgcomp.language.tree import TRUE, Expr, Sql

ALL = Sql("*")


def select(relation: Sql, values: Fragment = ALL, where: Expr = TRUE) -> Step:
    return step("engine/select", values=values, relation=relation, condition=where)
