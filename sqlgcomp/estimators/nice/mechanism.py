"""All the models that simulation needs, checked against the data."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

from sqlgcomp.cohort.cohort import Cohort
from sqlgcomp.cohort.missing import missing_advice
from sqlgcomp.cohort.risk_sets import FOLLOWED, Fault
from sqlgcomp.errors import StudyError, counted, people
from sqlgcomp.estimators.nice.distributions import FAMILIES, Distribution
from sqlgcomp.interventions.rules import Intervention
from sqlgcomp.language import history
from sqlgcomp.language.functions import call
from sqlgcomp.language.tree import PERIOD, TIME, TRUE, Expr, Kind
from sqlgcomp.models import events
from sqlgcomp.models.binding import Model, ModelBinder, not_yet_known, refuse_later
from sqlgcomp.models.events import Censoring, Planned
from sqlgcomp.models.regressions import require_values, within
from sqlgcomp.models.terms import require_mention


@dataclass(frozen=True, eq=False)
class Simulated:
    """A declared variable."""

    distribution: Distribution
    plans: list[Planned]
    otherwise: Expr
    is_held: bool
    """It never changes within a person, so it keeps the value that the first period gave it."""

    @property
    def model(self) -> Model:
        return self.distribution.model

    @property
    def column(self) -> Expr:
        return self.distribution.x


@dataclass(frozen=True)
class Mechanism:
    cohort: Cohort
    interventions: list[Intervention]
    variables: list[Simulated]
    censoring: Censoring
    competing: Planned | None
    outcome: Planned
    unchanging: set[Expr] = field(default_factory=set)
    """The columns that a simulated person keeps from the first period."""

    @classmethod
    def of(cls, cohort: Cohort, interventions: list[Intervention]) -> "Mechanism":
        study, binder, variables = cohort.study, ModelBinder(cohort), []
        declared = map(cohort.scope.column, study.variables)
        held = cohort.constant(declared) if cohort.horizon > 1 else set()
        for name, section in study.ordered_variables.items():
            times = cohort.times if section.first == "model" else cohort.times[1:]
            model = binder.bind(name, f"variables.{name}", section, times)
            distribution = FAMILIES[section.family](cohort, model, section)
            variables.append(_simulated(cohort, distribution, distribution.x in held))
        model = events.outcome_model(cohort, binder)
        outcome = Planned.of(cohort, model, events.outcome_target(cohort, model))
        rival = events.competing_model(cohort, binder)
        competing = Planned.of(cohort, rival, events.competing_target(rival)) if rival else None
        simulated = study.censoring is not None and not study.censoring.eliminate
        censoring = Censoring.of(cohort) if simulated else Censoring()
        mechanism = cls(cohort, interventions, variables, censoring, competing, outcome)
        mechanism._check()
        return mechanism

    @property
    def plans(self) -> list[Planned]:
        endings = [*self.censoring.plans, *filter(None, [self.competing]), self.outcome]
        return [*(planned for variable in self.variables for planned in variable.plans), *endings]

    def _check(self) -> None:
        cohort = self.cohort
        self._check_rules()
        # A person who leaves in the first period still starts simulated people.
        starts = {self.outcome: TIME.equals(1), self.competing: TIME.equals(1)}
        needs = [
            (p.model, p.target.rows | starts[p] if p in starts else p.target.rows)
            for p in self.plans
        ]
        cohort.table.refuse(fault for x in self.variables for fault in _faults(x.distribution))
        require_values(cohort, needs)
        self._refuse_undeclared()
        require_mention(cohort, self.interventions, [planned.model for planned in self.plans])
        self._warn_of_ignored_values()

    def _check_rules(self) -> None:
        immediate = self.cohort.study.estimator.timing == "immediate"
        drawn = {x.column for x in self.variables if 1 in x.model.times}
        order = [variable.column for variable in self.variables]
        for intervention in self.interventions:
            for rule in intervention.rules:
                later = drawn if rule.once else set()
                if immediate and rule.column in order:
                    later = set(order[order.index(rule.column) + 1 :])
                for tree in rule.trees:
                    reader = "T" + intervention.place(rule)[1:]
                    refuse_later(
                        self.cohort, reader, rule.name, history.read_now(tree, True) & later
                    )

    def _refuse_undeclared(self) -> None:
        cohort = self.cohort
        rules = [rule for intervention in self.interventions for rule in intervention.rules]
        trees = [tree for planned in self.plans for tree in planned.model.trees]
        trees += [x for held in self.variables for x in (held.model.when, held.otherwise)]
        trees += [tree for rule in rules for tree in (rule.column, *rule.trees)]
        # A first value needs no model.
        trees = list(map(history.outside_baseline, trees))
        read = {column for tree in trees for column in tree.columns if cohort.scope.label(column)}
        simulated = {variable.column for variable in self.variables} | not_yet_known(
            cohort, "outcome"
        )
        if cohort.study.outcome.at_the_end and cohort.outcome in read:
            raise StudyError(
                f"`{cohort.study.outcome.column}` is read only in the last period, so it has no "
                "history to use. Copy it in [derive], and declare the copy under [variables]."
            )
        undeclared = read - simulated - {PERIOD}
        self.unchanging.update(cohort.constant(undeclared))
        changing = cohort.table.varying(undeclared - self.unchanging, FOLLOWED, blanks=True)
        problems = [
            f"`{name}` is not constant: it changes over time in {people(changing[tree])}, and "
            f"nothing says how to simulate it.\nDeclare [variables.{name}], or write "
            f"baseline({name}) for its first value."
            for tree in changing
            for name in cohort.scope.labels([tree])
        ]
        cohort.database.monitor.refuse(sorted(problems))

    def _warn_of_ignored_values(self) -> None:
        differing = {}
        for variable in self.variables:
            model, x, otherwise = variable.model, variable.column, variable.otherwise
            if model.when != TRUE:
                # Allow for rounding in the file.
                differs = (
                    call("abs", x - otherwise) > 1e-6 * call("abs", x)
                    if x.kind is Kind.NUMBER
                    else ~x.equals(otherwise)
                )
                differing[model.name] = (
                    within(model.times) & ~model.when & differs & ~variable.distribution.settled
                )
        for name, (rows, period) in self.cohort.table.find(differing).items():
            self.cohort.database.monitor.warn(
                f"Where its `when` is false, `{name}` is simulated as `otherwise` (by default its "
                f"last value), but the data differ in {counted(rows, 'such row')}, first in "
                f"period {period}."
            )


def _simulated(cohort: Cohort, distribution: Distribution, is_held: bool) -> Simulated:
    model = distribution.model
    fitted = replace(model, times=range(model.times.start, 2)) if is_held else model
    targets = distribution.targets() if fitted.times or not is_held else []
    plans = [Planned.of(cohort, fitted, target) for target in targets]
    last = cohort.scope.resolve(Expr("call", (Expr("name", value=model.name),), "lag"))
    return Simulated(distribution, plans, model.otherwise or last, is_held)


def _faults(distribution: Distribution) -> Iterator[Fault]:
    model, x = distribution.model, distribution.x
    yield (
        FOLLOWED & distribution.invalid(),
        lambda rows, period: (
            f"`{model.name}` is {distribution.section.family}, so it must be "
            f"{distribution.allows}. It is not in {counted(rows, 'row')}, first in period "
            f"{period}. Correct the data, or choose another family."
        ),
    )
    yield (
        FOLLOWED & x.is_missing & model.when & ~distribution.settled,
        lambda rows, period: (
            f"`{model.name}` is missing in {counted(rows, 'row')} that its model needs, first in "
            f"period {period}.\n{missing_advice(distribution.cohort.study, model.name)} "
            "If it is not measured in every period, say in which with `when`."
        ),
    )
