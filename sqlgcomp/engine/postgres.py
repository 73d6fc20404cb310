"""PostgreSQL. A run is one transaction, which sees one state of the data and is rolled back."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import psycopg
import pyarrow as pa
from psycopg.pq import TransactionStatus
from pyarrow import csv

from sqlgcomp.engine.faults import data_fault
from sqlgcomp.engine.steps import step
from sqlgcomp.engine.translation import SPACES, Dialect, Translated
from sqlgcomp.engine.warehouse import READING, Warehouse
from sqlgcomp.errors import DataError, EngineError, StudyError
from sqlgcomp.language.tree import quoted

_TYPES = {
    "bool": pa.bool_(),
    "int2": pa.int16(),
    "int4": pa.int32(),
    "int8": pa.int64(),
    "float4": pa.float32(),
    "float8": pa.float64(),
    "numeric": pa.decimal128(38, 8),
    "date": pa.date32(),
    "text": pa.string(),
}
_DECLARED = {type_: name for name, type_ in _TYPES.items()} | {pa.string(): 'text COLLATE "C"'}
_MONTHS = "(extract(year FROM {0}) * 12 + extract(month FROM {0}))"
_PLACE = "CASE WHEN {1} < 0 THEN length({0}) + {1} + 1 ELSE {1} END"
_PARTS = {x: x for x in ("year", "quarter", "month", "week", "day", "dow", "isodow", "doy")}
_PARTS |= {"dayofweek": "dow", "dayofyear": "doy"}
_FIRST = "(array_agg({0} ORDER BY {1} %s) FILTER (WHERE {0} IS NOT NULL AND {1} IS NOT NULL))[1]"
_FUNCTIONS = {
    "/": "pg_temp.divided({0}, {1})",
    "/ constant": "(CAST({0} AS float8) / {1})",
    "//": "({0} / {1})",
    "%": "pg_temp.remainder({0}, {1})",
    "% whole": "({0} % {1})",
    "<<": "({0} << {1})",
    ">>": "({0} >> {1})",
    "xor": "(({0}) # ({1}))",
    "bit_count": "bit_count(CAST({0} AS bit(64)))",
    "hash": "hashtextextended(CAST(ROW({all}) AS text), 0)",
    "exp": "pg_temp.exponential({0})",
    **dict.fromkeys(("pow", "power"), "pg_temp.raised({0}, {1})"),
    **{x: x + "(CAST({0} AS float8))" for x in ("floor", "ceil", "ceiling", "trunc")},
    "log2": "(ln({0}) / ln(CAST(2 AS float8)))",
    "round/1": "CAST(round(CAST({0} AS numeric)) AS float8)",
    "round/2": "CAST(round(CAST({0} AS numeric), {1}) AS float8)",
    "isfinite": "(abs({0}) < CAST('inf' AS float8))",
    "isinf": "(abs({0}) = CAST('inf' AS float8))",
    "isnan": "({0} = CAST('nan' AS float8))",
    "error": "pg_temp.fail({0})",
    "cast double": "pg_temp.number({0})",
    "cast boolean": "pg_temp.truth({0})",
    # Text sorts by its bytes, as in DuckDB and Python, whatever the server's language.
    "cast text": '(CAST({0} AS text) COLLATE "C")',
    **{f"cast {x}": f"CAST({{0}} AS {x})" for x in ("int", "bigint", "date", "interval")},
    **dict.fromkeys(("cast tinyint", "cast utinyint", "cast smallint"), "CAST({0} AS smallint)"),
    **{
        f"try_cast {name}": f"pg_temp.attempt(CAST(NULL AS {own}), CAST({{0}} AS text))"
        for name, own in {"double": "float8", "date": "date", "boolean": "boolean"}.items()
    },
    **{
        f"try_cast {x}": "round(pg_temp.attempt(CAST(NULL AS numeric), CAST({0} AS text)))"
        for x in ("bigint", "int128")
    },
    "try_cast decimal": "pg_temp.attempt(CAST(NULL AS numeric), CAST({0} AS text))",
    **{x: f'({x}(({{0}}) COLLATE "default") COLLATE "C")' for x in ("lower", "upper")},
    "substr/2": f"substr({{0}}, {_PLACE})",
    "substr/3": f"substr({{0}}, {_PLACE}, {{2}})",
    "chr": "(CASE WHEN {0} > 0 THEN chr({0}) ELSE '' END)",
    **{f"{x}/1": f"{x}({{0}}, {SPACES})" for x in ("trim", "ltrim", "rtrim")},
    "like": "({0} LIKE {1} ESCAPE '')",
    "ilike": """(({0}) COLLATE "default" ILIKE {1} ESCAPE '')""",
    "ifnull": "coalesce({0}, {1})",
    "strlen": "octet_length({0})",
    "contains": "(strpos({0}, {1}) > 0)",
    "ends_with": "(right({0}, length({1})) = {1})",
    "nfc_normalize": "normalize({0})",
    "regexp_matches": "({0} ~ {1})",
    "regexp_full_match": r"({0} ~ regexp_replace({1}, '^(\(\?i\))?(.*)$', '\1^(?:\2)$'))",
    "epoch": "CAST(extract(epoch FROM {0}) AS float8)",
    "to_months": "make_interval(months => {0})",
    "last_day": "CAST(date_trunc('month', {0}) + interval '1 month -1 day' AS date)",
    "datediff day": "({1} - {0})",
    "datediff month": f"CAST({_MONTHS.format('{1}')} - {_MONTHS} AS integer)",
    "datediff year": "CAST(extract(year FROM {1}) - extract(year FROM {0}) AS integer)",
    **{
        name: f"CAST(extract({own} FROM {{0}}) AS integer)"
        for part, own in _PARTS.items()
        for name in (part, f"datepart {part}")
    },
    **{
        f"datetrunc {x}": f"date_trunc('{x}', CAST({{0}} AS timestamp))"
        for x in ("day", "week", "month", "quarter", "year")
    },
    "last known": "pg_temp.last_known({0})",
    "arg_min": _FIRST % "ASC",
    "arg_max": _FIRST % "DESC",
    "list": "array_agg({0})",
    "list of": "ARRAY[{all}]",
    "quantile_cont": "percentile_cont({1}) WITHIN GROUP (ORDER BY {0})",
    "unnest": "unnest({0})",
    "list range": "ARRAY(SELECT generate_series({0}, {1} - 1))",
    "range": "generate_series({0}, {1} - 1)",
}


class Postgres(Warehouse):
    name = "postgres"
    dialect = Dialect(
        "PostgreSQL",
        quote='"',
        text=lambda text: "'" + text.replace("'", "''") + "'",
        double="CAST({0} AS float8)",
        functions=_FUNCTIONS,
        same="left make_date regexp_replace right starts_with strpos trim",
        fence=("{0} OFFSET 0", "{0}"),
        has_recursion=True,
        lateral_lists=False,
    )
    # A row must fit in a page of 8 kB.
    most_columns = 900

    @property
    def _connection(self) -> psycopg.Connection[Any]:
        return self.backend.con

    @contextmanager
    def session(self) -> Iterator[None]:
        stack = ExitStack()
        try:
            with self.explained("start"):
                idle = self._connection.info.transaction_status is TransactionStatus.IDLE
                stack.enter_context(self._connection.transaction(force_rollback=True))
                if idle:
                    self._connection.execute("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ")
                purpose = "makes functions, in the engine's own dialect"
                self._execute(self._announce(step("engine/postgres_functions"), purpose).text)
            yield
        finally:
            # The server rolls back by itself if the connection is gone.
            with suppress(psycopg.OperationalError):
                stack.close()

    def _execute(self, statement: str) -> psycopg.Cursor[Any]:
        """Run a statement under a savepoint, so that `check` can go on after an error."""
        with self._connection.transaction():
            return self._connection.execute(statement.encode(), prepare=False)

    def _create(self, name: str, query: Translated) -> None:
        self._execute(f"CREATE TEMPORARY TABLE {name} AS {query.text}; ANALYZE {name}")

    def _open(self, name: str, query: str, schema: Any) -> None:
        values = ", ".join(f"{_conversion(kind).format(x)} AS {x}" for x, kind in schema.items())
        self._execute(f"CREATE TEMPORARY VIEW {name} AS SELECT {values} FROM ({query}) t")

    def _load(self, name: str, rows: pa.RecordBatchReader) -> None:
        columns = (f"{quoted(x.name)} {_DECLARED.get(x.type, 'numeric')}" for x in rows.schema)
        self._execute(f"CREATE TEMPORARY TABLE {name} ({', '.join(columns)})")
        statement = f"COPY {name} FROM STDIN (FORMAT csv)".encode()
        with self._connection.transaction(), self._connection.cursor().copy(statement) as copy:
            for batch in rows:
                lines = pa.BufferOutputStream()
                csv.write_csv(batch, lines, csv.WriteOptions(include_header=False))
                copy.write(lines.getvalue().to_pybytes())
        self._execute(f"ANALYZE {name}")

    def _drop(self, name: str) -> None:
        self._execute(f"DROP TABLE {name}")

    def _schema(self, query: Translated) -> pa.Schema:
        return _schema_of(self._execute(f"SELECT * FROM ({query.text}) t LIMIT 0"), query)

    def _rows(self, query: Translated) -> Sequence[Sequence[Any]]:
        return self._execute(query.text).fetchall()

    def _batches(self, query: Translated, size: int) -> Iterator[pa.RecordBatch | pa.Schema]:
        with self._connection.cursor(self._private("rows"), binary=True) as cursor:
            schema = _schema_of(cursor.execute(query.text.encode()), query)
            yield schema
            while rows := cursor.fetchmany(size):
                yield pa.record_batch(list(zip(*rows, strict=True)), schema)

    def _explain(self, error: Exception, step: str) -> Exception | None:
        if not isinstance(error, psycopg.Error):
            return None
        if self._connection.closed:
            return self._lost(step)
        message = error.diag.message_primary or str(error)
        if isinstance(error, psycopg.errors.RaiseException):
            return DataError(message)
        if isinstance(error, psycopg.DataError):
            return data_fault(step, message)
        refusals = (psycopg.errors.InsufficientPrivilege, psycopg.errors.ReadOnlySqlTransaction)
        if isinstance(error, refusals):
            return StudyError(
                f"PostgreSQL refused the step `{step}`: {message}. A run needs to read its tables "
                "and to make temporary ones, which a read-only replica cannot."
            )
        if isinstance(error, psycopg.OperationalError):
            return EngineError(f"PostgreSQL stopped the step `{step}`: {message}.")
        return DataError(f"Cannot read the table: {message}.") if step == READING else None


def _conversion(kind: Any) -> str:
    """A template that converts enums, money, NaN and infinite dates to ordinary values."""
    if kind.is_date():
        ends = "WHEN 'infinity' THEN '9999-12-31' WHEN '-infinity' THEN '0001-01-01'"
        return f"CASE {{0}} {ends} ELSE {{0}} END"
    if kind.is_string():
        return _FUNCTIONS["cast text"]
    return "nullif(CAST({0} AS numeric), 'NaN')" if kind.is_decimal() else "{0}"


def _schema_of(cursor: psycopg.Cursor[Any], query: Translated) -> pa.Schema:
    """A result's schema. The names are the query's, since the server cuts them at 63 bytes."""
    types = (psycopg.postgres.types[x.type_code].name for x in cursor.description or ())
    return pa.schema(zip(query.columns, (_TYPES[name] for name in types), strict=True))
