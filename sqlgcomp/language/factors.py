"""The columns of each kind of formula term: indicators, powers, splines or the value itself."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

from sqlgcomp.errors import DataError, StudyError, spelled
from sqlgcomp.language.binding import Scope, whole_number
from sqlgcomp.language.formulas import WrittenFactor
from sqlgcomp.language.functions import convert
from sqlgcomp.language.tree import Expr, Kind, is_random, literal, number, sql

Level = float | str
Quantiles = Callable[[Expr, Sequence[float]], list[float]]
Columns = list[tuple[str, Expr]]

# The outer knots' quantile, by the number of knots; the rest are evenly spaced between. From
# Harrell, Regression Modeling Strategies, section 2.4.6.
_OUTER_QUANTILE = {3: 0.10, 4: 0.05, 5: 0.05, 6: 0.05, 7: 0.025}
# A knot's cube must be finite.
_FARTHEST = 1e100


@dataclass(frozen=True)
class Factor:
    """An operand of a formula, bound to the data, with its knots or cut points frozen."""

    text: str
    value: Expr
    basis: str = "plain"
    points: tuple[float, ...] = ()
    reference: Level | None = None

    @property
    def has_levels(self) -> bool:
        """Whether its columns depend on the levels that a fit's rows hold."""
        return self.basis == "levels"

    def columns(self, levels: Sequence[Level], full: bool) -> Columns:
        """The factor's design columns, by name. `full` keeps the reference's indicator too."""
        x = self.value
        if self.basis == "plain":
            return [(self.text, x)]
        if self.basis in _BASES:
            basis = _BASES[self.basis](x, self.points)
            return [(self.label(index), tree) for index, tree in enumerate(basis, 1)]
        if self.has_levels:
            groups = [(spelled(level), x.equals(level)) for level in self.ordered(levels)]
        else:
            groups = intervals(x, self.points)
        return [(self.label(name), number(tree)) for name, tree in groups[0 if full else 1 :]]

    def ordered(self, levels: Sequence[Level]) -> list[Level]:
        """The reference first."""
        return sorted(levels, key=lambda level: (level != self.reference, level))

    def label(self, level: Level) -> str:
        """The name of the column for a level, an interval or a numbered part of a basis."""
        return f"{self.text}[{spelled(level)}]"


def operand(written: WrittenFactor) -> Expr:
    """The expression inside a factor, still unbound."""
    syntax = written.syntax
    wrapped = syntax.op == "call" and syntax.value in ("i", "c", "cut", "qcut", *_BASES)
    if wrapped and not syntax.args:
        raise StudyError(f"`{written.text}` needs a column inside its brackets.")
    return syntax.args[0] if wrapped else syntax


def bind_factor(written: WrittenFactor, scope: Scope, quantiles: Quantiles) -> Factor:
    inner = operand(written)
    function = "" if inner is written.syntax else written.syntax.value
    options = written.syntax.args[1:] if function else ()
    if function == "c":
        reference = _reference(written.text, options)
        if reference and (meaning := scope.meaning(inner)).as_number:
            reference = literal(meaning.respelled(spelled(reference.value)))
        value = scope.resolve_categorical(inner, reference)
        level = convert(reference, value.kind).value if reference else None
        factor = Factor(written.text, value, "levels", reference=level)
    else:
        factor = Factor(written.text, number(scope.resolve(inner)))
    if is_random(factor.value):
        raise StudyError(f"`{written.text}` uses random(), which belongs in a rule.")
    if function in ("", "i", "c"):
        if function == "i" and options:
            raise StudyError(f"`{written.text}`: I() takes one expression.")
        if factor.value.kind not in (Kind.NUMBER, Kind.TEXT):
            raise StudyError(f"`{written.text}` is {factor.value.kind.value}. Make it a number.")
        return replace(factor, basis="levels") if factor.value.kind is Kind.TEXT else factor
    if len(options) != 1 or factor.value.kind is not Kind.NUMBER:
        raise StudyError(f"`{written.text}` takes a numeric column, then a count or a list.")
    points = _points(factor, function, options[0], quantiles)
    return replace(factor, basis="cut" if function == "qcut" else function, points=points)


def _reference(text: str, options: Sequence[Expr]) -> Expr | None:
    match options:
        case []:
            return None
        case [Expr("call", (Expr("name", _, "ref"), Expr("literal") as level), "=")]:
            return number(level)
    raise StudyError(f"cannot read `{text}`. Write C(x) or C(x, ref='level').")


def _points(factor: Factor, function: str, option: Expr, quantiles: Quantiles) -> tuple[float, ...]:
    what = f"the count in `{factor.text}`"
    if function == "poly":
        return (whole_number(option, 1, 10, what),)
    if function == "qcut":
        groups = whole_number(option, 2, 100, what)
        return tuple(sorted(set(quantiles(factor.value, [i / groups for i in range(1, groups)]))))
    if function != "cut" and option.op != "list":
        count = whole_number(option, 3, 7, what)
        outer = _OUTER_QUANTILE[count]
        shares = [outer + (1 - 2 * outer) * i / (count - 1) for i in range(count)]
        knots = quantiles(factor.value, shares)
        if len(set(knots)) < count:
            raise DataError(f"`{factor.text}` has too many ties for {count} knots. List the knots.")
        return tuple(knots)
    fewest = {"cut": 1, "rqs": 2, "rcs": 3}[function]
    points = [arg.value for arg in option.args if arg.op == "literal" and arg.kind is Kind.NUMBER]
    complete = option.op == "list" and fewest <= len(points) == len(option.args)
    if not complete or any(a >= b for a, b in pairwise([-_FARTHEST, *points, _FARTHEST])):
        raise StudyError(f"`{factor.text}` needs a list of {fewest} or more increasing numbers.")
    return tuple(points)


def intervals(x: Expr, cuts: Sequence[float]) -> Columns:
    digits = next((n for n in range(6, 17) if len({f"{c:.{n}g}" for c in cuts}) == len(cuts)), 17)
    names = {cut: f"{cut:.{digits}g}" for cut in cuts}
    return [
        (f"under {names[cuts[0]]}", x < cuts[0]),
        *((f"{names[a]} to {names[b]}", (x >= a) & (x < b)) for a, b in pairwise(cuts)),
        (f"{names[cuts[-1]]} and over", x >= cuts[-1]),
    ]


def _power(x: Expr, degree: int) -> Expr:
    return x if degree == 1 else _power(x, degree - 1) * x


def _beyond(x: Expr, knot: float, degree: int) -> Expr:
    """The truncated power max(x - knot, 0) ^ degree."""
    return _power(sql("greatest({0}, 0e0)", x - knot), degree)


def _polynomial(x: Expr, points: Sequence[float]) -> list[Expr]:
    return [_power(x, degree) for degree in range(1, int(points[0]) + 1)]


def _cubic_spline(x: Expr, knots: Sequence[float]) -> list[Expr]:
    """Harrell's restricted cubic spline, scaled by the squared distance of the outer knots."""
    *inner, before, last = knots

    def column(knot: float) -> Expr:
        tails = _beyond(x, before, 3) * (last - knot) - _beyond(x, last, 3) * (before - knot)
        return (_beyond(x, knot, 3) - tails / (last - before)) / (last - knots[0]) ** 2

    return [x, *map(column, inner)]


def _quadratic_spline(x: Expr, knots: Sequence[float]) -> list[Expr]:
    return [x, *(_beyond(x, knot, 2) - _beyond(x, knots[-1], 2) for knot in knots[:-1])]


_BASES = {"poly": _polynomial, "rcs": _cubic_spline, "rqs": _quadratic_spline}
