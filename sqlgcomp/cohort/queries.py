"""Small questions about a relation, whose answers are counts and never rows."""

from collections.abc import Mapping
from typing import Any, TypeVar

from sqlgcomp.engine.database import Database
from sqlgcomp.engine.steps import step
from sqlgcomp.language.tree import TIME, Expr, Sql, sql

Key = TypeVar("Key")


def count(condition: Expr) -> Expr:
    return sql("count(CASE WHEN {0} THEN 1 END)", condition)


def earliest(condition: Expr, time: Expr = TIME) -> Expr:
    return sql("min(CASE WHEN {0} THEN {1} END)", condition, time)


def summarise(database: Database, relation: Sql, aggregates: Mapping[Key, Expr]) -> dict[Key, Any]:
    """Several aggregates in one pass."""
    if not aggregates:
        return {}
    distinct = list(dict.fromkeys(aggregates.values()))
    (row,) = database.rows(step("summarise", aggregates=distinct, relation=relation))
    answers = dict(zip(distinct, row, strict=True))
    return {key: answers[tree] for key, tree in aggregates.items()}
