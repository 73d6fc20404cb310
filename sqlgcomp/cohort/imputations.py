"""The imputed copies that one table holds, each as a source of its own."""

from collections.abc import Iterable, Sequence
from typing import Any

from sqlgcomp.cohort.names import names_used
from sqlgcomp.engine.aggregates import count, summarise
from sqlgcomp.engine.steps import step
from sqlgcomp.errors import DataError, counted, listed, people, spelled
from sqlgcomp.io.columns import identifier, require, type_columns
from sqlgcomp.io.sources import Source
from sqlgcomp.language.binding import find_name
from sqlgcomp.language.tree import TRUE, Expr, Kind, Sql, column, sql
from sqlgcomp.study import Study

MOST_COPIES = 500


def imputed_copies(source: Source, study: Study) -> dict[str, Source]:
    """By their labels, in order."""
    data = study.data
    name = require(source, str(data.imputation), "data.imputation")
    entries = [entry for entries in (data.columns or {}).values() for entry in entries]
    read = [x for own in [*names_used(study), *entries] if (x := find_name(own, source.types))]
    others = (find_name(x, source.types) for x in (data.time, data.person, study.cluster) if x)
    source.ask([*read, *filter(None, others)])
    copy = type_columns(source, [name]).columns[name]
    _check_labels(source, name, copy)
    rows = dict(_totals(source, copy, [count(TRUE)]))
    if data.id:
        person = identifier(source, require(source, data.id, "data.id"))
        _require_same_people(source, name, copy, person, len(rows))
    elif len(set(rows.values())) > 1:
        raise DataError(
            f"The copies in `{name}` have from {min(rows.values()):,} to {max(rows.values()):,} "
            "rows, so they do not hold the same people. Export every copy whole."
        )
    if min(rows) == 0:
        _refuse_original_data(source, name, copy, read)
    return {spelled(label): source.where(copy.equals(label)) for label in sorted(rows)}


def refuse_other_copies(others: Iterable[Source], name: str) -> None:
    """Records and a target serve every copy, so copies of them would be read as one table."""
    for source in (x for x in others if find_name(name, x.types)):
        table = source.files[0].name if source.files else "a table besides `data.source`"
        raise DataError(
            f"`{name}` is a column of {table} too, and only `data.source` may hold imputed copies. "
            "Keep one copy of that table, without the column."
        )


def _totals(source: Source, cell: Expr, sums: Sequence[Expr]) -> list[tuple[Any, ...]]:
    query = step("engine/totals", cells=[cell], sums=sums, relation=source.relation, condition=TRUE)
    return source.database.rows(query)


def _check_labels(source: Source, name: str, copy: Expr) -> None:
    if copy.kind not in (Kind.NUMBER, Kind.TEXT):
        raise DataError(f"`{name}` is {copy.kind.value}. Number the imputed copies 1, 2 and so on.")
    wanted = {"blank": count(copy.is_missing), "copies": sql("count(DISTINCT {0})", copy)}
    found = summarise(source.database, source.relation, wanted)
    if found["blank"]:
        raise DataError(
            f"`{name}` is missing in {counted(found['blank'], 'row')}. Every row belongs to one "
            "imputed copy, so remove any rows from before imputation."
        )
    if not 2 <= found["copies"] <= MOST_COPIES:
        raise DataError(
            f"`{name}` takes {counted(found['copies'], 'value')}, and `data.imputation` tells "
            f"apart from 2 to {MOST_COPIES} imputed copies. Name the column that numbers them."
        )


def _require_same_people(source: Source, name: str, copy: Expr, person: Expr, copies: int) -> None:
    held = step(
        "cohort/copies_of_people", person=person, copy=copy, source=source.relation
    ).relation
    if partial := summarise(source.database, Sql(held), {0: count(column("copies") < copies)})[0]:
        raise DataError(
            f"The {copies} copies in `{name}` differ in their people: some copy lacks "
            f"{people(partial)}. Each must hold everyone, under the same ids. To exclude people by "
            "an imputed value, use `data.where`."
        )


def _refuse_original_data(source: Source, name: str, copy: Expr, read: Sequence[str]) -> None:
    """mice, Stata and SPSS put the data from before imputation first, as copy 0."""
    values = type_columns(source, dict.fromkeys(read)).columns
    original, *imputed = sorted(
        _totals(source, copy, [count(x.is_missing) for x in values.values()])
    )
    blanks = zip(values, original[1:], *(row[1:] for row in imputed), strict=True)
    if unfilled := [column for column, first, *rest in blanks if first > 2 * max(rest)]:
        raise DataError(
            f"Copy 0 of `{name}` has blanks in {listed(unfilled)} that the other copies fill, so "
            "it looks like the data before imputation. Remove its rows."
        )
