"""The finished parts of a bootstrap, kept on disk so that a killed run can resume."""

import hashlib
import shutil
import tempfile
import zipfile
from collections import Counter
from collections.abc import Callable, Mapping
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sqlgcomp.errors import writing_to

FORMAT_VERSION = 1
FOLDER = ".checkpoint"
_VERSION = "version.txt"
"""The file that says which version of sqlgcomp made the parts. Version 0.1.0 wrote none."""
_AFRESH = (
    "The checkpoint was made by another version of sqlgcomp, and this one does not give the same "
    "numbers, so the run starts afresh."
)
Arrays = Mapping[str, NDArray[Any]]


class Checkpoint:
    """A folder of coefficients and sums, never rows. Before `open`, nothing is kept or found."""

    def __init__(self, parent: Path | None = None) -> None:
        self._root = parent / FOLDER if parent else None
        self._folder: Path | None = None
        self._names: Counter[str] = Counter()
        self._created: list[Path] = []
        self.resumed = 0
        """How many parts were found."""

    def open(self, note: Callable[[str], None], *fingerprints: str) -> None:
        """Use the parts that were made under these fingerprints, and delete any others."""
        if self._root is None:
            return
        self._folder = self._root / f"format-{FORMAT_VERSION}-{_digest(fingerprints)}"
        self._created = [path for path in self._root.parents if not path.exists()]
        for other in self._root.glob("format-*"):
            if other != self._folder:
                # A correction to a reader may be what has changed the fingerprint.
                if _is_of_another_version(other):
                    note(_AFRESH)
                shutil.rmtree(other, ignore_errors=True)

    def of_variant(self, name: str) -> "Checkpoint":
        """One of its own, which is discarded with this one."""
        return Checkpoint(self._root and self._root / f"variant-{_digest(name)}")

    @property
    def is_open(self) -> bool:
        return self._folder is not None

    @property
    def is_of_another_version(self) -> bool:
        return self._folder is not None and _is_of_another_version(self._folder)

    def keep_if_same(
        self,
        fresh: "MemoryCheckpoint",
        same: Callable[[Arrays, Arrays], bool],
        note: Callable[[str], None],
    ) -> None:
        """Keep another version's parts only if `fresh` has reproduced their point estimate."""
        assert self._folder
        names = [x.stem for x in self._folder.glob("*.npz") if "-from-" not in x.stem]
        stored = {name: arrays for name in names if (arrays := self.find(name))}
        self.resumed = 0
        is_same = all(x in fresh.parts and same(stored[x], fresh.parts[x]) for x in stored)
        # Simulated replicates can be vouched for only by the simulated estimate.
        has_replicates = any(self._folder.glob("*-from-*.npz"))
        if is_same and (any("sums" in x for x in stored.values()) or not has_replicates):
            with writing_to(self._root):
                (self._folder / _VERSION).write_text(version("sqlgcomp"))
        else:
            shutil.rmtree(self._folder, ignore_errors=True)
            note(_AFRESH)

    def name(self, stem: str, *labels: object) -> str:
        """A name for the next part that has these labels."""
        name = f"{stem}-{_digest(labels)}"
        self._names[name] += 1
        return f"{name}-{self._names[name]}"

    def turn(self, stem: str) -> str:
        """Like `name`, but the first is `stem` itself, as format 1 has it."""
        self._names[stem] += 1
        return stem if self._names[stem] == 1 else f"{stem}-turn-{self._names[stem]}"

    def find(self, name: str) -> Arrays | None:
        """The saved part of this name, or None if it is absent or a crash has damaged it."""
        if self._folder is None:
            return None
        try:
            with (self._folder / f"{name}.npz").open("rb") as file, np.load(file) as stored:
                # Version 0.1.0 left this entry under NumPy 2.0 and 2.1.
                arrays = {key: x for key, x in stored.items() if key != "allow_pickle"}
        except (OSError, ValueError, EOFError, zipfile.BadZipFile):
            return None
        self.resumed += 1
        return arrays

    def keep(self, name: str, arrays: Arrays) -> None:
        if self._folder is None:
            return
        with writing_to(self._root):
            self._folder.mkdir(parents=True, exist_ok=True)
            if not any(self._folder.glob("*.npz")):
                (self._folder / _VERSION).write_text(version("sqlgcomp"))
            with tempfile.NamedTemporaryFile(
                dir=self._folder, suffix=".part", delete=False
            ) as file:
                # Before NumPy 2.2, `allow_pickle` would be saved as one more array.
                np.savez(file, **arrays)  # type: ignore[arg-type]
            Path(file.name).replace(self._folder / f"{name}.npz")

    def discard(self) -> None:
        if self._root:
            shutil.rmtree(self._root, ignore_errors=True)
        with suppress(OSError):
            for path in self._created:
                path.rmdir()


class MemoryCheckpoint(Checkpoint):
    """Collects a run's parts in memory, to compare them with another version's checkpoint."""

    def __init__(self) -> None:
        super().__init__()
        self.parts: dict[str, Arrays] = {}

    def keep(self, name: str, arrays: Arrays) -> None:
        self.parts[name] = arrays


def _is_of_another_version(folder: Path) -> bool:
    mark = folder / _VERSION
    is_ours = mark.is_file() and mark.read_bytes() == version("sqlgcomp").encode()
    return not is_ours and any(folder.glob("*.npz"))


def _digest(labels: object) -> str:
    return hashlib.sha256(repr(labels).encode()).hexdigest()[:16]
