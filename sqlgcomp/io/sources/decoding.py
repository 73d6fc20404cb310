"""The lines of a text file, whatever its compression and encoding."""

import codecs
import io
import re
import zipfile
from collections import deque
from collections.abc import Callable, Generator, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import IO, Any

from xopen import xopen

from sqlgcomp.errors import DataError
from sqlgcomp.study.encodings import WESTERN, decoded, encoding_of

NOT_TEXT = (
    "it is not in a format that can be read. Save it as Parquet, or as CSV in UTF-8. Only text "
    "may be compressed."
)


def lines(file: Path, encoding: str | None, warn: Callable[[str], None]) -> Generator[str]:
    """Each line, with any kind of line ending turned into a line feed."""
    with _opened(file) as stream:
        declared = encoding_of(stream.read(256))
    # One `encoding` serves all the files of a pattern, so a byte-order mark overrides it.
    encoding = encoding if declared in ("utf-8", WESTERN) else declared
    with _opened(file) as stream:
        try:
            # Latin-1 keeps every byte. Exports that were joined may differ from line to line.
            for line in io.TextIOWrapper(stream, encoding or "latin-1"):
                yield line if encoding or line.isascii() else _redecode(line, warn)
        except UnicodeError:
            raise DataError(
                f'its text is not {encoding or "UTF-8"}. Set `encoding`, as to "windows-1251" or '
                f'"shift_jis". Otherwise {NOT_TEXT}'
            ) from None


def _redecode(latin: str, warn: Callable[[str], None]) -> str:
    line = latin.encode("latin-1")
    # Only the bytes beyond ASCII are judged, so that most lines share a cached answer.
    encoding = encoding_of(b"x " + b" ".join(re.findall(rb"[\x80-\xff]+", line)) + b" x x")
    if encoding == WESTERN:
        warn("it is not UTF-8, so it is read as Windows-1252. Set `encoding` to confirm that.")
    return decoded(line, encoding)


def is_utf8(file: Path, encoding: str | None) -> bool:
    """Whether the file is uncompressed UTF-8. DuckDB 1.5 can crash on a byte that is not."""
    if not codecs.lookup(encoding or "utf-8").name.startswith("utf-8"):
        return False
    with _opened(file) as stream, suppress(UnicodeError):
        if type(stream) is io.BufferedReader and b"\0" not in stream.peek(4)[:4]:
            deque(codecs.iterdecode(iter(partial(stream.read, 2**20), b""), "utf-8"), maxlen=0)
            return True
    return False


@contextmanager
def _opened(file: Path) -> Iterator[Any]:
    # Reopened nameless, so that content decides: a browser unpacks a .gz and keeps the name.
    with file.open("rb") as named, open(named.fileno(), "rb", closefd=False) as raw:
        try:
            is_archive = raw.peek(4).startswith(b"PK\3\4")
            with _only_member(raw) if is_archive else xopen(raw, "rb", threads=0) as stream:
                yield stream
        except DataError:
            raise
        except Exception:  # Each decompressor has errors of its own.
            raise DataError("it is damaged or cut short. Copy or export it again.") from None


def _only_member(stream: IO[bytes]) -> IO[bytes]:
    archive = zipfile.ZipFile(stream)
    names = [name for name in archive.namelist() if not re.search(r"/$|^__MACOSX/", name)]
    if len(names) != 1:
        raise DataError(f"the archive holds {len(names)} files. Unpack it, and name one.")
    try:
        return archive.open(names[0])
    except RuntimeError:
        raise DataError(
            "the archive has a password or an unusual compression. Unpack it."
        ) from None
