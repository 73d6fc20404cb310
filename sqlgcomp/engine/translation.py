"""A query in DuckDB's dialect, written for another engine.

sqlglot parses and prints, but translates nothing: its own translations change meanings. A function
or type reaches an engine only through that engine's `Dialect`.
"""

import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, ClassVar

from sqlglot import exp
from sqlglot.dialects.duckdb import DuckDB
from sqlglot.generator import Generator

from sqlgcomp.engine.lowering import FENCE, Lowering, Relation
from sqlgcomp.errors import StudyError
from sqlgcomp.language.parsing import LiteralParser

_OPERATORS: dict[type[exp.Expr], str] = {
    exp.Div: "/",
    exp.IntDiv: "//",
    exp.Mod: "%",
    exp.BitwiseLeftShift: "<<",
    exp.BitwiseRightShift: ">>",
    exp.Like: "like",
    exp.ILike: "ilike",
}
_SAME = frozenset(
    "abs acos asin atan atan2 bit_or bool_and bool_or cbrt coalesce cos cosh count "  # noqa: SIM905
    "dense_rank first_value greatest lag last_value lead least length ln log10 lpad max min "
    "nullif pi replace row_number sign sin sinh split_part sqrt sum tan tanh".split()
)
"""Functions that mean the same in every engine."""
SPACES = "' \u00a0\u1680" + "".join(map(chr, range(0x2000, 0x200B))) + "\u202f\u205f\u3000'"
"""The characters that DuckDB's trim() removes, as a SQL constant."""


@dataclass(frozen=True)
class Dialect:
    name: str
    quote: str
    text: Callable[[str], str]
    """Writes a text constant."""
    double: str
    """A template for a constant that has an exponent."""
    functions: Mapping[str, str]
    """Templates, by a name or by `name/arguments`. Operators and casts have names here too."""
    same: str
    """The names of the functions that this engine, though not every one, shares with DuckDB."""
    fence: tuple[str, str]
    """Templates for a subquery and for one of its values. They keep the planner from writing the
    values out wherever they are read, which grows exponentially with the depth."""
    has_recursion: bool
    lateral_lists: bool
    """Whether `unnest` is a clause after FROM, and not a value."""


@dataclass(frozen=True)
class Translated:
    text: str
    columns: list[str]
    recursion: tuple[str, str] | None = None
    """For an engine without WITH RECURSIVE: the query for the first rows, and the query for each
    next round. That query and `text` read the previous round from the table `LATEST`."""


LATEST = "latest"


def translate(text: str, dialect: Dialect, tables: Mapping[str, Relation]) -> Translated:
    duckdb = DuckDB()
    with _deep_recursion():
        (query,) = LiteralParser(dialect=duckdb).parse(duckdb.tokenize(text), text)
        assert query
        lowering, printer = Lowering(dialect.lateral_lists), _Printer(dialect)
        recursive = query.args.get("with_") and query.args["with_"].recursive
        if not recursive or dialect.has_recursion:
            query, columns = lowering.query(query, tables)
            return Translated(printer.sql(query), columns)
        (recursion,) = query.args["with_"].pop().expressions
        first, carried = lowering.query(recursion.this.this, tables)
        tables = {**tables, recursion.alias: Relation(tables[LATEST].name, carried)}
        later, _ = lowering.query(recursion.this.expression, tables)
        query, columns = lowering.query(query, tables)
        return Translated(printer.sql(query), columns, (printer.sql(first), printer.sql(later)))


@contextmanager
def _deep_recursion() -> Iterator[None]:
    """A simulation nests hundreds of subqueries, and sqlglot takes some thirty calls for each."""
    before = sys.getrecursionlimit()
    sys.setrecursionlimit(max(before, 100_000))
    try:
        yield
    finally:
        sys.setrecursionlimit(before)


class _Printer(Generator):
    TRANSFORMS: ClassVar[Any] = {
        **Generator.TRANSFORMS,
        **dict.fromkeys(_OPERATORS, lambda self, node: self._operator(node)),
        exp.Array: lambda self, node: self._call("list of", *node.expressions),
    }

    def __init__(self, dialect: Dialect) -> None:
        super().__init__(comments=False)
        self._dialect = dialect

    def _call(self, name: str, *args: exp.Expr) -> str:
        functions, written = self._dialect.functions, [self.sql(arg) for arg in args]
        template = functions.get(f"{name}/{len(args)}") or functions.get(name)
        if template is None and name not in _SAME and name not in self._dialect.same.split():
            raise StudyError(
                f"`{name}` cannot run on {self._dialect.name}. Compute that value in the table "
                "itself, and store dates there as dates."
            )
        return (template or f"{name}({{all}})").format(*written, all=", ".join(written))

    def _operator(self, node: exp.Expr) -> str:
        name, right = _OPERATORS[type(node)], node.expression.unnest()
        constant = isinstance(right, exp.Literal) and right.is_number and float(right.this)
        if name == "/" and constant:
            name = "/ constant"
        # Users' numbers all have exponents.
        if name == "%" and constant and right.is_int:
            name = "% whole"
        return self._call(name, node.this, node.expression)

    def anonymous_sql(self, expression: exp.Anonymous) -> str:
        name, args = expression.name.lower(), expression.expressions
        if name == "range" and not isinstance(expression.parent, exp.Table):
            name = "list range"
        if args and isinstance(args[0], exp.IgnoreNulls):
            return self._call("last known", args[0].this)
        if name in ("date_diff", "datediff", "date_part", "datepart", "date_trunc"):
            unit = args[0].name.lower().removesuffix("s")
            name, args = f"{name.replace('_', '')} {unit}", args[1:]
        return self._call(name, *args)

    def cast_sql(self, expression: exp.Cast, safe_prefix: str | None = None) -> str:
        kind = "try_cast" if isinstance(expression, exp.TryCast) else "cast"
        return self._call(f"{kind} {expression.to.this.name.lower()}", expression.this)

    def literal_sql(self, expression: exp.Literal) -> str:
        if expression.is_string:
            return self._dialect.text(expression.this)
        return (
            expression.this if expression.is_int else self._dialect.double.format(expression.this)
        )

    def identifier_sql(self, expression: exp.Identifier) -> str:
        quote = self._dialect.quote
        return quote + expression.name.replace(quote, 2 * quote) + quote

    def ordered_sql(self, expression: exp.Ordered) -> str:
        direction = " DESC" if expression.args.get("desc") else ""
        return f"{self.sql(expression.this)}{direction} NULLS LAST"

    def select_sql(self, expression: exp.Select) -> str:
        text = super().select_sql(expression)
        fenced = any(value.meta.get(FENCE) for value in expression.expressions)
        return self._dialect.fence[0].format(text) if fenced else text

    def alias_sql(self, expression: exp.Alias) -> str:
        template = self._dialect.fence[1] if expression.meta.get(FENCE) else "{0}"
        return f"{template.format(self.sql(expression.this))} AS {self.sql(expression, 'alias')}"
