"""Match ids and codes across files, which may store them as numbers or as text."""

from collections.abc import Sequence
from typing import NamedTuple

from sqlgcomp.engine.aggregates import count, summarise
from sqlgcomp.engine.database import Database
from sqlgcomp.engine.steps import select
from sqlgcomp.language.compound import choose
from sqlgcomp.language.tree import Expr, Kind, Sql, sql, test


class Side(NamedTuple):
    """One side of a match: an expression, and the relation that it reads."""

    database: Database
    relation: Sql
    tree: Expr
    caseless: bool = False

    @property
    def type(self) -> str:
        return self.database.types(select(self.relation, {"x": self.tree}))["x"]


def comparable(sides: Sequence[Side]) -> list[Expr]:
    """Cast both sides to one type. Text gives way to numbers, which have lost leading zeros."""
    types, trees = [side.type for side in sides], [side.tree for side in sides]
    if any(side.caseless for side in sides) and set(types) == {"VARCHAR"}:
        return [sql("lower({0})", tree, kind=Kind.TEXT) for tree in trees]
    whole = [stored.endswith(("INT", "INTEGER")) for stored in types]
    if len(set(types)) == 1 or all(whole):
        return trees
    texts = [sql("CAST({0} AS VARCHAR)", tree, kind=Kind.TEXT) for tree in trees]
    if {"DOUBLE", "FLOAT"} & set(types):
        return [sql("try_cast({0} AS DOUBLE)", text) for text in texts]
    if any(whole):
        return [
            tree if is_whole else _whole_number(text)
            for tree, text, is_whole in zip(trees, texts, whole, strict=True)
        ]
    if any(stored.startswith("DECIMAL") for stored in types):
        return [sql("try_cast({0} AS DECIMAL(38, 8))", tree) for tree in trees]
    return texts


def comparable_ids(sides: Sequence[Side]) -> list[Expr]:
    """Like `comparable`, but also matches text ids that lost their zeros in a spreadsheet."""
    trees = comparable(sides)
    if sides[0]._replace(tree=trees[0]).type != "VARCHAR":
        return trees
    found = []
    for side, tree in zip(sides, trees, strict=True):
        shape = {
            "padded": count(test("regexp_full_match({0}, '0[0-9]+')", tree)),
            "one width": test("min(strlen({0})) = max(strlen({0}))", tree),
        }
        found.append(summarise(side.database, side.relation, shape))
    padded = [position for position, side in enumerate(found) if side["padded"]]
    # Ids of one width stay distinct without their zeros.
    if len(padded) == 1 and found[padded[0]]["one width"]:
        stripped = r"regexp_replace({0}, '^0+([0-9]+)$', '\1')"
        trees[padded[0]] = sql(stripped, trees[padded[0]], kind=Kind.TEXT)
    return trees


def _whole_number(text: Expr) -> Expr:
    # A plain cast would round 250.4 to 250.
    digits = test("regexp_full_match({0}, '[-+]?[0-9]+([.]0*)?')", text)
    return choose(digits, sql("try_cast({0} AS HUGEINT)", text))
