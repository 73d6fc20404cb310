"""Write files so that an interruption or a full disk leaves none half written."""

import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from sqlgcomp.errors import StudyError
from sqlgcomp.stopping import deferring_signals, private_folders


@contextmanager
def staged(folder: Path, outdated: Iterable[str] = (), last: str = "") -> Iterator[Path]:
    """Yield a hidden folder, whose files are moved into `folder` if the block raises nothing.

    The `outdated` files are removed first, and the file named `last` is moved last.
    """
    created = [path for path in (folder, *folder.parents) if not path.exists()]
    try:
        folder.mkdir(parents=True, exist_ok=True)
        staging = Path(tempfile.mkdtemp(prefix=".sqlgcomp-", dir=folder))
        private_folders.add(staging)
        try:
            yield staging
            with deferring_signals():
                for name in outdated:
                    (folder / name).unlink(missing_ok=True)
                for file in sorted(staging.iterdir(), key=lambda file: file.name == last):
                    file.replace(folder / file.name)
        finally:
            shutil.rmtree(staging, ignore_errors=True)
            private_folders.discard(staging)
    except OSError as error:
        raise StudyError(f"Cannot write to {folder}: {error.strerror or error}.") from None
    finally:
        with suppress(OSError):
            for path in created:
                path.rmdir()


def require_writable(folder: Path) -> None:
    """Refuse a folder that cannot be written, before a long run and not after it."""
    with staged(folder):
        pass
