"""A study's models, bound to the data and checked against the order within a period."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

from sqlgcomp.cohort.causal_order import not_yet_known, refuse_later
from sqlgcomp.cohort.cohort import Cohort
from sqlgcomp.cohort.layouts.wide import refuse_period_columns
from sqlgcomp.cohort.names import formulas_of
from sqlgcomp.errors import StudyError, counted, located
from sqlgcomp.language import history
from sqlgcomp.language.design import Formula
from sqlgcomp.language.factors import Factor, bind_factor, operand
from sqlgcomp.language.formulas import WrittenFactor, read_formula
from sqlgcomp.language.tree import TRUE, Expr, Kind
from sqlgcomp.study.models import Modelled


class KnownLevels:
    """`Cohort.levels`, remembered, since models often share their factors and their rows."""

    def __init__(self, cohort: Cohort) -> None:
        self.find = cache(cohort.levels)

    def __reduce__(self) -> tuple[Any, ...]:
        """A model may be sent to other machines, and its cohort cannot go with it."""
        return tuple, ()


@dataclass(frozen=True, eq=False)
class Model:
    name: str
    """The column that it explains."""
    place: str
    """Its section in the study, such as "outcome" or "variables.bmi"."""
    section: Modelled
    times: range
    by_time: Mapping[int, Formula]
    """Its formulas. Under ICE, an outcome read at the end has one for earlier periods too."""
    pooled: bool
    when: Expr
    otherwise: Expr | None
    levels: KnownLevels

    @property
    def formulas(self) -> dict[int | None, Formula]:
        """Each fit's formula: by time, or under None for a fit that pools the periods."""
        if self.pooled:
            return {None: self.by_time[self.times[0]]} if self.times else {}
        return {time: self.by_time[time] for time in self.times}

    @property
    def is_of_a_variable(self) -> bool:
        return self.place.startswith("variables")

    @property
    def factors(self) -> list[Factor]:
        # A formula is slow to hash, and thousands of periods may share one.
        shared = {id(formula): formula for formula in self.by_time.values()}
        return [x for formula in dict.fromkeys(shared.values()) for x in formula.factors]

    @property
    def trees(self) -> list[Expr]:
        """Every expression that the model reads."""
        values = [factor.value for factor in self.factors]
        return list(dict.fromkeys([*values, self.when, *filter(None, [self.otherwise])]))

    def for_pseudo_outcomes(self, times: range) -> "Model":
        """The formulas without `when`, for regressions of a pseudo-outcome in these periods."""
        return replace(self, times=times, pooled=False, when=TRUE, otherwise=None)


class ModelBinder:
    """Binds sections to the data. `view` changes every value, as to its first-period one.

    In a formula, each of `names` stands for a literal, and hides any column of that name.
    """

    def __init__(
        self,
        cohort: Cohort,
        view: Callable[[Expr], Expr] = lambda tree: tree,
        names: Mapping[str, Expr] | None = None,
    ) -> None:
        self._cohort, self._view, self._names = cohort, view, names or {}
        self._factors: dict[tuple[str, WrittenFactor], Factor] = {}
        self._quantiles = cache(lambda tree, shares: cohort.quantiles(view(tree), shares))
        self._levels = KnownLevels(cohort)

    def bind(self, name: str, place: str, section: Modelled, times: range, key: str = "") -> Model:
        """`key` says where the study has the formula, if not in the section's own `model`."""
        cohort, scope = self._cohort, self._cohort.scope
        later, first = not_yet_known(cohort, place), 1 in times
        if (
            place == "censoring"
            and cohort.states
            and not any(x.left_during for x in cohort.risk_sets)
        ):
            # Everyone who leaves does so after a period, when the state that it ended in is known.
            later -= {cohort.outcome}
        with located(f"`{key or place + '.model'}`"):
            texts = self._texts(section, times)
            distinct = dict.fromkeys(texts.values())
            bound = {text: self._formula(text, later, first) for text in distinct}
        with located(f"`{place}.when`"):
            when = scope.bind(section.when, Kind.CONDITION) if section.when else TRUE
        with located(f"`{place}.otherwise`"):
            kind = Kind.NUMBER if place == "censoring" else scope.column(name).kind
            otherwise = None if section.otherwise is None else scope.bind(section.otherwise, kind)
        formulas = {time: bound[text] for time, text in texts.items()}
        seen = otherwise and self._view(otherwise)
        pooled = not cohort.study.fits_by_period(section)
        used = self._view(when)
        model = Model(name, place, section, times, formulas, pooled, used, seen, self._levels)
        with located(f"[{place}]"):
            for time, formula in formulas.items() if cohort.study.data.columns else ():
                read = (when, *(factor.value for factor in formula.factors))
                refuse_period_columns(scope, cohort.study, read, time)
        for tree in model.trees:
            refuse_later(cohort, f"The model for `{name}`", name, history.read_now(tree) & later)
            for early in scope.labels(history.read_now(tree, first) & later):
                raise StudyError(
                    f"The model for `{name}` reads `{early}` in the first period, before it is "
                    'known, through baseline() or a lag under `lag_fill = "first"`.\nRemove that '
                    f'term, or set `lag_fill = "zero"` for `{early}`.'
                )
        return model

    def _texts(self, section: Modelled, times: range) -> dict[int, str]:
        """A list may leave out a first period that is not fitted, and may run past the horizon."""
        texts, cohort = formulas_of(section), self._cohort
        if isinstance(section.model, str):
            return dict.fromkeys(times, section.model)
        skipped = times.start == 2 and len(texts) < cohort.longest
        if skipped and len(texts) not in (cohort.longest - 1, len(times)):
            raise StudyError(
                f"it lists {counted(len(texts), 'formula')}. Give one for each period after the "
                f"first: {len(times)} up to the horizon."
            )
        if len(texts) + skipped < times.stop - 1:
            raise StudyError(
                f"it lists {counted(len(texts), 'formula')} for {counted(len(times), 'period')}. "
                "Give one formula, or one for each period."
            )
        return {time: texts[time - 1 - skipped] for time in times}

    def _formula(self, text: str, later: set[Expr], first: bool) -> Formula:
        def is_earlier(written: WrittenFactor) -> bool:
            value = self._cohort.scope.resolve(operand(written))
            return not history.read_now(value, first) & later

        terms = read_formula(text, self._cohort.study.terms, is_earlier)
        return Formula(tuple(tuple(map(self._factor, term)) for term in terms))

    def _factor(self, written: WrittenFactor) -> Factor:
        def named(node: Expr) -> Expr | None:
            return self._names.get(node.value.casefold()) if node.op == "name" else None

        written = replace(written, syntax=written.syntax.rewrite(named))
        key = (written.text, written)
        if key not in self._factors:
            factor = bind_factor(
                written, self._cohort.scope, lambda x, shares: self._quantiles(x, tuple(shares))
            )
            self._factors[key] = replace(factor, value=self._view(factor.value))
        return self._factors[key]
