"""The encoding of a study file, or of a data file whose study names none."""

import codecs
import re

import chardet

WESTERN = "cp1252"
_KNOWN = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", WESTERN)
# Western words never have four accented letters in a row, nor the pairs that UTF-8 leaves.
_NOT_WESTERN = re.compile(rb"[\x80-\x9f\xa1-\xff]{4}|[\xc2\xc3][\x80-\xbf]|\xe2\x80")


def is_ascii(content: bytes) -> bool:
    """Then it says nothing of an encoding, and loading chardet's models would be a waste."""
    return content.isascii() and b"\0" not in content


def encoding_of(content: bytes) -> str:
    if is_ascii(content):
        return "utf-8"
    found = chardet.detect(content, include_encodings=_KNOWN, max_bytes=len(content) + 1)
    return codecs.lookup(found["encoding"] or "utf-8").name


def require_western(text: str) -> None:
    """Nearly any bytes are valid Windows-1252, so text in another script would pass as it."""
    if _NOT_WESTERN.search(text.encode(WESTERN)):
        raise UnicodeError
