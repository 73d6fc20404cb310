"""Counts and other aggregates over a relation. They never return its rows."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, TypeVar

from sqlgcomp.engine.database import Database
from sqlgcomp.engine.steps import step
from sqlgcomp.language.tree import TIME, Expr, Sql, sql

Key = TypeVar("Key")
_AT_ONCE = 200


def in_groups(trees: Sequence[Expr], size: int) -> Iterator[Sequence[Expr]]:
    return (trees[start : start + size] for start in range(0, len(trees), size))


def count(condition: Expr) -> Expr:
    return sql("count(CASE WHEN {0} THEN 1 END)", condition)


def earliest(condition: Expr, time: Expr = TIME) -> Expr:
    return sql("min(CASE WHEN {0} THEN {1} END)", condition, time)


def summarise(database: Database, relation: Sql, aggregates: Mapping[Key, Expr]) -> dict[Key, Any]:
    """Several aggregates in one pass, or in a few if there are hundreds."""
    distinct = list(dict.fromkeys(aggregates.values()))
    answers: dict[Expr, Any] = {}
    for some in in_groups(distinct, _AT_ONCE):
        (row,) = database.rows(step("engine/summarise", aggregates=some, relation=relation))
        answers.update(zip(some, row, strict=True))
    return {key: answers[tree] for key, tree in aggregates.items()}
