"""Time and peak memory of a whole process, and the tables that report them."""

import os
import platform
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path

_THREAD_LIMITS = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "POLARS_MAX_THREADS",
)


@dataclass(frozen=True)
class Measured:
    seconds: float
    cpu_seconds: float
    peak_bytes: int
    output: str

    @property
    def peak_gb(self) -> float:
        return self.peak_bytes / 1e9


def measure(*command: object, threads: int | None = None) -> Measured:
    """Run a command to its end. `threads` binds BLAS, OpenMP and Polars, for a peer's sake."""
    environment = os.environ | dict.fromkeys(_THREAD_LIMITS if threads else (), str(threads))
    with tempfile.TemporaryFile("w+") as output, tempfile.TemporaryFile("w+") as errors:
        started = time.perf_counter()
        process = subprocess.Popen(
            list(map(str, command)), stdout=output, stderr=errors, env=environment
        )
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - started
        process.returncode = os.waitstatus_to_exitcode(status)
        output.seek(0)
        errors.seek(0)
        if process.returncode:
            raise RuntimeError(f"{command} exited {process.returncode}:\n{errors.read()[-2000:]}")
        # Linux counts kilobytes, and macOS bytes.
        peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
        return Measured(seconds, usage.ru_utime + usage.ru_stime, peak, output.read())


def sqlgcomp(*arguments: object) -> Measured:
    return measure(sys.executable, "-m", "sqlgcomp", *arguments)


def machine() -> str:
    return (
        f"{len(os.sched_getaffinity(0))} {platform.machine()} cores, Python "
        f"{platform.python_version()}, DuckDB {version('duckdb')}"
    )


def markdown(headings: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    lines = [headings, ["---"] * len(headings), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def write_figures(page: Path, figures: str, name: str = "figures") -> None:
    """Replace what lies between a page's two marks."""
    start, end = f"<!-- {name} -->", f"<!-- end of {name} -->"
    before, _, rest = page.read_text(encoding="utf-8").partition(start)
    page.write_text(f"{before}{start}\n{figures}\n{end}{rest.partition(end)[2]}", encoding="utf-8")
