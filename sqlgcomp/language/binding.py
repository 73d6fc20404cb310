"""Bind a user's expression: resolve its names to internal columns, and check its kinds."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from itertools import count

from sqlgcomp.errors import DataError, StudyError, listed, located, suggestion
from sqlgcomp.language import functions, history, meanings
from sqlgcomp.language.meanings import PLAIN, Meaning
from sqlgcomp.language.parsing import parse, unbound
from sqlgcomp.language.size_limits import Descent
from sqlgcomp.language.tree import NULL, PERIOD, ZERO, Expr, Kind, is_random, literal, number

Written = str | float | bool
LONGEST_LAG = 1000
_NAMES_SHOWN = 6
"""An error names at most so many of a chain of definitions."""


class Use(Enum):
    """How a name is read, where its column holds both numbers and text."""

    VALUE = auto()
    TEXT = auto()
    """Stray text among numbers is allowed."""
    CATEGORY = auto()
    """Stray text is allowed, and codes keep their spelling."""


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
    """The function that gives a categorical's lowest level in the data."""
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
    precedes_trials: bool = False
    """Whether each row is read as if a trial began in it, so that baseline(x) is x."""
    _period_in_data: Expr = PERIOD
    _draws: Iterator[int] = field(default_factory=count)
    _random: dict[str, Expr] = field(default_factory=dict)
    _open: list[str] = field(default_factory=list)  # the derived names that are being bound
    _descent: Descent = field(default_factory=Descent)

    @property
    def names(self) -> list[str]:
        return [*self.columns, *self.derived]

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
        use = Use.CATEGORY if self.meaning(node).as_number else Use.VALUE
        return number(self.resolve(node, use))

    def store(self, name: str, stored: Expr) -> None:
        """Replace a derived name by the column that stores its value."""
        if (meaning := self.meaning(Expr("name", value=name))) != PLAIN:
            self.meanings[name] = meaning
        self.columns[name] = stored
        del self.derived[name]

    def enter_trials(self, trial: Expr) -> None:
        """From here on the period counts from the start of a `trial`, except in a definition."""
        self.precedes_trials, self._period_in_data = False, PERIOD + trial
        self._random.clear()

    @contextmanager
    def defining(self, name: str) -> Iterator[None]:
        """In the block, what is bound is the definition of a derived name."""
        self._open.append(name)
        try:
            yield
        finally:
            self._open.pop()

    def label(self, tree: Expr) -> str | None:
        return next((name for name, known in self.columns.items() if known == tree), None)

    def labels(self, trees: Iterable[Expr]) -> list[str]:
        return sorted(name for tree in trees if (name := self.label(tree)))

    def meaning(self, node: Expr) -> Meaning:
        """The meaning of the column whose values an unbound expression returns unchanged."""
        if not self.meanings or node.op not in ("name", "call"):
            return PLAIN
        with self._descent as descent:
            if node.op == "call":
                returned = meanings.returned_args(node.value, len(node.args))
                return self._shared_meaning([node.args[i] for i in returned])
            name = find_name(node.value, self.names) or ""
            if name not in descent.meanings:
                descent.meanings[name] = self.meanings.get(name, PLAIN)
                if name not in self.columns and isinstance(text := self.derived.get(name), str):
                    descent.meanings[name] = self.meaning(parse(text))
            return descent.meanings[name]

    def _shared_meaning(self, args: list[Expr]) -> Meaning:
        first = next((x for x in map(self.meaning, args) if x != PLAIN), PLAIN)
        return first if self._are_codes(args) else replace(first, as_number=None)

    def _are_codes(self, args: list[Expr]) -> bool:
        return all(
            self.meaning(arg).as_number or (arg.op == "literal" and arg.kind is not Kind.NUMBER)
            for arg in args
        )

    def resolve(self, node: Expr, use: Use = Use.VALUE) -> Expr:
        """Bind a parsed expression."""
        with self._descent as descent:
            return descent.checked(self._resolve(node, use))

    def _resolve(self, node: Expr, use: Use) -> Expr:
        if node.op == "literal":
            return node
        as_number = self.meaning(node).as_number
        # Only a code's spelling is worth keeping inside a definition or a function.
        inner = Use.CATEGORY if use is Use.CATEGORY and as_number else Use.VALUE
        if node.op == "name":
            tree = self._named(node.value, inner)
            if tree in self.stray_text and use is Use.VALUE:
                raise DataError(self.stray_text[tree])
            is_text_value = inner is Use.VALUE and tree.kind is Kind.TEXT
            return as_number(tree) if as_number and is_text_value else tree
        if node.op == "list":
            raise StudyError(
                "a list belongs in cut(), rcs() or rqs(). For a test, write IN (1, 2)."
            )
        if node.value == "random" and not node.args:
            return Expr("random", value=next(self._draws))
        if node.value in history.NAMES:
            return self._history(node, inner)
        return self._call(node, inner)

    def _call(self, node: Expr, use: Use) -> Expr:
        name, written = node.value, node.args
        first = self.meaning(written[0]) if written else PLAIN
        if first.as_number and (simpler := _as_equalities(node)):
            return self.resolve(simpler, use)
        # The positions of the arguments in which a code stays text.
        codes = meanings.returned_args(name, len(written)) if use is Use.CATEGORY else []
        if written and meanings.reads_spelling(node):
            is_equality = name in meanings.EQUALITIES
            places = meanings.compared_args(name, len(written)) if is_equality else [0]
            codes += places if self._are_codes([written[i] for i in places]) else []
        use = Use.TEXT if functions.reads_text(name, written) else Use.VALUE
        args = [self.resolve(x, Use.CATEGORY if i in codes else use) for i, x in enumerate(written)]
        respelled = self._shared_meaning([written[i] for i in codes]).respelled
        for i in (i for i in codes if args[i].op == "literal" and args[i].kind is Kind.TEXT):
            args[i] = literal(respelled(args[i].value))
        if name == "cast" and first.without_blanks and not meanings.reads_spelling(node):
            args[0] = first.without_blanks(args[0])
        if name not in functions.KEEP_NAN:
            args = list(map(functions.defined, args))
        return meanings.call_with_meanings(name, args, list(map(self.meaning, written)))

    def resolve_categorical(self, node: Expr, reference: Expr | None) -> Expr:
        """Bind the argument of C(). A lag from before the first row is the reference level."""
        if node.op == "call" and node.value == "lag":
            with self._descent as descent:
                return descent.checked(self._lag(node, reference, categorical=True))
        return functions.defined(number(self.resolve(node, Use.CATEGORY)))

    def _named(self, written: str, use: Use) -> Expr:
        name = find_name(written, self.names)
        if name is None:
            known = [*self.names, *self.unread]
            raise StudyError(f"there is no column `{written}`. {suggestion(written, known)}")
        if name in self.columns:
            tree = self.columns[name]
            return self._period_in_data if self._open and tree == PERIOD else tree
        if name in self._open:
            raise StudyError(f"`{name}` is defined in terms of itself. Break the circle.")
        if use is Use.CATEGORY and name not in self._random:
            return self._define(name, use)
        tree = self._random.get(name) or self._descent.definitions.get(name) or self._define(name)
        self._descent.definitions[name] = tree
        return tree

    def _define(self, name: str, use: Use = Use.VALUE) -> Expr:
        is_shown = len(self._open) < _NAMES_SHOWN
        place = located(f"the definition of `{name}`") if is_shown else nullcontext()
        with self.defining(name), place:
            tree = self.bind(self.derived[name], random=True, use=use)
        if is_random(tree):
            # Every use of the name must see the same draw.
            self._random[name] = tree
        return tree

    def _history(self, node: Expr, use: Use) -> Expr:
        name = node.value
        if name == "lag":
            if use is Use.CATEGORY:
                # A code is a number too, so it is 0 before the first row.
                return self._lag(node, literal("0"), categorical=True)
            return self._lag(node)
        if len(node.args) != (2 if name in history.ROLLING else 1):
            example = f"{name}(x, 3)" if name in history.ROLLING else f"{name}(x)"
            raise StudyError(f"`{name}` is written as {example}.")
        x = number(self.resolve(node.args[0], use))
        if name == "baseline":
            return x if self.precedes_trials else history.baseline(x)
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
        has_fill = source.columns and self.before_first_row.keys() >= set(source.columns)
        if has_fill and not history.has_history(source):
            return history.lag(x, periods, source.substitute(self.before_first_row))
        if self._fills_with_first(x):
            return history.lag(x, periods, history.first(x))
        if categorical or x.kind is not Kind.NUMBER or self.label(source) in self.categorical:
            return history.lag(x, periods, reference or self.lowest(source))
        return history.lag(x, periods, ZERO)

    def _fills_with_first(self, x: Expr) -> bool:
        fills = {self.lag_fills[name] for name in self.labels(x.columns) if name in self.lag_fills}
        if len(fills) > 1:
            raise StudyError("one lag() reads variables whose `lag_fill` differs. Lag each alone.")
        return (fills.pop() if fills else self.lag_fill) == "first"


def _as_equalities(call: Expr) -> Expr | None:
    """Rewrite a call that takes a code both as text and as a number, so that each use is apart."""
    code, *others = call.args
    texts = [x for x in others if x.kind is Kind.TEXT]
    if call.value == "nullif" and len(others) == len(texts) == 1:
        return unbound("if", unbound("=", code, *texts), NULL, code)
    if call.value == "in" and 0 < len(texts) < len(others):
        rest = (x for x in others if x not in texts)
        return unbound("or", unbound("in", code, *texts), unbound("in", code, *rest))
    return None


def whole_number(node: Expr, lowest: int, highest: int, what: str) -> int:
    constant = node.op == "literal" and node.kind is Kind.NUMBER
    if not (constant and node.value.is_integer() and lowest <= node.value <= highest):
        raise StudyError(f"{what} must be a whole number from {lowest} to {highest:,}.")
    return int(node.value)


def _periods(function: str, node: Expr) -> int:
    return whole_number(node, 1, LONGEST_LAG, f"the number of periods in `{function}`")
