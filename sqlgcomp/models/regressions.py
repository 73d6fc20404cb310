"""A regression: a response, its rows and a design."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Protocol

from sqlgcomp.cohort.cohort import Cohort
from sqlgcomp.errors import DataError, listed, located
from sqlgcomp.fitting import Floats, fitters
from sqlgcomp.fitting.batches import Batch
from sqlgcomp.fitting.cox import Spells
from sqlgcomp.fitting.families import Family
from sqlgcomp.fitting.layout import Block, Layout
from sqlgcomp.language.compound import place_among
from sqlgcomp.language.design import Design
from sqlgcomp.language.factors import Factor, Level
from sqlgcomp.language.tree import TIME, ZERO, Expr
from sqlgcomp.models.binding import Model
from sqlgcomp.models.quantities import Derivatives
from sqlgcomp.study.sections import NATURAL


@dataclass(frozen=True, eq=False)
class Response:
    """What a regression explains, and among whom. A two-part model has two."""

    family: Family
    values: tuple[Expr, ...]
    """One, or for a multinomial an indicator of each level but the first."""
    rows: Expr
    labels: tuple[str | None, ...] = (None,)
    """The `response_level` of each linear predictor."""
    measured: Expr | None = None
    """A value whose range in the fit bounds simulation."""
    elsewhere: tuple[Expr, ...] = ()
    """The response where `when` is false, if that is not simply `otherwise`."""
    is_observed: bool = True
    """False for a pseudo-outcome, whose coefficients are not reported."""
    followers_of: str | None = None
    """Under `stratify`, the intervention that its rows have followed."""
    is_sampled: bool = True
    """Whether it is fitted on the case-control sample, if there is one."""


class WeightedRows(Protocol):
    """The source of a regression's rows, where each has a weight that was itself fitted."""

    def read(self, values: Sequence[Expr], design: Sequence[Expr]) -> Iterable[Batch]: ...

    def derivatives(
        self, values: Sequence[Expr], design: Sequence[Expr], terms: Callable[[Batch], Floats]
    ) -> Derivatives:
        """Of the sums of `terms`, by row and sum, each of which is a multiple of its weight."""


@dataclass(frozen=True, eq=False)
class Regression:
    model: Model
    response: Response
    time: int | None
    """None for a fit that pools all of the model's periods."""
    rows: Expr
    design: Design
    spells: Spells[Expr] | None = None
    """For a Cox model, the periods that each row is at risk in."""
    fold: int | None = None
    """Under cross-fitting, the fold that `rows` leave out."""
    weighted: WeightedRows | None = None
    """For a marginal structural model, whose rows are those of every intervention."""

    @property
    def times(self) -> range:
        return self.model.times if self.time is None else range(self.time, self.time + 1)

    @property
    def factors(self) -> dict[Factor, tuple[Level, ...] | None]:
        """Each factor of its formula, with the levels in its rows if that is categorical."""
        return dict.fromkeys(self.model.by_time[self.times[0]].factors) | dict(self.design.levels)

    @cached_property
    def layout(self) -> Layout | None:
        """How the design's trees make its columns. None if they are the columns themselves."""
        design = self.design
        places = {x: place for place, x in enumerate(design.trees) if place >= len(design.dense)}
        blocks = tuple(
            Block(places[x.code], places.get(x.multiplier), x.columns) for x in design.coded
        )
        return Layout(len(design.columns), tuple(design.dense), blocks) if blocks else None

    def title(self, cohort: Cohort) -> str:
        period = self.time and f" in period {cohort.table.period(self.time)}"
        return f"the model for `{self.model.name}`{period or ''}"

    def nobody_left(self, cohort: Cohort) -> DataError:
        name = self.response.followers_of
        who = f" who followed [interventions.{name}]" if name not in (None, NATURAL) else ""
        advice = ", or remove `stratify`" if who else ""
        return DataError(
            f"Nobody{who} is left to fit {self.title(cohort)}. Lower `estimator.horizon`{advice}."
        )


def within(times: range) -> Expr:
    return TIME.equals(times[0]) if len(times) == 1 else (times.start <= TIME) & (times.stop > TIME)


def plan_regressions(cohort: Cohort, model: Model, response: Response) -> list[Regression]:
    """One regression, or one for each period. A fit's levels are those in its own rows."""
    with located(f"[{model.place}]"):
        fitters.check_fitter(model.section.fitter, response.family)
    rows = response.rows & model.when
    factors = dict.fromkeys(x for formula in model.formulas.values() for x in formula.factors)
    fitted_rows, part = within(model.times) & rows, ZERO if model.pooled else TIME
    levels = {
        factor: model.levels.find(factor.text, factor.value, fitted_rows, part, response.is_sampled)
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
            design = formula.design(
                own, partial(place_among, in_lists=cohort.database.multiplies_lists)
            )
            regressions.append(Regression(model, response, time, period & rows, design))
    return regressions
