"""The members of a SAS transport (xpt) file. ReadStat takes every such file to have only one."""

import mmap
import re
from pathlib import Path

from sqlgcomp.engine.local import Local
from sqlgcomp.errors import StudyError
from sqlgcomp.io.sources.source import choose_table
from sqlgcomp.study.source import Sourced

LIBRARY_HEADER = b"HEADER RECORD*******LIB"
_MEMBER = re.compile(rb"HEADER RECORD\*{7}MEMB(ER|V8)  HEADER RECORD")
_RECORD, _CHUNK = 80, 2**24


def extract_member(database: Local, file: Path, section: Sourced) -> Path:
    """A file that holds nothing but the member that `table` names."""
    with file.open("rb") as stream, mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ) as whole:
        members = _members(whole)
        # If --data gave this file, `table` may have been meant for the study's own source.
        if len(members) < 2 and not (section.table and section.source == file):
            return file
        span = members[choose_table(members, section.table, "member")]
        path = database.scratch / f"{database.new_name('member')}.xpt"
        with path.open("wb") as copy:
            copy.write(whole[: 3 * _RECORD])
            copy.writelines(whole[at : min(at + _CHUNK, span.stop)] for at in span[::_CHUNK])
        return path


def _members(whole: mmap.mmap) -> dict[str, range]:
    """Each member's range of bytes, by the name in its third record (longer in version 8)."""
    found = [(x.start(), x[1]) for x in _MEMBER.finditer(whole) if x.start() % _RECORD == 0]
    ends = [start for start, _ in found[1:]] + [len(whole)]
    members = {}
    for (start, version), end in zip(found, ends, strict=False):
        name = whole[start + 2 * _RECORD : start + 3 * _RECORD][8 : 40 if version == b"V8" else 16]
        # Files that were joined end to end repeat the library's header too.
        joined = whole[end - 3 * _RECORD : end].startswith(LIBRARY_HEADER)
        members[name.decode("latin-1").strip(" \0")] = range(start, end - 3 * _RECORD * joined)
    if len(members) < len(found):
        raise StudyError("two of its members have one name. Export each to a file of its own.")
    return members
