"""Write files so that an interruption or a full disk leaves none half written."""

import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from sqlgcomp.errors import writing_to
from sqlgcomp.stopping import deferring_signals, private


@contextmanager
def staged(folder: Path, outdated: Iterable[str] = (), last: str = "") -> Iterator[Path]:
    """Yield a hidden folder, whose files are moved into `folder` if the block raises nothing.

    The `outdated` files are removed first, and the file named `last` is moved last. A subfolder
    that is there already keeps its other files.
    """
    created = [path for path in (folder, *folder.parents) if not path.exists()]
    try:
        with writing_to(folder):
            folder.mkdir(parents=True, exist_ok=True)
            with private(Path(tempfile.mkdtemp(prefix=".sqlgcomp-", dir=folder))) as staging:
                yield staging
                with deferring_signals():
                    for name in outdated:
                        _remove(folder, Path(name))
                    for file in sorted(staging.iterdir(), key=lambda file: file.name == last):
                        _move(file, folder / file.name)
    finally:
        with suppress(OSError):
            for path in created:
                path.rmdir()


def _remove(folder: Path, file: Path) -> None:
    """Remove a file, and any subfolder that this leaves empty."""
    (folder / file).unlink(missing_ok=True)
    with suppress(OSError):
        for parent in file.parents[:-1]:
            (folder / parent).rmdir()


def _move(path: Path, place: Path) -> None:
    if path.is_dir() and not path.is_symlink() and place.is_dir():
        for inner in path.iterdir():
            _move(inner, place / inner.name)
    else:
        path.replace(place)
