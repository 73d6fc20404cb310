"""The models of how a period ends: censoring, the competing event and the outcome."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

from sqlgcomp.cohort.cohort import Cohort
from sqlgcomp.cohort.risk_sets import CENSORED, COMPETES, EVENT, LEAVES, LOST
from sqlgcomp.errors import StudyError, counted
from sqlgcomp.fitting.families import LINKS, Gaussian, Multinomial
from sqlgcomp.language.tree import TRUE, ZERO, Expr, any_of, choose, number, spelled
from sqlgcomp.models.binding import Model, ModelBinder
from sqlgcomp.models.quantities import Quantity, known
from sqlgcomp.models.regressions import Fitted, Fitter, Regression, Target, plan, within

SURVIVES = ~(CENSORED | COMPETES | EVENT)


@dataclass(frozen=True, eq=False)
class Planned:
    """One target of a model, with its regressions ready to fit."""

    model: Model
    target: Target
    regressions: list[Regression]

    @classmethod
    def of(cls, cohort: Cohort, model: Model, target: Target) -> "Planned":
        planned = cls(model, target, plan(cohort, model, target))
        if model.when != TRUE and not model.is_of_a_variable:
            planned._check_otherwise(cohort)
        return planned

    def _check_otherwise(self, cohort: Cohort) -> None:
        """Where an event is not modelled, its value must be possible, and should be the data's."""
        model, target, states = self.model, self.target, cohort.states
        if isinstance(target.family, Gaussian):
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
        pairs = zip(self.elsewhere(), target.response, strict=True)
        differs = any_of([x.among([0, 1]) & ~x.equals(number(seen)) for x, seen in pairs])
        for rows, period in cohort.table.find({0: unmodelled & target.rows & differs}).values():
            cohort.database.monitor.warn(
                f"Where its `when` is false, `{model.name}` is taken to be `otherwise` (by default "
                f"it does not happen), but the data differ in {counted(rows, 'such row')}, first "
                f"in period {period}. Widen `{model.place}.when`, unless that is meant."
            )

    def fit(
        self, fitter: Fitter, times: Iterable[int] = (), intervention: str | None = None
    ) -> dict[int, Fitted]:
        """By time, for `times` or all. A period without rows has no entry."""
        wanted = set(times or self.model.times)
        fits: dict[int, Fitted] = {}
        for regression in self.regressions:
            response = known(*self.target.response)
            if wanted.intersection(regression.times) and (
                fitted := fitter.fit(regression, [response], intervention=intervention)
            ):
                fits |= dict.fromkeys(regression.times, fitted)
        return fits

    def prediction(self, fitted: Fitted | None) -> Quantity:
        """An event's probability, which is `otherwise` where `when` is false."""
        model, parts = self.model, len(self.target.response)
        elsewhere = self.elsewhere()
        if fitted is None:
            return known(*elsewhere)
        if model.when == TRUE:
            return fitted.prediction()
        # A term may be missing where the model is not used.
        used = fitted.prediction().map(lambda tree: choose(model.when, tree, ZERO))
        others = known(*(choose(model.when, ZERO, elsewhere[i]) for i in range(parts)))
        return known(model.when) * used + others

    def elsewhere(self) -> tuple[Expr, ...]:
        return self.target.elsewhere or (self.model.otherwise or ZERO,)


def outcome_model(cohort: Cohort, binder: ModelBinder) -> Model:
    outcome = cohort.study.outcome
    model = binder.bind(outcome.column, "outcome", outcome, cohort.times)
    return replace(model, times=cohort.times[-1:]) if outcome.at_the_end else model


def competing_model(cohort: Cohort, binder: ModelBinder) -> Model | None:
    """Without a formula of its own, it has the outcome's."""
    outcome, section = cohort.study.outcome, cohort.study.competing_risk
    if section is None:
        return None
    if section.model is None:
        by_period = outcome.by_period if section.by_period is None else section.by_period
        section = section.model_copy(update={"model": outcome.model, "by_period": by_period})
    return binder.bind(section.column, "competing", section, cohort.times)


def outcome_target(cohort: Cohort, model: Model, rows: Expr = ~(CENSORED | COMPETES)) -> Target:
    kind, outcome = cohort.study.outcome.type, cohort.outcome
    if kind == "multistate":
        states, unmodelled = cohort.states[1:], model.otherwise or cohort.state_before
        return Target(
            Multinomial(len(cohort.states)),
            tuple(outcome.equals(state).is_true for state in states),
            rows,
            tuple(map(spelled, states)),
            elsewhere=tuple(number(unmodelled.equals(state)) for state in states),
        )
    family = Gaussian() if kind == "continuous" else LINKS[model.section.link]
    return Target(family, (EVENT if kind == "survival" else outcome,), rows)


def competing_target(model: Model, rows: Expr = ~CENSORED) -> Target:
    return Target(LINKS[model.section.link], (COMPETES,), rows)


@dataclass(frozen=True)
class Censoring:
    """People leave during a period or after it. Each way that occurs has a fit of its own."""

    during: Planned | None = None
    after: Planned | None = None

    @classmethod
    def of(cls, cohort: Cohort) -> "Censoring":
        study, section = cohort.study, cohort.study.censoring
        if section is None or section.model is None:
            return cls()
        name, binder = section.column or "censoring", ModelBinder(cohort)
        leaving = {"during": CENSORED & LOST, "after": LEAVES & LOST}
        found, family = cohort.table.find(leaving), LINKS[section.link]
        plans = {}
        for way in found:
            times = cohort.times if way == "during" else cohort.times[:-1]
            label = way if len(found) > 1 else None
            target = Target(
                family, (leaving[way],), TRUE if way == "during" else SURVIVES, (label,)
            )
            model = binder.bind(name, "censoring", section, times)
            if (
                way == "during"
                and study.outcome.at_the_end
                and not (section.column or study.competing)
            ):
                # Only a blank outcome censors during a period, and it is read in the last alone.
                model = replace(model, times=times[-1:])
            plans[way] = Planned.of(cohort, model, target)
        return cls(**plans)

    @property
    def plans(self) -> list[Planned]:
        return [planned for planned in (self.during, self.after) if planned]
