"""Finished parts of a long run, kept on disk so that a run that is killed can go on from them."""

import hashlib
import shutil
import tempfile
import zipfile
from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sqlgcomp.errors import StudyError

FORMAT_VERSION = 1
FOLDER = ".checkpoint"
Arrays = Mapping[str, NDArray[Any]]


class Checkpoint:
    """It holds coefficients and sums, never rows. Until `open`, it keeps and finds nothing."""

    def __init__(self, parent: Path | None = None) -> None:
        self._root = parent / FOLDER if parent else None
        self._folder: Path | None = None
        self._names: Counter[str] = Counter()
        self._created: list[Path] = []
        self.resumed = 0
        """How many parts were found."""

    def open(self, *fingerprints: str) -> None:
        """Parts that were made under other fingerprints are thrown away."""
        if self._root is None:
            return
        self._folder = self._root / f"format-{FORMAT_VERSION}-{_digest(fingerprints)}"
        self._created = [path for path in self._root.parents if not path.exists()]
        for other in self._root.glob("format-*"):
            if other != self._folder:
                shutil.rmtree(other, ignore_errors=True)

    @property
    def is_open(self) -> bool:
        return self._folder is not None

    def name(self, stem: str, *labels: object) -> str:
        """A name for the next part that has these labels."""
        name = f"{stem}-{_digest(labels)}"
        self._names[name] += 1
        return f"{name}-{self._names[name]}"

    def find(self, name: str) -> Arrays | None:
        """A part that a crash of the machine has damaged counts as not done."""
        if self._folder is None:
            return None
        try:
            with (self._folder / f"{name}.npz").open("rb") as file, np.load(file) as stored:
                arrays = dict(stored)
        except (OSError, ValueError, EOFError, zipfile.BadZipFile):
            return None
        self.resumed += 1
        return arrays

    def keep(self, name: str, arrays: Arrays) -> None:
        if self._folder is None:
            return
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
            with tempfile.NamedTemporaryFile(
                dir=self._folder, suffix=".part", delete=False
            ) as file:
                np.savez(file, allow_pickle=False, **arrays)
            Path(file.name).replace(self._folder / f"{name}.npz")
        except OSError as error:
            raise StudyError(f"Cannot write to {self._root}: {error.strerror}.") from None

    def discard(self) -> None:
        if self._root:
            shutil.rmtree(self._root, ignore_errors=True)
        with suppress(OSError):
            for path in self._created:
                path.rmdir()


def _digest(labels: object) -> str:
    return hashlib.sha256(repr(labels).encode()).hexdigest()[:16]
