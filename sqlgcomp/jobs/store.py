"""The folder in which `refresh` keeps a study's results over time.

A run is added by one atomic rename. The history and the link `latest` are derived from the runs.
"""

import json
import re
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import pandas as pd
from filelock import FileLock, Timeout

from sqlgcomp.errors import StudyError, writing_to
from sqlgcomp.results import storage
from sqlgcomp.results.result import Result
from sqlgcomp.results.staging import staged

FORMAT_VERSION = 1
_MARK, _HISTORY, _LATEST = "store.json", "history.csv", "latest"
_RUN = re.compile(r"\d{6,}-\d{8}T\d{6}Z")
_CELL = ["group", "intervention", "state", "time"]
_FIGURES = ["estimate", "se", "lower", "upper"]


class Store:
    def __init__(self, folder: Path) -> None:
        self.folder, self._runs = folder, folder / "runs"

    @contextmanager
    def locked(self, log: Callable[[str], None]) -> Iterator[None]:
        """Lock the store for the block. The operating system frees the lock of a killed run."""
        lock = FileLock(self.folder / ".lock")
        foreign = [x for x in (_HISTORY, _LATEST) if (self.folder / x).exists()]
        if foreign and not (self.folder / _MARK).exists():
            raise StudyError(
                f"{self.folder} has a {foreign[0]} but no {_MARK}, so it is no store. Give --store "
                "a folder of its own."
            )
        with writing_to(self.folder):
            self._runs.mkdir(parents=True, exist_ok=True)
            try:
                held = lock.acquire(blocking=False)
            except Timeout:
                log("Waiting for another refresh of this store")
                held = lock.acquire()
        with held:
            with writing_to(self.folder):
                self._check_format()
                self._update_history()
            yield

    @property
    def latest(self) -> Path | None:
        return max(self._all_runs(), key=lambda run: _number(run.name), default=None)

    def add(self, result: Result, format: Any) -> None:
        history = self.history()
        known = [run.name for run in self._all_runs()] + list(history.get("run", ()))
        number = max(map(_number, known), default=0) + 1
        name = f"{number:06}-{datetime.now(UTC):%Y%m%dT%H%M%SZ}"
        with writing_to(self.folder):
            with staged(self._runs) as staging:
                result.save(staging / name, format)
            self._update_history()

    def history(self) -> pd.DataFrame:
        file = self.folder / _HISTORY
        if not file.exists():
            return pd.DataFrame()
        advice = "Restore it, or remove it and the next refresh will make it from runs/."
        history = storage.read_table(file, advice)
        is_ours = list(history) == ["run", *_CELL, *_FIGURES, "change"]
        if not is_ours or not all(_RUN.fullmatch(str(run)) for run in set(history["run"])):
            raise StudyError(f"{file} has been edited. {advice}")
        return history

    def _all_runs(self) -> list[Path]:
        return [run for run in self._runs.iterdir() if _RUN.fullmatch(run.name)]

    def _check_format(self) -> None:
        mark = self.folder / _MARK
        if not mark.exists():
            with staged(self.folder) as staging:
                (staging / _MARK).write_text(json.dumps({"format_version": FORMAT_VERSION}) + "\n")
        try:
            later = json.loads(mark.read_bytes())["format_version"] > FORMAT_VERSION
        except (ValueError, KeyError, TypeError):
            raise StudyError(
                f"{mark} is not sqlgcomp's. Give --store a folder of its own."
            ) from None
        if later:
            raise StudyError(f"{self.folder} was made by a later sqlgcomp. Upgrade to refresh it.")

    def _update_history(self) -> None:
        """Update the history and `latest` from the runs, and clear up after a killed refresh."""
        for leftover in (*self.folder.glob(".sqlgcomp-*"), *self._runs.glob(".sqlgcomp-*")):
            shutil.rmtree(leftover)
        history = self.history()
        last = max(map(_number, history.get("run", ())), default=0)
        fresh = sorted(run for run in self._all_runs() if _number(run.name) > last)
        for run in fresh:
            history = _with_run(history, run.name, storage.load(run)[0]["estimates"])
        link, latest = self.folder / _LATEST, self.latest
        if link.exists() and not link.is_symlink():
            raise StudyError(f"{link} should be a link, and is a copy. Remove it.")
        if fresh or (latest and link.resolve() != latest.resolve()):
            assert latest
            with staged(self.folder, last=_LATEST) as staging:
                storage.write_csv(history, staging / _HISTORY)
                (staging / _LATEST).symlink_to(latest.relative_to(self.folder), True)


def _number(run: str) -> int:
    return int(run.partition("-")[0])


def _with_run(history: pd.DataFrame, run: str, estimates: pd.DataFrame) -> pd.DataFrame:
    """The history with a run's estimates added, and each one's change since the previous run."""
    if "by" in estimates:
        estimates = estimates.assign(group=estimates["by"] + " = " + estimates["group"])
    rows = estimates.reindex(columns=[*_CELL, *_FIGURES]).astype({"group": object})
    earlier = history[history["run"] == history["run"].iloc[-1]] if len(history) else rows[:0]
    before = dict(zip(_cells(earlier), earlier["estimate"], strict=True))
    rows["change"] = rows["estimate"] - [before.get(cell, float("nan")) for cell in _cells(rows)]
    rows.insert(0, "run", run)
    return pd.concat([history, rows], ignore_index=True) if len(history) else rows


def _cells(table: pd.DataFrame) -> Iterator[tuple[Any, ...]]:
    labels = table[_CELL].astype(object)
    return labels.where(labels.notna(), None).itertuples(index=False, name=None)
