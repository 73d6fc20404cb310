"""Code lists, and the descendants that a hierarchy such as OMOP's `concept_ancestor` gives them."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from sqlgcomp.cohort.records.matching import Side, comparable
from sqlgcomp.cohort.table import Table
from sqlgcomp.engine.aggregates import count, summarise
from sqlgcomp.engine.database import Database
from sqlgcomp.engine.steps import Step, select, step
from sqlgcomp.errors import DataError, counted, listed, located
from sqlgcomp.io.columns import as_code, require
from sqlgcomp.io.sources import Source, open_source
from sqlgcomp.language.binding import find_name
from sqlgcomp.language.compound import any_of
from sqlgcomp.language.tree import TRUE, Expr, Sql, literal, sql, test
from sqlgcomp.study.records import Codes
from sqlgcomp.study.source import Sourced

_CODE = sql("code")
_ROLES = ("ancestor", "descendant")


class _CodeList(NamedTuple):
    """A query with the one column `code`, the database that can run it, and the file it reads."""

    database: Database
    query: Step
    file: Path


class CodeLists:
    """Matches records to a study's code lists. A hierarchy is large, so it is opened only once."""

    def __init__(self, table: Table) -> None:
        self._table = table
        self._hierarchies: dict[Path, Source] = {}
        self._descendants: dict[Codes, _CodeList] = {}

    def has_code(self, records: Source, codes: Codes) -> Expr:
        """Whether a record's code is in the list, or descends from one that is."""
        own = require(records, codes.column, "codes.column")
        with located("`codes.file`"):
            lists = [self._read_list(codes)]
        if codes.ancestors and codes not in self._descendants:
            with located("`codes.ancestors`"):
                self._descendants[codes] = self._find_descendants(lists[0], codes.ancestors)
        lists += [self._descendants[codes]] if codes.ancestors else []
        return _is_among(records, own, lists)

    def _open(self, file: Path) -> Source:
        source = open_source(self._table.database, Sourced(source=file))
        self._table.cleaning_log.sources.append(source)
        return source

    def _read_list(self, codes: Codes) -> _CodeList:
        file = self._open(codes.file)
        name = find_name(codes.column, file.types) or find_name("code", file.types)
        if name is None and len(file.types) > 1:
            raise DataError(
                f"it has the columns {listed(file.types)}. Name the one with the codes "
                f"`{codes.column}` or `code`."
            )
        only = name or next(iter(file.types))
        query = select(file.relation, {"code": as_code(file, only)})
        if name is None and file.is_text:
            # A list may have no header, and then its first line is a code.
            query = step("cohort/records/code_list", codes=query, first_line=literal(only.strip()))
        return _CodeList(file.database, query, codes.file)

    def _find_descendants(self, codes: _CodeList, file: Path) -> _CodeList:
        if file not in self._hierarchies:
            self._hierarchies[file] = self._open(file)
        hierarchy = self._hierarchies[file]
        ancestor, descendant = (_column_of(hierarchy, role) for role in _ROLES)
        hierarchy.ask([ancestor, descendant])
        database = hierarchy.database
        query = step(
            "cohort/records/descendant_codes",
            descendant=as_code(hierarchy, descendant),
            hierarchy=hierarchy.relation,
            is_under_a_listed_code=_is_among(hierarchy, ancestor, [codes]),
        )
        found = database.create(database.new_name("descendants"), query)
        descendants = _CodeList(database, select(found), file)
        for message in _doubts(hierarchy, codes, descendants):
            self._table.warn(message)
        return descendants


def _doubts(hierarchy: Source, codes: _CodeList, descendants: _CodeList) -> Iterator[str]:
    """Warnings that a list may lack descendants that it should have."""
    database, found = hierarchy.database, descendants.query.relation
    ancestor, descendant = (_column_of(hierarchy, role) for role in _ROLES)
    of_list, of_hierarchy = codes.file.name, descendants.file.name
    if not (gained := _rows(database, found)):
        # Without rows that pair a code with itself, a leaf is a descendant alone.
        leaves = select(hierarchy.relation, where=_is_among(hierarchy, descendant, [codes]))
        if not _rows(database, leaves.relation):
            yield (
                f"No code of {of_list} is in {of_hierarchy}, so the list gains no descendants. "
                "Check that both have one vocabulary and one spelling: as text, 12.0 is not 12. "
                "In OMOP, list standard concept ids."
            )
        return
    is_text = Side(database, found, _CODE).type == "VARCHAR"
    if is_text and _rows(database, found, test("({0} LIKE '%.0')", _CODE)) == gained:
        yield (
            f"In {of_hierarchy}, every descendant of {of_list} ends in .0, and as text 12.0 is "
            "not 12. Unless the records spell them so, save that column as whole numbers."
        )
    unreached = step(
        "cohort/records/unreached_codes",
        descendant=as_code(hierarchy, descendant),
        hierarchy=hierarchy.relation,
        is_under_a_descendant=_is_among(hierarchy, ancestor, [descendants]),
        descendants=found,
    )
    if missed := _rows(database, unreached.relation):
        yield (
            f"{of_hierarchy} has {counted(missed, 'code')} below the descendants of {of_list} "
            "that it does not pair with a listed code. Pairs are not chained, so such a code "
            "matches only if it is listed. If it should, pair each code with all its ancestors, "
            "and not only with its parents."
        )


def _column_of(hierarchy: Source, role: str) -> str:
    """OMOP's column for the "ancestor" or the "descendant", or else the only one so called."""
    alike = [name for name in hierarchy.types if role in name.casefold()]
    exact = find_name(f"{role}_concept_id", alike) or find_name(role, alike)
    if not exact and len(alike) != 1:
        raise DataError(
            f"it has the columns {listed(hierarchy.types)}. Name the one with the {role}s "
            f"`{role}_concept_id` or `{role}`."
        )
    return exact or alike[0]


def _rows(database: Database, relation: Sql, condition: Expr = TRUE) -> int:
    return int(summarise(database, relation, {0: count(condition)})[0])


def _is_among(source: Source, name: str, lists: list[_CodeList]) -> Expr:
    """Whether a column's code is in any of the lists, each of which may have a type of its own."""
    database, code = source.database, as_code(source, name)
    written = Side(database, source.relation, code, source.meanings[name].caseless)
    queries: dict[Expr, list[Step]] = {}
    for each in lists:
        kept = Side(database, database.receive(each.database, each.query), _CODE)
        own, theirs = comparable([written, kept])
        query = select(kept.relation, {"code": theirs})
        if written.type == "VARCHAR" != kept.type:
            _refuse_merged_codes(written, own, _is_in(own, [query]), name, each.file)
        queries.setdefault(own, []).append(query)
    # PostgreSQL makes a join of one IN, but may read a long list again for each row under an OR.
    return any_of([_is_in(own, alike) for own, alike in queries.items()])


def _is_in(code: Expr, lists: list[Step]) -> Expr:
    union = " UNION ALL ".join(f"SELECT code FROM {query.relation}" for query in lists)
    # The text may hold a file's path or first line, whose braces are no placeholders.
    return test("({0} IN (" + union.replace("{", "{{").replace("}", "}}") + "))", code)


def _refuse_merged_codes(
    written: Side, as_number: Expr, is_listed: Expr, name: str, file: Path
) -> None:
    rows = select(written.relation, where=is_listed).relation
    counts = {tree: sql("count(DISTINCT {0})", tree) for tree in (written.tree, as_number)}
    found = summarise(written.database, rows, counts)
    if found[as_number] < found[written.tree]:
        raise DataError(
            f"`{name}` spells a listed code in several ways, as 250.1 and 250.10 are, and "
            f"{file.name} stores its codes as numbers, which cannot say which is meant. Save its "
            "codes as text."
        )
