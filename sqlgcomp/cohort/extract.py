"""All the data that a study reads: their fingerprint, and whether they change while it runs."""

import hashlib
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import cache, cached_property
from pathlib import Path
from typing import Any

from sqlgcomp.engine.steps import step
from sqlgcomp.errors import DataError
from sqlgcomp.io.sources.opening import plain_files
from sqlgcomp.io.sources.paths import Files, reading
from sqlgcomp.io.sources.source import Field, Source
from sqlgcomp.language.tree import Sql, quoted
from sqlgcomp.study import Study
from sqlgcomp.study.paths import path_keys


class Extract:
    """The data as they are before any source is opened. Only files are watched for changes."""

    def __init__(self, study: Study, data: Any) -> None:
        keys = study.model_dump()
        keys["data"]["source"] = None
        self._given: list[Any] = [study.data.source if data is None else data]
        self._given += [section[key] for section, key in path_keys(keys)]
        self._files = list(map(_files, self._given))
        self._stamps = list(_stamps(self._files))

    @property
    def is_all_files(self) -> bool:
        """Whether every source is a file, so that the fingerprint needs no query."""
        return all(self._files)

    @property
    def has_changed(self) -> bool:
        return list(_stamps(map(_files, self._given))) != self._stamps

    def fingerprint(self, sources: Iterable[Source] = ()) -> str:
        """A digest of the files' bytes, and of the columns that were read from any table."""
        digest = hashlib.sha256(self._digest_of_files)
        for source in (source for source in sources if not source.files):
            columns = list(map(_hashed, source.asked))
            query = step("cohort/fingerprint", source=source.relation, columns=columns)
            names = [field.name for field in source.asked]
            digest.update(repr((names, source.database.rows(query))).encode())
            for order in (field.meaning.order for field in source.asked):
                digest.update(repr(order).encode() if list(order) != sorted(order) else b"")
        return digest.hexdigest()

    @cached_property
    def _digest_of_files(self) -> bytes:
        @cache
        def content(path: Path) -> bytes:
            with reading(path), path.open("rb") as file:
                return hashlib.file_digest(file, "sha256").digest()

        digest = hashlib.sha256()
        for files in filter(None, self._files):
            for path in files.paths:
                # A folder such as year=2020 is a column.
                partitions = [x for x in path.relative_to(files.root).parent.parts if "=" in x]
                digest.update(content(path) + repr(partitions).encode())
            digest.update(b"end")
        return digest.digest()


def _hashed(field: Field) -> Sql:
    """DuckDB would hash an enum's position, and not its label."""
    name = quoted(field.stored)
    return Sql(f"CAST({name} AS VARCHAR)") if field.type.startswith("ENUM") else name


def _files(given: Any) -> Files | None:
    """A source's files, if any. A missing file is refused later, with its place in the study."""
    with suppress(DataError):
        return plain_files(given)
    return None


def _stamps(found: Iterable[Files | None]) -> Iterator[tuple[object, ...]]:
    for path in (path for files in filter(None, found) for path in files.paths):
        with suppress(OSError):
            status = path.stat()
            yield path, status.st_ino, status.st_size, status.st_mtime_ns
