"""The joint model that simulation draws from: a model for each variable and each event."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from copy import copy
from dataclasses import replace

from sqlgcomp.cohort.causal_order import not_yet_known, refuse_later
from sqlgcomp.cohort.cohort import Cohort
from sqlgcomp.cohort.risk_sets import IN_FOLLOW_UP
from sqlgcomp.errors import StudyError, counted
from sqlgcomp.interventions.rules import Intervention
from sqlgcomp.interventions.strategies import Strategy
from sqlgcomp.language import history
from sqlgcomp.language.functions import call
from sqlgcomp.language.tree import PERIOD, TIME, TRUE, Expr, Kind
from sqlgcomp.models.binding import ModelBinder
from sqlgcomp.models.distributions import FAMILIES, Distribution
from sqlgcomp.models.estimability import (
    Alias,
    has_term,
    require_estimable,
    require_mention,
    require_term,
)
from sqlgcomp.models.events import Censoring, event_models, hazard_model
from sqlgcomp.models.fitter import Fitted, Fitter
from sqlgcomp.models.missing_values import require_values
from sqlgcomp.models.regressions import within
from sqlgcomp.models.submodels import Fits, Submodel, every_fit


class SimulatedVariable:
    def __init__(self, distribution: Distribution, is_time_fixed: bool) -> None:
        cohort, model = distribution.cohort, distribution.model
        self.distribution, self.model, self.column = distribution, model, distribution.x
        self.is_time_fixed = is_time_fixed
        """Whether it never changes within a person, and so keeps its first period's value."""
        fitted = replace(model, times=range(model.times.start, 2)) if is_time_fixed else model
        responses = distribution.responses() if fitted.times or not is_time_fixed else []
        self.submodels = [Submodel.of(cohort, fitted, x) for x in responses]
        self.otherwise = distribution.otherwise


class JointModel:
    def __init__(self, cohort: Cohort, interventions: Sequence[Intervention]) -> None:
        self.cohort, self.interventions = cohort, interventions
        study, binder = cohort.study, ModelBinder(cohort)
        declared = map(cohort.scope.column, study.variables)
        held = cohort.constant(declared) if cohort.horizon > 1 else set()
        self.variables: list[SimulatedVariable] = []
        for name, section in study.ordered_variables.items():
            times = cohort.times if section.first == "model" else cohort.times[1:]
            model = binder.bind(name, f"variables.{name}", section, times)
            distribution = FAMILIES[section.family](cohort, model, section)
            self.variables.append(SimulatedVariable(distribution, distribution.x in held))
        self.events = [hazard_model(cohort, model) for model in event_models(cohort, binder)]
        """The outcome, and then any competing event."""
        self.censoring = Censoring.of(cohort, eliminated=False)
        self.unchanging: set[Expr] = set()
        """The columns that a simulated person keeps from the first period."""
        self.is_immediate = study.estimator.timing == "immediate"
        """Whether a rule acts as soon as its variable is drawn."""
        self._check()

    @property
    def submodels(self) -> list[Submodel]:
        """In the order of a period."""
        variables = [submodel for variable in self.variables for submodel in variable.submodels]
        return [*variables, *self.censoring.submodels, *reversed(self.events)]

    @property
    def drawn_at_first(self) -> set[Expr]:
        """The variables whose first values are simulated, and not read."""
        return {x.column for x in self.variables if 1 in x.model.times}

    @property
    def simulated(self) -> set[Expr]:
        """The columns in which arms may differ."""
        ruled = (column for x in self.interventions for column in x.columns)
        drawn = (x.column for x in self.variables)
        return {*drawn, *ruled, *not_yet_known(self.cohort, "outcome")}

    def of(self, interventions: Iterable[Intervention]) -> "JointModel":
        """The same models, to simulate only these interventions."""
        fewer = copy(self)
        fewer.interventions = list(interventions)
        return fewer

    def fit(self, fitter: Fitter) -> Fits:
        fits = {}
        fitter.expect(x for submodel in self.submodels for x in submodel.regressions)
        with self.cohort.monitor.stage("Fitting", len(self.submodels)) as advance:
            for submodel in self.submodels:
                fits[submodel] = submodel.fit(fitter)
                advance(1)
        for intervention in self.interventions:
            self._require_effects(fitter, intervention, every_fit(fits))
        return fits

    def _require_effects(
        self, fitter: Fitter, intervention: Intervention, fits: list[Fitted]
    ) -> None:
        """Estimability is judged on the observed rows, if the rules can be applied to those."""
        strategy, aliases = None, list(Alias.among(fits))
        with suppress(StudyError):
            at_once = tuple(rule.without_grace for rule in intervention.rules)
            strategy = Strategy.of(replace(intervention, rules=at_once))
        for rule in intervention.rules:
            name = self.cohort.scope.label(rule.column)
            others = [x for x in fits if x.regression.model.name != name]
            found = has_term(fitter, others, rule.column, strategy)
            require_term(fitter, intervention, rule, found)
        if strategy is None:
            touched = (x for x in aliases if x.inputs & intervention.columns)
            fitter.estimable |= {(x.fitted, x.dropped): False for x in touched}
            return
        # Under this timing, a variable that is drawn may itself follow what a rule sets.
        drawn = {x.column for x in self.variables if x.submodels and self.is_immediate}
        drawn -= intervention.columns
        for strict in (True, False):
            own = (x for x in aliases if drawn.isdisjoint(x.inputs) == strict)
            require_estimable(fitter, [strategy], own, strict)

    def _check(self) -> None:
        cohort = self.cohort
        self._check_rules()
        # A person who leaves in the first period still starts simulated people.
        needs = [
            (x.model, x.response.rows | TIME.equals(1) if x in self.events else x.response.rows)
            for x in self.submodels
        ]
        cohort.table.refuse(fault for x in self.variables for fault in x.distribution.faults())
        require_values(cohort, needs)
        self._refuse_undeclared()
        require_mention(cohort, self.interventions, [submodel.model for submodel in self.submodels])
        self._warn_of_ignored_values()

    def _check_rules(self) -> None:
        order = [variable.column for variable in self.variables]
        for intervention in self.interventions:
            for rule in intervention.rules:
                later = self.drawn_at_first if rule.once else set()
                if self.is_immediate and rule.column in order:
                    later = set(order[order.index(rule.column) + 1 :])
                reader = "T" + intervention.place(rule)[1:]
                for tree in rule.parts:
                    too_early = history.read_now(tree, True) & later
                    refuse_later(self.cohort, reader, rule.name, too_early)

    def _refuse_undeclared(self) -> None:
        cohort = self.cohort
        rules = [rule for intervention in self.interventions for rule in intervention.rules]
        trees = [tree for submodel in self.submodels for tree in submodel.model.trees]
        trees += [x for held in self.variables for x in (held.model.when, held.otherwise)]
        trees += [tree for rule in rules for tree in (rule.column, *rule.parts)]
        # A first value needs no model.
        trees = list(map(history.outside_baseline, trees))
        read = {column for tree in trees for column in tree.columns if cohort.scope.label(column)}
        simulated = {x.column for x in self.variables} | not_yet_known(cohort, "outcome")
        if cohort.study.outcome.at_the_end and cohort.outcome in read:
            raise StudyError(
                f"`{cohort.study.outcome.column}` is read only in the last period, so it has no "
                "history to use. Copy it in [derive], and declare the copy under [variables]."
            )
        undeclared = read - simulated - {PERIOD}
        self.unchanging.update(cohort.constant(undeclared))
        changing = cohort.table.varying(undeclared - self.unchanging, IN_FOLLOW_UP, blanks=True)
        problems = [
            f"`{name}` is not constant: it changes over time in {cohort.members(changing[tree])}, "
            f"and nothing says how to simulate it.\nDeclare [variables.{name}], or write "
            f"baseline({name}) for its first value."
            for tree in changing
            for name in cohort.scope.labels([tree])
        ]
        cohort.monitor.refuse(sorted(problems))

    def _warn_of_ignored_values(self) -> None:
        differing = {}
        for variable in self.variables:
            model, x, otherwise = variable.model, variable.column, variable.otherwise
            if model.when != TRUE:
                differs = ~x.equals(otherwise)
                if x.kind is Kind.NUMBER:
                    # Allow for rounding in the file.
                    differs = call("abs", x - otherwise) > 1e-6 * call("abs", x)
                unmodelled = within(model.times) & ~model.when
                differing[model.name] = unmodelled & differs & ~variable.distribution.absorbed
        for name, (rows, period) in self.cohort.table.find(differing).items():
            self.cohort.monitor.warn(
                f"Where its `when` is false, `{name}` is simulated as `otherwise` (by default its "
                f"last value), but the data differ in {counted(rows, 'such row')}, first in "
                f"period {period}."
            )
