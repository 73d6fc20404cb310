"""Run a study and save its result in a folder, which meanwhile holds the checkpoint."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from sqlgcomp.analysis import Analysis
from sqlgcomp.engine.checkpoint import Checkpoint
from sqlgcomp.errors import EngineError, SqlgcompError
from sqlgcomp.results.result import Result
from sqlgcomp.results.staging import staged


def run_into(analysis: Analysis, folder: Path, format: Any) -> Result:
    with staged(folder):
        pass  # Refuses a folder that cannot be written, before a long run and not after it.
    with resumable(analysis, folder) as resuming:
        result = resuming.run()
        result.save(folder, format)
    return result


@contextmanager
def resumable(analysis: Analysis, folder: Path) -> Iterator[Analysis]:
    """The analysis with a checkpoint, which is kept only after a failure that may not recur."""
    checkpoint = Checkpoint(folder)
    try:
        yield replace(analysis, checkpoint=checkpoint)
    except SqlgcompError as error:
        if checkpoint.is_open and not isinstance(error, EngineError):
            checkpoint.discard()
        raise
    checkpoint.discard()
