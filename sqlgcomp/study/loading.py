"""Read a study file, with any overrides."""

import os
import re
import tomllib
import unicodedata
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from sqlgcomp.errors import StudyError
from sqlgcomp.study.encodings import decoded, encoding_of
from sqlgcomp.study.overrides import merge, undotted
from sqlgcomp.study.paths import path_keys
from sqlgcomp.study.schema import Study
from sqlgcomp.study.source import BareName

_PATH = re.compile(
    r"""\b(source|file|ancestors)[ \t]*=[ \t]*"[^"\n]*"(?=[ \t]*([,}#]|$))""", re.MULTILINE
)


def load_study(path: str | os.PathLike[str], overrides: Iterable[str] = ()) -> Study:
    """Read a study file. Each override is `dotted.key=TOML value`, as `--set` takes it."""
    file = Path(path)
    keys = _read(file)
    for override in overrides:
        merge(keys, _parse_override(override))
    if isinstance(variants := keys.get("variants"), dict):
        variants |= {name: undotted(x) for name, x in variants.items() if isinstance(x, dict)}
    _resolve_paths(keys, file.absolute().parent)
    return Study(**_normalised(keys))


def _resolve_paths(keys: dict[str, Any], folder: Path) -> None:
    for section, key in path_keys(keys):
        if isinstance(section[key], str):
            written = os.path.expanduser(section[key].replace("\\", "/"))  # noqa: PTH111
            section[key] = folder / written if "/" in written else BareName(folder, written)


def _read(file: Path) -> dict[str, Any]:
    try:
        content = file.read_bytes()
        text = decoded(content, encoding_of(content))
    except OSError as error:
        raise StudyError(f"Cannot read the study file {file}: {error.strerror}.") from None
    except UnicodeError:
        raise StudyError(f"{file} is not UTF-8 text. Save it as UTF-8.") from None
    text = _PATH.sub(_with_slashes, re.sub(r"\r\n?", "\n", text))
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        typeset = re.search("= *[“”„‘\u00a0]|\u00a0 *=", text)
        hint = " Retype its curly quotes and no-break spaces as plain ones." if typeset else ""
        raise StudyError(f"{file} is not valid TOML: {error}.{hint}") from None


def _with_slashes(path: re.Match[str]) -> str:
    r"""Mend a Windows path: TOML refuses "a\visits.csv", and reads a newline in "a\new.csv"."""
    is_escaped = "\\" not in re.sub(r"\\\\|\\u[0-9a-fA-F]{4}", "", path[0])
    return path[0] if is_escaped else path[0].replace("\\", "/")


def _normalised(value: Any) -> Any:
    """All text in Unicode's composed form (NFC), as the data's is. A Path stays as it is."""
    if isinstance(value, dict):
        return {_normalised(key): _normalised(inner) for key, inner in value.items()}
    if isinstance(value, list):
        return [_normalised(inner) for inner in value]
    return unicodedata.normalize("NFC", value) if isinstance(value, str) else value


def _parse_override(override: str) -> dict[str, Any]:
    key, equals, value = override.partition("=")
    # A shell strips quotes, so a value that is not TOML is taken as the text that it is.
    for candidate in (value, f"'''{value}'''"):
        try:
            return tomllib.loads(f"{key}{equals}{candidate}")
        except tomllib.TOMLDecodeError:
            continue
    raise StudyError(f"Cannot read `--set {override}`. Write KEY=VALUE, as in estimator.seed=2.")
