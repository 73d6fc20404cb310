"""Match ids and codes across files, which may store them as numbers or as text."""

from collections.abc import Sequence
from typing import NamedTuple

from sqlgcomp.cohort.table import Table
from sqlgcomp.engine.aggregates import count, summarise
from sqlgcomp.engine.database import Database
from sqlgcomp.engine.steps import select, step
from sqlgcomp.errors import DataError, listed, located
from sqlgcomp.io.columns import as_code, require
from sqlgcomp.io.sources import Source, open_source
from sqlgcomp.language.binding import find_name
from sqlgcomp.language.compound import choose
from sqlgcomp.language.tree import Expr, Kind, Sql, literal, sql, test
from sqlgcomp.study.records import Codes
from sqlgcomp.study.source import Sourced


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


def has_code(table: Table, records: Source, codes: Codes) -> Expr:
    """Whether a record's code is in the list."""
    database = records.database
    own_name = require(records, codes.column, "codes.column")
    own = as_code(records, own_name)
    with located("`codes.file`"):
        file = open_source(table.database, Sourced(source=codes.file))
        name = find_name(codes.column, file.types) or find_name("code", file.types)
        if name is None and len(file.types) > 1:
            raise DataError(
                f"it has the columns {listed(file.types)}. Name the one with the codes "
                f"`{codes.column}` or `code`."
            )
    table.cleaning_log.sources.append(file)
    only = name or next(iter(file.types))
    listing = select(file.relation, {"code": as_code(file, only)})
    if name is None and file.is_text:
        # A list may have no header, and then its first line is a code.
        listing = step("cohort/records/code_list", codes=listing, first_line=literal(only.strip()))
    kept = database.receive(file.database, listing)
    written = Side(database, records.relation, own, records.meanings[own_name].caseless)
    listed_code = Side(database, kept, sql("code"))
    own, code = comparable([written, listed_code])
    is_listed = test(f"({{0}} IN (SELECT {{1}} FROM {kept}))", own, code)
    if written.type == "VARCHAR" != listed_code.type:
        _refuse_merged_codes(written, own, is_listed, codes)
    return is_listed


def _refuse_merged_codes(written: Side, as_number: Expr, is_listed: Expr, codes: Codes) -> None:
    rows = select(written.relation, where=is_listed).relation
    counts = {tree: sql("count(DISTINCT {0})", tree) for tree in (written.tree, as_number)}
    found = summarise(written.database, rows, counts)
    if found[as_number] < found[written.tree]:
        raise DataError(
            f"`{codes.column}` spells a listed code in several ways, as 250.1 and 250.10 are, and "
            f"{codes.file.name} stores its codes as numbers, which cannot say which is meant. Save "
            "the list's codes as text."
        )
