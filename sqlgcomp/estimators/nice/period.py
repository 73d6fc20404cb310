"""What happens in a simulated period: draw the variables, apply the rules, carry the events."""

from collections.abc import Mapping
from dataclasses import dataclass

from sqlgcomp.estimators.curves import states_of
from sqlgcomp.estimators.nice.distributions import Chance
from sqlgcomp.estimators.nice.intervene import apply_rules
from sqlgcomp.estimators.nice.mechanism import Mechanism, Simulated
from sqlgcomp.estimators.nice.predictors import Predictors
from sqlgcomp.estimators.nice.row import Row
from sqlgcomp.language import history, variates
from sqlgcomp.language.tree import (
    FALSE,
    ONE,
    TRUE,
    ZERO,
    Expr,
    any_of,
    choose,
    number,
    total,
)
from sqlgcomp.models.binding import Model, not_yet_known
from sqlgcomp.models.events import Planned
from sqlgcomp.models.regressions import within


@dataclass(frozen=True)
class Period:
    mechanism: Mechanism
    predictors: Predictors
    tracked: Mapping[str, Expr] | None
    """The values to average. None in a replicate, which needs only its curves."""

    def run(self, row: Row) -> list[Expr]:
        """What the row adds to each sum: at risk, uncensored, each state; then changed, changed for
        the first time, and each tracked value."""
        changed = self._draw_and_intervene(row)
        at_risk = row.recall("survival", ONE)
        sums = [at_risk, *self._carry_events(row, at_risk)]
        if self.tracked is None:
            return sums
        ever = row.recall("ever_changed", FALSE)
        row.keep("ever_changed", ever | changed)
        means = [changed, changed & ~ever, *map(row.value, self.tracked.values())]
        return [*sums, *(at_risk * value for value in means)]

    def _draw_and_intervene(self, row: Row) -> Expr:
        interventions, variables = self.mechanism.interventions, self.mechanism.variables
        once = dict.fromkeys(r.column for x in interventions for r in x.rules if r.once)
        lasting = row.recall("changed_for_good", FALSE) if once else FALSE
        if row.first:
            lasting = any_of([apply_rules(row, interventions, column) for column in once])
        if once:
            row.keep("changed_for_good", lasting)
        changes = [lasting]
        immediate = self.mechanism.cohort.study.estimator.timing == "immediate"
        for variable in variables:
            if not row.first or 1 in variable.model.times:
                row.current[variable.column] = self._draw(row, variable)
            if immediate:
                changes.append(self._intervene(row, variable))
        if not immediate:
            changes += [self._intervene(row, variable) for variable in variables]
        return row.let(any_of(changes))

    def _intervene(self, row: Row, variable: Simulated) -> Expr:
        """Whether a rule changed it. One that is held stays changed."""
        changed = apply_rules(row, self.mechanism.interventions, variable.column)
        if variable.is_held and changed != FALSE:
            changed = row.let(changed | row.recall(f"changed_{variable.column.value}", FALSE))
            row.keep(f"changed_{variable.column.value}", changed)
        return changed

    def _draw(self, row: Row, variable: Simulated) -> Expr:
        distribution, name = variable.distribution, variable.model.name
        if variable.is_held and not row.first:
            last = row.value(history.previous(variable.column))
            held = choose(self._when(row, variable.model), last, row.value(variable.otherwise))
            return row.let(held, f"The natural value of `{name}`, which is held.")
        settled, when = row.let(row.value(distribution.settled)), self._when(row, variable.model)
        applies = row.let(when & ~settled)
        clip = distribution.section.clip
        predicted = [
            self.predictors.predict(row, planned, applies, clip) for planned in variable.plans
        ]
        chance = Chance(lambda k: row.uniform(f"variable {name.casefold()} {k}"), row.layers)
        drawn = distribution.draw(predicted, chance)
        value = choose(applies, drawn, choose(settled, ONE, row.value(variable.otherwise)))
        return row.let(value, f"The natural value of `{name}`.")

    def _when(self, row: Row, model: Model) -> Expr:
        when = row.let(row.value(model.when))
        row.check(
            number(when),
            f"`when` of the model for `{model.name}` is undefined. Use coalesce()",
        )
        return when

    def _carry_events(self, row: Row, at_risk: Expr) -> list[Expr]:
        """risk += S·(1 − d)·h and S ·= (1 − d)(1 − h). Drawing the events would only add noise."""
        mechanism, cohort = self.mechanism, self.mechanism.cohort
        during, after = mechanism.censoring.during, mechanism.censoring.after
        uncensored = row.let(at_risk * (1 - self._chance(row, during))) if during else at_risk
        competes = self._chance(row, mechanism.competing) if mechanism.competing else None
        spared = row.let(uncensored * (1 - competes)) if competes else uncensored
        ended = dict.fromkeys(not_yet_known(cohort, "outcome"), ZERO)
        if cohort.states:
            shares, living, ended[cohort.outcome] = self._transition(row)
        else:
            shares = [self._chance(row, mechanism.outcome)]
            living = ONE if cohort.study.outcome.at_the_end else 1 - shares[0]
        staying = 1 - self._chance(row, after) if after else ONE
        row.keep("survival", spared * living * staying)
        row.current |= ended
        risks = [spared * share for share in shares]
        return [uncensored, *risks, *([uncensored * competes] if competes else [])]

    def _chance(self, row: Row, planned: Planned) -> Expr:
        """An event's probability, or a continuous outcome's mean; 0 outside its model's periods."""
        model, cohort = planned.model, self.mechanism.cohort
        if not any((time == 1) == row.first for time in model.times):
            return ZERO
        now = TRUE if model.times == cohort.times else within(model.times)
        when = self._when(row, planned.model)
        (eta,) = self.predictors.predict(row, planned, now & when).etas
        linear = planned is self.mechanism.outcome and cohort.study.outcome.type == "continuous"
        mean = eta if linear else variates.inverse_link(model.section.link, eta, row.layers)
        value = choose(now, choose(when, mean, row.value(*planned.elsewhere())), ZERO)
        chance = row.let(value, f"The expected value of `{model.name}`, among those at risk.")
        if model.otherwise:
            row.check(
                chance if linear else choose((chance >= 0) & (chance <= 1), chance),
                f"`otherwise` of the model for `{model.name}` is undefined"
                + ("" if linear else " or no probability")
                + ". Use coalesce(), least() or greatest()",
            )
        return chance

    def _transition(self, row: Row) -> tuple[list[Expr], Expr, Expr]:
        """Each state's probability, that of any living one, and a draw among those."""
        planned, cohort = self.mechanism.outcome, self.mechanism.cohort
        when = self._when(row, planned.model)
        shares = variates.softmax(self.predictors.predict(row, planned, when).etas, row.layers)
        if when != TRUE:
            others = list(map(row.value, planned.elsewhere()))
            fixed = zip(shares, [1 - total(others), *others], strict=True)
            shares = [row.let(choose(when, modelled, other)) for modelled, other in fixed]
        living = {
            level: share
            for level, state, share in zip(cohort.states, states_of(cohort), shares, strict=True)
            if not state.terminal
        }
        drawn = variates.pick(list(living), list(living.values()), row.uniform("state"))
        return shares, total(list(living.values())), row.let(drawn, "The state of a survivor.")
