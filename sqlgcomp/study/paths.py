"""Where a study's keys name files or tables."""

from collections.abc import Iterator
from typing import Any


def path_keys(keys: dict[str, Any]) -> Iterator[tuple[dict[str, Any], str]]:
    """Each section that names a file or a table, with that key. `data.source` comes first."""
    records = _section(keys, "records")
    places = [(_section(keys, "data"), "source")]
    for table in (_section(records, name) for name in records):
        places += [
            (table, "source"),
            *((_section(table, "codes"), x) for x in ("file", "ancestors")),
        ]
    places += [(_section(keys, "target"), "source")]
    yield from ((section, key) for section, key in places if section.get(key) is not None)
    variants = _section(keys, "variants")
    for name in variants:
        yield from path_keys(_section(variants, name))


def _section(keys: dict[str, Any], name: str) -> dict[str, Any]:
    """The section `name`, or an empty dict. The schema will refuse a value of another type."""
    return keys[name] if isinstance(keys.get(name), dict) else {}
