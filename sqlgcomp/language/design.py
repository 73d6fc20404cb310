"""A formula's terms, bound to the data, and the columns that they make in a fit."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import product
from math import prod
from typing import NamedTuple

from sqlgcomp.errors import StudyError
from sqlgcomp.language.factors import Columns, Factor, Level
from sqlgcomp.language.tree import ONE, Expr

MOST_COLUMNS = 5000
FEWEST_CODED = 64
"""With so many indicators, a categorical is cheaper as one column of codes."""
Levels = Mapping[Factor, Sequence[Level]]
Coding = Callable[[Expr, Sequence[Level]], Expr]
"""From a value and some levels to its place among them."""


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


class CodedTerm(NamedTuple):
    """A run of columns: the indicators of a factor's levels, each times the same multiplier."""

    factor: Factor
    code: Expr
    """The place of a row's level among the columns, from 1. Any other level has 0."""
    multiplier: Expr
    columns: range


@dataclass(frozen=True)
class Design:
    """The columns of one fit, without the intercept."""

    columns: tuple[DesignColumn, ...]
    levels: tuple[tuple[Factor, tuple[Level, ...]], ...]
    coded: tuple[CodedTerm, ...] = ()

    @cached_property
    def dense(self) -> dict[int, Expr]:
        """By place: the columns that are in no coded term."""
        coded = {place for term in self.coded for place in term.columns}
        return {place: x.tree for place, x in enumerate(self.columns) if place not in coded}

    @cached_property
    def trees(self) -> list[Expr]:
        """What leaves the database: the dense columns, and then the codes and multipliers."""
        parts = dict.fromkeys(x for term in self.coded for x in (term.code, term.multiplier))
        return [*self.dense.values(), *(tree for tree in parts if tree != ONE)]

    def reading(self, test: Callable[[Expr], bool]) -> list[bool]:
        """By column: whether `test` holds for one of the expressions that it is made of."""
        found = {place: test(tree) for place, tree in self.dense.items()}
        for term in self.coded:
            found |= dict.fromkeys(term.columns, test(term.factor.value) or test(term.multiplier))
        return [found[place] for place in range(len(self.columns))]


@dataclass(frozen=True)
class Formula:
    terms: tuple[tuple[Factor, ...], ...]

    @property
    def factors(self) -> list[Factor]:
        return list(dict.fromkeys(factor for term in self.terms for factor in term))

    def design(self, levels: Levels, coding: Coding | None = None) -> Design:
        """With a `coding`, a term's largest categorical is coded if it has many levels."""
        present = {frozenset(), *map(frozenset, self.terms)}
        columns: list[DesignColumn] = []
        coded: list[CodedTerm] = []
        for term in self.terms:
            # As in R: a categorical keeps its reference level where the term without it is absent.
            blocks = [
                factor.columns(levels.get(factor, ()), frozenset(term) - {factor} not in present)
                for factor in term
            ]
            label = ":".join(factor.text for factor in term)
            if len(columns) + prod(map(len, blocks)) > MOST_COLUMNS:
                raise StudyError(f"`{label}` takes the model past {MOST_COLUMNS:,} columns.")
            coded += _coded(term, blocks, levels, len(columns), coding) if coding else ()
            indicators = {f.label(x): (f, x) for f in term for x in levels.get(f, ())}
            for parts in product(*blocks):
                names, trees = zip(*parts, strict=True)
                indicated = tuple(indicators[name] for name in names if name in indicators)
                tree = reduce(Expr.__mul__, trees)
                columns.append(DesignColumn(":".join(names), label, tree, term, indicated))
        seen = tuple((factor, tuple(found)) for factor, found in levels.items())
        return Design(tuple(columns), seen, tuple(coded))


def _coded(
    term: Sequence[Factor], blocks: Sequence[Columns], levels: Levels, first: int, coding: Coding
) -> Iterator[CodedTerm]:
    """A term's columns are the products of one from each block, the last varying fastest."""
    size, which = max((len(blocks[i]) * x.has_levels, i) for i, x in enumerate(term))
    if size < FEWEST_CODED:
        return
    factor = term[which]
    code = coding(factor.value, factor.ordered(levels[factor])[-size:])
    step = prod(map(len, blocks[which + 1 :]))
    for index, parts in enumerate(product(*blocks[:which], *blocks[which + 1 :])):
        start = first + index // step * step * size + index % step
        multiplier = reduce(Expr.__mul__, (tree for _, tree in parts), ONE)
        yield CodedTerm(factor, code, multiplier, range(start, start + size * step, step))
