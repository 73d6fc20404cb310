"""Run SQL in the real DuckDB CLI: that of the `duckdb-cli` package, or the one in $DUCKDB_CLI."""

import io
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import pandas as pd

_GIVEN = os.environ.get("DUCKDB_CLI")
COMMAND = [_GIVEN] if _GIVEN else [sys.executable, "-m", "duckdb_cli"]
_SETTINGS = "SET threads = 1; SET autoinstall_known_extensions = false;\n"
_TEXT = dict.fromkeys(["group", "intervention", "state", "id"], str)


def execute(sql):
    """The finished process, with no start-up file read."""
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "script.sql")
        file.write_text(_SETTINGS + sql + "\n", encoding="utf-8", newline="")
        command = [*COMMAND, "-init", os.devnull, "-csv", "-nullvalue", "", "-f", file]
        done = subprocess.run(command, capture_output=True, timeout=300)
    # Not in text mode, which would change the line ends inside a value.
    done.stdout, done.stderr = done.stdout.decode(), done.stderr.decode()
    return done


def table_of(sql):
    """What the statements print, which must be one table."""
    done = execute(sql)
    assert done.returncode == 0, done.stderr
    return pd.read_csv(io.StringIO(done.stdout), dtype=_TEXT)


def error_of(sql):
    done = execute(sql)
    assert (done.returncode, done.stdout) == (1, "")
    return done.stderr
