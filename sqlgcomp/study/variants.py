"""[variants]: sensitivity analyses, each of which is the study with some keys overridden."""

from collections.abc import Iterator, Mapping
from typing import Any, get_args

from sqlgcomp.study.section import unknown_keys
from sqlgcomp.study.sections import Method, Sections

MAIN = "main"
MOST_VARIANTS = 100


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


def changed_method(study: Sections, name: str) -> Method | None:
    """The variant's method, if that is not the study's."""
    estimator = undotted(study.variants[name]).get("estimator")
    method = estimator.get("method") if isinstance(estimator, dict) else None
    return method if method in get_args(Method) and method != study.estimator.method else None


def variant_keys(study: Sections, name: str) -> dict[str, Any]:
    """The variant as a whole study. Another method is without the keys of the old one."""
    method = changed_method(study, name)
    keys = (study.under(method) if method else study).model_dump(exclude_unset=True)
    del keys["variants"]
    merge(keys, undotted(study.variants[name]))
    return keys


def lost_intervals(study: Sections, name: str) -> Iterator[str]:
    """A warning, where the sandwich was among the keys that a variant's method set aside."""
    method = changed_method(study, name)
    asked = undotted(study.variants[name]).get("inference", {})
    if method and "method" not in asked and study.under(method).inference != study.inference:
        yield (
            f"The sandwich does not apply to {study.under(method).no_sandwich}, so there are no "
            'confidence intervals. Add `inference.method = "bootstrap"` to the variant.'
        )


def variant_checks(study: Sections) -> Iterator[str]:
    """Slips of typing are refused at once. Any other fault fails that variant alone."""
    if len(study.variants) > MOST_VARIANTS:
        yield f"There are {len(study.variants):,} variants, and the limit is {MOST_VARIANTS}."
        return
    for name, changes in study.variants.items():
        if name.strip().casefold() in (MAIN, ""):
            yield f"A variant cannot be called `{name}`: `{MAIN}` is the study itself. Rename it."
        elif not changes:
            yield f'[variants.{name}] changes nothing. Add a key, such as outcome.model = "A".'
        elif "variants" in undotted(changes):
            yield f"[variants.{name}] has variants of its own. List each under [variants]."
        else:
            slips = unknown_keys(Sections, variant_keys(study, name))
            yield from (f"In [variants.{name}]: {slip}" for slip in slips)
