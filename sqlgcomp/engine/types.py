"""Arrow's types under DuckDB's names, which are the ones that the other layers know."""

from collections.abc import Callable
from typing import Any

import pyarrow as pa

ZONED = "TIMESTAMP WITH TIME ZONE"
KNOWN: dict[str, tuple[Callable[[pa.DataType], bool], ...]] = {
    "BIGINT": (pa.types.is_integer,),
    "FLOAT": (pa.types.is_float32, pa.types.is_float16),
    "DOUBLE": (pa.types.is_float64, pa.types.is_null),
    "DECIMAL": (pa.types.is_decimal,),
    "BOOLEAN": (pa.types.is_boolean,),
    "VARCHAR": (pa.types.is_string, pa.types.is_large_string, pa.types.is_string_view),
    "DATE": (pa.types.is_date,),
    "TIMESTAMP": (pa.types.is_timestamp,),
    "INTERVAL": (pa.types.is_duration, pa.types.is_interval),
}


def type_name(type_: pa.DataType) -> str:
    if pa.types.is_dictionary(type_):
        return type_name(type_.value_type)
    if getattr(type_, "extension_name", None) == "arrow.uuid":
        return "UUID"
    known = (name for name, tests in KNOWN.items() if any(test(type_) for test in tests))
    return next(known, str(type_))


def enum_levels(relation: Any) -> dict[str, list[str]]:
    """The labels of each enum column of a DuckDB relation, in their order."""
    columns = zip(relation.columns, relation.types, strict=True)
    return {name: dict(kind.children)["values"] for name, kind in columns if kind.id == "enum"}
