"""Calls to Ibis. It is slow to import, so that waits until the user passes one of its objects."""

from typing import Any

from sqlgcomp.errors import DataError, StudyError


def is_from(library: str, thing: Any, attribute: str) -> bool:
    """Whether `thing` is a library's object with this attribute, without importing the library."""
    libraries = {base.__module__.partition(".")[0] for base in type(thing).__mro__}
    return library in libraries and hasattr(thing, attribute)


def backend_of(table: Any) -> Any:
    import ibis

    try:
        return ibis.get_backend(table)
    except ibis.IbisError:
        raise StudyError("The Ibis table has no connection. Take it from a backend.") from None


def compiled(table: Any) -> str:
    """An Ibis table's query, in its engine's dialect. Uploads any in-memory tables it reads."""
    backend = backend_of(table)
    backend._run_pre_execute_hooks(table)
    return backend.compile(table)


def find_table(backend: Any, name: str) -> Any:
    """The table named `table`, `schema.table` or `catalog.schema.table`, or None."""
    from ibis.common.exceptions import TableNotFound

    *place, table = name.split(".")
    try:
        return backend.table(table, database=tuple(place) if place[1:] else "".join(place) or None)
    except (TableNotFound, ValueError):
        return None
    except Exception as error:  # Each driver has errors of its own.
        raise DataError(f"Cannot open `{name}`: {str(error).splitlines()[0]}") from None


def plain(column: Any) -> Any:
    """The column with UUIDs as text, and timestamps as dates in the session's time zone."""
    kind = column.type()
    if kind.is_interval():
        return column
    return column.cast("date" if kind.is_timestamp() else "string" if kind.is_uuid() else kind)


def unfit_encoding(backend: Any) -> str | None:
    """A PostgreSQL database's encoding, unless it is UTF8, which the queries need."""
    if getattr(backend, "name", None) != "postgres" or backend.con.closed:
        return None
    encoding = backend.con.info.parameter_status("server_encoding")
    return None if encoding == "UTF8" else encoding
