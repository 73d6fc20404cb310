"""From what a user wrote to typed trees over internal columns."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import nullcontext
from dataclasses import dataclass, field
from itertools import count

from sqlgcomp.errors import DataError, StudyError, listed, located, suggestion
from sqlgcomp.language import functions, history, limits
from sqlgcomp.language.parsing import parse
from sqlgcomp.language.tree import ZERO, Expr, Kind, is_random, literal, number

Written = str | float | bool
LONGEST_LAG = 1000
_NAMES_SHOWN = 6
"""Of a chain of definitions, in an error."""


def find_name(name: str, known: Iterable[str]) -> str | None:
    """The known name that `name` stands for, whatever its letter case."""
    matches = [other for other in known if other.casefold() == name.casefold()]
    if name in matches:
        return name
    if len(matches) > 1:
        raise DataError(f"`{name}` could be any of {listed(matches)}. Match its letter case.")
    return matches[0] if matches else None


@dataclass
class Scope:
    """The names that expressions may use, and how each column's history begins."""

    lowest: Callable[[Expr], Expr]
    """The lowest level that a categorical takes in the data."""
    lag_fill: str
    unread: list[str]
    """The source's other names, to suggest for a misspelling."""
    columns: dict[str, Expr] = field(default_factory=dict)
    derived: dict[str, Written] = field(default_factory=dict)
    lag_fills: dict[str, str] = field(default_factory=dict)
    categorical: set[str] = field(default_factory=set)
    before_first_row: dict[Expr, Expr] = field(default_factory=dict)
    stray_text: dict[Expr, str] = field(default_factory=dict)
    """For a column of numbers that holds some text: the error for using it as it is."""
    _draws: Iterator[int] = field(default_factory=count)
    _random: dict[str, Expr] = field(default_factory=dict)
    _open: list[str] = field(default_factory=list)
    _descent: limits.Descent = field(default_factory=limits.Descent)

    def bind(self, written: Written, kind: Kind | None = None, random: bool = False) -> Expr:
        """The tree for an expression. With no `kind`, a condition comes back as a number."""
        tree = self.resolve(parse(written) if isinstance(written, str) else literal(written))
        if not random and is_random(tree):
            raise StudyError("random() may be used only in an intervention's rule.")
        return functions.convert(tree, kind) if kind else number(tree)

    def column(self, name: str) -> Expr:
        """The tree for a bare name, which may hold any characters."""
        return number(self.resolve(Expr("name", value=name)))

    def label(self, tree: Expr) -> str | None:
        return next((name for name, known in self.columns.items() if known == tree), None)

    def labels(self, trees: Iterable[Expr]) -> list[str]:
        return sorted(name for tree in trees if (name := self.label(tree)))

    def resolve(self, node: Expr, as_text: bool = False) -> Expr:
        with self._descent as descent:
            return descent.checked(self._resolve(node, as_text))

    def _resolve(self, node: Expr, as_text: bool) -> Expr:
        if node.op == "literal":
            return node
        if node.op == "name":
            tree = self._named(node.value)
            if tree in self.stray_text and not as_text:
                raise DataError(self.stray_text[tree])
            return tree
        if node.op == "list":
            raise StudyError(
                "a list belongs in cut(), rcs() or rqs(). For a test, write IN (1, 2)."
            )
        if node.value == "random" and not node.args:
            return Expr("random", value=next(self._draws))
        if node.value in history.NAMES:
            return self._history(node)
        as_text = functions.reads_text(node.value, node.args)
        return functions.call(node.value, *(self.resolve(arg, as_text) for arg in node.args))

    def resolve_categorical(self, node: Expr, reference: Expr | None) -> Expr:
        """The argument of C(): a lag before the first row is the reference level."""
        if node.op == "call" and node.value == "lag":
            with self._descent as descent:
                return descent.checked(self._lag(node, reference, categorical=True))
        return number(self.resolve(node))

    def _named(self, written: str) -> Expr:
        name = find_name(written, [*self.columns, *self.derived])
        if name is None:
            known = [*self.columns, *self.derived, *self.unread]
            raise StudyError(f"there is no column `{written}`. {suggestion(written, known)}")
        if name in self.columns:
            return self.columns[name]
        if name in self._open:
            raise StudyError(f"`{name}` is defined in terms of itself. Break the circle.")
        tree = self._random.get(name) or self._descent.definitions.get(name) or self._define(name)
        self._descent.definitions[name] = tree
        return tree

    def _define(self, name: str) -> Expr:
        self._open.append(name)
        try:
            with (
                located(f"the definition of `{name}`")
                if len(self._open) <= _NAMES_SHOWN
                else nullcontext()
            ):
                tree = self.bind(self.derived[name], random=True)
        finally:
            self._open.pop()
        if is_random(tree):
            # Every use of the name must see the same draw.
            self._random[name] = tree
        return tree

    def _history(self, node: Expr) -> Expr:
        name = node.value
        if name == "lag":
            return self._lag(node)
        if len(node.args) != (2 if name in history.ROLLING else 1):
            example = f"{name}(x, 3)" if name in history.ROLLING else f"{name}(x)"
            raise StudyError(f"`{name}` is written as {example}.")
        x = number(self.resolve(node.args[0]))
        if name == "baseline":
            return history.baseline(x)
        x = functions.convert(x, Kind.NUMBER)
        if name in history.ROLLING:
            return history.ROLLING[name](x, _periods(name, node.args[1]))
        return history.SUMMARIES[name](x)

    def _lag(self, node: Expr, reference: Expr | None = None, categorical: bool = False) -> Expr:
        if len(node.args) not in (1, 2):
            raise StudyError("`lag` is written as lag(x) or lag(x, 2).")
        inner = node.args[0]
        x = self.resolve_categorical(inner, reference) if categorical else self.resolve(inner)
        x = number(x)
        periods = _periods("lag", node.args[1]) if node.args[1:] else 1
        source = x
        while source.op == "lag":
            source = source.args[0]
        of_state = source.columns and self.before_first_row.keys() >= set(source.columns)
        if of_state and not any(map(history.is_history, source.walk())):
            return history.lag(x, periods, source.substitute(self.before_first_row))
        if self._fills_with_first(x):
            return history.lag(x, periods, history.first(x))
        if categorical or x.kind is not Kind.NUMBER or self.label(source) in self.categorical:
            return history.lag(x, periods, reference or self.lowest(source))
        return history.lag(x, periods, ZERO)

    def _fills_with_first(self, x: Expr) -> bool:
        own = {self.lag_fills[name] for name in self.labels(x.columns) if name in self.lag_fills}
        if len(own) > 1:
            raise StudyError("one lag() reads variables whose `lag_fill` differs. Lag each alone.")
        return (own.pop() if own else self.lag_fill) == "first"


def whole_number(node: Expr, lowest: int, highest: int, what: str) -> int:
    constant = node.op == "literal" and node.kind is Kind.NUMBER
    if not (constant and node.value.is_integer() and lowest <= node.value <= highest):
        raise StudyError(f"{what} must be a whole number from {lowest} to {highest:,}.")
    return int(node.value)


def _periods(function: str, node: Expr) -> int:
    return whole_number(node, 1, LONGEST_LAG, f"the number of periods in `{function}`")
