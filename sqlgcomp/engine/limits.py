"""How much memory and how many threads a run may use."""

import os
import re
from dataclasses import dataclass
from pathlib import Path

from sqlgcomp.errors import StudyError

_UNITS = {"KB": 1e3, "MB": 1e6, "GB": 1e9, "TB": 1e12}
_UNITS |= {"KIB": 2**10, "MIB": 2**20, "GIB": 2**30, "TIB": 2**40}
_LEAST_MEMORY = 100_000_000
_LEAST_FOR_QUERIES = 100_000_000
_LIBRARIES = 300_000_000
"""The bytes that Python and the libraries take before any data are read."""
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


@dataclass(frozen=True)
class Limits:
    memory: int
    threads: int
    temp_dir: Path | None = None
    batch_values: int = 1_000_000
    """About how many numbers one Arrow batch holds."""

    @classmethod
    def of(
        cls, memory: str | None, threads: int | None, temp_dir: str | os.PathLike[str] | None
    ) -> "Limits":
        if threads is not None and threads < 1:
            raise StudyError("`threads` must be 1 or more.")
        return cls(
            _bytes(memory) if memory else _available_memory() // 2,
            threads or _available_threads(),
            Path(temp_dir) if temp_dir else None,
        )

    @property
    def database_memory(self) -> int:
        """DuckDB's share. It is small, since DuckDB counts neither its vectors nor Arrow's."""
        return max(self._working_memory // 2, _LEAST_FOR_QUERIES)

    @property
    def join_rows(self) -> int:
        """How many narrow rows DuckDB can look others up in, before the join goes to disk."""
        return self.database_memory // 128

    @property
    def spool_memory(self) -> int:
        """The bytes that design matrices and replicate weights may take before going to disk."""
        return self._working_memory // 4

    @property
    def _working_memory(self) -> int:
        return max(self.memory - _LIBRARIES, self.memory // 4)


def _bytes(written: str) -> int:
    match = re.fullmatch(r"\s*(\d+(?:\.\d+)?)\s*([KMGT]I?)B?\s*", str(written).upper())
    if not match:
        raise StudyError(f"Cannot read the memory limit `{written}`. Write it as 2GB or 500MB.")
    size = int(float(match[1]) * _UNITS[match[2] + "B"])
    if size < _LEAST_MEMORY:
        raise StudyError(
            f"A memory limit of {written} is too small to work in. Give 100MB or more."
        )
    return size


def _available_memory() -> int:
    known = hasattr(os, "sysconf")
    sizes = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if known else 8 * 2**30]
    for file in map(Path, _CONTAINER_LIMITS):
        if file.is_file() and (limit := file.read_text().strip()).isdigit():
            sizes.append(int(limit))
    return min(sizes)


def _available_threads() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
