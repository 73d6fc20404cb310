"""DuckDB instances. Starting one costs as much as a small analysis, so an empty one is reused."""

import os
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

import duckdb

from sqlgcomp.engine.limits import Limits
from sqlgcomp.language.tree import literal

_spare: dict[int, duckdb.DuckDBPyConnection] = {}
"""The idle instance, by process id, since a forked child must not use its parent's."""
_CATALOG = "analysis"
_HARMFUL_OPTIMIZERS = {
    # With this, DuckDB 2 takes minutes to plan a query of 200 columns.
    "projection_placement",
    # This cuts a GROUP BY over a sorted file into pieces, which the memory limit does not hold.
    "partitioned_execution",
}


@contextmanager
def connection(limits: Limits, spill: Path) -> Iterator[duckdb.DuckDBPyConnection]:
    """A connection to an empty database, all of whose tables are gone when the block ends."""
    instance = _spare.pop(os.getpid(), None) or _started()
    reusable = False
    try:
        instance.execute(
            f"SET threads = {limits.threads}; SET memory_limit = '{limits.database_memory}B'; "
            f"SET temp_directory = {literal(str(spill)).to_sql()}; ATTACH ':memory:' AS {_CATALOG}"
        )
        with closing(cursor(instance)) as own:
            yield own
        # An instance that has spilled cannot change its folder. An idle one must hold no threads.
        with suppress(duckdb.Error):
            instance.execute(f"DETACH {_CATALOG}; SET threads = 1; SET temp_directory = ''")
            attached = instance.execute(
                "SELECT count(*) FROM duckdb_databases() WHERE NOT internal"
            )
            reusable = attached.fetchall() == [(1,)] and not spill.exists()
    finally:
        if not reusable or _spare.setdefault(os.getpid(), instance) is not instance:
            instance.close()


def _started() -> duckdb.DuckDBPyConnection:
    instance = duckdb.connect(config={"autoinstall_known_extensions": False})
    # Both would otherwise be the machine's, and a view in a DuckDB file may lean on them.
    instance.execute("SET GLOBAL TimeZone = 'UTC'; SET GLOBAL Calendar = 'gregorian'")
    # Both serve remote files. For local ones they only hold a second copy of what is read.
    instance.execute(
        "SET GLOBAL enable_external_file_cache = false; "
        "SET GLOBAL disable_parquet_prefetching = true"
    )
    known = instance.execute("SELECT name FROM duckdb_optimizers()").fetchall()
    if harmful := [name for (name,) in known if name in _HARMFUL_OPTIMIZERS]:
        instance.execute(f"SET disabled_optimizers = '{','.join(harmful)}'")
    return instance


def cursor(parent: duckdb.DuckDBPyConnection) -> duckdb.DuckDBPyConnection:
    """Another connection to the same tables."""
    return parent.cursor().execute(f"USE {_CATALOG}; SET enable_progress_bar = false")
