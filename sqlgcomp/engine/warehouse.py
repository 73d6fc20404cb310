"""What engines other than DuckDB share: translated queries, and tables that only the run sees."""

import secrets
from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from decimal import Decimal
from typing import Any

import pyarrow as pa

from sqlgcomp.engine.database import LOAD, Database
from sqlgcomp.engine.ibis_tables import compiled, plain
from sqlgcomp.engine.local import Local
from sqlgcomp.engine.lowering import Relation
from sqlgcomp.engine.steps import Step
from sqlgcomp.engine.translation import LATEST, Dialect, Translated, translate
from sqlgcomp.engine.types import type_name
from sqlgcomp.errors import EngineError
from sqlgcomp.language.tree import Sql

READING = "read the table"


class Warehouse(Database):
    """The base of an engine's adapter, which supplies a dialect and the abstract methods."""

    dialect: Dialect

    def __init__(self, backend: Any, local: Local) -> None:
        super().__init__(local.limits, local.monitor, local.scratch)
        self.backend, self.local = backend, local
        # Users' own temporary tables, and other runs', may be in the same session.
        self._prefix = f"sqlgcomp_{secrets.token_hex(4)}"
        self._tables = {LATEST: Relation(self._private(LATEST), ())}

    @abstractmethod
    def session(self) -> AbstractContextManager[None]:
        """A block for the whole run, which leaves the engine as it was, however it ends."""

    @abstractmethod
    def _create(self, name: str, query: Translated) -> None: ...

    @abstractmethod
    def _open(self, name: str, query: str, schema: Any) -> None:
        """Make an Ibis table's query readable, with rows that cannot change during the run."""

    @abstractmethod
    def _load(self, name: str, rows: pa.RecordBatchReader) -> None: ...

    @abstractmethod
    def _drop(self, name: str) -> None: ...

    @abstractmethod
    def _schema(self, query: Translated) -> pa.Schema: ...

    @abstractmethod
    def _rows(self, query: Translated) -> Sequence[Sequence[Any]]: ...

    @abstractmethod
    def _batches(self, query: Translated, size: int) -> Iterator[pa.RecordBatch | pa.Schema]: ...

    @abstractmethod
    def _explain(self, error: Exception, step: str) -> Exception | None:
        """Our own error for one of the engine's, whose message may quote rows."""

    def open(self, table: Any, stored: Mapping[str, str]) -> Sql:
        """Make columns of an Ibis table readable. `stored` maps their names to internal ones."""
        name = self.new_name("source")
        chosen = table.select(**{new: plain(table[old]) for old, new in stored.items()})
        with self._creating(name, list(stored.values()), READING) as private:
            query = Step(READING, Sql(compiled(chosen)))
            self._announce(query, f"makes the table {name}, in the engine's own dialect")
            self._open(private, query.text, chosen.schema())
        return Sql(name)

    def create(self, name: str, query: Step, view: bool = False) -> Sql:
        translated = self._translate(query, f"makes the table {name}")
        with self._creating(name, translated.columns, query.name) as private:
            self._create(private, translated)
        return Sql(name)

    def load(self, name: str, rows: pa.Table | pa.RecordBatchReader) -> Sql:
        batches = rows.to_reader() if isinstance(rows, pa.Table) else rows
        self._announce(LOAD, f"makes the table {name} of rows from Python")
        with self._creating(name, batches.schema.names, f"load {name}") as private:
            self._load(private, batches)
        return Sql(name)

    def drop(self, table: Sql) -> None:
        with self.explained(f"drop {table}"):
            self._drop(self._tables.pop(table).name)

    def types(self, query: Step) -> dict[str, str]:
        with self.explained(query.name):
            schema = self._schema(self._translate(query, "reads column types"))
        return {field.name: type_name(field.type) for field in schema}

    def rows(self, query: Step) -> list[tuple[Any, ...]]:
        with self.explained(query.name):
            return [tuple(map(_number, row)) for row in self._rows(self._translate(query))]

    def batches(self, query: Step, size: int) -> Iterator[pa.Schema | pa.RecordBatch]:
        with self.explained(query.name):
            yield from self._batches(self._translate(query), size)

    @contextmanager
    def explained(self, step: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            if own := self._explain(error, step):
                raise own from None
            error.add_note(f"In the step `{step}`.")
            raise

    def _lost(self, step: str) -> EngineError:
        return EngineError(
            f"The connection to {self.dialect.name} was lost in the step `{step}`. The run's "
            "tables end with its session, so nothing is left there. Run it again."
        )

    def _translate(self, query: Step, purpose: str = "reads rows") -> Translated:
        return translate(self._announce(query, purpose).text, self.dialect, self._tables)

    def _private(self, stem: str) -> str:
        return f"{self._prefix}_{self.new_name(stem)}"

    @contextmanager
    def _creating(self, name: str, columns: Sequence[str], step: str) -> Iterator[str]:
        private = self._private(name)
        with self.explained(step):
            yield private
        if name in self._tables:
            self.drop(Sql(name))
        self._tables[name] = Relation(private, columns)


def local_of(database: Database) -> Local:
    """The DuckDB in which a run reads files and frames, whichever engine runs its queries."""
    local = database.local if isinstance(database, Warehouse) else database
    assert isinstance(local, Local)
    return local


def _number(value: Any) -> Any:
    """A Decimal as an int or a float, since engines return sums of integers as decimals."""
    if isinstance(value, Decimal):
        return int(value) if value == value.to_integral_value() else float(value)
    return value
