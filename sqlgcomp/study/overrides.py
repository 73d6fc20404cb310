"""Keys that override a study's, as `--set` and [variants] give them."""

from collections.abc import Mapping
from typing import Annotated, Any

from pydantic import AfterValidator, PlainSerializer
from pydantic_core import to_jsonable_python


def merge(keys: dict[str, Any], changes: Mapping[str, Any]) -> None:
    """Override some of `keys`. A table changes only the keys that it names."""
    for key, value in changes.items():
        if isinstance(value, dict) and isinstance(keys.get(key), dict):
            merge(keys[key], value)
        else:
            keys[key] = _thawed(value)


def _thawed(value: Any) -> Any:
    return {key: _thawed(x) for key, x in value.items()} if isinstance(value, dict) else value


def undotted(changes: Mapping[str, Any]) -> dict[str, Any]:
    """The key "outcome.model", as Python writes it or TOML in quotes, made a table in a table."""
    keys: dict[str, Any] = {}
    for key, value in changes.items():
        for part in reversed(key.split(".")):
            value = {part: value}
        merge(keys, value)
    return keys


def _as_json(changes: dict[str, Any]) -> Any:
    """A learner is named, as it is in its own section."""
    return to_jsonable_python(changes, fallback=str)


Overrides = Annotated[
    dict[str, Any], AfterValidator(undotted), PlainSerializer(_as_json, when_used="json")
]
