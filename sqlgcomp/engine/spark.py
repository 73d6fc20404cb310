"""Spark. A run's tables are checkpoints on the executors, and sums over rows are made there too."""

import pickle
import re
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import reduce
from itertools import chain
from typing import Any

import pyarrow as pa
from py4j.protocol import Py4JError, Py4JJavaError
from pyspark.errors import PySparkException
from pyspark.sql.pandas.types import to_arrow_schema

from sqlgcomp.engine.local import Local
from sqlgcomp.engine.steps import Step
from sqlgcomp.engine.threads import Result
from sqlgcomp.engine.translation import LATEST, SPACES, Dialect, Translated
from sqlgcomp.engine.warehouse import Warehouse
from sqlgcomp.errors import DataError, EngineError, StudyError

_INFINITY, _NAN = "CAST('inf' AS DOUBLE)", "CAST('nan' AS DOUBLE)"
# Spark's own floor and ceil give a BIGINT, which cannot hold every double.
_WHOLE = "(CASE WHEN abs({0}) < 1e18 THEN CAST(%s AS DOUBLE) ELSE {0} END)"
_MONTHS = "(year({0}) * 12 + month({0}))"
_PARTS = {x: x + "({0})" for x in ("year", "quarter", "month", "day", "dayofyear")}
_PARTS |= {"week": "weekofyear({0})", "doy": "dayofyear({0})", "isodow": "(weekday({0}) + 1)"}
_PARTS |= dict.fromkeys(("dow", "dayofweek"), "(dayofweek({0}) - 1)")
_TYPES = {x: x for x in ("double", "boolean", "date", "interval")} | {"text": "STRING"}
_TYPES |= {"decimal": "DECIMAL(38, 8)"}
_INTEGERS = {x: x for x in ("int", "bigint", "smallint", "tinyint")} | {"utinyint": "SMALLINT"}
_FUNCTIONS = {
    "/": f"(CASE WHEN {{1}} = 0 THEN {{0}} * {_INFINITY} ELSE {{0}} / {{1}} END)",
    "/ constant": "({0} / {1})",
    "//": "({0} DIV {1})",
    "%": f"(CASE WHEN {{1}} = 0 THEN {{0}} * {_NAN} ELSE {{0}} % {{1}} END)",
    "% whole": "({0} % {1})",
    "<<": "shiftleft({0}, {1})",
    ">>": "shiftright({0}, {1})",
    "xor": "(({0}) ^ ({1}))",
    "hash": "CAST(xxhash64(to_json(struct({all}))) AS DECIMAL(20, 0))",
    "isnan": f"({{0}} = {_NAN})",
    **{x: _WHOLE % (x + "({0})") for x in ("floor", "ceil", "ceiling")},
    "trunc": _WHOLE % "CAST({0} AS BIGINT)",
    "isfinite": f"(abs({{0}}) < {_INFINITY})",
    "isinf": f"(abs({{0}}) = {_INFINITY})",
    **dict.fromkeys(("greatest/1", "least/1"), "({0})"),
    "error": "raise_error({0})",
    **{
        f"{x} {y}": f"{x}({{0}} AS {own})"
        for x in ("cast", "try_cast")
        for y, own in _TYPES.items()
    },
    # DuckDB rounds to a whole number, where Spark would cut.
    **{f"cast {name}": f"CAST(bround({{0}}) AS {own})" for name, own in _INTEGERS.items()},
    "try_cast bigint": "try_cast(round(try_cast({0} AS DECIMAL(38, 8))) AS BIGINT)",
    "try_cast int128": "try_cast({0} AS DECIMAL(38, 0))",
    **{
        x: x + "({0}, CASE WHEN {1} < 0 THEN length({0}) + {1} ELSE {1} END)"
        for x in ("left", "right")
    },
    "substr/2": "substr({0}, {1})",
    "substr/3": "substr({0}, {1}, {2} - CAST({1} = 0 AS INT))",
    **{x: rf"({{0}} {x} replace({{1}}, '\\', '\\\\'))" for x in ("like", "ilike")},
    "trim/1": f"btrim({{0}}, {SPACES})",
    "ltrim": f"trim(LEADING {SPACES} FROM {{0}})",
    "rtrim": f"trim(TRAILING {SPACES} FROM {{0}})",
    "trim": "btrim({all})",
    "strlen": "octet_length({0})",
    "strpos": "instr({0}, {1})",
    "starts_with": "startswith({0}, {1})",
    "ends_with": "endswith({0}, {1})",
    "nfc_normalize": "{0}",
    "regexp_matches": "regexp_like({0}, {1})",
    "regexp_full_match": r"regexp_like({0}, '^(?:' || {1} || ')\\z')",
    "regexp_replace/4": r"regexp_replace({0}, {1}, replace({2}, '\\', '$'))",
    "epoch": "CAST(CAST({0} AS INTERVAL SECOND) AS DECIMAL(38, 6))",
    "to_months": "make_ym_interval(0, {0})",
    "datediff day": "datediff({1}, {0})",
    "datediff month": f"({_MONTHS.format('{1}')} - {_MONTHS})",
    "datediff year": "(year({1}) - year({0}))",
    **{name: own for part, own in _PARTS.items() for name in (part, f"datepart {part}")},
    **{
        f"datetrunc {x}": f"date_trunc('{x}', {{0}})"
        for x in ("day", "week", "month", "quarter", "year")
    },
    "last known": "last({0}, true)",
    "arg_min": "min_by({0}, CASE WHEN {0} IS NOT NULL THEN {1} END)",
    "arg_max": "max_by({0}, CASE WHEN {0} IS NOT NULL THEN {1} END)",
    "list": "collect_list({0})",
    "list of": "array({all})",
    "quantile_cont": "percentile({0}, {1})",
    "zip": "inline(arrays_zip({all}))",
    # A sequence whose end is below its start counts down.
    "list range": "(CASE WHEN {0} < {1} THEN sequence({0}, {1} - 1) END)",
    "range": "range({0}, {1})",
}
_GONE = (Py4JError, PySparkException, OSError, AttributeError)
"""The errors that dropping a table may raise once the session has ended."""
_SETTINGS = {
    # Both look at every way of writing a value through the layers of a query.
    "spark.sql.constraintPropagation.enabled": "false",
    "spark.sql.analyzer.maxIterations": "2000",
}


class Spark(Warehouse):
    name = "spark"
    dialect = Dialect(
        "Spark",
        quote="`",
        # `${...}` would be replaced by a setting.
        text=lambda text: "'" + re.sub(r"(['\\{])", r"\\\1", text) + "'",
        double="{0}",
        functions=_FUNCTIONS,
        same="bit_count chr contains exp ifnull last_day log2 lower make_date pow power round "
        "upper",
        # Nothing is moved past a value that Spark takes to be random.
        fence=("{0}", "CASE WHEN spark_partition_id() >= 0 THEN {0} END"),
        has_recursion=False,
        lateral_lists=True,
    )
    query_scale = 1000
    spreads = True

    def __init__(self, backend: Any, local: Local) -> None:
        super().__init__(backend, local)
        self._session = backend._session
        self._frames: dict[str, list[Any]] = {}
        """The checkpoints behind each view."""

    @contextmanager
    def session(self) -> Iterator[None]:
        before: dict[str, str] = {}
        try:
            with self.explained("start"):
                for key, value in _SETTINGS.items():
                    before[key] = self._session.conf.get(key)
                    self._session.conf.set(key, value)
            yield
        finally:
            with suppress(*_GONE):
                for name in list(self._frames):
                    self._drop(name)
                for key, value in before.items():
                    self._session.conf.set(key, value)

    def spread(self, query: Step, width: int) -> "_Parts":
        with self.explained(query.name):
            name = self._private("rows")
            frame = self._session.sql(self._translate(query).text)
            return _Parts(self, query.name, name, self._keep(name, frame), self.batch_rows(width))

    def _keep(self, name: str, frame: Any) -> Any:
        """Store a frame as a view. The checkpoint cuts a lineage that would grow at each step."""
        kept = frame.localCheckpoint()
        self._drop(name)
        self._frames[name] = [kept]
        kept.createTempView(name)
        return kept

    def _create(self, name: str, query: Translated) -> None:
        self._keep(name, self._session.sql(query.text))

    def _open(self, name: str, query: str, schema: Any) -> None:
        # Copied, since another job could change the table between two passes over it.
        self._keep(name, self._session.sql(query))

    def _load(self, name: str, rows: pa.RecordBatchReader) -> None:
        def frames() -> Iterator[Any]:
            for batch in chain(rows, [pa.RecordBatch.from_pylist([], rows.schema)]):
                table = pa.Table.from_batches([batch]).cast(signed)
                yield self._session.createDataFrame(table).localCheckpoint()

        signed = pa.schema(
            x.with_type(pa.decimal128(20)) if pa.types.is_unsigned_integer(x.type) else x
            for x in rows.schema
        )
        self._frames[name] = list(frames())
        reduce(lambda a, b: a.union(b), self._frames[name]).createTempView(name)

    def _drop(self, name: str) -> None:
        if name in self._frames:
            self._session.catalog.dropTempView(name)
        for frame in self._frames.pop(name, ()):
            # Spark frees a checkpoint only at some later garbage collection.
            if "_jdf" in vars(frame):
                frame._jdf.queryExecution().analyzed().rdd().unpersist(False)

    def _schema(self, query: Translated) -> pa.Schema:
        return to_arrow_schema(self._session.sql(query.text).schema)

    def _rows(self, query: Translated) -> Sequence[Sequence[Any]]:
        return self._session.sql(query.text).collect()

    def _batches(self, query: Translated, size: int) -> Iterator[pa.RecordBatch | pa.Schema]:
        if not query.recursion:
            frame = self._session.sql(query.text)
            yield to_arrow_schema(frame.schema)
            yield from _streamed(frame, size)
            return
        # A period at a time, which is right because the sums are by period.
        (first, later), latest = query.recursion, self._tables[LATEST].name
        self._keep(latest, self._session.sql(first))
        sums = self._session.sql(query.text).toArrow()
        yield sums.schema
        while sums.num_rows:
            yield from sums.to_batches()
            self._keep(latest, self._session.sql(later))
            sums = self._session.sql(query.text).toArrow().cast(sums.schema)
        self._drop(latest)

    @property
    def _is_stopped(self) -> bool:
        """Whether the session has ended, after which pyspark raises errors of any type."""
        context = vars(self._session).get("_sc")
        return context is not None and context._jsc is None

    def _explain(self, error: Exception, step: str) -> Exception | None:
        if self._is_stopped:
            return self._lost(step)
        if not isinstance(error, Py4JError | PySparkException | ConnectionError):
            return None
        if not isinstance(error, Py4JJavaError | PySparkException):
            return self._lost(step)
        message = str(error)
        if re.search("stopped SparkContext|SparkContext (was|has been) shut ?down", message):
            return self._lost(step)
        if "No module named 'sqlgcomp'" in message:
            return StudyError("Spark's executors lack sqlgcomp. Install this version on them too.")
        if raised := re.search(r"\[USER_RAISED_EXCEPTION\] (.*) SQLSTATE", message):
            return DataError(raised[1])
        if "CHECKPOINT_RDD_BLOCK_ID_NOT_FOUND" in message:
            return EngineError(
                f"Spark lost an executor, and its rows, in the step `{step}`. Run it again, on "
                "executors that are not reclaimed."
            )
        # Class 22 is that of faults in the data.
        if fault := re.search(r"\[([A-Z_.]+)\][^\n]* SQLSTATE: 22", message):
            return DataError(f"The step `{step}` failed, with Spark's error {fault[1]}.")
        return None


@dataclass(frozen=True)
class _Parts:
    spark: Spark
    step: str
    name: str
    frame: Any
    size: int

    def run(self, work: Callable[[Iterator[pa.RecordBatch]], Result]) -> list[Result]:
        size = self.size

        def of_part(batches: Iterator[pa.RecordBatch]) -> Iterator[Result]:
            pieces = _cut(batches, size)
            if (first := next(pieces, None)) is not None:
                yield work(chain([first], pieces))
            # Spark kills a worker that leaves rows unread, and a new one takes seconds to start.
            deque(batches, maxlen=0)

        with self.spark.explained(self.step):
            return [pickle.loads(row[0]) for row in _pickled(self.frame, of_part).collect()]

    def stream(self) -> Iterator[pa.RecordBatch]:
        self.spark.monitor.warn(
            "The sandwich, statsmodels and learners read their rows through Spark's driver. The "
            "native fitter and the bootstrap leave them on the executors."
        )
        with self.spark.explained(self.step):
            yield from _streamed(self.frame, self.size)

    def close(self) -> None:
        with suppress(*_GONE):
            self.spark._drop(self.name)


def _cut(batches: Iterator[pa.RecordBatch], size: int) -> Iterator[pa.RecordBatch]:
    return (x.slice(start, size) for x in batches for start in range(0, x.num_rows, size))


def _pickled(frame: Any, work: Callable[[Iterator[pa.RecordBatch]], Iterator[Any]]) -> Any:
    """A frame with a row for each thing that `work` yields from a partition."""

    def results(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for result in work(batches):
            yield pa.record_batch({"result": pa.array([pickle.dumps(result)], pa.binary())})

    return frame.mapInArrow(results, "result binary")


def _streamed(frame: Any, size: int) -> Iterator[pa.RecordBatch]:
    """Bring a frame's rows to the driver, a partition at a time and in order."""
    for (pickled,) in _pickled(frame, iter).toLocalIterator():
        yield from _cut(iter([pickle.loads(pickled)]), size)
