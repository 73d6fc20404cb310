"""A formula's terms, bound to the data, and the columns that they make in a fit."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import product
from math import prod

from sqlgcomp.errors import StudyError
from sqlgcomp.language.factors import Factor, Level
from sqlgcomp.language.tree import Expr

MOST_COLUMNS = 5000
Levels = Mapping[Factor, Sequence[Level]]


@dataclass(frozen=True)
class DesignColumn:
    name: str
    term: str
    tree: Expr
    factors: tuple[Factor, ...]
    levels: tuple[tuple[Factor, Level], ...]
    """The level of each categorical that the column is an indicator of."""

    def named(self, spell: Callable[[Expr, Level], str]) -> str:
        """The column's name, with each level spelled by `spell`."""
        name = self.name
        for factor, level in self.levels:
            name = name.replace(factor.label(level), factor.label(spell(factor.value, level)))
        return name


@dataclass(frozen=True)
class Design:
    """The columns of one fit, without the intercept."""

    columns: tuple[DesignColumn, ...]
    levels: tuple[tuple[Factor, tuple[Level, ...]], ...]

    @property
    def trees(self) -> list[Expr]:
        return [column.tree for column in self.columns]


@dataclass(frozen=True)
class Formula:
    terms: tuple[tuple[Factor, ...], ...]

    @property
    def factors(self) -> list[Factor]:
        return list(dict.fromkeys(factor for term in self.terms for factor in term))

    def design(self, levels: Levels) -> Design:
        present = {frozenset(), *map(frozenset, self.terms)}
        columns: list[DesignColumn] = []
        for term in self.terms:
            # As in R: a categorical keeps its reference level where the term without it is absent.
            blocks = [
                factor.columns(levels.get(factor, ()), frozenset(term) - {factor} not in present)
                for factor in term
            ]
            label = ":".join(factor.text for factor in term)
            if len(columns) + prod(map(len, blocks)) > MOST_COLUMNS:
                raise StudyError(f"`{label}` takes the model past {MOST_COLUMNS:,} columns.")
            indicators = {f.label(x): (f, x) for f in term for x in levels.get(f, ())}
            for parts in product(*blocks):
                names, trees = zip(*parts, strict=True)
                indicated = tuple(indicators[name] for name in names if name in indicators)
                tree = reduce(Expr.__mul__, trees)
                columns.append(DesignColumn(":".join(names), label, tree, term, indicated))
        return Design(tuple(columns), tuple((f, tuple(found)) for f, found in levels.items()))
