"""The base of every section of a study: frozen, closed to unknown keys, and plain in its errors."""

from collections.abc import Iterator, Sequence
from typing import Annotated, Any, NoReturn, Protocol, TypeVar, get_args

from pydantic import BaseModel, ConfigDict, Field, StrictBool, ValidationError

from sqlgcomp.errors import StudyError, suggestion

_PLAIN_WORDS = {
    "Tuple should have at least 1 item after validation, not 0": "a list that is not empty",
    "valid tuple": "list",
    "valid dictionary": "table of keys",
    "a valid string": "text in quotes",
    "valid integer": "whole number",
    ", unable to parse string as an integer": "",
    ", unable to parse string as a number": "",
    "Input is not a valid path for <class 'pathlib.Path'>": "a path. Give a table to run()",
    "valid number": "number",
    "a valid boolean": "true or false",
}


Held = TypeVar("Held")
Written = TypeVar("Written", contravariant=True)

Value = StrictBool | float | str
NonEmpty = Annotated[tuple[Held, ...], Field(min_length=1)]


class Converted(Protocol[Held, Written]):
    """The type of a key that pydantic converts, such as a list that is held as a tuple.

    A type checker takes it for a descriptor, so the constructor accepts `Written` too, and the
    attribute is a `Held`. At run time, `Converted[Held, Written]` is just `Held`.
    """

    def __get__(self, section: object, owner: type | None = None) -> Held: ...
    def __set__(self, section: object, value: Held | Written) -> None: ...
    def __class_getitem__(cls, types: tuple[Any, Any]) -> Any:
        return types[0]


def default(value: object) -> Any:
    """A key's default, hidden from type checkers, for which no value is a `Converted`."""
    return value


class _Frozen(dict[Any, Any]):
    """A read-only dict, since a change in place would bypass the study's checks."""

    def _refuse(self, *args: Any, **keys: Any) -> NoReturn:
        raise TypeError(
            "A Study cannot be changed. Make another: keys = study.model_dump(exclude_unset=True), "
            "change those, and write Study(**keys)."
        )

    __setitem__ = __delitem__ = __ior__ = _refuse
    clear = pop = popitem = setdefault = update = _refuse

    def __reduce__(self) -> tuple[Any, ...]:
        return _Frozen, (dict(self),)


def _frozen(value: Any) -> Any:
    return _Frozen({k: _frozen(x) for k, x in value.items()}) if isinstance(value, dict) else value


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)

    def __init__(self, /, **keys: Any) -> None:
        try:
            super().__init__(**keys)
        except ValidationError as error:
            raise StudyError("\n".join(_problems(type(self), error.errors()))) from None

    # pydantic then builds nested sections without this __init__, so errors keep their full path.
    __init__.__pydantic_base_init__ = True  # type: ignore[attr-defined]

    def model_post_init(self, context: Any, /) -> None:
        vars(self).update({key: _frozen(value) for key, value in vars(self).items()})

    def __setstate__(self, state: dict[Any, Any]) -> None:
        """A section that an earlier release pickled lacks the keys that were added since."""
        super().__setstate__(state)
        for key, field in type(self).model_fields.items():
            vars(self).setdefault(key, field.get_default(call_default_factory=True))

    def given(self, *keys: str) -> list[str]:
        """The `keys` whose values differ from their defaults."""
        fields = type(self).model_fields
        return [key for key in keys if getattr(self, key) != fields[key].default]


def unknown_keys(root: type[Section], keys: dict[str, Any]) -> list[str]:
    """An error for each key that `root` does not take, whatever else is wrong."""
    try:
        root.model_validate(keys)
    except ValidationError as error:
        return list(_problems(root, [x for x in error.errors() if x["type"] == "extra_forbidden"]))
    return []


def _problems(root: type[Section], problems: Sequence[Any]) -> Iterator[str]:
    wanted: dict[str, list[str]] = {}
    for problem in problems:
        path, section = _locate(root, problem["loc"])
        key = ".".join(path)
        if problem["type"] == "extra_forbidden":
            yield f"`{key}` is not a known key. {suggestion(path[-1], section.model_fields)}"
        elif problem["type"] == "missing":
            yield f"`{key}` is missing. Add it to the study."
        elif problem["type"] == "value_error":
            yield (f"In [{key}]: " if key else "") + str(problem["ctx"]["error"])
        # A list whose every entry is wrong is also reported as too short.
        elif problem["type"] != "too_short" or not problem["input"]:
            wanted.setdefault(key, []).append(problem["msg"].removeprefix("Input should be "))
    for key, forms in wanted.items():
        advice = ", or ".join(dict.fromkeys(forms))
        for theirs, ours in _PLAIN_WORDS.items():
            advice = advice.replace(theirs, ours)
        yield f"`{key}` has the wrong form. It should be {advice}."


def _locate(root: type[Section], location: Sequence[int | str]) -> tuple[list[str], type[Section]]:
    """The path of keys to an error, and the class of the section that holds the last key.

    pydantic's location also names the members of unions, which are left out.
    """
    path: list[str] = []
    section = root
    steps = [str(step) for step in location]
    while steps:
        path.append(steps.pop(0))
        field = section.model_fields.get(path[-1])
        inner = field.annotation if field else None
        while getattr(inner, "__origin__", None) is dict and steps:
            path.append(steps.pop(0))
            inner = get_args(inner)[1]
        nested = [
            option
            for option in (inner, *get_args(inner))
            if isinstance(option, type) and issubclass(option, Section)
        ]
        if not nested or not steps:
            break
        section = nested[0]
    return path, section
