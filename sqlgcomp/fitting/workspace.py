"""Where fits keep their arrays, and the threads that work on them."""

import mmap
import os
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from sqlgcomp.engine.threads import Item, Result, in_order
from sqlgcomp.errors import StudyError
from sqlgcomp.fitting.narrow import Narrow


class Workspace:
    """Arrays stay in memory while they fit the budget, and go to private files after that."""

    def __init__(self, budget: int, folder: Path, threads: int) -> None:
        self.folder, self.threads = folder, threads
        self.free = budget
        self._pool = ThreadPoolExecutor(threads)
        self.on_close = ExitStack()
        """Closes what must last as long as the workspace does."""

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy that is sent to another machine has no memory budget, and one thread."""
        return Workspace, (0, self.folder, 1)

    def close(self) -> None:
        self._pool.shutdown(cancel_futures=True)
        self.on_close.close()

    def reserve(self, size: int) -> bool:
        fits = size <= self.free
        self.free -= size if fits else 0
        return fits

    def release(self, size: int) -> None:
        self.free += size

    def map(self, work: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
        return in_order(self._pool, work, items, 2 * self.threads)


@contextmanager
def _writing(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise StudyError(
            f"Cannot write temporary files in {folder.parent}: {error.strerror}. Free some space, "
            "or name another folder with --temp-dir."
        ) from None


def _claim(file: IO[bytes], size: int) -> None:
    """Take the space now, since a full disk under a sparse map would kill the process."""
    if hasattr(os, "posix_fallocate"):
        os.posix_fallocate(file.fileno(), 0, size)
        return
    for written in range(0, size, 2**22):
        file.write(bytes(min(2**22, size - written)))
    file.flush()


class UnitTable:
    """A row of numbers for each person or cluster, which starts as zeros."""

    def __init__(self, workspace: Workspace, shape: tuple[int, int], dtype: DTypeLike) -> None:
        self.units, self.width = shape
        self._map: mmap.mmap | None = None
        size = self.units * self.width * np.dtype(dtype).itemsize
        if workspace.reserve(size):
            self._array: NDArray[Any] = np.zeros(shape, dtype)
            return
        with _writing(workspace.folder), tempfile.TemporaryFile(dir=workspace.folder) as file:
            _claim(file, size)
            self._map = mmap.mmap(file.fileno(), size)
        self._array = np.frombuffer(self._map, dtype).reshape(shape)

    def parts(self, width: int = 0) -> Iterator[NDArray[Any]]:
        """Its rows in order, a few at a time: as many as suit rows of its own or a given width."""
        size = 2**20 // (width or self.width) + 1
        for start in range(0, self.units, size):
            with self.open() as array:
                yield array[start : start + size]

    @contextmanager
    def open(self) -> Iterator[NDArray[Any]]:
        yield self._array
        if self._map is not None and hasattr(self._map, "madvise"):
            # Mapped pages count as the process's memory until they are handed back.
            self._map.madvise(mmap.MADV_DONTNEED)


class Spool:
    """Matrices in a private file."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._groups: list[tuple[int, int]] = []
        with _writing(folder):
            self._file = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115

    def append(self, matrices: Sequence[Narrow]) -> None:
        with _writing(self._folder):
            self._groups.append((self._file.tell(), len(matrices)))
            for matrix in matrices:
                for part in (matrix.is_small, matrix.small, matrix.others):
                    np.save(self._file, part)
            self._file.flush()

    def __iter__(self) -> Iterator[list[Narrow]]:
        for offset, count in self._groups:
            self._file.seek(offset)
            yield [Narrow(*(np.load(self._file) for _ in range(3))) for _ in range(count)]

    def close(self) -> None:
        self._file.close()
