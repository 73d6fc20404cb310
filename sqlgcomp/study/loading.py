"""Read a study file, with any overrides."""

import codecs
import os
import tomllib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from sqlgcomp.errors import StudyError
from sqlgcomp.study.schema import Study


def load_study(path: str | os.PathLike[str], overrides: Iterable[str] = ()) -> Study:
    """Read a study file. Each override is `dotted.key=TOML value`, as `--set` takes it."""
    file = Path(path)
    keys = _read(file)
    for override in overrides:
        _merge(keys, _parse_override(override))
    data = keys.get("data")
    if isinstance(data, dict) and isinstance(data.get("source"), str):
        data["source"] = file.absolute().parent / Path(data["source"]).expanduser()
    return Study(**keys)


def _read(file: Path) -> dict[str, Any]:
    try:
        content = file.read_bytes()
    except OSError as error:
        raise StudyError(f"Cannot read the study file {file}: {error.strerror}.") from None
    utf16 = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        return tomllib.loads(content.decode("utf-16" if utf16 else "utf-8-sig"))
    except UnicodeDecodeError:
        raise StudyError(f"{file} is not UTF-8 text. Save it as UTF-8.") from None
    except tomllib.TOMLDecodeError as error:
        raise StudyError(f"{file} is not valid TOML: {error}.") from None


def _parse_override(override: str) -> dict[str, Any]:
    key, equals, value = override.partition("=")
    # A shell strips quotes, so a value that is not TOML is taken as the text that it is.
    for candidate in (value, f"'''{value}'''"):
        try:
            return tomllib.loads(f"{key}{equals}{candidate}")
        except tomllib.TOMLDecodeError:
            continue
    raise StudyError(f"Cannot read `--set {override}`. Write KEY=VALUE, as in estimator.seed=2.")


def _merge(keys: dict[str, Any], changes: dict[str, Any]) -> None:
    for key, value in changes.items():
        if isinstance(value, dict) and isinstance(keys.get(key), dict):
            _merge(keys[key], value)
        else:
            keys[key] = value
