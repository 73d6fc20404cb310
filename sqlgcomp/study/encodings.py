"""The encoding of a study file, or of a data file whose study names none."""

import codecs
import re
from functools import lru_cache

WESTERN = "cp1252"
_KNOWN = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", WESTERN)


@lru_cache(maxsize=4096)
def encoding_of(content: bytes) -> str:
    # chardet is slow to import and its models take 25 MB. Plain ASCII needs neither.
    if content.isascii() and b"\0" not in content:
        return "utf-8"
    import chardet

    found = chardet.detect(content, include_encodings=_KNOWN)["encoding"]
    return codecs.lookup(found or "utf-8").name


def decoded(content: bytes, encoding: str) -> str:
    # Nearly any bytes are valid Windows-1252, but its words never have four accents in a row.
    if encoding == WESTERN and re.search(rb"[\x80-\x9f\xa1-\xff]{4}", content):
        raise UnicodeError
    return content.decode(encoding)
