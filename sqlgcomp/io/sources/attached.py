"""A table or view of a DuckDB file, which is never written to."""

import hashlib
from collections.abc import Sequence

import duckdb

from sqlgcomp.engine.local import Local
from sqlgcomp.engine.steps import step
from sqlgcomp.errors import DataError, StudyError, listed, suggestion
from sqlgcomp.io.sources.paths import Files, reading
from sqlgcomp.io.sources.source import Field, Reader, categories
from sqlgcomp.language.binding import find_name
from sqlgcomp.language.tree import TRUE, Sql, literal, quoted
from sqlgcomp.study.source import Sourced


def open_attached(database: Local, files: Files, section: Sourced) -> Reader:
    file = files.only("DuckDB file").resolve()
    # A file can be attached only once, and several sections may read it.
    catalog = f"file_{hashlib.sha256(bytes(file)).hexdigest()[:16]}"
    with reading(file):
        try:
            statement = step("io/read_database", file=literal(str(file)), catalog=Sql(catalog))
            database.attach(catalog, statement)
        except (DataError, duckdb.Error) as error:
            raise DataError(
                f"cannot open it. If a program has it open for writing, close it there. "
                f"{str(error).splitlines()[0]}"
            ) from None
        tables = {
            name if schema == "main" else f"{schema}.{name}": Sql(
                f"{catalog}.{quoted(schema)}.{quoted(name)}"
            )
            for schema, name in database.rows(step("io/read_catalog", catalog=literal(catalog)))
        }
        name = _choose(list(tables), section.table)
        try:
            everything = step(
                "engine/select", values=Sql("*"), relation=tables[name], condition=TRUE
            )
            types = database.types(everything)
            orders = database.orders(everything)
        except duckdb.Error as error:
            raise DataError(f"cannot read `{name}`. {str(error).splitlines()[0]}") from None
    fields = [Field(x, x, type_, categories(orders.get(x, ()), True)) for x, type_ in types.items()]

    def read(asked: Sequence[Field]) -> Sql:
        values = [quoted(field.stored) for field in asked]
        return step("engine/select", values=values, relation=tables[name], condition=TRUE).relation

    return Reader(fields, read)


def _choose(names: list[str], wanted: str | None) -> str:
    if not names:
        raise DataError("it holds no table.")
    if wanted is None:
        if len(names) > 1:
            raise StudyError(f"there are several tables. Set `table` to one of {listed(names)}.")
        return names[0]
    found = find_name(wanted.removeprefix("main."), names)
    if found is None:
        raise StudyError(f"there is no table `{wanted}`. {suggestion(wanted, names)}")
    return found
