"""Column types that Ibis misreports: enums, case-insensitive text and SQLite's loose types."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from sqlgcomp.engine.ibis_tables import backend_of, compiled
from sqlgcomp.engine.steps import step
from sqlgcomp.engine.types import enum_levels
from sqlgcomp.errors import DataError


@dataclass(frozen=True)
class Declared:
    type: str
    """The type to read the column as."""
    levels: Sequence[str] = ()
    """An enum's labels, in their order."""
    caseless: bool = False


def declared_types(table: Any) -> dict[str, Declared]:
    """The true type of each column of an Ibis table that Ibis would misread."""
    backend = backend_of(table)
    ask = {"postgres": _of_postgres, "duckdb": _of_duckdb, "sqlite": _of_sqlite}.get(backend.name)
    try:
        return ask(backend, table) if ask else {}
    except Exception as error:  # Each driver has errors of its own.
        raise DataError(f"Cannot read the table: {str(error).splitlines()[0]}.") from None


def _of_postgres(backend: Any, table: Any) -> dict[str, Declared]:
    names = [x for x, kind in table.schema().items() if kind.is_string() or kind.is_unknown()]
    if not names:
        return {}
    connection, query = backend.con, f"SELECT * FROM ({compiled(table.select(names))}) t LIMIT 0"
    with connection.transaction():
        columns = connection.execute(query).description
        rows = connection.execute(step("engine/postgres_types").text).fetchall()
    special = {oid: Declared("VARCHAR", levels, caseless) for oid, levels, caseless in rows}
    pairs = zip(names, (column.type_code for column in columns), strict=True)
    return {name: special[oid] for name, oid in pairs if oid in special}


def _of_duckdb(backend: Any, table: Any) -> dict[str, Declared]:
    enums = enum_levels(backend.con.sql(compiled(table)))
    return {name: Declared("VARCHAR", levels) for name, levels in enums.items()}


def _of_sqlite(backend: Any, table: Any) -> dict[str, Declared]:
    """A SQLite column may hold any value, and Ibis would cut 5.7 in an INTEGER column to 5."""
    kinds = table.schema()
    names = [x for x, kind in kinds.items() if kind.is_numeric() or kind.is_boolean()]
    if not names:
        return {}
    # In the alphabet, `text` comes after `real`, and that after `integer` and `null`.
    widest = table.aggregate([table[name].typeof().max().name(name) for name in names])
    found = zip(names, backend.con.execute(compiled(widest)).fetchone(), strict=True)
    types = {"real": "DOUBLE", "text": "VARCHAR"}
    return {name: Declared(types[held]) for name, held in found if held in types}
