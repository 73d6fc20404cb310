"""The expression tree, and the SQL that it prints as."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from enum import Enum
from functools import cached_property
from operator import attrgetter
from typing import Any, TypeAlias

_compared = attrgetter("op", "value", "kind", "args")


class Kind(Enum):
    NUMBER = "a number"
    CONDITION = "a condition"
    TEXT = "text"
    DATE = "a date"
    INTERVAL = "an interval"
    UNKNOWN = "unknown"


class Sql(str):
    """Text that is safe to put in a query, because this package wrote all of it."""


@dataclass(frozen=True)
class Expr:
    """A node. Equal trees hash alike, so a part that repeats is computed once.

    `op` is "column", "literal", "sql" (`value` is a template for the arguments), "random", a
    history function, or, straight from the parser, "name", "list" or "call".
    """

    op: str
    args: tuple[Expr, ...] = ()
    value: Any = None
    kind: Kind = Kind.NUMBER
    function: str = ""
    """Which comparison or selection an "sql" node is, so that nobody need read its template."""
    _hash: int = field(init=False, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "_hash", hash((self.op, self.args, self.value)))

    def __hash__(self) -> int:
        return self._hash

    def __reduce__(self) -> tuple[Any, ...]:
        """Text hashes differently in each process."""
        return Expr, (self.op, self.args, self.value, self.kind, self.function)

    def __eq__(self, other: object) -> bool:
        if self is other or not isinstance(other, Expr) or self._hash != other._hash:
            return self is other
        return _compared(self) == _compared(other)

    def __add__(self, other: Operand) -> Expr:
        return sql("({0} + {1})", number(self), number(other))

    def __radd__(self, other: Operand) -> Expr:
        return literal(other) + self

    def __sub__(self, other: Operand) -> Expr:
        return sql("({0} - {1})", number(self), number(other))

    def __rsub__(self, other: Operand) -> Expr:
        return literal(other) - self

    def __mul__(self, other: Operand) -> Expr:
        left, right = number(self), number(other)
        return right if left == ONE else left if right == ONE else sql("({0} * {1})", left, right)

    def __rmul__(self, other: Operand) -> Expr:
        return literal(other) * self

    def __truediv__(self, other: Operand) -> Expr:
        return sql("({0} / {1})", number(self), number(other))

    def __rtruediv__(self, other: Operand) -> Expr:
        return literal(other) / self

    def __neg__(self) -> Expr:
        return sql("(- {0})", number(self))

    def __lt__(self, other: Operand) -> Expr:
        return comparison("<", self, other)

    def __le__(self, other: Operand) -> Expr:
        return comparison("<=", self, other)

    def __gt__(self, other: Operand) -> Expr:
        return comparison(">", self, other)

    def __ge__(self, other: Operand) -> Expr:
        return comparison(">=", self, other)

    def __and__(self, other: Expr) -> Expr:
        if FALSE in (self, other) or TRUE in (self, other):
            return FALSE if FALSE in (self, other) else other if self == TRUE else self
        return test("({0} AND {1})", self, other)

    def __or__(self, other: Expr) -> Expr:
        if FALSE in (self, other) or TRUE in (self, other):
            return TRUE if TRUE in (self, other) else other if self == FALSE else self
        return test("({0} OR {1})", self, other)

    def __invert__(self) -> Expr:
        return {TRUE: FALSE, FALSE: TRUE}.get(self) or test("(NOT {0})", self)

    def equals(self, other: Operand) -> Expr:
        return comparison("=", self, other)

    def among(self, options: Sequence[Operand]) -> Expr:
        if not options:
            return FALSE
        slots = ", ".join(f"{{{i + 1}}}" for i in range(len(options)))
        return test(f"({{0}} IN ({slots}))", self, *options)

    @property
    def is_missing(self) -> Expr:
        return test("({0} IS NULL)", self)

    @property
    def is_true(self) -> Expr:
        """This condition, with missing counted as false."""
        if self in (TRUE, FALSE):
            return self
        return sql("coalesce({0}, false)", self, kind=Kind.CONDITION, function="coalesce")

    @property
    def is_undefined(self) -> Expr:
        """Missing, infinite or not a number."""
        return ~test("isfinite({0})", self).is_true if self.kind is Kind.NUMBER else self.is_missing

    def with_args(self, args: Sequence[Expr]) -> Expr:
        if tuple(args) == self.args:
            return self
        return Expr(self.op, tuple(args), self.value, self.kind, self.function)

    def walk(self) -> Iterator[Expr]:
        """Each distinct node once."""
        seen, waiting = {self}, [self]
        while waiting:
            node = waiting.pop()
            yield node
            fresh = [arg for arg in dict.fromkeys(node.args) if arg not in seen]
            seen.update(fresh)
            waiting.extend(reversed(fresh))

    @cached_property
    def columns(self) -> list[Expr]:
        return [node for node in self.walk() if node.op == "column"]

    def rewrite(self, change: Callable[[Expr], Expr | None]) -> Expr:
        """Replace each outermost node for which `change` gives a tree."""
        done: dict[Expr, Expr] = {}

        def visit(node: Expr) -> Expr:
            if node not in done:
                done[node] = change(node) or node.with_args([visit(arg) for arg in node.args])
            return done[node]

        return visit(self)

    def substitute(self, replacements: Mapping[Expr, Expr]) -> Expr:
        return self.rewrite(replacements.get) if replacements else self

    def to_sql(self) -> Sql:
        if self.op == "sql":
            return Sql(self.value.format(*(arg.to_sql() for arg in self.args)))
        if self.op == "column":
            return Sql(self.value)
        if self.op == "literal":
            return Sql(_constant(self.value))
        raise AssertionError(f"`{self.op}` must be resolved before it is printed")


Operand: TypeAlias = Expr | float | str | bool | None


def column(name: str, kind: Kind = Kind.NUMBER) -> Expr:
    """An internal column. Users' names never come here: they are mapped at the entrance."""
    return Expr("column", value=name, kind=kind)


def literal(value: Operand) -> Expr:
    if isinstance(value, Expr):
        return value
    if value is None:
        return Expr("literal", kind=Kind.UNKNOWN)
    if isinstance(value, bool | str):
        kind = Kind.CONDITION if isinstance(value, bool) else Kind.TEXT
        return Expr("literal", value=value, kind=kind)
    return Expr("literal", value=float(value))


def integer(value: int) -> Expr:
    """A whole number that stays one in SQL. Every other number is a double."""
    return sql(f"({value:d})" if value < 0 else f"{value:d}")


def sql(template: str, *args: Operand, kind: Kind = Kind.NUMBER, function: str = "") -> Expr:
    return Expr("sql", tuple(literal(arg) for arg in args), template, kind, function)


def test(template: str, *args: Operand, function: str = "") -> Expr:
    """A condition."""
    if args and args[0] is TIME:
        # Compared as integers, since only then can a scan skip other periods.
        args = tuple(integer(x) if type(x) is int else x for x in args)
    return sql(template, *args, kind=Kind.CONDITION, function=function)


def comparison(operator: str, left: Operand, right: Operand) -> Expr:
    return test(f"({{0}} {operator.upper()} {{1}})", left, right, function=operator)


def number(operand: Operand) -> Expr:
    """A condition counts as 1 or 0."""
    tree = literal(operand)
    if tree.kind is not Kind.CONDITION:
        return tree
    if tree.op == "literal":
        return literal(float(tree.value))
    return sql("CAST({0} AS DOUBLE)", tree)


def is_random(tree: Expr) -> bool:
    return any(node.op == "random" for node in tree.walk())


def is_selection(tree: Expr) -> bool:
    """Whether the node picks one of its arguments, as CASE does, and calculates nothing."""
    return tree.function in ("case", "greatest", "least", "coalesce", "ifnull", "nullif")


def comment(text: str) -> Sql:
    """A comment to the end of the line, which no text can break out of."""
    return Sql(("-- " + "".join(x if x.isprintable() else " " for x in text)).rstrip())


def noted(tree: Expr, note: str) -> Expr:
    """The same value, with a comment for whoever reads its SQL."""
    text = comment(note).replace("{", "{{").replace("}", "}}")
    return sql(f"{{0}} {text}\n", tree, kind=tree.kind)


def quoted(name: str) -> Sql:
    return Sql('"' + name.replace('"', '""') + '"')


def _constant(value: float | str | bool | None) -> str:
    if value is None:
        return "NULL"
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, str) and "\r" in value:
        # The DuckDB CLI drops a carriage return that ends a line, even inside quotes.
        return "(" + " || chr(13) || ".join(map(_constant, value.split("\r"))) + ")"
    if isinstance(value, str):
        return "'" + value.replace("'", "''") + "'"
    if not math.isfinite(value):
        return f"CAST('{value}' AS DOUBLE)"
    # Without an exponent, DuckDB reads 0.1 as a DECIMAL.
    digits = repr(value) if "e" in repr(value) else f"{value!r}e0"
    return f"({digits})" if digits.startswith("-") else digits


TRUE, FALSE, NULL = literal(True), literal(False), literal(None)
ZERO, ONE = literal(0), literal(1)

# Every table of person-periods has these. TIME counts the periods of follow-up from 1; PERIOD is
# the same in the data's own numbering.
PERSON, TIME, PERIOD = column("person"), column("time"), column("period")
