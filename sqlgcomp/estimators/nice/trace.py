"""Each model's part in a simulated period, as columns that leave the database."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from sqlgcomp.estimators.nice.row import Row
from sqlgcomp.language.tree import ONE, ZERO, Expr, number
from sqlgcomp.models.fitter import Fitted
from sqlgcomp.models.submodels import Fits, Submodel

_Role = tuple[Submodel | Fitted, str]


@dataclass(frozen=True)
class Layout:
    """The columns' values in the first period and in later ones, and the places of each role."""

    first: Sequence[Expr]
    later: Sequence[Expr]
    places: Mapping[_Role, list[int]]


class Trace:
    """A fit has a `design`, the intercept first. A submodel's roles are the arguments of `note`."""

    def __init__(self, fits: Fits) -> None:
        self._fits = fits
        self._noted: dict[_Role, dict[bool, list[Expr]]] = {}

    def note(
        self,
        row: Row,
        submodel: Submodel,
        applies: Expr,
        etas: Sequence[Expr],
        response: Sequence[Expr],
        means: Sequence[Expr] = (),
    ) -> None:
        """An event's `means` are its chances, and its `response` that of those who go on."""
        roles = {"applies": [applies], "etas": etas, "response": response, "means": means}
        found: dict[_Role, Sequence[Expr]] = {(submodel, name): x for name, x in roles.items()}
        used = dict.fromkeys(x for t, x in self._fits[submodel].items() if (t == 1) == row.first)
        for fitted in used:
            found[fitted, "design"] = [ONE, *map(row.value, fitted.regression.design.trees)]
        for role, trees in found.items():
            self._noted.setdefault(role, {})[row.first] = [row.let(number(x)) for x in trees]

    def layout(self) -> Layout:
        """Roles share the columns that they have in common."""
        columns: dict[tuple[Expr, Expr], int] = {}
        places: dict[_Role, list[int]] = {}
        # A design that only later periods read can borrow a column that the first one reads too.
        by_later: dict[Expr, int] = {}
        for role, sides in sorted(self._noted.items(), key=lambda item: -len(item[1])):
            zeros = [ZERO] * max(map(len, sides.values()))
            borrows = role[1] == "design" and True not in sides
            places[role] = []
            for first, later in zip(sides.get(True, zeros), sides.get(False, zeros), strict=True):
                is_lent = borrows and later in by_later
                place = (
                    by_later[later] if is_lent else columns.setdefault((first, later), len(columns))
                )
                by_later.setdefault(later, place)
                places[role].append(place)
        return Layout([x for x, _ in columns], [x for _, x in columns], places)
