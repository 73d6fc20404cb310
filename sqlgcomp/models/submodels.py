"""A model with one of its responses: the regressions to fit, and what they predict."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from sqlgcomp.cohort.cohort import Cohort
from sqlgcomp.errors import StudyError, counted
from sqlgcomp.fitting.families import Gaussian
from sqlgcomp.language.compound import any_of, choose
from sqlgcomp.language.tree import TRUE, ZERO, Expr, number
from sqlgcomp.models.binding import Model
from sqlgcomp.models.fitter import Fitted, Fitter
from sqlgcomp.models.quantities import Quantity, known
from sqlgcomp.models.regressions import Regression, Response, plan_regressions, within


@dataclass(frozen=True, eq=False)
class Submodel:
    model: Model
    response: Response
    regressions: list[Regression]

    @classmethod
    def of(cls, cohort: Cohort, model: Model, response: Response) -> "Submodel":
        submodel = cls(model, response, plan_regressions(cohort, model, response))
        if model.when != TRUE and not model.is_of_a_variable:
            submodel._check_otherwise(cohort)
        return submodel

    @property
    def rows(self) -> Expr:
        """The person-periods that its fits rest on."""
        return within(self.model.times) & self.response.rows & self.model.when

    @property
    def elsewhere(self) -> tuple[Expr, ...]:
        """The response where the model's `when` is false."""
        return self.response.elsewhere or (self.model.otherwise or ZERO,)

    def fit(
        self, fitter: Fitter, times: Iterable[int] = (), required: bool = False
    ) -> dict[int, Fitted]:
        """By time, for `times` or all. A period without rows has no entry.

        With `required` that is an error, unless the model has a `when`, which may never hold then.
        """
        wanted = set(times or self.model.times)
        fits: dict[int, Fitted] = {}
        for regression in (x for x in self.regressions if wanted.intersection(x.times)):
            if fitted := fitter.fit(regression):
                fits |= {time: fitted for time in regression.times if time in wanted}
            elif required and self.model.when == TRUE:
                raise regression.nobody_left(fitter.cohort)
        return fits

    def prediction(self, fitted: Fitted | None) -> Quantity:
        """An event's probability, which is `otherwise` where `when` is false."""
        when = self.model.when
        if fitted is None:
            return known(*self.elsewhere)
        if when == TRUE:
            return fitted.prediction()
        # A term may be missing where the model is not used.
        used = fitted.prediction().map(lambda tree: choose(when, tree, ZERO))
        return known(when) * used + known(*(choose(when, ZERO, x) for x in self.elsewhere))

    def _check_otherwise(self, cohort: Cohort) -> None:
        """Where an event is not modelled, its value must be possible, and should be the data's."""
        model, response, states = self.model, self.response, cohort.states
        if isinstance(response.family, Gaussian):
            return
        unmodelled = within(model.times) & ~model.when
        if model.otherwise:
            is_state = model.place == "outcome" and states
            value, allowed = model.otherwise, "one of the states" if is_state else "from 0 to 1"
            wrong = ~value.among(states) if is_state else (value < 0) | (value > 1)
            for rows, period in cohort.table.find({0: unmodelled & wrong}).values():
                raise StudyError(
                    f"`{model.place}.otherwise` must be {allowed}. It is not in "
                    f"{counted(rows, 'row')}, first in period {period}."
                )
        pairs = zip(self.elsewhere, response.values, strict=True)
        differs = any_of([x.among([0, 1]) & ~x.equals(number(seen)) for x, seen in pairs])
        for rows, period in cohort.table.find({0: unmodelled & response.rows & differs}).values():
            cohort.monitor.warn(
                f"Where its `when` is false, `{model.name}` is taken to be `otherwise` (by default "
                f"it does not happen), but the data differ in {counted(rows, 'such row')}, first "
                f"in period {period}. Widen `{model.place}.when`, unless that is meant."
            )


Fits = Mapping[Submodel, Mapping[int, Fitted]]
"""By submodel and time."""


def every_fit(fits: Fits) -> list[Fitted]:
    return list(dict.fromkeys(x for by_time in fits.values() for x in by_time.values()))
