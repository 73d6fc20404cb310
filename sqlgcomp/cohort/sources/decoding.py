"""The lines of a text file, whatever its compression and encoding."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Generator, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pyarrow as pa

from sqlgcomp.errors import DataError

_SET_ENCODING = 'Set `encoding`, as to "windows-1251" or "shift_jis", or save it as UTF-8.'


def lines(file: Path, encoding: str | None, warn: Callable[[str], None]) -> Generator[str]:
    """Each line, ending in a line feed whatever it ended in."""
    with _bytes(file) as stream:
        start = stream.read(4)
    encoding = _evident_encoding(start) or encoding
    with _bytes(file) as stream:
        # Latin-1 keeps every byte, so that each line can be decoded by itself.
        text = io.TextIOWrapper(stream, encoding or "latin-1")
        try:
            if encoding:
                yield from text
            else:
                for line in text:
                    yield line if line.isascii() else _decode(line.encode("latin-1"), warn)
        except UnicodeError:
            raise DataError(f"its text is not {encoding or 'UTF-8'}. {_SET_ENCODING}") from None


def is_plain(file: Path, encoding: str | None) -> bool:
    """Whether the file is uncompressed UTF-8. DuckDB 1.5 can crash on a byte that is not."""
    with file.open("rb") as stream:
        start = stream.peek(10)
        named = codecs.lookup(_evident_encoding(start) or encoding or "utf-8").name
        if _decompressor(start) or named not in ("utf-8", "utf-8-sig"):
            return False
        decoder = codecs.getincrementaldecoder("utf-8")()
        try:
            while block := stream.read(2**20):
                decoder.decode(block)
            decoder.decode(b"", final=True)
        except UnicodeError:
            return False
    return True


def _evident_encoding(start: bytes) -> str | None:
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if start.startswith(codecs.BOM_UTF8):
        return "utf-8-sig"
    zeros = "".join("x" if byte else "0" for byte in start[:4])
    return {"x0x0": "utf-16-le", "0x0x": "utf-16-be"}.get(zeros)


def _decode(line: bytes, warn: Callable[[str], None]) -> str:
    try:
        return line.decode("utf-8")
    except UnicodeError:
        # Western words never have four accented letters in a row. Those of other scripts do.
        if re.search(rb"[\x80-\x9f\xa1-\xff]{4}", line):
            raise
    text = line.decode("windows-1252")
    warn(
        "it is not UTF-8, so it is read as Windows-1252. Set `encoding` to confirm or change that."
    )
    return text


@contextmanager
def _bytes(file: Path) -> Iterator[Any]:
    with file.open("rb") as stream:
        decompress = _decompressor(stream.peek(10))
        if decompress is None:
            yield stream
            return
        try:
            with decompress(stream) as inner:
                yield inner
        except (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile):
            raise DataError("it is damaged or cut short. Copy or export it again.") from None


def _decompressor(start: bytes) -> Callable[[Any], Any] | None:
    openers: dict[bytes, Callable[[Any], Any]] = {
        rb"\x1f\x8b": gzip.open,
        rb"BZh\d1AY": bz2.open,
        rb"\xfd7zXZ": lzma.open,
        rb"\x28\xb5\x2f\xfd": lambda stream: pa.CompressedInputStream(stream, "zstd"),
        rb"PK\x03\x04": _only_member,
    }
    return next((opener for magic, opener in openers.items() if re.match(magic, start)), None)


def _only_member(stream: Any) -> Any:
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
