"""The models of how a period ends: censoring, the competing event and the outcome."""

from dataclasses import dataclass, replace

from sqlgcomp.cohort.cohort import Cohort
from sqlgcomp.cohort.risk_sets import CENSORED, COMPETES, EVENT, LEAVES, LOST, SURVIVES
from sqlgcomp.errors import spelled
from sqlgcomp.fitting.families import LINKS, Gaussian, Multinomial
from sqlgcomp.language.tree import TRUE, number
from sqlgcomp.models.binding import Model, ModelBinder
from sqlgcomp.models.regressions import Response
from sqlgcomp.models.submodels import Submodel


def event_models(cohort: Cohort, binder: ModelBinder) -> list[Model]:
    """The outcome's model, and then any competing event's, by default with the same formula."""
    outcome, competing = cohort.study.outcome, cohort.study.competing_risk
    model = binder.bind(outcome.column, "outcome", outcome, cohort.times)
    models = [replace(model, times=cohort.times[-1:]) if outcome.at_the_end else model]
    if competing is None:
        return models
    if competing.model is None:
        by_period = outcome.by_period if competing.by_period is None else competing.by_period
        competing = competing.model_copy(update={"model": outcome.model, "by_period": by_period})
    return [*models, binder.bind(competing.column, "competing", competing, cohort.times)]


def hazard_model(cohort: Cohort, model: Model) -> Submodel:
    return Submodel.of(cohort, model, hazard_response(cohort, model))


def hazard_response(cohort: Cohort, model: Model) -> Response:
    """The competing event among the uncensored, or the outcome among those of them without it."""
    kind, outcome, rows = cohort.study.outcome.type, cohort.outcome, ~(CENSORED | COMPETES)
    if model.place == "competing":
        return Response(LINKS[model.section.link], (COMPETES,), ~CENSORED)
    if kind == "multistate":
        states, unmodelled = cohort.states[1:], model.otherwise or cohort.state_before
        return Response(
            Multinomial(len(cohort.states)),
            tuple(outcome.equals(state).is_true for state in states),
            rows,
            tuple(map(spelled, states)),
            elsewhere=tuple(number(unmodelled.equals(state)) for state in states),
        )
    family = Gaussian() if kind == "continuous" else LINKS[model.section.link]
    return Response(family, (EVENT if kind == "survival" else outcome,), rows)


@dataclass(frozen=True)
class Censoring:
    """People leave during a period or after it. Each way that occurs has a fit of its own."""

    during: Submodel | None = None
    after: Submodel | None = None

    @classmethod
    def of(cls, cohort: Cohort, eliminated: bool) -> "Censoring":
        """Empty unless `censoring.eliminate` agrees: a model is for weights or for simulation."""
        study, section = cohort.study, cohort.study.censoring
        if section is None or section.model is None or section.eliminate != eliminated:
            return cls()
        name, binder = section.column or "censoring", ModelBinder(cohort)
        leaving = {"during": CENSORED & LOST, "after": LEAVES & LOST}
        found, family = cohort.table.find(leaving), LINKS[section.link]
        submodels = {}
        for way in found:
            during, label = way == "during", way if len(found) > 1 else None
            times = cohort.times if during else cohort.times[:-1]
            model = binder.bind(name, "censoring", section, times)
            if during and study.outcome.at_the_end and not (section.column or study.competing):
                # Only a blank outcome censors during a period, and it is read in the last alone.
                model = replace(model, times=times[-1:])
            response = Response(family, (leaving[way],), TRUE if during else SURVIVES, (label,))
            submodels[way] = Submodel.of(cohort, model, response)
        return cls(**submodels)

    @property
    def submodels(self) -> list[Submodel]:
        return list(filter(None, [self.during, self.after]))
