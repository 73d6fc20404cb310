"""The files that a path, a folder or a glob stands for."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from types import ModuleType

from sqlgcomp.errors import DataError, StudyError, located

_PARQUET = (".parquet", ".parq", ".pq")


@dataclass(frozen=True)
class Files:
    root: Path
    """The folder under which they were looked for."""
    paths: tuple[Path, ...]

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
        if (root / "_delta_log").is_dir():
            raise DataError(
                "this is a Delta table, whose folder also keeps deleted rows. Export it as "
                "Parquet, or from Python pass it as an Ibis table."
            )
        if root == path:
            found = _visible(root, "**/*", (".", "_"))
            found = [file for file in found if file.suffix.lower() in _PARQUET]
            if not found:
                raise DataError(
                    "the folder holds no Parquet file. For other files, write a pattern, such as "
                    f'"{path.name}/*.csv".'
                )
        else:
            found = _visible(root, str(path.relative_to(root)), (".", "~$", "_temporary", "_SUCC"))
    if not found:
        raise DataError(
            f"No data file matches {path}. A path in a study file starts from that file's folder, "
            "and any other from the current one."
        )
    return Files(root, tuple(found))


def _visible(root: Path, pattern: str, hidden: tuple[str, ...]) -> list[Path]:
    """Matching files, without the working files of Spark, Excel and macOS."""
    try:
        matches = sorted(root.glob(pattern))
    except ValueError:
        raise DataError("`**` must stand alone in a pattern, as in data/**/*.parquet.") from None
    return [
        file
        for file in matches
        if file.is_file()
        and not any(
            part.startswith(hidden) and part != ".." and "=" not in part
            for part in file.relative_to(root).parts
        )
    ]


@contextmanager
def reading(file: Path) -> Iterator[None]:
    """Name the file in whatever goes wrong."""
    with located(str(file)):
        try:
            yield
        except OSError as error:
            raise DataError(f"cannot read it: {error.strerror or 'it is damaged'}.") from None


def optional_reader(module: str, extra: str) -> ModuleType:
    try:
        return import_module(module)
    except ImportError:
        raise StudyError(
            f"this format needs the {module.replace('_', '-')} package. Install it with "
            f"pip install {module.replace('_', '-')}, or with sqlgcomp's `{extra}` extra."
        ) from None
