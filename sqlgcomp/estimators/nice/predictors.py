"""Fitted regressions as SQL: linear predictors, with each replicate's coefficients."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache

import numpy as np

from sqlgcomp.estimators.nice.row import Row
from sqlgcomp.fitting import Floats
from sqlgcomp.language import history
from sqlgcomp.language.compound import at_place, choose, first_of, list_of, total
from sqlgcomp.language.design import CodedTerm
from sqlgcomp.language.tree import NULL, TIME, TRUE, ZERO, Expr, literal, noted, number, sql
from sqlgcomp.models.distributions import Predicted
from sqlgcomp.models.fitter import Fitted
from sqlgcomp.models.submodels import Fits, Submodel, every_fit

Pasts = Mapping[Fitted, tuple[Expr, ...]]
# Making a list costs as much as using it a few times.
_FEWEST_MODELS, _FEWEST_TERMS = 4, 8


def shared_pasts(fits: Fits) -> Pasts:
    """The terms in earlier periods of each pooled fit, where many fits have the very same ones."""
    pooled = [x for x in every_fit(fits) if not x.regression.time]
    is_past = cache(lambda tree: bool(tree.columns) and not history.read_now(tree))
    pasts = {x: tuple(filter(is_past, x.regression.design.dense.values())) for x in pooled}
    models = Counter(pasts.values())
    return {
        fitted: past
        for fitted, past in pasts.items()
        if models[past] >= _FEWEST_MODELS and len(past) >= _FEWEST_TERMS
    }


@dataclass
class Coefficients:
    """One replicate's coefficients are literals. Those of several are in a joined table."""

    replicate: int | None
    annotated: bool = False
    """Whether each number has its name beside it."""
    columns: dict[str, Floats] = field(default_factory=dict)
    _names: dict[bytes, str] = field(default_factory=dict)

    def __call__(self, by_replicate: Floats, note: str) -> Expr:
        if self.replicate is not None:
            value = literal(by_replicate[self.replicate])
            return noted(value, note) if self.annotated else value
        name = self._names.setdefault(by_replicate.tobytes(), f"coefficient_{len(self._names)}")
        self.columns[name] = np.ascontiguousarray(by_replicate)
        return sql(name)


@dataclass(frozen=True)
class Predictors:
    fits: Fits
    coefficients: Coefficients
    unchanging: set[Expr]
    common_weight: float
    """A fit with more weight than this serves a good share of all rows."""
    diagnose: bool
    """Whether to check every term, which is slow, and not only their sum."""
    pasts: Pasts
    """Terms to be multiplied as one list, which DuckDB does several times faster."""
    in_lists: bool
    """Whether a level's coefficient is taken from a list."""

    def predict(self, row: Row, submodel: Submodel, applies: Expr, clip: bool = False) -> Predicted:
        """Predictors are 0 where the model does not apply."""
        model, fits = submodel.model, self.fits[submodel]
        times = [time for time in model.times if (time == 1) == row.first]
        used = {fits[time]: time for time in times if time in fits}
        # A second part, such as the size of what is not zero, has no rows where it is never needed.
        lacking = ZERO if submodel.response.rows != TRUE and submodel.response.measured else NULL

        def by_time(values: Sequence[Expr]) -> Expr:
            if len(used) == 1 and all(time in fits for time in times):
                return values[0]
            periods = map(TIME.equals, used.values())
            return first_of(list(zip(periods, values, strict=True)), lacking)

        if self.diagnose:
            for fitted, time in used.items():
                rows = applies if model.pooled else applies & TIME.equals(time)
                self._check_terms(row, fitted, rows)
        etas = []
        for index in range(submodel.response.family.modelled):
            eta = by_time([self._linear(row, fitted, index) for fitted in used])
            if row.arm is not None and model.when == TRUE and model.is_of_a_variable:
                # Such a predictor is short, and an absorbed variable ignores it.
                etas.append(row.let(eta))
            else:
                # CASE is slow for the rows that it keeps, so it pays only if it skips most.
                eta = row.let(eta) if len(used) == 1 and self._mostly_applies(*used) else eta
                etas.append(row.let(choose(applies, eta, ZERO)))
            row.check(
                etas[-1],
                f"the model for `{model.name}` is needed where it had no rows to be fitted on. "
                "Widen its `when`, or fit it over all periods",
                applies,
            )
        scales = [
            ZERO if x.fit.scale is None else self.coefficients(x.fit.scale, "scale") for x in used
        ]
        spans = [fitted.span for fitted in used if fitted.span and clip]
        bounds = [by_time(list(map(literal, ends))) for ends in zip(*spans, strict=True)]
        return Predicted(etas, by_time(scales), bounds)

    def _mostly_applies(self, fitted: Fitted) -> bool:
        is_common = fitted.fit.basis.total_weight > self.common_weight
        return is_common and fitted.regression.model.when == TRUE

    def _linear(self, row: Row, fitted: Fitted, index: int) -> Expr:
        design, beta = fitted.regression.design, fitted.fit.coefficients[0, :, index]
        past = () if row.first else self.pasts.get(fitted, ())
        parts = [
            (self.coefficients(beta[:, place + 1], design.columns[place].name), tree)
            for place, tree in design.dense.items()
            if fitted.fit.basis.kept[place] and tree not in past
        ]
        parts += [(literal(1), self._looked_up(fitted, term, beta)) for term in design.coded]
        # A level that the fit never saw makes the predictor NULL.
        parts += [(literal(1), choose(f.value.among(levels), ZERO)) for f, levels in design.levels]
        fixed = [c * tree for c, tree in parts if self._is_fixed(tree)]
        shared: list[Expr] = []
        moving: list[Expr] = []
        for c, tree in (x for x in parts if not self._is_fixed(x[1])):
            if (value := row.let(row.value(tree))) != ZERO:
                (shared if row.is_shared(tree) else moving).append(c * value)
        if past:
            moving.append(self._inner_product(row, fitted, beta))
        intercept = self.coefficients(beta[:, 0], fitted.intercept(index))
        if fixed and fitted.regression.time is None:
            shared.insert(0, row.fixed(total([intercept, *fixed])))
        else:
            shared[:0] = [intercept, *map(row.value, fixed)]
        return total([*(shared if row.arm is None else [row.let(total(shared))]), *moving])

    def _looked_up(self, fitted: Fitted, term: CodedTerm, beta: Floats) -> Expr:
        columns = fitted.regression.design.columns
        slopes = (self.coefficients(beta[:, x + 1], columns[x].name) for x in term.columns)
        return at_place(term.code, [ZERO, *slopes], self.in_lists) * term.multiplier

    def _inner_product(self, row: Row, fitted: Fitted, beta: Floats) -> Expr:
        terms, design = self.pasts[fitted], fitted.regression.design.dense.items()
        slopes = [self.coefficients(beta[:, place + 1], "") for place, x in design if x in terms]
        # A missing entry would be an error of DuckDB's, which names no term.
        values = [sql("coalesce({0}, {1})", number(row.value(x)), np.nan) for x in terms]
        return sql("list_inner_product({0}, {1})", row.let(list_of(values)), list_of(slopes))

    def _is_fixed(self, tree: Expr) -> bool:
        return self.unchanging.issuperset(tree.columns) and not history.has_history(tree)

    def _check_terms(self, row: Row, fitted: Fitted, applies: Expr) -> None:
        for factor, levels in fitted.regression.factors.items():
            term = f"`{factor.text}` in the model for `{fitted.regression.model.name}`"
            value = row.value(factor.value)
            if levels is not None:
                value = choose(value.among(levels), ZERO)
                problem = (
                    "takes a level that the fit never saw. Group the rare levels, fit the model "
                    "over all periods, or keep the rule to levels that occur"
                )
            else:
                problem = (
                    "is undefined: the log or root of a negative value, a division by 0, or a "
                    "value missing in a first row. Change the term or the rule, or give the "
                    "variable a family that stays in range, such as lognormal"
                )
            row.check(choose(applies, value, ZERO), f"{term} {problem}")
