"""A PostgreSQL server and a Spark cluster of the tests' own, on 127.0.0.1."""

import os
import shutil
import socket
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

import pyarrow as pa

from benchmarks.local_spark import prepare_cluster

PASSWORD = "tr0ub4dor-horse"


def _programs():
    found = shutil.which("initdb") or max(
        Path("/usr/lib/postgresql").glob("*/bin/initdb"), default=None
    )
    assert found, "Install PostgreSQL 15 or later, and put initdb on the PATH."
    return Path(found).resolve().parent


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@contextmanager
def postgres():
    """Yields its URL. It sorts text as English does, and not by bytes."""
    # The server refuses to run as root.
    user = "nobody" if os.geteuid() == 0 else None
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "password").write_text(PASSWORD)
        if user:
            shutil.chown(folder, user)

        def run(program, *arguments):
            command = [_programs() / program, "-D", "data", *arguments]
            subprocess.run(command, cwd=folder, user=user, check=True, stdout=subprocess.DEVNULL)

        language = ["-E", "UTF8", "--locale=C.UTF-8", "--locale-provider=icu", "--icu-locale=en"]
        run("initdb", "-U", "analyst", "--pwfile=password", "-A", "md5", "--no-sync", *language)
        port = free_port()
        settings = f"-h 127.0.0.1 -p {port} -k '' -F -c work_mem=64MB"
        run("pg_ctl", "-o", settings, "-l", "log", "-w", "start")
        try:
            yield f"postgres://analyst:{PASSWORD}@127.0.0.1:{port}/postgres"
        finally:
            run("pg_ctl", "-m", "immediate", "-w", "stop")


@contextmanager
def spark():
    """Yields the URL of a cluster with two executors, each a process of its own."""
    import pyspark

    with tempfile.TemporaryDirectory() as folder:
        settings = prepare_cluster(Path(pyspark.__file__).parent, Path(folder), 2, 1024)
        # So that each part comes in several batches.
        settings["spark.sql.execution.arrow.maxRecordsPerBatch"] = "97"
        query = "&".join(f"{key}={value}" for key, value in settings.items())
        try:
            yield f"pyspark:///{folder}/warehouse?{query}"
        finally:
            if session := pyspark.sql.SparkSession.getActiveSession():
                session.stop()


def table(backend, name, frame):
    """Store a frame in an engine, as a user would have it there."""
    rows = pa.Table.from_pandas(frame, preserve_index=False)
    if backend.name == "pyspark":
        backend._session.createDataFrame(rows).repartition(2).createOrReplaceTempView(name)
    else:
        backend.create_table(name, rows, overwrite=True)
    return backend.table(name)
