"""The interface that every engine implements. Callers write all queries in DuckDB's dialect."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, Protocol

import pyarrow as pa

from sqlgcomp.engine.limits import Limits
from sqlgcomp.engine.monitor import Monitor
from sqlgcomp.engine.steps import Step
from sqlgcomp.engine.threads import Result
from sqlgcomp.language.tree import Expr, Sql

_MOST_ROWS = 65_536
WIDE = 200
"""The width from which a table is stored in a file, since each column pins blocks of memory."""

LOAD = Step("load", Sql())
"""What stands in the log for rows that come from Python."""


class Parts(Protocol):
    """A query's result, in partitions that stay on the cluster's machines."""

    def run(self, work: Callable[[Iterator[pa.RecordBatch]], Result]) -> list[Result]:
        """Apply `work` to each partition that has rows, on the machine that holds it."""

    def stream(self) -> Iterator[pa.RecordBatch]: ...

    def close(self) -> None: ...


class Database(ABC):
    """A connection to an engine. The caller names its tables, which last until it closes."""

    name: str
    threads = 1
    """How many queries `in_parallel` runs at once."""
    query_scale = 1
    """How many times larger than in DuckDB a query must be, to repay the cost of starting it."""
    most_columns = 1_000_000
    has_row_frames = False
    """Whether the length of a window's frame may be a column."""
    multiplies_lists = False
    """Whether the engine has list_inner_product."""
    spreads = False
    """Whether `spread` works."""

    def __init__(self, limits: Limits, monitor: Monitor, scratch: Path) -> None:
        self.limits, self.monitor, self.scratch = limits, monitor, scratch
        self.backend: Any = None
        """The Ibis connection whose tables a study may name, if there is one."""
        self._numbers = itertools.count(1)

    def new_name(self, stem: str) -> str:
        """A name that no earlier call has given."""
        return f"{stem}_{next(self._numbers)}"

    def _announce(self, query: Step, purpose: str = "reads rows") -> Step:
        """Every query passes through here just before it runs, for `--log-sql`."""
        self.monitor.on_query(query, self.name, purpose)
        return query

    @abstractmethod
    def create(self, name: str, query: Step, view: bool = False) -> Sql:
        """Store a query's rows as a table, replacing any table of that name."""

    def is_large(self, values: int) -> bool:
        """Whether a table of so many numbers would crowd the memory that queries need."""
        return False

    def create_compact(self, name: str, query: Step, parts: Sequence[Expr] = ()) -> Sql:
        """Like `create`, but in compressed files where the engine's tables are in memory.

        Each row meets one of any `parts`, which are then computed one at a time.
        """
        return self.create(name, query)

    @abstractmethod
    def drop(self, table: Sql) -> None: ...

    @abstractmethod
    def load(self, name: str, rows: pa.Table | pa.RecordBatchReader) -> Sql:
        """Make a table of rows from Python."""

    def receive(self, origin: "Database", query: Step) -> Sql:
        """A query on `origin`, as a relation here."""
        if origin is self:
            return query.relation
        return self.load(self.new_name("copy"), origin.reader(query))

    @abstractmethod
    def types(self, query: Step) -> dict[str, str]:
        """The type of each of a query's columns, as DuckDB names it."""

    @abstractmethod
    def rows(self, query: Step) -> list[tuple[Any, ...]]:
        """A small result, such as counts."""

    @abstractmethod
    def batches(self, query: Step, size: int) -> Iterator[pa.Schema | pa.RecordBatch]:
        """A large result: its schema, and then up to `size` rows at a time."""

    def reader(self, query: Step) -> pa.RecordBatchReader:
        batches = self.batches(query, _MOST_ROWS)
        return pa.RecordBatchReader.from_batches(next(batches), batches)

    def stream(self, query: Step, width: int) -> Iterator[pa.RecordBatch]:
        """Batches sized for rows of about `width` values, none of them empty."""
        batches = itertools.islice(self.batches(query, self.batch_rows(width)), 1, None)
        return (batch for batch in batches if batch.num_rows)

    def batch_rows(self, width: int) -> int:
        return min(max(self.limits.batch_values // max(width, 1), 1), _MOST_ROWS)

    def spread(self, query: Step, width: int) -> Parts:
        """Like `stream`, but the rows stay on the cluster."""
        raise NotImplementedError

    def in_parallel(self, queries: Iterable[Step]) -> Generator[pa.Table, None, None]:
        """Run independent queries, and yield their results in order."""
        for query in queries:
            yield self.reader(query).read_all()

    def write_parquet(self, query: Step, file: Path) -> None:
        import pyarrow.parquet as pq

        batches = self.reader(query)
        with pq.ParquetWriter(file, batches.schema) as writer:
            for batch in batches:
                writer.write_batch(batch)
