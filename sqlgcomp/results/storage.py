"""A result on disk: a file for each table, and run.json, which lists them and is written last."""

import json
import os
import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pyarrow import csv

from sqlgcomp.errors import StudyError
from sqlgcomp.results.columns import LABELS, table_of
from sqlgcomp.results.report.files import saved_files
from sqlgcomp.results.staging import staged

FORMAT_VERSION = 1
RECORD = "run.json"
REPORT = "report.html"
# A spreadsheet would run such a label as a formula. A leading apostrophe keeps it text, and it
# tells an empty label from a missing one.
_FORMULA = re.compile(r"'*(\Z|[=@\t\r]|[+-](?!\d*\.?\d+(e[+-]?\d+)?$))")


Saved = tuple[Mapping[str, pd.DataFrame], Mapping[str, Any]]
"""A result's tables and its record."""


def save(folder: Path, result: Saved, variants: Mapping[str, Saved], format: str) -> None:
    if format not in ("csv", "parquet"):
        raise StudyError(f"`{format}` is no format for results. Choose csv or parquet.")
    with staged(folder, _our_files(folder), last=RECORD) as staging:
        _write(staging, *result, format)
        for name, place in variant_folders(result[1]).items():
            (staging / place).mkdir(parents=True)
            _write(staging / place, *variants[name], format)


def variant_folders(run: Mapping[str, Any]) -> dict[str, Path]:
    """Where each variant that ran is saved. Its number keeps apart names that look alike."""
    return {
        name: Path("variants", "-".join([str(number), *re.findall("[a-z0-9]+", name.lower()[:40])]))
        for number, (name, variant) in enumerate(run.get("variants", {}).items(), 1)
        if not variant["error"]
    }


def _our_files(folder: Path) -> list[str]:
    """The files of the result that a folder holds, from the folder."""
    files = [REPORT, RECORD] if is_our_report(folder / REPORT) else [RECORD]
    files += saved_files(folder)
    with suppress(StudyError):
        record = read_record(folder)
        files += record["tables"].values()
        for place in variant_folders(record).values():
            files += [str(place / file) for file in _our_files(folder / place)]
    return files


def _write(
    folder: Path, tables: Mapping[str, pd.DataFrame], run: Mapping[str, Any], format: str
) -> None:
    files = {name: f"{name}.{format}" for name in tables}
    for name, table in tables.items():
        if format == "parquet":
            table.to_parquet(folder / files[name], index=False)
        else:
            write_csv(table, folder / files[name])
    record = {"format_version": FORMAT_VERSION, **run, "tables": files}
    (folder / RECORD).write_text(json.dumps(record, indent=2, ensure_ascii=False) + "\n", "utf-8")


def load(path: str | os.PathLike[str]) -> tuple[dict[str, pd.DataFrame], dict[str, Any]]:
    folder = Path(path)
    record = read_record(folder)
    files = record.pop("tables")
    del record["format_version"]
    return {name: read_table(folder / file) for name, file in files.items()}, record


def is_our_report(file: Path) -> bool:
    """Whether sqlgcomp wrote the file. A page of the user's own may have the same name."""
    with suppress(OSError), file.open("rb") as page:
        return b'<meta name="generator" content="sqlgcomp">' in page.read(1000)
    return False


def read_record(folder: Path) -> dict[str, Any]:
    try:
        record: dict[str, Any] = json.loads((folder / RECORD).read_text("utf-8-sig"))
        if record["format_version"] > FORMAT_VERSION:
            raise StudyError(
                f"The result in {folder} was saved by a later sqlgcomp. Upgrade to open it."
            )
        if any(Path(file).name != file for file in record["tables"].values()):
            raise ValueError
        variant_folders(record)
    except OSError as error:
        store = f" For a store, name {folder / 'latest'}." if (folder / "latest").exists() else ""
        raise StudyError(
            f"{folder} holds no saved result. Cannot read {RECORD}: {error.strerror}.{store}"
        ) from None
    except (ValueError, KeyError, TypeError, AttributeError):
        raise StudyError(
            f"{folder / RECORD} is damaged, or is not sqlgcomp's. Run the study again."
        ) from None
    return record


def read_table(file: Path, advice: str = "Run the study again.") -> pd.DataFrame:
    try:
        table = pd.read_parquet(file) if file.suffix == ".parquet" else _read_csv(file)
        # A blank count would become a huge number.
        with np.errstate(invalid="raise"):
            # The copy is the user's to edit, as a view of the reader's arrays would not be.
            return table_of({str(name): values for name, values in table.items()}).copy()
    except (OSError, ValueError, TypeError, FloatingPointError):
        raise StudyError(f"{file} is missing or damaged. {advice}") from None


def write_csv(table: pd.DataFrame, file: Path) -> None:
    labels = (x for name in LABELS if name in table for x in table[name].dropna().unique())
    # Python quotes a carriage return only if lines end in one.
    ending = "\r\n" if any("\r" in label for label in labels) else "\n"
    _relabel(table, protected).to_csv(file, index=False, lineterminator=ending)


def _read_csv(file: Path) -> pd.DataFrame:
    """Read with Arrow, which gets every double back exactly and refuses a truncated row."""
    types = csv.ConvertOptions(
        column_types=dict.fromkeys(LABELS, "string"), null_values=[""], strings_can_be_null=True
    )
    lines = csv.ParseOptions(newlines_in_values=True)
    table = csv.read_csv(file, parse_options=lines, convert_options=types)
    return _relabel(table.to_pandas(), _restore)


def _relabel(table: pd.DataFrame, change: Callable[[str], str]) -> pd.DataFrame:
    changed = {}
    for name in set(LABELS).intersection(table.columns):
        if new := {x: change(x) for x in table[name].dropna().unique() if change(x) != x}:
            changed[name] = table[name].replace(new)
    return table.assign(**changed)


def protected(label: str) -> str:
    """The label as a cell of a CSV file, which no spreadsheet takes for a formula."""
    return "'" + label if _FORMULA.match(label) else label


def _restore(label: str) -> str:
    return label[1:] if label.startswith("'") and _FORMULA.match(label) else label
