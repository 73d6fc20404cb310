"""[variants]: sensitivity analyses, each of which is the study with some keys overridden."""

from collections.abc import Iterator
from typing import Any, get_args

from sqlgcomp.study.overrides import merge
from sqlgcomp.study.section import unknown_keys
from sqlgcomp.study.sections import Method, Sections

MAIN = "main"
MOST_VARIANTS = 100


def _section(study: Sections, name: str, section: str) -> dict[str, Any]:
    """The keys that a variant gives in one section. The schema will refuse another type."""
    keys = study.variants[name].get(section)
    return keys if isinstance(keys, dict) else {}


def changed_method(study: Sections, name: str) -> Method | None:
    """The variant's method, if that is not the study's, or is no longer compared with others."""
    keys, main = _section(study, name, "estimator"), study.estimator.method
    method = keys.get("method", main)
    is_changed = method != main or not keys.get("compare", True)
    return method if is_changed and method in get_args(Method) else None


def variant_keys(study: Sections, name: str) -> dict[str, Any]:
    """The variant as a whole study. Another method is without the keys of the old one."""
    method = changed_method(study, name)
    keys = (study.under(method) if method else study).model_dump(exclude_unset=True)
    del keys["variants"]
    merge(keys, study.variants[name])
    return keys


def lost_intervals(study: Sections, name: str) -> Iterator[str]:
    """A warning, where the sandwich was among the keys that a variant's method set aside."""
    method = changed_method(study, name)
    if (
        method
        and "method" not in _section(study, name, "inference")
        and study.under(method).inference != study.inference
    ):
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
        elif "variants" in changes:
            yield f"[variants.{name}] has variants of its own. List each under [variants]."
        else:
            slips = unknown_keys(Sections, variant_keys(study, name))
            yield from (f"In [variants.{name}]: {slip}" for slip in slips)
