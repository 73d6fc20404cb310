"""Which of a run's variants failed, and why."""

from collections.abc import Mapping
from typing import Any

from sqlgcomp.errors import SqlgcompError, with_status


def failure_of(name: str, error: str) -> str:
    return f"The variant `{name}` failed. {error}"


def failures(run: Mapping[str, Any]) -> dict[str, SqlgcompError]:
    """The error of each variant that failed, from the record of a run."""
    return {
        name: with_status(x["status"])(failure_of(name, x["error"]))
        for name, x in run.get("variants", {}).items()
        if x["error"]
    }


def refuse_failures(run: Mapping[str, Any]) -> None:
    """Raise one error for them all, of the first one's kind."""
    if errors := list(failures(run).values()):
        kept = "The main analysis and any other variants ran."
        raise type(errors[0])("\n".join([*map(str, errors), kept]))
