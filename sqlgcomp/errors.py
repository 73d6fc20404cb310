"""The package's exceptions, and helpers for wording their messages."""

import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches

# One number of up to four whole digits, with the marks and units that laboratories put round it.
_NUMBER_LIKE = re.compile(
    r"[-+−<>=≤≥~($€£ ]*((\d{1,4}|\d[.,]\d{3}|9+)([.,]\d{0,3})?|[.,]\d{1,3}|[-?*.]+)[-+−%)*? ]*"
    r"(([mkµu]?(g|l|mol)|[cm]?m|lbs?|mmhg)(/(d?l|m2|mol))?)?",
    re.IGNORECASE,
)
_LONGEST_QUOTED = 12


class SqlgcompError(Exception):
    """The root of every error that a user can mend."""

    status = 2
    """What a command exits with."""


class StudyError(SqlgcompError):
    """The study, or an option of the run, is wrong."""


class EngineError(StudyError):
    """The engine broke off, and the same run may well succeed."""


class DataError(SqlgcompError):
    """The data do not suit the study."""


class FitError(SqlgcompError):
    """A model could not be fitted."""

    status = 3


class VariantCrash(SqlgcompError):
    """A variant met a bug, which was held back so as not to lose the rest of the run."""

    status = 1


def with_status(status: int) -> type[SqlgcompError]:
    return {FitError.status: FitError, VariantCrash.status: VariantCrash}.get(status, StudyError)


class SqlgcompWarning(UserWarning):
    """The run went on, but read this before using its numbers."""


@contextmanager
def located(place: str) -> Iterator[None]:
    """Say where in the study an error arose."""
    try:
        yield
    except SqlgcompError as error:
        raise type(error)(f"In {place}: {error}") from None


@contextmanager
def writing_to(path: object) -> Iterator[None]:
    """Turn an OSError into a StudyError that names the path."""
    try:
        yield
    except OSError as error:
        raise StudyError(f"Cannot write to {path}: {error.strerror or error}.") from None


class Problems:
    """Collects errors, so that they can be reported together."""

    def __init__(self) -> None:
        self.found: list[SqlgcompError] = []

    @contextmanager
    def collecting(self) -> Iterator[None]:
        """Collect any error that the block raises, and carry on after it."""
        try:
            yield
        except SqlgcompError as error:
            self.found.append(error)

    def refuse(self) -> None:
        if self.found:
            raise type(self.found[0])("\n".join(dict.fromkeys(map(str, self.found))))


def suggestion(wrong: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, or else lists them."""
    names = {name.casefold(): name for name in known}
    nearest = get_close_matches(wrong.casefold(), names, n=1)
    if nearest:
        return f"Did you mean `{names[nearest[0]]}`?"
    return f"Choose from {listed(names.values())}." if names else ""


def shown(cell: object) -> str:
    """A cell of the data, for a message: quoted if it is short and number-like, else described.

    Free text, a date, a phone number or a long id could tell who someone is.
    """
    if isinstance(cell, float) and abs(cell) < 10_000:
        return f"`{cell:g}`"
    text = f"{cell:.15g}" if isinstance(cell, float) else str(cell).strip()
    if len(text) <= _LONGEST_QUOTED and _NUMBER_LIKE.fullmatch(text):
        return f"`{text}`"
    if not text:
        return "a blank"
    if re.match(r"\d{1,4}([-/.])\d\d?\1\d{1,4}\b", text):
        return "a value written like a date"
    if re.fullmatch(r"[-+]?[\d.,]+", text):
        return f"a number of {counted(sum(map(str.isdigit, text)), 'digit')}"
    return f"{'a word' if text.isalpha() else 'text'} of {counted(len(text), 'character')}"


def spelled(value: object) -> str:
    """A level or state as a user would write it: 2, not 2.0."""
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return str(value)


def listed(names: Iterable[object], most: int = 12) -> str:
    quoted = [f"`{name}`" for name in names]
    rest = f" and {len(quoted) - most} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + rest


def counted(count: int, one: str, many: str | None = None) -> str:
    return f"{count:,} {one if count == 1 else many or one + 's'}"


def people(count: int) -> str:
    return counted(count, "person", "people")
