"""Choose the engine of a run, and connect to it."""

import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any
from urllib.parse import parse_qsl, unquote, unquote_plus, urlsplit

from sqlgcomp.engine.database import Database
from sqlgcomp.engine.ibis_tables import backend_of, compiled, is_from, unfit_encoding
from sqlgcomp.engine.limits import Limits
from sqlgcomp.engine.local import Local, start
from sqlgcomp.engine.monitor import Monitor
from sqlgcomp.errors import StudyError

_EXTRAS = {"postgres": "postgres", "postgresql": "postgres", "pyspark": "spark"}
_SECRETS = re.compile(r"://[^:/]*:(.*)@|(?:password|pwd|secret|token|key)[^=&]*=([^&]*)", re.I)


@contextmanager
def connect(
    limits: Limits, monitor: Monitor, engine: Any = None, data: Any = None
) -> Iterator[Database]:
    """The database that runs a study's queries.

    `engine` is a URL or an Ibis backend. The default is `data`'s own backend, or else DuckDB.
    """
    with ExitStack() as stack:
        local = stack.enter_context(start(limits, monitor))
        if isinstance(engine, str):
            engine = stack.enter_context(connected(engine))
        elif engine is not None and not is_from("ibis", engine, "list_tables"):
            raise StudyError("`engine` must be a URL, or a connection that Ibis made.")
        if is_from("ibis", data, "columns"):
            engine = backend_of(data) if engine is None else engine
            if engine.name == "postgres":
                # Ibis uploads an in-memory table only once, so do it before the run's transaction,
                # which is rolled back.
                compiled(data)
        yield _adapter(engine, local, stack)


def _adapter(backend: Any, local: Local, stack: ExitStack) -> Database:
    name = getattr(backend, "name", None)
    if encoding := unfit_encoding(backend):
        local.monitor.warn(
            f"The PostgreSQL database is in {encoding}, and the queries need UTF8. So the columns "
            "that the study needs are streamed from it into DuckDB on this machine."
        )
    if encoding or name not in ("postgres", "pyspark"):
        local.backend = backend
        return local
    if name == "pyspark":
        from sqlgcomp.engine.spark import Spark as Adapter
    else:
        from sqlgcomp.engine.postgres import Postgres as Adapter  # type: ignore[assignment]
    warehouse = Adapter(backend, local)
    stack.enter_context(warehouse.session())
    return warehouse


@contextmanager
def connected(url: str) -> Iterator[Any]:
    import ibis

    scheme = re.match(r"([a-z0-9]+)://([^?]*)", url)
    if not scheme:
        raise StudyError(
            "The engine must be a URL such as postgres://user@host:5432/database, with no +driver."
        )
    if scheme[1] in ("duckdb", "sqlite") and scheme[2] and not Path(scheme[2]).is_file():
        raise StudyError(f"There is no database file {scheme[2]}.")
    failure = None
    try:
        backend = _spark(url) if scheme[1] == "pyspark" else ibis.connect(url)
    except ImportError:
        extra = _EXTRAS.get(scheme[1])
        failure = (
            f'install sqlgcomp with its `{extra}` extra, as by pip install ".[{extra}]".'
            if extra
            else f'install its driver with pip install "ibis-framework[{scheme[1]}]".'
        )
    except ValueError:
        failure = "Ibis cannot read the URL. In a password, write / as %2F, # as %23 and ? as %3F."
    except Exception as error:  # Each driver has errors of its own.
        failure = _without_secrets(str(error).strip(), url).partition("\n")[0]
    if failure is not None:
        # Raised out here, so that the driver's error is not even its context.
        raise StudyError(f"Cannot connect to the {scheme[1]} engine: {failure}")
    try:
        yield backend
    finally:
        # Spark's session is the whole process's, and its owner may still need it.
        if backend.name != "pyspark":
            with suppress(Exception):
                backend.disconnect()


def _spark(url: str) -> Any:
    """Connect to Spark. `ibis.connect` would set each key twice, which Spark refuses for most."""
    import ibis
    from pyspark.sql import SparkSession

    parts = urlsplit(url)
    settings: dict[str, Any] = {"spark.sql.warehouse.dir": parts.path[1:]} if parts.path[1:] else {}
    builder = SparkSession.builder.config(map=settings | dict(parse_qsl(parts.query)))
    return ibis.pyspark.connect(builder.getOrCreate())


def _without_secrets(message: str, url: str) -> str:
    """Star out passwords, and their pieces too: a driver may misread one as a host's name."""
    secrets = [x for found in _SECRETS.findall(url) for x in found if x]
    secrets += [decode(x) for x in secrets for decode in (unquote, unquote_plus)]
    secrets += [piece for x in secrets for piece in re.split("[/@:#?]", x) if piece]
    for secret in sorted(secrets, key=len, reverse=True):
        message = re.sub(rf"(?<!\w){re.escape(secret)}(?!\w)", "***", message, flags=re.I)
    return message
