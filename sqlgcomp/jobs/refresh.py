"""Run a study again if it or its data have changed."""

from pathlib import Path
from typing import Any

import pandas as pd

from sqlgcomp.analysis import Analysis
from sqlgcomp.jobs.saving import resumable
from sqlgcomp.jobs.store import Store
from sqlgcomp.results.storage import read_record


def refresh(analysis: Analysis, folder: Path, format: Any) -> dict[str, Any]:
    """Returns the summary that docs/refresh.md describes."""
    store, log = Store(folder), analysis.monitor.on_stage
    with store.locked(log), resumable(analysis, folder) as resuming:
        result = resuming.run_if_changed(read_record(store.latest) if store.latest else {})
        if result:
            store.add(result, format)
        latest, history = store.latest, store.history()
    assert latest
    log(f"Added the run {latest.name}" if result else f"Nothing has changed since {latest.name}")
    record = read_record(latest)
    largest = history.loc[history["run"] == latest.name, "change"].abs().max()
    return {
        "status": "updated" if result else "unchanged",
        "run": latest.name,
        "path": str(latest.absolute()),
        "cohort": record["cohort"],
        "largest_change": None if pd.isna(largest) else float(largest),
        "warnings": record["warnings"],
    } | {key: record[key] for key in ["variants"] if key in record}
