"""A model's regressions: their rows and designs, and fitting them."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, field

import numpy as np

from sqlgcomp.cohort.cohort import Cohort
from sqlgcomp.cohort.missing import missing_advice
from sqlgcomp.engine.checkpoint import Checkpoint
from sqlgcomp.errors import DataError, FitError, SqlgcompError, listed, located
from sqlgcomp.fitting import fitters
from sqlgcomp.fitting.basis import find_basis, find_repeats
from sqlgcomp.fitting.cox import Spells, fit_cox
from sqlgcomp.fitting.families import Family
from sqlgcomp.fitting.fit import Fit
from sqlgcomp.fitting.packing import pack, unpack
from sqlgcomp.fitting.rows import Batch, Replicates, Rows, keep_rows
from sqlgcomp.fitting.workspace import Flags, Floats
from sqlgcomp.language.design import Design
from sqlgcomp.language.tree import FALSE, TIME, TRUE, ZERO, Expr
from sqlgcomp.models.binding import Model
from sqlgcomp.models.quantities import Prediction, Quantity
from sqlgcomp.models.reading import read

_SMALL_COHORT = 20_000


@dataclass(frozen=True, eq=False)
class Target:
    """What a regression explains, and among whom. A model may have several."""

    family: Family
    response: tuple[Expr, ...]
    rows: Expr
    labels: tuple[str | None, ...] = (None,)
    """The `response_level` of each linear predictor."""
    measured: Expr | None = None
    """A value whose range in the fit bounds simulation."""
    elsewhere: tuple[Expr, ...] = ()
    """The response where `when` is false, if that is not simply `otherwise`."""


@dataclass(frozen=True, eq=False)
class Regression:
    model: Model
    target: Target
    time: int | None
    """None for a fit over all of the model's periods."""
    rows: Expr
    design: Design

    @property
    def times(self) -> range:
        return self.model.times if self.time is None else range(self.time, self.time + 1)


@dataclass(frozen=True, eq=False)
class Fitted:
    regression: Regression
    responses: Sequence[Quantity]
    fit: Fit
    informed: Flags
    """By replicate and column: whether the column is kept, and varies in the replicate's rows."""
    rows: int
    span: tuple[float, float] | None
    reported: bool
    """Whether the response is an observed one, whose coefficients users see."""
    intervention: str | None = None
    """The rule that its rows followed, under `stratify`."""
    repeats: Mapping[int, Floats] = field(default_factory=dict)
    """As `find_repeats` gives them, if a rule can change any column."""

    def intercept(self, predictor: int) -> str:
        """The name of a linear predictor's first coefficient, which says whose it is."""
        model, level = self.regression.model, self.regression.target.labels[predictor]
        parts = [f"Intercept for `{model.name}`", level and f"level `{level}`"]
        return ", ".join(filter(None, parts))

    def prediction(self, response: int = 0) -> Quantity:
        return Prediction(self.fit, response, tuple(self.regression.design.trees))


def within(times: range) -> Expr:
    return TIME.equals(times[0]) if len(times) == 1 else (times.start <= TIME) & (times.stop > TIME)


def plan(cohort: Cohort, model: Model, target: Target) -> list[Regression]:
    """One regression, or one for each period. A fit's levels are those in its own rows."""
    with located(f"[{model.place}]"):
        fitters.check_fitter(model.section.fitter, target.family)
    rows = target.rows & model.when
    factors = {factor for formula in model.formulas.values() for factor in formula.factors}
    levels = {
        factor: cohort.levels(
            factor.text,
            factor.value,
            within(model.times) & rows,
            ZERO if model.pooled else TIME,
            True,
        )
        for factor in factors
        if factor.has_levels
    }
    regressions = []
    with located(f"`{model.place}.model`"):
        for factor, by_time in levels.items():
            held = sorted({level for found in by_time.values() for level in found})
            if held and factor.reference is not None and factor.reference not in held:
                raise DataError(
                    f"`{factor.text}` names a reference level that its rows do not hold. "
                    f"Choose from {listed(cohort.public_name(factor.value, x) for x in held)}."
                )
        for time, formula in model.formulas.items():
            own = {f: levels[f].get(time or 0, []) for f in formula.factors if f.has_levels}
            period = within(model.times) if time is None else TIME.equals(time)
            regressions.append(Regression(model, target, time, period & rows, formula.design(own)))
    return regressions


def require_values(cohort: Cohort, needs: Sequence[tuple[Model, Expr]]) -> None:
    """Refuse a missing or undefined value in the rows where a model is fitted or predicts."""
    incomplete = cohort.table.incomplete(tree for model, _ in needs for tree in model.trees)
    faults: dict[tuple[Model, str, Expr], Expr] = {}
    for model, rows in needs if incomplete else ():
        everywhere = rows & within(model.times)
        used = {("when", model.when): everywhere}
        if model.otherwise and not model.is_of_a_variable:
            used["otherwise", model.otherwise] = everywhere & ~model.when
        for factor in dict.fromkeys(f for x in model.formulas.values() for f in x.factors):
            times = [time for time, x in model.formulas.items() if factor in x.factors]
            period = everywhere if times == list(model.formulas) else rows & TIME.among(times)
            used[factor.text, factor.value] = period & model.when
        for (text, value), condition in used.items():
            if value in incomplete:
                earlier = faults.get((model, text, value), FALSE)
                faults[model, text, value] = earlier | (condition & value.is_undefined)
    found = cohort.table.find(faults)
    if not found:
        return
    problems = dict(reversed([_explain(cohort, *key, faults[key], *found[key]) for key in found]))
    cohort.database.monitor.refuse(reversed(problems.values()))


def _explain(
    cohort: Cohort, model: Model, text: str, value: Expr, fault: Expr, rows: int, period: int
) -> tuple[str, str]:
    """The column or term at fault, and what to say of it."""
    place = (
        f"in {rows:,} of the rows that the model for `{model.name}` needs, first in period {period}"
    )
    inputs = [tree for tree in value.columns if cohort.scope.label(tree)]
    blank = cohort.table.find({tree: fault & tree.is_missing for tree in inputs})
    blank = blank or cohort.table.find({tree: tree.is_missing for tree in inputs})
    for name in cohort.scope.labels(blank):
        term = "" if text == name else f"`{text}` is undefined, and "
        return name, (f"{term}`{name}` is missing {place}.\n" + missing_advice(cohort.study, name))
    return text, (
        f"`{text}` is undefined or infinite {place}.\nLook for the log of 0 or less, or a division "
        'by 0. A lag is 0 before the first row, unless `lag_fill = "first"`.'
    )


@dataclass
class Fitter:
    """Fits regressions under every replicate, and keeps them for the results."""

    cohort: Cohort
    replicates: Replicates
    watched: Collection[Expr] = ()
    """The columns that rules set. A replicate must vary in these."""
    inspect: Callable[[Fitted, Rows, Spells[Expr] | None], None] | None = None
    """Sees each fit before its rows are let go."""
    checkpoint: Checkpoint = field(default_factory=Checkpoint)
    fitted: list[Fitted] = field(default_factory=list)
    failed: Flags = field(init=False)
    """By replicate."""
    estimable: dict[tuple[Fitted, int], bool] = field(default_factory=dict)
    """By fit and dropped column, where it was asked: whether every rule keeps to its repeat."""
    _read: dict[object, list[Batch]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.failed = np.zeros(self.replicates.count, bool)

    def read(
        self, values: Iterable[Expr], rows: Expr, design: Sequence[Expr] = (), sampled: bool = False
    ) -> Iterable[Batch]:
        """The sandwich reads everything again. A small cohort's queries cost more than its rows."""
        key, cohort = (tuple(dict.fromkeys(values)), rows, tuple(design), sampled), self.cohort
        small = cohort.table.size <= _SMALL_COHORT and not cohort.database.spreads
        if cohort.study.inference.method != "sandwich" or not small:
            return read(cohort, *key)
        if key not in self._read:
            self._read[key] = list(read(cohort, *key))
        return self._read[key]

    def rows(
        self, regression: Regression, responses: Sequence[Quantity], others: Sequence[Expr] = ()
    ) -> closing[Rows]:
        design, values = regression.design.trees, [x for y in responses for x in y.trees]
        batches = self.read([*values, *others], regression.rows, design, sampled=True)
        return closing(keep_rows(self.replicates, batches, len(design)))

    def fit(
        self,
        regression: Regression,
        responses: Sequence[Quantity],
        reported: bool = True,
        intervention: str | None = None,
        spells: Spells[Expr] | None = None,
    ) -> Fitted | None:
        """None if the regression has no rows."""
        target, model = regression.target, regression.model
        extra = [spells.first, spells.last] if spells else list(filter(None, [target.measured]))
        with self.rows(regression, responses, extra) as rows:
            if not rows.count:
                return None
            fit = self._solve(regression, rows, responses, spells)
            watched = self._watched(regression)
            informed = fit.basis.kept & fitters.varying_columns(rows, watched)
            repeats = find_repeats(rows, fit.basis) if watched.any() else {}
            if model.when == TRUE:
                self.failed |= fitters.empty_replicates(rows)
            span = _span(rows, target.measured) if target.measured else None
            if not fit.converged[:, 0].all():
                raise FitError(
                    f"The fit of {self.title(regression)} did not converge. Remove its sparsest or "
                    'most collinear terms, group rare levels, or try `fitter = "firth"`.'
                )
            fitted = Fitted(
                regression,
                responses,
                fit,
                informed,
                rows.count,
                span,
                reported,
                intervention,
                repeats,
            )
            if self.inspect:
                self.inspect(fitted, rows, spells)
        self.failed |= ~fit.converged.all(axis=0)
        self.fitted.append(fitted)
        return fitted

    def _solve(
        self,
        regression: Regression,
        rows: Rows,
        responses: Sequence[Quantity],
        spells: Spells[Expr] | None,
    ) -> Fit:
        family, model = regression.target.family, regression.model
        terms = [column.name for column in regression.design.columns]
        labels = model.name, regression.time, terms, rows.count, len(responses)
        name = self.checkpoint.name("fit", *labels)
        if found := self.checkpoint.find(name):
            return unpack(found, family)
        try:
            if spells:
                fit: Fit = fit_cox(rows, find_basis(rows), spells)
            else:
                fit = fitters.fit(rows, family, responses, model.section.fitter)
        except SqlgcompError as error:
            raise type(error)(f"In {self.title(regression)}: {error}") from None
        if packed := pack(fit):
            self.checkpoint.keep(name, packed)
        return fit

    def title(self, regression: Regression) -> str:
        period = regression.time and f" in period {self.cohort.table.period(regression.time)}"
        return f"the model for `{regression.model.name}`{period or ''}"

    def _watched(self, regression: Regression) -> Flags:
        trees = regression.design.trees
        return np.array([any(x in self.watched for x in tree.columns) for tree in trees], bool)


def _span(rows: Rows, measured: Expr) -> tuple[float, float]:
    def extremes(part: Iterable[Batch]) -> list[float]:
        values = (batch.take([measured]) for batch in part)
        return [float(end) for x in values for end in (x.min(), x.max())]

    found = [end for ends in rows.by_part(extremes) for end in ends]
    return min(found), max(found)
