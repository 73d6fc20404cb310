"""Binds expressions to a small table, and runs them in DuckDB, without a study."""

from functools import cache

import duckdb
import pyarrow as pa

from sqlgcomp.language import history
from sqlgcomp.language.binding import Scope
from sqlgcomp.language.layers import Layers
from sqlgcomp.language.tree import Kind, Sql, column, literal

KINDS = {"x": Kind.NUMBER, "y": Kind.NUMBER, "k": Kind.TEXT, "d": Kind.DATE}


def scope(derived=None, lag_fill="zero", **names):
    """It knows x, y, k and d, and each of `names` as another name for one of them."""
    columns = {
        name: column(own, KINDS[own]) for name, own in ({x: x for x in KINDS} | names).items()
    }
    return Scope(_lowest, lag_fill, [], columns, derived or {})


def _lowest(tree):
    return literal({Kind.TEXT: "a", Kind.NUMBER: 0}.get(tree.kind))


@cache
def _connection():
    return duckdb.connect(config={"threads": 1, "enable_external_access": False})


def query(values, rows, layers=None):
    """Each SQL expression's values, a list each, in the order of person and time."""
    count = len(next(iter(rows.values())))
    table = pa.table({"person": [1] * count, "time": range(1, count + 1), **rows})
    _connection().register("bench", table)
    relation = layers.over(Sql("bench")) if layers else "bench"
    found = _connection().sql(f"SELECT {', '.join(values)} FROM {relation} ORDER BY person, time")
    columns = zip(*found.fetchall(), strict=True)
    return [[float(x) if isinstance(x, bool) else x for x in values] for values in columns]


def observed(trees, rows):
    layers = Layers("window_")
    return query([history.as_windows(tree, layers).to_sql() for tree in trees], rows, layers)
