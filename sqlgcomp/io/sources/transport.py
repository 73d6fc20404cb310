"""The members of a SAS transport (xpt) file. ReadStat takes every such file to have only one."""

import mmap
import re
from pathlib import Path

from sqlgcomp.engine.local import Local
from sqlgcomp.errors import StudyError, listed, suggestion
from sqlgcomp.language.binding import find_name
from sqlgcomp.study.source import Sourced

LIBRARY = b"HEADER RECORD*******LIB"
_MEMBER = re.compile(rb"HEADER RECORD\*{7}MEMB(ER|V8)  HEADER RECORD")
_RECORD, _PIECE = 80, 2**24


def is_transport(file: Path) -> bool:
    with file.open("rb") as stream:
        return stream.read(len(LIBRARY)) == LIBRARY


def only_member(database: Local, file: Path, section: Sourced) -> Path:
    """A file that holds nothing but the member that `table` names."""
    with file.open("rb") as stream, mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ) as whole:
        members = _members(whole)
        # With other data in place of the study's, `table` may have been meant for those.
        if len(members) < 2 and not (section.table and section.source == file):
            return file
        if section.table is None:
            raise StudyError(f"there are several members. Set `table` to one of {listed(members)}.")
        if not (name := find_name(section.table, members)):
            hint = suggestion(section.table, members)
            raise StudyError(f"there is no member `{section.table}`. {hint}")
        own, span = database.scratch / f"{database.new_name('member')}.xpt", members[name]
        with own.open("wb") as copy:
            copy.write(whole[: 3 * _RECORD])
            copy.writelines(whole[at : min(at + _PIECE, span.stop)] for at in span[::_PIECE])
        return own


def _members(whole: mmap.mmap) -> dict[str, range]:
    """Each one's bytes. Its name is in its third record, and is longer from version 8 on."""
    found = [(x.start(), x[1]) for x in _MEMBER.finditer(whole) if x.start() % _RECORD == 0]
    ends = [start for start, _ in found[1:]] + [len(whole)]
    members = {}
    for (start, version), end in zip(found, ends, strict=False):
        name = whole[start + 2 * _RECORD : start + 3 * _RECORD][8 : 40 if version == b"V8" else 16]
        # Files that were joined end to end repeat the library's header too.
        joined = whole[end - 3 * _RECORD : end].startswith(LIBRARY)
        members[name.decode("latin-1").strip(" \0")] = range(start, end - 3 * _RECORD * joined)
    if len(members) < len(found):
        raise StudyError("two of its members have one name. Export each to a file of its own.")
    return members
