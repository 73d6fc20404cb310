"""A table or view of a DuckDB file, attached read-only."""

import hashlib
from collections.abc import Sequence

import duckdb

from sqlgcomp.engine.local import Local
from sqlgcomp.engine.steps import select, step
from sqlgcomp.errors import DataError
from sqlgcomp.io.sources.paths import Files, reading
from sqlgcomp.io.sources.source import Field, Reader, categories, choose_table
from sqlgcomp.language.tree import Sql, literal, quoted
from sqlgcomp.study.source import Sourced


def open_duckdb(database: Local, files: Files, section: Sourced) -> Reader:
    file = files.only("DuckDB file").resolve()
    # A file can be attached only once, and several sections may read it.
    catalog = f"file_{hashlib.sha256(bytes(file)).hexdigest()[:16]}"
    with reading(file):
        try:
            statement = step("io/attach_database", file=literal(str(file)), catalog=Sql(catalog))
            database.attach(catalog, statement)
        except (DataError, duckdb.Error) as error:
            raise DataError(
                f"cannot open it. If a program has it open for writing, close it there. "
                f"{str(error).splitlines()[0]}"
            ) from None
        tables = {
            name if schema == "main" else f"{schema}.{name}": f"{quoted(schema)}.{quoted(name)}"
            for schema, name in database.rows(step("io/list_tables", catalog=literal(catalog)))
        }
        if not tables:
            raise DataError("it holds no table.")
        name = choose_table(tables, section.table and section.table.removeprefix("main."), "table")
        table = Sql(f"{catalog}.{tables[name]}")
        try:
            types, enums = database.types(select(table)), database.orders(select(table))
        except duckdb.Error as error:
            raise DataError(f"cannot read `{name}`. {str(error).splitlines()[0]}") from None

    def read(asked: Sequence[Field]) -> Sql:
        return select(table, [quoted(field.stored) for field in asked]).relation

    fields = [Field(x, x, type_, categories(enums.get(x, ()), True)) for x, type_ in types.items()]
    return Reader(fields, read)
