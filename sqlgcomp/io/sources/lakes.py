"""Data lake folders, which may hold deleted, replaced or half-written rows."""

import json
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

from sqlgcomp.errors import DataError

_MARKERS = {
    "a Delta table": "_delta_log",
    "an Iceberg table": "metadata/[v0-9][0-9.-]*metadata.json*",
    "a Hudi table": ".hoodie",
}


def refuse_managed_table(folders: Iterable[Path]) -> None:
    """Refuse any folder that lies inside a Delta, Iceberg or Hudi table, a partition too."""
    real = {folder.resolve() for folder in folders}
    for folder in sorted(real.union(*(inner.parents for inner in real))):
        for kind, marker in _MARKERS.items():
            if any(folder.glob(marker)):
                raise DataError(
                    f"{folder} is {kind}, whose folder also keeps deleted rows. Export it as "
                    "Parquet, or from Python pass it as an Ibis table."
                )


def committed_files(files: Sequence[Path]) -> list[Path]:
    """The files that no Databricks job has replaced. An unfinished job is an error."""
    by_folder: dict[Path, list[str]] = {}
    for file in files:
        by_folder.setdefault(file.parent, []).append(file.name)
    replaced = set()
    for folder, names in by_folder.items():
        for started in folder.glob("_started_*"):
            _refuse_unfinished(folder, started.name.removeprefix("_started_"), names)
        replaced |= {folder / x for marker in folder.glob("_committed_*") for x in _removed(marker)}
    if replaced.issuperset(files):
        raise DataError("a Databricks job has replaced every file that matches. Name the folder.")
    return [file for file in files if file not in replaced]


def _refuse_unfinished(folder: Path, job: str, names: Sequence[str]) -> None:
    # A file's name says which job wrote it.
    jobs = {match[1] if (match := re.search(r"-tid-(\d+)", name)) else job for name in names}
    if job in jobs and not (folder / f"_committed_{job}").exists():
        raise DataError(
            f"{folder} has _started_{job} and no _committed_{job}, so the Databricks job that "
            "writes it has failed or is still running. Wait for it, or run VACUUM on the folder."
        )


def _removed(marker: Path) -> list[str]:
    try:
        return list(json.loads(marker.read_bytes() or "{}").get("removed", []))
    except (ValueError, AttributeError):
        raise DataError(f"{marker} is damaged. Write the table again.") from None
