"""The table of `target.source`, read into the cohort's own columns."""

from collections.abc import Iterable
from dataclasses import replace

from sqlgcomp.cohort.cohort import Cohort
from sqlgcomp.cohort.names import compared_with_text, event_columns, inputs_of, names_in
from sqlgcomp.cohort.table import Table
from sqlgcomp.cohort.target.derived import complete, store_given_names
from sqlgcomp.cohort.target.first_row import blank
from sqlgcomp.cohort.target.people import TargetRows
from sqlgcomp.engine.steps import select
from sqlgcomp.errors import suggestion
from sqlgcomp.io.columns import identifier, require, type_columns
from sqlgcomp.io.columns.text import category, replaced
from sqlgcomp.io.sources import Source
from sqlgcomp.language.binding import find_name
from sqlgcomp.language.meanings import PLAIN
from sqlgcomp.language.tree import NULL, Expr, Kind, column, integer, sql

ID = column("id", Kind.TEXT)


def read_rows(cohort: Cohort, source: Source) -> TargetRows:
    """A column is read if the source has it, and else is derived as in the cohort."""
    store_given_names(cohort, source.types)
    study, table = cohort.study, Table(cohort.database, cohort.table.relation, cohort.table.start)
    scope = table.scope = replace(cohort.scope, unread=list(source.types), lowest=lambda _: NULL)
    # The columns that it adds must not take the names of the cohort's.
    table._serial = cohort.table._serial
    events = list(event_columns(study).values())
    wanted = {x: tree for x, tree in cohort.table.columns.items() if not find_name(x, events)}
    held = {tree: found for x, tree in wanted.items() if (found := find_name(x, source.types))}
    id_name = _id_name(cohort, source)
    values = {ID: identifier(source, id_name)} if id_name else {}
    own = _own_names(cohort, source)
    source.ask([*held.values(), *own])
    read, errors = _in_the_cohorts_types(cohort, source, held)
    values |= read | _own_columns(cohort, source, own, table)
    absent = [tree for tree in cohort.table.columns.values() if tree not in read]
    values |= {tree: blank(tree.kind) for tree in absent}
    query = select(source.relation, [{x.value: y for x, y in values.items()}, {"time": integer(1)}])
    table.relation = cohort.database.receive(source.database, query)
    lacking = {x: errors.get(x) or _no_column(str(scope.label(x)), source.types) for x in absent}
    lacking |= {
        tree: f"`{name}` says how a period ends, so the target's first rows cannot give it."
        for name, tree in cohort.table.columns.items()
        if name not in wanted
    }
    rows = TargetRows(table, id_name, lacking, set(errors))
    complete(cohort, rows, values)
    return rows


def _no_column(name: str, columns: Iterable[str]) -> str:
    return f"there is no column `{name}`, which the study reads. {suggestion(name, columns)}"


def _id_name(cohort: Cohort, source: Source) -> str | None:
    if source.section.id:
        return require(source, source.section.id, "target.id")
    return find_name(cohort.study.data.id or "", source.types)


def _own_names(cohort: Cohort, source: Source) -> list[str]:
    """The columns that `where` and `weight` read, and that the cohort does not have."""
    study = cohort.study
    assert study.target
    names = names_in([study.target.where, study.target.weight])
    names += [x for name in names for x in inputs_of(study, name)]
    known = [*cohort.table.columns, *cohort.scope.derived]
    found = (find_name(name, source.types) for name in names if not find_name(name, known))
    return list(dict.fromkeys(filter(None, found)))


def _own_columns(
    cohort: Cohort, source: Source, names: list[str], table: Table
) -> dict[Expr, Expr]:
    """Type those columns, and let the table's scope name them."""
    assert cohort.study.target
    codes = [[x] for x in names if find_name(x, compared_with_text([cohort.study.target.where]))]
    typed, scope = type_columns(source, names, codes), table.scope
    safe = {name: column(f"own_{i}", typed.columns[name].kind) for i, name in enumerate(names)}
    scope.columns = {x: y for x, y in scope.columns.items() if not find_name(x, safe)} | safe
    scope.meanings = scope.meanings | typed.meanings
    scope.stray_text = scope.stray_text | {safe[x]: y for x, y in typed.stray_text.items()}
    return {safe[name]: tree for name, tree in typed.columns.items()}


def _in_the_cohorts_types(
    cohort: Cohort, source: Source, names: dict[Expr, str]
) -> tuple[dict[Expr, Expr], dict[Expr, str]]:
    """Each column's value, or else the error for using it. What is text there stays text here."""
    values, errors = dict[Expr, Expr](), dict[Expr, str]()
    for tree, name in names.items():
        stored = source.types[name]
        if tree.kind is Kind.TEXT and stored.startswith(("VARCHAR", "ENUM")):
            text = sql("CAST({0} AS VARCHAR)", source.column(name), kind=Kind.TEXT)
            values[tree] = category(text, source.is_text)
    typed = type_columns(source, [name for tree, name in names.items() if tree not in values])
    for tree, name in ((tree, name) for tree, name in names.items() if name in typed.columns):
        value = typed.columns[name]
        is_code = cohort.scope.meanings.get(str(cohort.scope.label(tree)), PLAIN).as_number
        if value.kind is tree.kind:
            values[tree] = value
        elif (value.kind, tree.kind) == (Kind.NUMBER, Kind.TEXT) and not is_code:
            text = sql("CAST({0} AS VARCHAR)", value, kind=Kind.TEXT)
            values[tree] = replaced(text, r"\.0$", "")
        else:
            errors[tree] = typed.stray_text.get(name) or (
                f"`{name}` is {value.kind.value} here, and {tree.kind.value} in the cohort. Code "
                "it as the cohort does."
            )
    return values, errors
