"""Fit a regression under every replicate: read its rows, solve, and note what went wrong."""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field

import numpy as np

from sqlgcomp.cohort.cohort import Cohort
from sqlgcomp.engine.checkpoint import Checkpoint
from sqlgcomp.errors import FitError, located
from sqlgcomp.fitting import Flags, Floats, fitters
from sqlgcomp.fitting.basis import find_aliases, find_basis
from sqlgcomp.fitting.batches import Batch, Replicates
from sqlgcomp.fitting.cox import fit_cox
from sqlgcomp.fitting.families import Multinomial
from sqlgcomp.fitting.fit import Fit
from sqlgcomp.fitting.packing import pack, unpack
from sqlgcomp.fitting.rows import Rows, keep_rows
from sqlgcomp.language.tree import TRUE, Expr
from sqlgcomp.models.held_rows import HeldRows, Need, Reading
from sqlgcomp.models.quantities import Prediction, Quantity, known
from sqlgcomp.models.reading import read
from sqlgcomp.models.regressions import Regression

_SMALL_COHORT = 20_000


@dataclass(frozen=True, eq=False)
class Fitted:
    regression: Regression
    responses: Sequence[Quantity]
    fit: Fit
    informed: Flags
    """By replicate and column: whether the column is kept, and varies in the replicate's rows."""
    rows: int
    span: tuple[float, float] | None
    """The lowest and highest of the response's `measured` value."""
    aliases: Mapping[int, Floats]
    """As `find_aliases` gives them, if a rule can change any column."""

    @property
    def is_observed(self) -> bool:
        return self.regression.response.is_observed

    def intercept(self, predictor: int) -> str:
        """The name of a linear predictor's first coefficient."""
        model, level = self.regression.model, self.regression.response.labels[predictor]
        return f"Intercept for `{model.name}`" + (f", level `{level}`" if level else "")

    def prediction(self, response: int = 0) -> Quantity:
        regression = self.regression
        return Prediction(self.fit, response, tuple(regression.design.trees), regression.layout)


@dataclass
class Fitter:
    cohort: Cohort
    replicates: Replicates
    treatments: Collection[Expr] = ()
    """The columns that rules set. A replicate must vary in these."""
    inspect: Callable[[Fitted, Rows], None] | None = None
    """Sees each fit before its rows are let go."""
    checkpoint: Checkpoint = field(default_factory=Checkpoint)
    fitted: list[Fitted] = field(default_factory=list)
    """In the order of fitting, so that a response depends on earlier fits alone."""
    failed: Flags = field(init=False)
    """By replicate."""
    estimable: dict[tuple[Fitted, int], bool] = field(default_factory=dict)
    """By fit and aliased column, where it was asked: whether every rule keeps the alias true."""
    _observed: dict[object, Fitted | None] = field(default_factory=dict)
    _read: dict[object, list[Batch]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.failed = np.zeros(self.replicates.count, bool)
        room = self.cohort.database.limits.spool_memory // 2
        self._held = HeldRows(room, self.cohort.study.inference.method == "sandwich")
        self.replicates.workspace.on_close.callback(self._held.close)

    def expect(self, regressions: Iterable[Regression]) -> None:
        """Say which observed responses are fitted next, so that they can share their rows."""
        self._held.expected = [
            _need(x, [known(*x.response.values)], _extras(x)) for x in regressions
        ]

    def fit(self, regression: Regression, responses: Sequence[Quantity] = ()) -> Fitted | None:
        """Regress the observed response, or else each of `responses`. None if there are no rows."""
        if responses:
            return self._fit(regression, responses)
        # The weights and the observed curve may ask for the same fit.
        key = regression.model, regression.response, regression.time, regression.fold
        if key not in self._observed:
            self._observed[key] = self._fit(regression, [known(*regression.response.values)])
        return self._observed[key]

    def _fit(self, regression: Regression, responses: Sequence[Quantity]) -> Fitted | None:
        measured = regression.response.measured
        with self._reading(regression, responses, _extras(regression), is_repeat=False) as own:
            if not (count := own.rows.count):
                return None
            rows = own.merged if _can_merge(regression) else own.rows
            fit = self._solve(regression, rows, responses, count)
            if not fit.converged[:, 0].all():
                raise FitError(
                    f"The fit of {regression.title(self.cohort)} did not converge. Remove its "
                    "sparsest or most collinear terms, group rare levels, or try "
                    '`fitter = "firth"`.'
                )
            treated = np.array(regression.design.reading(self._is_treated), bool)
            informed = fit.basis.kept & fitters.varying_columns(rows, treated)
            aliases = find_aliases(rows, fit.basis) if treated.any() else {}
            if regression.model.when == TRUE:
                self.failed |= fitters.empty_replicates(rows)
            span = _span(rows, measured) if measured else None
            fitted = Fitted(regression, responses, fit, informed, count, span, aliases)
            if self.inspect:
                self.inspect(fitted, rows)
        self.failed |= ~fit.converged.all(axis=0)
        self.fitted.append(fitted)
        return fitted

    def _is_treated(self, tree: Expr) -> bool:
        return any(column in self.treatments for column in tree.columns)

    def read(self, values: Iterable[Expr], rows: Expr) -> Iterable[Batch]:
        """A small cohort's batches are kept for the sandwich, which reads everything again."""
        key, cohort = (tuple(dict.fromkeys(values)), rows), self.cohort
        small = cohort.table.size <= _SMALL_COHORT and not cohort.database.spreads
        if key in self._read:
            return self._read[key]
        if cohort.study.inference.method != "sandwich" or not small:
            return read(cohort, *key)
        return self._read.setdefault(key, list(read(cohort, *key)))

    @contextmanager
    def rows(self, regression: Regression, responses: Sequence[Quantity]) -> Iterator[Rows]:
        """A fit's rows once more."""
        with self._reading(regression, responses, (), is_repeat=True) as reading:
            yield reading.rows

    def _reading(
        self,
        regression: Regression,
        responses: Sequence[Quantity],
        others: Sequence[Expr],
        is_repeat: bool,
    ) -> AbstractContextManager[Reading]:
        cohort, design, response = self.cohort, regression.design.trees, regression.response

        def rows(values: Sequence[Expr]) -> Rows:
            if regression.weighted:
                batches = regression.weighted.read(values, design)
            else:
                what = "the response" if response.is_observed else "a pseudo-outcome"
                cohort.monitor.on_note(f"The rows of {regression.title(cohort)}, with {what}.")
                batches = read(cohort, values, regression.rows, design, response.is_sampled)
            return keep_rows(self.replicates, batches, len(design), regression.layout)

        return self._held.lend(_need(regression, responses, others), rows, is_repeat)

    def _solve(
        self, regression: Regression, rows: Rows, responses: Sequence[Quantity], count: int
    ) -> Fit:
        family, model = regression.response.family, regression.model
        terms = [column.name for column in regression.design.columns]
        labels = model.name, regression.time, terms, count, len(responses)
        name = self.checkpoint.name("fit", *labels)
        if found := self.checkpoint.find(name):
            return unpack(found, family)
        with located(regression.title(self.cohort)):
            if regression.spells:
                fit: Fit = fit_cox(rows, find_basis(rows), regression.spells)
            else:
                fit = fitters.fit(rows, family, responses, model.section.fitter)
        if packed := pack(fit):
            self.checkpoint.keep(name, packed)
        return fit


def _need(regression: Regression, responses: Sequence[Quantity], others: Sequence[Expr]) -> Need:
    design = tuple(regression.design.trees), regression.layout
    source = regression.rows, regression.response.is_sampled, design
    values = [*(x for y in responses for x in y.trees), *others]
    return Need(regression if regression.weighted else source, values)


def _extras(regression: Regression) -> list[Expr]:
    """What a fit reads besides its design and responses."""
    if spells := regression.spells:
        return [spells.first, spells.last]
    return list(filter(None, [regression.response.measured]))


def _can_merge(regression: Regression) -> bool:
    """Whether the fit needs only the mean response of each design."""
    response = regression.response
    is_plain = response.is_observed and not (regression.weighted or _extras(regression))
    is_native = regression.model.section.fitter in ("native", "firth")
    return is_plain and is_native and isinstance(response.family, Multinomial)


def _span(rows: Rows, measured: Expr) -> tuple[float, float]:
    def extremes(part: Iterable[Batch]) -> list[float]:
        values = (batch.take([measured]) for batch in part)
        return [float(end) for x in values for end in (x.min(), x.max())]

    found = [end for ends in rows.by_part(extremes) for end in ends]
    return min(found), max(found)
