"""The report's tables and figures as files, in a subfolder that the user may also write to.

A list of checksums says which files are ours. One that has been edited is the user's from then on.
"""

import hashlib
import json
import os
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from sqlgcomp.errors import StudyError

FOLDER = "report-files"
_CHECKSUMS = ".sqlgcomp.json"


def saved_files(folder: Path) -> list[str]:
    """The files that a report left and nobody has changed, from the result's folder."""
    place = folder / FOLDER
    with suppress(OSError, ValueError, TypeError):
        checksums = dict(json.loads((place / _CHECKSUMS).read_bytes()))
        listed = (x for x in place.iterdir() if x.name in checksums and x.is_file())
        ours = [x.name for x in listed if checksums[x.name] == _checksum(x.read_bytes())]
        return [f"{FOLDER}/{name}" for name in [*ours, _CHECKSUMS]]
    return []


def write_files(files: Mapping[str, bytes], staging: Path, folder: Path) -> None:
    """Write the files in `staging`, if they can then be moved to `folder` over none but ours."""
    ours, place = saved_files(folder), folder / FOLDER
    if os.path.lexists(place) and not place.is_dir():
        raise not_ours(place)
    (staging / FOLDER).mkdir()
    for name, data in files.items():
        if os.path.lexists(place / name) and f"{FOLDER}/{name}" not in ours:
            raise not_ours(place / name)
        (staging / FOLDER / name).write_bytes(data)
    checksums = {name: _checksum(data) for name, data in files.items()}
    (staging / FOLDER / _CHECKSUMS).write_text(json.dumps(checksums, indent=2), "utf-8")


def not_ours(file: Path) -> StudyError:
    return StudyError(
        f"{file} is not as sqlgcomp wrote it, and would be overwritten. Move it first."
    )


def _checksum(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()
