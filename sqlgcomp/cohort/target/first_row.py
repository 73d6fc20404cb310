"""Expressions in a person's first period, which is all that a target has of them."""

from collections.abc import Mapping

from sqlgcomp.cohort.table import Table
from sqlgcomp.engine.aggregates import Key, count, summarise
from sqlgcomp.engine.steps import select
from sqlgcomp.language import history
from sqlgcomp.language.functions import call
from sqlgcomp.language.layers import Layers
from sqlgcomp.language.tree import FALSE, NULL, TIME, Expr, Kind, Sql, sql

_TYPES = {Kind.TEXT: "VARCHAR", Kind.DATE: "DATE", Kind.CONDITION: "BOOLEAN"}


def blank(kind: Kind) -> Expr:
    """A missing value whose type every engine knows."""
    return sql(f"CAST(NULL AS {_TYPES.get(kind, 'DOUBLE')})", kind=kind)


def without_history(tree: Expr) -> Expr:
    """`tree` in a row with none before it: a lag is its fill, and a summary is of that one row."""

    def change(node: Expr) -> Expr | None:
        if not history.is_history(node):
            return None
        value = node.args[1 if node.op == "lag" else 0]
        return blank(node.kind) if value == NULL else without_history(value)

    return tree.rewrite(change)


def rests_on_history(tree: Expr) -> Expr:
    """The first rows in which `tree` would be different without the rows before them."""
    alone = without_history(tree)
    return FALSE if alone == tree else call("is distinct from", tree, alone)


def first_rows(table: Table, layers: Layers) -> Sql:
    """Each person's first row, with the windows of `layers`. Nothing is stored."""
    opening = layers.over(select(table.relation, where=TIME <= 1).relation)
    return select(opening, where=TIME.equals(1)).relation


def summarise_first_rows(table: Table, aggregates: Mapping[Key, Expr]) -> dict[Key, float]:
    layers = Layers("history_")
    plain = {key: table.as_windows(tree, layers) for key, tree in aggregates.items()}
    return summarise(table.database, first_rows(table, layers), plain)


def count_people(table: Table, conditions: Mapping[Key, Expr]) -> dict[Key, int]:
    """For each condition that holds in some first row: in how many."""
    counts = {key: count(rows) for key, rows in conditions.items() if rows != FALSE}
    return {key: int(n) for key, n in summarise_first_rows(table, counts).items() if n}
