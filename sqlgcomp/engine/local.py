"""DuckDB, in this process."""

import glob
import re
import tempfile
import time
from collections.abc import Generator, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from threading import Event
from typing import Any, Literal

import duckdb
import pyarrow as pa

from sqlgcomp.engine import instances
from sqlgcomp.engine.database import LOAD, Database
from sqlgcomp.engine.faults import data_fault
from sqlgcomp.engine.limits import Limits
from sqlgcomp.engine.monitor import Monitor
from sqlgcomp.engine.steps import Step, select, step
from sqlgcomp.engine.threads import in_order
from sqlgcomp.engine.types import enum_levels
from sqlgcomp.errors import DataError, SqlgcompError, StudyError
from sqlgcomp.language.tree import Expr, Sql, literal
from sqlgcomp.stopping import private

_ERRORS_THAT_QUOTE_NO_ROWS = (
    duckdb.BinderException,
    duckdb.CatalogException,
    duckdb.ParserException,
    duckdb.ConnectionException,
    duckdb.InterruptException,
    duckdb.InternalException,
    duckdb.NotImplementedException,
)


@dataclass(frozen=True)
class Made:
    """A table, view or attached database, and the query that made it."""

    name: str
    query: Step | None
    """None if its rows came from Python."""
    kind: Literal["TABLE", "VIEW", "DATABASE"] = "TABLE"


class Local(Database):
    name = "duckdb"
    has_row_frames = True
    multiplies_lists = True

    def __init__(
        self, connection: duckdb.DuckDBPyConnection, limits: Limits, monitor: Monitor, scratch: Path
    ) -> None:
        super().__init__(limits, monitor, scratch)
        self._connection, self.threads = connection, limits.threads
        self.journal: list[Made] = []
        """Everything that was created, in order, even if it has since been dropped."""
        self._files: dict[str, list[Path]] = {}
        self._idle: list[duckdb.DuckDBPyConnection] = []

    def create(self, name: str, query: Step, view: bool = False) -> Sql:
        made = Made(name, query, "VIEW" if view else "TABLE")
        with self._running(query, f"makes the {made.kind.lower()} {name}"):
            self._connection.execute(f"CREATE OR REPLACE {made.kind} {name} AS\n{query.text}")
        self.journal.append(made)
        return Sql(name)

    def attach(self, name: str, statement: Step) -> None:
        """Run a statement that makes another database readable under `name`."""
        self.rows(statement)
        self.journal.append(Made(name, statement, "DATABASE"))

    def is_large(self, values: int) -> bool:
        return values * 8 > self.limits.database_memory // 3

    def create_compact(self, name: str, query: Step, parts: Sequence[Expr] = ()) -> Sql:
        # Each thread holds several copies of a group of rows, in writing and in reading.
        room = self.limits.database_memory // (256 * self.threads * len(self.types(query)))
        size = Sql(str(min(max(room, 2048), 122_880)))
        queries = [select(query.relation, where=part) for part in parts] or [query]
        files = [self.scratch / f"{name}-{index}.parquet" for index in range(len(queries))]
        for rows, file in zip(queries, files, strict=True):
            path = literal(str(file))
            write = step("engine/write_compact", rows=rows, file=path, group_rows=size)
            with self._running(Step(query.name, write.text), f"makes the file behind {name}"):
                self._connection.execute(write.text)
        self._files[name] = files
        patterns = [literal(glob.escape(str(file))) for file in files]
        self.create(name, step("engine/read_compact", files=patterns), True)
        self.journal[-1] = Made(name, query)
        return Sql(name)

    def drop(self, table: Sql) -> None:
        self._connection.execute(f"DROP {'VIEW' if table in self._files else 'TABLE'} {table}")
        for file in self._files.pop(table, ()):
            file.unlink()

    def load(self, name: str, rows: pa.Table | pa.RecordBatchReader) -> Sql:
        self._announce(LOAD, f"makes the table {name} of rows from Python")
        with self._explained(f"load {name}"), _keeping_errors(rows) as incoming:
            self._connection.register("incoming", incoming)
            self._connection.execute(f"CREATE OR REPLACE TABLE {name} AS FROM incoming")
            self._connection.unregister("incoming")
        self.journal.append(Made(name, None))
        return Sql(name)

    def types(self, query: Step) -> dict[str, str]:
        with self._running(query, "reads column types"):
            relation = self._connection.sql(query.text)
            return dict(zip(relation.columns, map(str, relation.types), strict=True))

    def orders(self, query: Step) -> dict[str, list[str]]:
        """The levels of each column that is an enum."""
        return enum_levels(self._connection.sql(self._announce(query, "reads column types").text))

    def rows(self, query: Step) -> list[tuple[Any, ...]]:
        with self._running(query):
            return self._connection.execute(query.text).fetchall()

    def batches(self, query: Step, size: int) -> Iterator[pa.Schema | pa.RecordBatch]:
        # On its own cursor, since DuckDB 1.5 silently ends a reader when a second query starts.
        with self._running(query), self._cursor() as cursor:
            reader = cursor.sql(query.text).to_arrow_reader(size)
            yield reader.schema
            yield from reader

    def in_parallel(self, queries: Iterable[Step]) -> Generator[pa.Table, None, None]:
        cursors: list[duckdb.DuckDBPyConnection] = []
        stopping = Event()

        def run(query: Step) -> pa.Table:
            with self._explained(query.name, query), self._cursor() as cursor:
                cursors.append(cursor)
                try:
                    # Listed first, so that it either sees the stop or is interrupted.
                    if stopping.is_set():
                        raise CancelledError
                    return cursor.sql(query.text).to_arrow_table()
                finally:
                    cursors.remove(cursor)

        with ThreadPoolExecutor(self.threads) as pool:
            try:
                # Announced from this thread, so that their order does not depend on the others.
                yield from in_order(pool, run, map(self._announce, queries), 2 * self.threads)
            finally:
                stopping.set()
                pool.shutdown(wait=False, cancel_futures=True)
                while cursors:
                    for cursor in cursors[:]:
                        with suppress(duckdb.Error):
                            cursor.interrupt()
                    time.sleep(0.01)

    @contextmanager
    def _cursor(self) -> Iterator[duckdb.DuckDBPyConnection]:
        try:
            cursor = self._idle.pop()
        except IndexError:
            cursor = instances.cursor(self._connection)
        try:
            yield cursor
        except BaseException:
            cursor.close()
            raise
        self._idle.append(cursor)

    def write_parquet(self, query: Step, file: Path) -> None:
        with self._running(query):
            self._connection.sql(query.text).write_parquet(str(file))

    def _running(self, query: Step, purpose: str = "reads rows") -> AbstractContextManager[None]:
        return self._explained(query.name, self._announce(query, purpose))

    @contextmanager
    def _explained(self, name: str, *queries: Step) -> Iterator[None]:
        """Name the step in a failure, and keep back any message that may quote rows."""
        try:
            yield
        except _ERRORS_THAT_QUOTE_NO_ROWS as error:
            error.add_note(f"In the step `{name}`.")
            raise
        except (duckdb.Error, OSError, pa.ArrowException) as error:
            # Once a result is being streamed, DuckDB's errors arrive as Arrow's.
            views = [made.query for made in self.journal if made.kind == "VIEW" and made.query]
            raise _own_error(name, str(error), [*queries, *views]) from None
        except RuntimeError as error:
            # DuckDB turns Ctrl-C during a query into a RuntimeError.
            if "interrupted" in str(error).lower():
                raise KeyboardInterrupt from None
            raise


@contextmanager
def start(limits: Limits, monitor: Monitor) -> Iterator[Local]:
    """A database with a private folder for spill files, which hold patient data."""
    try:
        scratch = Path(tempfile.mkdtemp(prefix="sqlgcomp-", dir=limits.temp_dir))
    except OSError as error:
        raise StudyError(
            f"Cannot make a temporary folder in {limits.temp_dir or tempfile.gettempdir()}: "
            f"{error.strerror}. Name another with --temp-dir."
        ) from None
    with private(scratch), instances.connection(limits, scratch / "spill") as connection:
        yield Local(connection, limits, monitor, scratch)


@contextmanager
def _keeping_errors(
    rows: pa.Table | pa.RecordBatchReader,
) -> Iterator[pa.Table | pa.RecordBatchReader]:
    """Raise our own error from inside a stream as itself, and not as part of DuckDB's."""
    raised: list[BaseException] = []

    def batches() -> Iterator[pa.RecordBatch]:
        try:
            yield from rows
        except (SqlgcompError, KeyboardInterrupt) as error:
            raised.append(error)

    is_table = isinstance(rows, pa.Table)
    yield rows if is_table else pa.RecordBatchReader.from_batches(rows.schema, batches())
    if raised:
        raise raised[0]


def _own_error(name: str, message: str, queries: list[Step]) -> SqlgcompError:
    """Our own error for DuckDB's `message`, which may quote a row."""

    def is_in_a_query(text: str) -> bool:
        return any(literal(text).to_sql() in query.text for query in queries)

    line = message.partition("\n")[0]
    kind, _, said = line.partition(" Error: ")
    if kind == "Out of Memory":
        return StudyError(
            f"The step `{name}` ran out of memory or of temporary disk space. Raise --memory, "
            "lower --threads, or give a roomier --temp-dir."
        )
    if "No space left" in line or "quota exceeded" in line:
        return StudyError(
            f"The disk filled up in the step `{name}`. Free some space, or name a roomier "
            "folder with --temp-dir."
        )
    # These are about files, and quote no row.
    if kind == "IO":
        return DataError(f"The step `{name}` failed. {line}")
    # A query of ours passed this text to error().
    if is_in_a_query(said):
        return DataError(said)
    fault = data_fault(name, line)
    file = re.search(r"""file ['"](.+?)['"]""", line, re.IGNORECASE)
    return DataError(f"In {file[1]}: {fault}") if file and is_in_a_query(file[1]) else fault
