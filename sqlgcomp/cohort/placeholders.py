"""Missing-value codes: values such as 999 or -9 that lie far from the real ones."""

from collections.abc import Iterable
from typing import NamedTuple

from sqlgcomp.cohort.table import Table
from sqlgcomp.language.compound import choose
from sqlgcomp.language.tree import TRUE, Expr

_NINES = [10.0**digits - less for digits in range(2, 11) for less in (1, 2, 3)]
_REPEATED = [digit * (10**digits - 1) / 9 for digits in range(2, 7) for digit in (7, 8)]
_CODES = [*_NINES, *_REPEATED, 9.0, 99.9, 999.9, 9999.9, 99.99, 999.99, 9999.99]
_USUAL = (*_CODES, *(-code for code in _CODES), -1.0, -7.0, -8.0)


class Placeholder(NamedTuple):
    value: float
    nearest: float
    """The real value that is nearest to it."""

    def is_set_apart_by(self, bound: float) -> bool:
        return self.value <= bound <= self.nearest or self.nearest < bound <= self.value


def find_placeholders(
    table: Table, trees: Iterable[Expr], rows: Expr = TRUE
) -> dict[Expr, Placeholder]:
    """The expressions whose highest or lowest value looks like a missing-value code."""
    finite = {tree: choose(rows & ~tree.is_undefined, tree) for tree in trees}
    ends = _extremes(table, finite)
    rests = {}
    for tree, (lowest, highest) in ends.items():
        if highest - lowest > 1:
            x, has_code = finite[tree], lowest in _USUAL or highest in _USUAL
            rests[tree] = choose(~x.among(_USUAL) if has_code else (x > lowest) & (x < highest), x)
    return {
        tree: Placeholder(value, rest[value > rest[1]])
        for tree, rest in _extremes(table, rests).items()
        for value in ends[tree]
        if _is_far(value, *rest)
    }


def _extremes(table: Table, values: dict[Expr, Expr]) -> dict[Expr, tuple[float, float]]:
    return {tree: ends for tree, ends in table.extremes(values).items() if None not in ends}


def _is_far(value: float, lowest: float, highest: float) -> bool:
    """Whether a value lies far outside the range of the rest.

    A usual code needs only a small gap. Any other value needs a large one, since the highest of a
    skewed quantity, such as a cost, may rightly be many times the next.
    """
    if value in _USUAL and value < 0 <= lowest and lowest - value > 5 and highest - lowest >= 10:
        # It is the only negative value of a quantity.
        return True
    if value not in _USUAL:
        ranges = 100.0
    elif value < 0 < lowest:
        ranges = 0.5
    else:
        ranges = 3 if abs(value) < 10 else 1
    # 97 and 98 were left out of the rest as codes, and may be real values that lead up to 99.
    gap = max(value - highest, lowest - value) - 2 * (abs(value) in _NINES)
    return gap > ranges * (highest - lowest) > 0
