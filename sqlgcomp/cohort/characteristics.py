"""The cohort in its first period: the counts, means and variances behind a paper's Table 1.

Means use `data.weight`. With n values x, of weights w and mean m, the variance is
Σw(x − m)² / Σw · n / (n − 1), which no scaling of the weights changes. A level's x is its
indicator. Both leave out the people who have no value.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from sqlgcomp.cohort.cohort import WEIGHT, Cohort
from sqlgcomp.cohort.layouts.calendar import parse_key
from sqlgcomp.engine.aggregates import count
from sqlgcomp.errors import DataError, StudyError, spelled
from sqlgcomp.language.binding import find_name
from sqlgcomp.language.compound import choose, first_of
from sqlgcomp.language.factors import Factor, Level, bind_factor, intervals, operand
from sqlgcomp.language.formulas import WrittenFactor
from sqlgcomp.language.functions import defined
from sqlgcomp.language.parsing import unbound
from sqlgcomp.language.tree import ONE, TIME, Expr, Kind

MOST_LEVELS, MOST_GROUPS = 200, 20
_AT_ONCE = 50
_FIRST = TIME.equals(1)


class Characteristic(NamedTuple):
    name: str
    value: Expr
    """Missing where a person has none."""
    levels: tuple[Level, ...] | None = None
    """Lowest first. A number has none."""
    has_own_labels: bool = False
    """Whether the levels are named by the study, and not by the data."""


class Moments(NamedTuple):
    n: int
    mean: float = math.nan
    variance: float = math.nan


ByGroup = dict[Level | None, list[Moments]]
"""Without the groups in which nobody has a value."""


def bind_characteristic(cohort: Cohort, text: str, is_grouping: bool = False) -> Characteristic:
    """Read an entry of `columns`, or `by`, as a formula would read it."""
    scope, data = cohort.scope, cohort.study.data
    written = WrittenFactor(text, parse_key(scope.names, text))
    inner = operand(written)
    name = str(inner.value) if inner.op == "name" else None
    if name and find_name(name, filter(None, [data.id, data.person])):
        raise DataError(f"`{name}` is an id, which describes nobody. Leave it out.")
    meaning = scope.meaning(inner)
    is_label = meaning.categorical or (name and find_name(name, scope.categorical))
    if inner is written.syntax and (is_grouping or is_label):
        written = WrittenFactor(text, unbound("c", inner))
    factor = bind_factor(
        written, scope, lambda tree, shares: cohort.quantiles(choose(_FIRST, tree), shares)
    )
    value = defined(factor.value)
    if value.kind is Kind.NUMBER:
        value = choose(~value.is_undefined, value)
    if factor.basis == "plain":
        return Characteristic(text, value)
    if factor.basis == "cut":
        ranges = intervals(value, factor.points)
        value = first_of([(holds, label) for label, holds in ranges])
        found = Characteristic(text, value, tuple(label for label, _ in ranges), True)
    elif factor.has_levels:
        levels = _ordered(cohort.levels(text, value, _FIRST).get(0, []), factor, meaning.order)
        found = Characteristic(name or text, value, levels)
    else:
        raise StudyError(f"`{text}` is a term of a model. Name the column, or group it with cut().")
    most = MOST_GROUPS if is_grouping else MOST_LEVELS
    if len(found.levels or ()) > most:
        raise DataError(f"`{text}` has more than {most} levels. Group them, as cut() does numbers.")
    return found


def _ordered(levels: list[Level], factor: Factor, order: Sequence[Level]) -> tuple[Level, ...]:
    """Any reference comes first, and an ordered categorical keeps its order."""
    if factor.reference is not None and factor.reference not in levels:
        raise DataError(f"nobody has the reference level of `{factor.text}` in the first period.")
    ranks = {spelled(level): rank for rank, level in enumerate(order)}
    return tuple(
        sorted(levels, key=lambda x: (x != factor.reference, ranks.get(spelled(x), math.inf), x))
    )


def sizes(cohort: Cohort, groups: Expr) -> dict[Level | None, int]:
    """How many people have each value of `groups`, which may be missing."""
    return {group: int(n) for group, n in cohort.totals([groups], [ONE], _FIRST)}


def indicators(cohort: Cohort, columns: Sequence[Characteristic]) -> list[str]:
    """The numbers that are only ever 0 or 1, so that their means are shares."""
    others = {x.name: count(_FIRST & ~x.value.among([0, 1])) for x in columns if x.levels is None}
    return [name for name, rows in cohort.table.summarise(others).items() if not rows]


def moments(cohort: Cohort, columns: Sequence[Characteristic], groups: Expr) -> dict[str, ByGroup]:
    """For each column and group: the moments of each level, or those of the number."""
    found = {x.name: _of_levels(cohort, x, groups) for x in columns if x.levels is not None}
    numbers = [x for x in columns if x.levels is None]
    for start in range(0, len(numbers), _AT_ONCE):
        found |= _of_numbers(cohort, numbers[start : start + _AT_ONCE], groups)
    return found


def _of_numbers(
    cohort: Cohort, columns: Sequence[Characteristic], groups: Expr
) -> dict[str, ByGroup]:
    """In two passes: squares about zero lose the digits of a large value that varies little."""
    rough = _means(cohort, {x.name: x.value for x in columns}, groups)
    gaps = {}
    for name, value, *_ in columns:
        centres = [
            (groups.is_missing if group is None else groups.equals(group), own.mean)
            for group, own in rough[name].items()
        ]
        gaps[name] = value - first_of(centres, 0)
    found: dict[str, ByGroup] = {name: {} for name in gaps}
    for name, by_group in _means(cohort, gaps, groups).items():
        for group, (n, shift, square) in by_group.items():
            mean, spread = rough[name][group].mean + shift, square - shift * shift
            is_rounding = spread <= math.ulp(mean) * math.ulp(mean)
            found[name][group] = [Moments(n, mean, _corrected(0 if is_rounding else spread, n))]
    return found


class _Means(NamedTuple):
    n: int
    mean: float
    square: float


def _means(
    cohort: Cohort, values: dict[str, Expr], groups: Expr
) -> dict[str, dict[Level | None, _Means]]:
    """The mean and the mean square of each value, in each group in which someone has one."""
    sums = [
        choose(~x.is_missing, term)
        for x in values.values()
        for term in (ONE, WEIGHT, WEIGHT * x, WEIGHT * x * x)
    ]
    found: dict[str, dict[Level | None, _Means]] = {name: {} for name in values}
    for group, *row in cohort.totals([groups], sums, _FIRST):
        for index, name in enumerate(values):
            n, weight, first, second = row[4 * index : 4 * index + 4]
            if n:
                found[name][group] = _Means(int(n), first / weight, second / weight)
    return found


def _of_levels(cohort: Cohort, column: Characteristic, groups: Expr) -> ByGroup:
    """A level's `n` counts those who have it."""
    cells: dict[Level | None, dict[Level, tuple[float, float]]] = {}
    rows = _FIRST & ~column.value.is_missing
    for group, level, n, weight in cohort.totals([groups, column.value], [ONE, WEIGHT], rows):
        cells.setdefault(group, {})[level] = n, weight
    found = {}
    for group, held in cells.items():
        known, total = map(math.fsum, zip(*held.values(), strict=True))
        counts = [held.get(level, (0, 0)) for level in column.levels or ()]
        shares = [(int(n), weight / total) for n, weight in counts]
        found[group] = [Moments(n, p, _corrected(p * (1 - p), known)) for n, p in shares]
    return found


def _corrected(spread: float, n: float) -> float:
    return spread * n / (n - 1) if n > 1 else math.nan
