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

    The `outdated` files are removed first, and the file named `last` is moved last.
    """
    created = [path for path in (folder, *folder.parents) if not path.exists()]
    try:
        with writing_to(folder):
            folder.mkdir(parents=True, exist_ok=True)
            with private(Path(tempfile.mkdtemp(prefix=".sqlgcomp-", dir=folder))) as staging:
                yield staging
                with deferring_signals():
                    for name in outdated:
                        (folder / name).unlink(missing_ok=True)
                    for file in sorted(staging.iterdir(), key=lambda file: file.name == last):
                        file.replace(folder / file.name)
    finally:
        with suppress(OSError):
            for path in created:
                path.rmdir()
