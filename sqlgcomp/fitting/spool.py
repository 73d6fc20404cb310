"""Matrices in a private temporary file, for rows that outgrow the memory."""

import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from sqlgcomp.fitting import Floats
from sqlgcomp.fitting.workspace import writing


class Spool:
    """Most of a design is indicators, so a column of small whole numbers takes a byte a row."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._groups: list[tuple[int, int]] = []
        with writing(folder):
            self._file = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115

    def append(self, matrices: Sequence[Floats]) -> None:
        with writing(self._folder), np.errstate(invalid="ignore"):
            self._groups.append((self._file.tell(), len(matrices)))
            for columns in (matrix.T for matrix in matrices):
                narrow = columns.astype(np.int8)
                small = (narrow == columns).all(axis=1)
                for part in (small, narrow[small], columns[~small]):
                    np.save(self._file, part)
            self._file.flush()

    def __iter__(self) -> Iterator[list[Floats]]:
        for offset, count in self._groups:
            self._file.seek(offset)
            yield [self._read() for _ in range(count)]

    def _read(self) -> Floats:
        small, narrow, others = (np.load(self._file) for _ in range(3))
        columns = np.empty((len(small), narrow.shape[1]))
        columns[small], columns[~small] = narrow, others
        return columns.T

    def close(self) -> None:
        self._file.close()
