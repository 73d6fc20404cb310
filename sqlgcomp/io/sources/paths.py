"""The files that a path, a folder or a glob stands for."""

import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from fnmatch import fnmatchcase
from pathlib import Path

from sqlgcomp.errors import DataError, located
from sqlgcomp.io.sources.lakes import committed_files, refuse_managed_table

_PARQUET = re.compile(r"(?i).*\.(parquet|parq|pq)")
# The names that Hive, Spark, Trino and pandas give. Any other may be a backup or half a copy.
_PART_FILE = re.compile(r"(?i)[^.]*[^.~](\.c?[\d-]+)?|.*\.(gz|gzip|snappy|zstd?|lz4|brotli)")
_TEXT_FILE = re.compile(r"(?i)\.(csv|tsv|txt)\b")
# The working files of Spark, Excel and macOS.
_HIDDEN_IN_A_FOLDER = (".", "_")
_HIDDEN_FROM_A_PATTERN = (".", "~$", "_temporary", "_SUCC", "_started_", "_committed_")


@dataclass(frozen=True)
class Files:
    root: Path
    """The folder that was searched."""
    paths: tuple[Path, ...]
    skipped: tuple[Path, ...] = ()
    """Parquet files of a folder that were left out for their names, such as a.parquet.bak."""

    def only(self, format_name: str) -> Path:
        if len(self.paths) > 1:
            raise DataError(
                f"{len(self.paths):,} files in {self.root} match, but a source can be only one "
                f"{format_name}. Name it, or export them all as Parquet or CSV."
            )
        return self.paths[0]


def find_files(path: Path) -> Files:
    path = path.absolute()
    with reading(path):
        if path.is_file():
            return Files(path.parent, (path,))
        # The folders that exist are no part of a pattern, whatever brackets their names hold.
        root = next((folder for folder in (path, *path.parents) if folder.is_dir()), path.parent)
        if root == path:
            refuse_managed_table([root])
    files = _in_folder(root) if root == path else _matching(root, path.relative_to(root).parts)
    with reading(path):
        refuse_managed_table({x.parent for x in files.paths if not _TEXT_FILE.search(x.name)})
        return Files(root, _distinct(committed_files(files.paths)), files.skipped)


def _in_folder(root: Path) -> Files:
    found: list[Path] = []
    skipped: list[Path] = []
    for file in sorted(_glob(root, ("**", "*"), _HIDDEN_IN_A_FOLDER)):
        if _PARQUET.fullmatch(file.name):
            found.append(file)
            continue
        with reading(file), file.open("rb") as stream:
            if stream.read(4) == b"PAR1":
                (found if _PART_FILE.fullmatch(file.name) else skipped).append(file)
    if not found:
        raise DataError(
            f"In {root}: the folder holds no Parquet file. For other files, write a pattern, such "
            f'as "{root.name}/*.csv".'
        )
    return Files(root, tuple(found), tuple(skipped))


def _matching(root: Path, pattern: Sequence[str]) -> Files:
    if any("**" in part and part != "**" for part in pattern):
        raise DataError("`**` must stand alone in a pattern, as in data/**/*.parquet.")
    if found := sorted(set(_glob(root, pattern, _HIDDEN_FROM_A_PATTERN))):
        return Files(root, tuple(found))
    raise DataError(
        f"No data file matches {root.joinpath(*pattern)}. A path in a study file starts from that "
        "file's folder, and any other from the current one."
    )


def _glob(
    folder: Path, pattern: Sequence[str], hidden: tuple[str, ...], above: Sequence[Path] = ()
) -> Iterator[Path]:
    """Like Python's glob, which would silently skip linked folders and unreadable ones."""
    first, *rest = pattern
    if first == "..":
        yield from _glob(folder / first, rest or ["*"], hidden)
        return
    if first == "**":
        # A link may lead back to a folder that is already being read.
        if folder.resolve() in above:
            return
        above = [*above, folder.resolve()]
        yield from _glob(folder, rest or ["*"], hidden)
    with reading(folder), os.scandir(folder) as listing:
        entries = list(listing)
    for entry in entries:
        name, path = entry.name, folder / entry.name
        is_hidden = (name.startswith(hidden) and "=" not in name) or name == "lost+found"
        if is_hidden or not fnmatchcase(os.path.normcase(name), os.path.normcase(first)):
            continue
        if "." not in name or _PARQUET.fullmatch(name) or first not in ("*", "**"):
            with reading(path):
                # Fail on a broken link, which may stand for a disk that is not mounted.
                entry.stat()
        if entry.is_dir() and (rest or first == "**"):
            yield from _glob(path, pattern if first == "**" else rest, hidden, above)
        elif entry.is_file() and not rest and first != "**":
            yield path


def _distinct(files: Sequence[Path]) -> tuple[Path, ...]:
    """Each file once, by its path with the fewest links, since that path names its partitions."""
    paths: dict[object, list[Path]] = {}
    for file in files:
        status = file.stat()
        identity = (status.st_dev, status.st_ino) if status.st_ino else file.resolve()
        paths.setdefault(identity, []).append(file)

    def links(file: Path) -> int:
        return sum(part.is_symlink() for part in (file, *file.parents))

    return tuple(sorted(min(same, key=links) if same[1:] else same[0] for same in paths.values()))


@contextmanager
def reading(file: Path) -> Iterator[None]:
    """Add the file's name to any error of the block."""
    with located(str(file)):
        try:
            yield
        except OSError as error:
            raise DataError(f"cannot read it: {error.strerror or 'it is damaged'}.") from None
