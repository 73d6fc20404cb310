"""How large an expression may be. Past a limit it is refused before any query is written."""

import re
from collections.abc import Iterable
from itertools import accumulate
from typing import Self

from sqlgcomp.errors import StudyError
from sqlgcomp.language import history
from sqlgcomp.language.meanings import Meaning
from sqlgcomp.language.tree import Expr

MOST_BRACKETS = 25
MOST_DEPTH = 100
MOST_PARTS = 30_000
# Each nested window doubles the time that DuckDB 1.5 takes to plan a query.
MOST_WINDOWS = 16
_SLOT = re.compile(r"\{(\d+)\}")


def too_deep() -> StudyError:
    return StudyError(
        f"an expression is nested more than {MOST_DEPTH} deep, counting the [derive] names that it "
        "uses. Simplify it, or compute part of it in the data."
    )


def check_brackets(changes: Iterable[int]) -> None:
    """`changes` has 1 for each opening bracket, and -1 for each closing bracket."""
    if max(accumulate(changes), default=0) > MOST_BRACKETS:
        raise StudyError(
            f"an expression has brackets nested more than {MOST_BRACKETS} deep. Name part of it in "
            "[derive], or write one CASE with many branches."
        )


class Descent:
    """The state of binding one expression, as a context that is entered at each level of nesting.

    A name that is used twice in each of a chain of definitions doubles the SQL at every link. So
    each name is bound and measured only once, and the limit is on the size of the SQL.
    """

    def __init__(self) -> None:
        self.definitions: dict[str, Expr] = {}
        """The derived names that this expression has used."""
        self.meanings: dict[str, Meaning] = {}
        self._depth = 0
        self._sizes: dict[Expr, tuple[int, int, int]] = {}

    def __enter__(self) -> Self:
        if self._depth > MOST_DEPTH:
            raise too_deep()
        self._depth += 1
        return self

    def __exit__(self, *error: object) -> None:
        self._depth -= 1
        if not self._depth:
            self.definitions.clear()
            self.meanings.clear()
            self._sizes.clear()

    def checked(self, tree: Expr) -> Expr:
        depth, windows, parts = self._measure(tree)
        if depth > MOST_DEPTH:
            raise too_deep()
        if windows > MOST_WINDOWS:
            raise StudyError(
                f"history functions are nested more than {MOST_WINDOWS} deep. For a distant "
                "period, write lag(x, 20) and not a lag of lags."
            )
        if parts > MOST_PARTS:
            raise StudyError(
                f"an expression has more than {MOST_PARTS:,} parts once it is written out as SQL, "
                "with the [derive] names that it uses. Simplify it, or compute part of it in the "
                "data."
            )
        return tree

    def _measure(self, tree: Expr) -> tuple[int, int, int]:
        """A tree's depth, the depth of its history functions alone, and its parts once printed."""
        if not tree.args:
            return 0, 0, 1
        if tree not in self._sizes:
            depths, windows, sizes = zip(*map(self._measure, tree.args), strict=True)
            if tree.op == "sql":
                parts = sum(sizes[int(slot)] for slot in _SLOT.findall(tree.value))
            else:
                parts = history.DEFINITIONS[tree.op].copies * sum(sizes)
            nested = history.is_history(tree) + max(windows)
            self._sizes[tree] = 1 + max(depths), nested, 1 + parts
        return self._sizes[tree]
