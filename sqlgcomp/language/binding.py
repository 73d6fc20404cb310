"""From what a user wrote to typed trees over internal columns."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from itertools import count

from sqlgcomp.errors import DataError, StudyError, listed, located, suggestion
from sqlgcomp.language import functions, history, limits
from sqlgcomp.language.meanings import (
    EQUALITIES,
    PLAIN,
    TEXT_TYPES,
    Meaning,
    by_equalities,
    call_as_meant,
    compared,
    passed_on,
    reads_spelling,
)
from sqlgcomp.language.parsing import parse
from sqlgcomp.language.tree import ZERO, Expr, Kind, is_random, literal, number

Written = str | float | bool
LONGEST_LAG = 1000
_NAMES_SHOWN = 6
"""Of a chain of definitions, in an error."""


class Use(Enum):
    """How a name is read, where its column holds both numbers and text."""

    VALUE = auto()
    TEXT = auto()
    """Stray text among numbers is allowed."""
    CATEGORY = auto()
    """So it is, and codes keep their spelling."""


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
    meanings: dict[str, Meaning] = field(default_factory=dict)
    """Of the names that have one."""
    _draws: Iterator[int] = field(default_factory=count)
    _random: dict[str, Expr] = field(default_factory=dict)
    _open: list[str] = field(default_factory=list)
    _descent: limits.Descent = field(default_factory=limits.Descent)

    def bind(
        self, written: Written, kind: Kind | None = None, random: bool = False, use: Use = Use.VALUE
    ) -> Expr:
        """The tree for an expression. With no `kind`, a condition comes back as a number."""
        syntax = parse(written) if isinstance(written, str) else literal(written)
        tree = self.resolve(syntax, Use.CATEGORY if kind is Kind.TEXT else use)
        if not random and is_random(tree):
            raise StudyError("random() may be used only in an intervention's rule.")
        return functions.convert(tree, kind) if kind else number(tree)

    def column(self, name: str) -> Expr:
        """The tree for a bare name, which may hold any characters."""
        node = Expr("name", value=name)
        return number(
            self.resolve(node, Use.CATEGORY if self.meaning(node).as_number else Use.VALUE)
        )

    def store(self, name: str, stored: Expr) -> None:
        """A derived name is a column from now on."""
        if (meaning := self.meaning(Expr("name", value=name))) != PLAIN:
            self.meanings[name] = meaning
        self.columns[name] = stored
        del self.derived[name]

    def label(self, tree: Expr) -> str | None:
        return next((name for name, known in self.columns.items() if known == tree), None)

    def labels(self, trees: Iterable[Expr]) -> list[str]:
        return sorted(name for tree in trees if (name := self.label(tree)))

    def meaning(self, node: Expr) -> Meaning:
        """That of the column whose values an unbound expression passes on."""
        if not self.meanings or node.op not in ("name", "call"):
            return PLAIN
        with self._descent as descent:
            if node.op == "call":
                return self._passed_on(
                    [node.args[i] for i in passed_on(node.value, len(node.args))]
                )
            name = find_name(node.value, [*self.columns, *self.derived]) or ""
            if name not in descent.meanings:
                descent.meanings[name] = self.meanings.get(name, PLAIN)
                if name not in self.columns and isinstance(text := self.derived.get(name), str):
                    descent.meanings[name] = self.meaning(parse(text))
            return descent.meanings[name]

    def _passed_on(self, args: list[Expr]) -> Meaning:
        first = next((own for own in map(self.meaning, args) if own != PLAIN), PLAIN)
        return first if self._are_codes(args) else replace(first, as_number=None)

    def _are_codes(self, args: list[Expr]) -> bool:
        return all(
            self.meaning(arg).as_number or (arg.op == "literal" and arg.kind is not Kind.NUMBER)
            for arg in args
        )

    def resolve(self, node: Expr, use: Use = Use.VALUE) -> Expr:
        with self._descent as descent:
            return descent.checked(self._resolve(node, use))

    def _resolve(self, node: Expr, use: Use) -> Expr:
        if node.op == "literal":
            return node
        as_number = self.meaning(node).as_number
        keeps_codes = use is Use.CATEGORY and as_number is not None
        if node.op == "name":
            tree = self._named(node.value, keeps_codes)
            if tree in self.stray_text and use is Use.VALUE:
                raise DataError(self.stray_text[tree])
            is_converted = as_number and not keeps_codes and tree.kind is Kind.TEXT
            return as_number(tree) if as_number and is_converted else tree
        if node.op == "list":
            raise StudyError(
                "a list belongs in cut(), rcs() or rqs(). For a test, write IN (1, 2)."
            )
        if node.value == "random" and not node.args:
            return Expr("random", value=next(self._draws))
        if node.value in history.NAMES:
            return self._history(node, Use.CATEGORY if keeps_codes else Use.VALUE)
        return self._call(node, keeps_codes)

    def _call(self, node: Expr, keeps_codes: bool) -> Expr:
        name, written = node.value, node.args
        use = Use.TEXT if functions.reads_text(name, written) else Use.VALUE
        first = self.meaning(written[0]) if written else PLAIN
        if first.as_number and (simpler := by_equalities(node)):
            return self.resolve(simpler, Use.CATEGORY if keeps_codes else Use.VALUE)
        codes = passed_on(name, len(written)) if keeps_codes else []
        if written and reads_spelling(node):
            places = compared(name, len(written)) if name in EQUALITIES else [0]
            codes += places if self._are_codes([written[i] for i in places]) else []
        args = [self.resolve(x, Use.CATEGORY if i in codes else use) for i, x in enumerate(written)]
        respelled = self._passed_on([written[i] for i in codes]).respelled
        for i in (i for i in codes if args[i].op == "literal" and args[i].kind is Kind.TEXT):
            args[i] = literal(respelled(args[i].value))
        if name == "cast" and first.without_blanks and written[-1].value not in TEXT_TYPES:
            args[0] = first.without_blanks(args[0])
        if name not in functions.KEEP_NAN:
            args = list(map(functions.defined, args))
        return call_as_meant(name, args, list(map(self.meaning, written)))

    def resolve_categorical(self, node: Expr, reference: Expr | None) -> Expr:
        """The argument of C(): a lag before the first row is the reference level."""
        if node.op == "call" and node.value == "lag":
            with self._descent as descent:
                return descent.checked(self._lag(node, reference, categorical=True))
        return functions.defined(number(self.resolve(node, Use.CATEGORY)))

    def _named(self, written: str, keeps_codes: bool) -> Expr:
        name = find_name(written, [*self.columns, *self.derived])
        if name is None:
            known = [*self.columns, *self.derived, *self.unread]
            raise StudyError(f"there is no column `{written}`. {suggestion(written, known)}")
        if name in self.columns:
            return self.columns[name]
        if name in self._open:
            raise StudyError(f"`{name}` is defined in terms of itself. Break the circle.")
        if keeps_codes and name not in self._random:
            return self._define(name, Use.CATEGORY)
        tree = self._random.get(name) or self._descent.definitions.get(name) or self._define(name)
        self._descent.definitions[name] = tree
        return tree

    def _define(self, name: str, use: Use = Use.VALUE) -> Expr:
        self._open.append(name)
        try:
            with (
                located(f"the definition of `{name}`")
                if len(self._open) <= _NAMES_SHOWN
                else nullcontext()
            ):
                tree = self.bind(self.derived[name], random=True, use=use)
        finally:
            self._open.pop()
        if is_random(tree):
            # Every use of the name must see the same draw.
            self._random[name] = tree
        return tree

    def _history(self, node: Expr, use: Use) -> Expr:
        name = node.value
        if name == "lag":
            # A code is a number too, so it starts from 0 as that would.
            is_code = use is Use.CATEGORY
            return self._lag(node, literal("0") if is_code else None, categorical=is_code)
        if len(node.args) != (2 if name in history.ROLLING else 1):
            example = f"{name}(x, 3)" if name in history.ROLLING else f"{name}(x)"
            raise StudyError(f"`{name}` is written as {example}.")
        x = number(self.resolve(node.args[0], use))
        if name == "baseline":
            return history.baseline(x)
        x = functions.defined(functions.convert(x, Kind.NUMBER))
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
        if of_state and not history.has_history(source):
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
