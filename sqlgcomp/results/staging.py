"""Write files so that an interruption or a full disk leaves none half written."""

import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from sqlgcomp.errors import StudyError
from sqlgcomp.stopping import private_folders, undisturbed


@contextmanager
def staged(folder: Path, outdated: Iterable[str] = (), last: str = "") -> Iterator[Path]:
    """Yields a hidden folder. If the block ends well, its files take their places in `folder`."""
    created = [path for path in (folder, *folder.parents) if not path.exists()]
    try:
        folder.mkdir(parents=True, exist_ok=True)
        staging = Path(tempfile.mkdtemp(prefix=".sqlgcomp-", dir=folder))
        private_folders.add(staging)
        try:
            yield staging
            with undisturbed():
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
    """Find out before the long work."""
    with staged(folder):
        pass
