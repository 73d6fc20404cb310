"""Eligibility criteria: one condition, a list of them, or a table of them by name."""

from collections.abc import Iterable, Mapping
from typing import Annotated, Any, NamedTuple

from pydantic import BeforeValidator

from sqlgcomp.study.section import Converted


def _are_conditions(written: Any) -> Any:
    if isinstance(written, Mapping):
        for name, condition in written.items():
            if not str(name).strip():
                raise ValueError("a criterion's name is blank. Give it one.")
            if not isinstance(condition, str) or not condition.strip():
                raise ValueError(
                    f"the criterion `{name}` must be a condition in quotes, as in "
                    '"Aged 50 or over" = "age >= 50". Its name needs quotes too.'
                )
    return written


Written = str | tuple[str, ...] | dict[str, str] | None
Criteria = Converted[
    Annotated[Written, BeforeValidator(_are_conditions)], Iterable[str] | Mapping[str, str]
]


def by_name(written: Written) -> dict[str, str]:
    """The conditions, in order. One that has no name is called by its own text."""
    if isinstance(written, dict):
        return dict(written)
    conditions = [written] if isinstance(written, str) else written or ()
    return {text: text for text in conditions if text}


class Criterion(NamedTuple):
    name: str
    condition: str
    title: str
    """What a message calls it: its name, or the key if that holds nothing else."""
    place: str
    """Where the study has it."""


def stated_in(key: str, written: Written) -> list[Criterion]:
    if isinstance(written, str):
        return [Criterion(text, text, key, f"`{key}`") for text in by_name(written)]
    return [
        Criterion(name, text, name, f"the criterion `{name}` of `{key}`")
        for name, text in by_name(written).items()
    ]
