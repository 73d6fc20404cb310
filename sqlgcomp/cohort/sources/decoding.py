"""The lines of a text file, whatever its compression and encoding."""

import io
import re
import zipfile
from collections.abc import Callable, Generator, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import filterfalse
from pathlib import Path
from typing import IO, Any

from xopen import xopen

from sqlgcomp.errors import DataError
from sqlgcomp.study.encodings import WESTERN, encoding_of, is_ascii, require_western

NOT_TEXT = (
    "it is not in a format that can be read. Save it as Parquet, or as CSV in UTF-8. Only text "
    "may be compressed."
)
_BLOCK = 2**16


class Text:
    def __init__(self, file: Path, encoding: str | None, warn: Callable[[str], None]) -> None:
        self._file, self._warn = file, warn
        with _opened(file) as stream:
            self._is_compressed = type(stream) is not io.BufferedReader
            blocks = iter(partial(stream.read, _BLOCK), b"")
            telling = next(filterfalse(is_ascii, blocks), b"")
            found = encoding_of(telling + stream.read(8))
        self._is_guessed = found == WESTERN and not encoding
        # One `encoding` serves all the files of a pattern, so a file's own mark comes first.
        self._encoding = encoding if encoding and found in ("utf-8", WESTERN) else found

    def lines(self) -> Generator[str]:
        """Each line, ending in a line feed whatever it ended in."""
        with self._decoded() as text:
            for line in text:
                if self._is_guessed and not line.isascii():
                    require_western(line)
                    self._warn(
                        "it is not UTF-8, so it is read as Windows-1252. Set `encoding` to confirm "
                        "or change that."
                    )
                yield line

    @property
    def is_plain(self) -> bool:
        """Whether it is uncompressed UTF-8. DuckDB 1.5 can crash on a byte that is not."""
        if self._is_compressed or self._encoding not in ("utf-8", "utf-8-sig"):
            return False
        with self._decoded() as text:
            while text.read(_BLOCK):
                pass
        return True

    @contextmanager
    def _decoded(self) -> Iterator[IO[str]]:
        with _opened(self._file) as stream:
            try:
                yield io.TextIOWrapper(stream, self._encoding)
            except UnicodeError:
                raise DataError(
                    f"its text is not all {'UTF-8' if self._is_guessed else self._encoding}. Set "
                    f'`encoding`, as to "windows-1251" or "shift_jis". Otherwise {NOT_TEXT}'
                ) from None


@contextmanager
def _opened(file: Path) -> Iterator[Any]:
    # Without its name, so that the content decides: a browser unpacks a .gz and keeps the name.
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
