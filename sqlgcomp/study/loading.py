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
    _resolve_paths(keys, file.absolute().parent)
    return Study(**keys)


def _resolve_paths(keys: dict[str, Any], folder: Path) -> None:
    records = _section(keys, "records")
    tables = [_section(records, name) for name in records]
    places = [(section, "source") for section in (_section(keys, "data"), *tables)]
    places += [(_section(section, "codes"), "file") for section in tables]
    for section, key in places:
        if isinstance(section.get(key), str):
            section[key] = folder / os.path.expanduser(section[key].replace("\\", "/"))  # noqa: PTH111


def _section(keys: dict[str, Any], name: str) -> dict[str, Any]:
    """Whatever is not a section is left for the schema to refuse."""
    return keys[name] if isinstance(keys.get(name), dict) else {}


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
