"""What happens in a simulated period: draw the variables, apply the rules, carry the events."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from sqlgcomp.cohort.causal_order import not_yet_known
from sqlgcomp.estimators.curves import states_of
from sqlgcomp.estimators.incidence import event_free, event_shares
from sqlgcomp.estimators.nice.models import JointModel, SimulatedVariable
from sqlgcomp.estimators.nice.predictors import Predictors
from sqlgcomp.estimators.nice.row import Row
from sqlgcomp.estimators.nice.rules import apply_rules
from sqlgcomp.estimators.nice.trace import Trace
from sqlgcomp.language import history, variates
from sqlgcomp.language.compound import any_of, choose, total
from sqlgcomp.language.tree import FALSE, ONE, TRUE, ZERO, Expr, number
from sqlgcomp.models.binding import Model
from sqlgcomp.models.distributions import Draws, Predicted
from sqlgcomp.models.regressions import within
from sqlgcomp.models.submodels import Submodel


@dataclass(frozen=True)
class Period:
    joint: JointModel
    predictors: Predictors
    tracked: Mapping[str, Expr] | None
    """The values to average. None in a replicate, which needs only its curves."""
    trace: Trace | None = None
    """Notes each model's part in the period, for the sandwich."""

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
        return [*sums, *(ZERO if number(x) == ZERO else at_risk * x for x in means)]

    def _draw_and_intervene(self, row: Row) -> Expr:
        interventions, variables = self.joint.interventions, self.joint.variables
        once = dict.fromkeys(r.column for x in interventions for r in x.rules if r.once)
        lasting = row.recall("changed_for_good", FALSE) if once else FALSE
        if row.first:
            lasting = any_of([apply_rules(row, interventions, column) for column in once])
        if once:
            row.keep("changed_for_good", lasting)
        changes = [lasting]
        for variable in variables:
            if not row.first or 1 in variable.model.times:
                row.current[variable.column] = self._draw(row, variable)
            if self.joint.is_immediate:
                changes.append(self._intervene(row, variable))
        if not self.joint.is_immediate:
            changes += [self._intervene(row, variable) for variable in variables]
        return row.let(any_of(changes))

    def _intervene(self, row: Row, variable: SimulatedVariable) -> Expr:
        """Apply the variable's rules, and say whether they changed it. A held one stays changed."""
        changed = apply_rules(row, self.joint.interventions, variable.column)
        if variable.is_time_fixed and changed != FALSE:
            changed = row.let(changed | row.recall(f"changed_{variable.column.value}", FALSE))
            row.keep(f"changed_{variable.column.value}", changed)
        return changed

    def _draw(self, row: Row, variable: SimulatedVariable) -> Expr:
        distribution, name = variable.distribution, variable.model.name
        if variable.is_time_fixed and not row.first:
            last = row.value(history.previous(variable.column))
            held = choose(self._when(row, variable.model), last, row.value(variable.otherwise))
            return row.let(held, f"The natural value of `{name}`, which is held.")
        absorbed, when = row.let(row.value(distribution.absorbed)), self._when(row, variable.model)
        applies = row.let(when & ~absorbed)
        clip = distribution.section.clip
        predicted = [self.predictors.predict(row, x, applies, clip) for x in variable.submodels]
        draws = Draws(lambda k: row.uniform(f"variable {name.casefold()} {k}"), row.layers)
        drawn = distribution.draw(predicted, draws)
        if self.trace:
            self._trace_draw(row, variable, applies, predicted, draws)
        if when == TRUE and absorbed != FALSE and row.arm is not None:
            return row.let(number(absorbed | (drawn > 0)))
        value = choose(applies, drawn, choose(absorbed, ONE, row.value(variable.otherwise)))
        return row.let(value, f"The natural value of `{name}`.")

    def _trace_draw(
        self,
        row: Row,
        variable: SimulatedVariable,
        applies: Expr,
        predicted: Sequence[Predicted],
        draws: Draws,
    ) -> None:
        """The models describe the draw as it was before any clipping."""
        assert self.trace
        unclipped = [replace(x, bounds=()) for x in predicted]
        row.current[variable.column] = row.let(variable.distribution.draw(unclipped, draws))
        for submodel, own in zip(variable.submodels, predicted, strict=True):
            rows, *values = map(row.value, (submodel.response.rows, *submodel.response.values))
            self.trace.note(row, submodel, applies & rows, own.etas, values)

    def _when(self, row: Row, model: Model) -> Expr:
        when = row.let(row.value(model.when))
        problem = f"`when` of the model for `{model.name}` is undefined. Use coalesce()"
        row.check(number(when), problem)
        return when

    def _carry_events(self, row: Row, at_risk: Expr) -> list[Expr]:
        """The events are not drawn, which would only add noise: S carries their chances.

        Returns S for the uncensored, and what the period adds to each state.
        """
        joint, cohort = self.joint, self.joint.cohort
        during, after = joint.censoring.during, joint.censoring.after
        uncensored = row.let(at_risk * (1 - self._chance(row, during))) if during else at_risk
        events = dict.fromkeys(not_yet_known(cohort, "outcome"), ZERO)
        if cohort.states:
            shares, living, events[cohort.outcome] = self._transition(row)
        else:
            hazards = [self._chance(row, event) for event in reversed(joint.events)][::-1]
            shares = event_shares(hazards)
            living = ONE if cohort.study.outcome.at_the_end else event_free(hazards)
        staying = 1 - self._chance(row, after) if after else ONE
        row.keep("survival", uncensored * living * staying)
        row.current |= events
        return [uncensored, *(uncensored * share for share in shares)]

    def _chance(self, row: Row, submodel: Submodel) -> Expr:
        """An event's probability, or a continuous outcome's mean; 0 outside its model's periods."""
        model, cohort = submodel.model, self.joint.cohort
        if not any((time == 1) == row.first for time in model.times):
            return ZERO
        now = TRUE if model.times == cohort.times else within(model.times)
        when = self._when(row, model)
        (eta,) = self.predictors.predict(row, submodel, now & when).etas
        linear = submodel is self.joint.events[0] and cohort.study.outcome.type == "continuous"
        mean = eta if linear else variates.inverse_link(model.section.link, eta, row.layers)
        value = choose(now, choose(when, mean, row.value(*submodel.elsewhere)), ZERO)
        chance = row.let(value, f"The expected value of `{model.name}`, among those at risk.")
        if self.trace:
            self.trace.note(row, submodel, now & when, [eta], [ZERO], [chance])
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
        submodel, cohort = self.joint.events[0], self.joint.cohort
        when = self._when(row, submodel.model)
        etas = self.predictors.predict(row, submodel, when).etas
        shares = variates.softmax(etas, row.layers)
        if when != TRUE:
            others = list(map(row.value, submodel.elsewhere))
            fixed = zip(shares, [1 - total(others), *others], strict=True)
            shares = [row.let(choose(when, modelled, other)) for modelled, other in fixed]
        living = {
            level: share
            for level, state, share in zip(cohort.states, states_of(cohort), shares, strict=True)
            if not state.terminal
        }
        drawn = variates.pick(list(living), list(living.values()), row.uniform("state"))
        drawn = row.let(drawn, "The state of a survivor.")
        if self.trace:
            reached = [drawn.equals(state) for state in cohort.states[1:]]
            self.trace.note(row, submodel, when, etas, reached, shares[1:])
        return shares, total(list(living.values())), drawn
