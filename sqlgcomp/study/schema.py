"""A whole study: its sections, checked against each other."""

from collections import Counter
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Annotated, Any, Self, overload

from pydantic import BeforeValidator, Field, model_validator

from sqlgcomp.errors import listed, suggestion
from sqlgcomp.study.data import Data, Missing
from sqlgcomp.study.records import Records
from sqlgcomp.study.section import Section
from sqlgcomp.study.sections import (
    NATURAL,
    OBSERVED,
    Censoring,
    Competing,
    Estimator,
    Event,
    Inference,
    Modelled,
    Outcome,
    Rule,
    Sampling,
    Value,
    Variable,
)

# A pickled study may look for its sections in this module.
__all__ = ["NATURAL", "OBSERVED", "Modelled", "Rule", "Study", "Value", "Variable"]

Keys = Mapping[str, object]


def _as_rule(written: Any) -> Any:
    return written if isinstance(written, dict | Rule) else {"set": written}


class Study(Section):
    """An analysis. Its fields are the study file's sections, each as a dict or as its class."""

    data: Data
    records: dict[str, Records] = Field(default_factory=dict)
    missing: dict[str, Missing] = Field(default_factory=dict)
    derive: dict[str, Value] = Field(default_factory=dict)
    terms: dict[str, str] = Field(default_factory=dict)
    variables: dict[str, Variable] = Field(default_factory=dict)
    outcome: Outcome
    competing: Competing | None = None
    censoring: Censoring | None = None
    interventions: dict[str, dict[str, Annotated[Rule, BeforeValidator(_as_rule)]]] = Field(
        default_factory=dict
    )
    estimator: Estimator = Field(default_factory=Estimator)
    sampling: Sampling | None = None
    inference: Inference = Field(default_factory=Inference)

    if TYPE_CHECKING:

        @overload
        def __init__(
            self,
            *,
            data: Data | Keys,
            records: Keys = ...,
            missing: Keys = ...,
            derive: Keys = ...,
            terms: Keys = ...,
            variables: Keys = ...,
            outcome: Outcome | Keys,
            competing: Competing | Keys | None = ...,
            censoring: Censoring | Keys | None = ...,
            interventions: Keys = ...,
            estimator: Estimator | Keys = ...,
            sampling: Sampling | Keys | None = ...,
            inference: Inference | Keys = ...,
        ) -> None: ...
        # Only `Study(**keys)` can match `_unpacked`, so named arguments are still checked.
        @overload
        def __init__(self, *, _unpacked: object, **keys: object) -> None: ...
        def __init__(self, **keys: object) -> None: ...

    @model_validator(mode="after")
    def _sections_agree(self) -> Self:
        if problems := list(_cross_checks(self)):
            raise ValueError("\n".join(problems))
        return self

    @property
    def ordered_variables(self) -> dict[str, Variable]:
        """The variables in their causal order within a period."""
        names = {name.casefold(): name for name in self.variables}
        order = [names[name.casefold()] for name in self.estimator.order or self.variables]
        return {name: self.variables[name] for name in order}

    def fits_by_period(self, section: Modelled) -> bool:
        by_default = self.estimator.method == "ice" and not isinstance(section, Censoring)
        asked = by_default if section.by_period is None else section.by_period
        return asked or not isinstance(section.model, str)

    @property
    def cluster(self) -> str | None:
        """The column that marks independent units, or None if each id is one."""
        return self.inference.cluster or self.data.person

    @property
    def dated_events(self) -> list[Event]:
        return [event for event in (self.outcome, self.competing) if event and event.date]

    @property
    def replicate_simulations(self) -> int:
        return self.inference.simulations or min(self.estimator.simulations, 10_000)

    @property
    def competing_risk(self) -> Competing | None:
        """The competing event, unless it is treated as censoring."""
        return self.competing if self.competing and not self.competing.eliminate else None


def _cross_checks(study: Study) -> Iterator[str]:
    yield from _names(study)
    yield from _layout(study)
    yield from _interventions(study)
    yield from _outcome(study)
    if study.inference.method == "sandwich":
        yield from _sandwich(study)
    yield from {"nice": _nice, "ice": _ice, "baseline": _baseline}[study.estimator.method](study)


def _fixed_columns(study: Study) -> list[str]:
    """The columns of the id, the period and the events."""
    data, events = study.data, [study.outcome, study.competing, study.censoring]
    names = [data.id, data.time if data.names_the_period else None]
    return list(filter(None, [*names, *(event.column for event in events if event)]))


def _names(study: Study) -> Iterator[str]:
    roles = [*_fixed_columns(study), *study.variables]
    groups = {"columns": roles, "[derive]": list(study.derive), "[terms]": list(study.terms)}
    made = [*study.records, *(event.column for event in study.dated_events)]
    made += {name.casefold() for name in study.derive}
    groups |= {"[records], [derive] and dated events": made, "[missing]": list(study.missing)}
    groups |= {f"[interventions.{k}]": list(rules) for k, rules in study.interventions.items()}
    for place, names in groups.items():
        for name, count in Counter(name.casefold() for name in names).items():
            if count > 1:
                yield f"`{name}` is named twice among the study's {place}. Give it one role."
    order, declared = study.estimator.order, sorted(map(str.casefold, study.variables))
    if order is not None and sorted(map(str.casefold, order)) != declared:
        yield f"`estimator.order` must name each variable once: {listed(study.variables, 99)}."


def _layout(study: Study) -> Iterator[str]:
    data = study.data
    if study.records and not (data.id or data.person):
        yield "[records] are matched to people by their ids. Set `data.id`."
    if study.records and not data.is_expanded:
        yield (
            "[records] need the date on which each person enters: "
            '`layout = "persons"` or `"intervals"`, with `entry` and `exit`.'
        )
    elif not data.is_expanded and study.dated_events:
        yield 'An event\'s `date` needs `layout = "persons"` or `"intervals"`.'
    if data.layout == "intervals" and study.outcome.type == "multistate":
        yield "A multistate outcome needs a state in each period. Use the long layout."
    for name, variable in study.variables.items():
        if variable.observed and name.casefold() in map(str.casefold, study.records):
            yield f"`{name}` has both `observed` and [records.{name}]. Keep one."
    survival = study.outcome if study.outcome.type == "survival" else None
    for event in filter(None, [survival, study.competing]):
        if not event.date and event.column.casefold() in map(str.casefold, study.records):
            yield (
                f"[records.{event.column}] cannot be an event's `column`. Give it "
                f'`summary = "first_date"`, and write date = "{event.column}" for the event.'
            )
    for name in study.missing:
        if name.casefold() in map(str.casefold, _fixed_columns(study)):
            yield (
                f"[missing] cannot apply to `{name}`: it is not for the id, the period or an "
                "event. A missing outcome already means censoring."
            )


def _interventions(study: Study) -> Iterator[str]:
    for name, rules in study.interventions.items():
        if name in (NATURAL, OBSERVED):
            yield f"The intervention `{name}` is always there. Give yours another name."
        if not rules:
            yield f"[interventions.{name}] sets no column. Add a rule, such as A = 1."
    known = [NATURAL, *study.interventions]
    for name in study.estimator.references:
        if name not in known:
            hint = suggestion(name, known)
            yield f"`estimator.reference` names no intervention: `{name}`. {hint}"


def _outcome(study: Study) -> Iterator[str]:
    outcome, estimator = study.outcome, study.estimator
    if outcome.type != "survival" and study.competing_risk:
        yield (
            f"A {outcome.type} outcome takes no competing event. Set `competing.eliminate = true`, "
            "or make the event a terminal state of a multistate outcome."
        )
    if outcome.at_the_end and estimator.time_in_state:
        yield "`estimator.time_in_state` needs a survival or multistate outcome."
    if estimator.hazard_ratio is not False and outcome.type != "survival" and not outcome.terminal:
        yield "`estimator.hazard_ratio` needs a survival outcome, or a terminal state."
    simulated = study.censoring is not None and not study.censoring.eliminate
    if simulated and (estimator.method != "nice" or outcome.type == "multistate"):
        yield (
            '`censoring.eliminate = false` simulates censoring, which needs `method = "nice"` and '
            "an outcome that is not multistate."
        )
    if outcome.at_the_end and isinstance(outcome.model, tuple) and estimator.method != "ice":
        yield f"A {outcome.type} outcome is fitted once, in the last period. Give it one `model`."
    sections = {f"variables.{name}": section for name, section in study.variables.items()}
    regressions = {"outcome": outcome, "competing": study.competing}
    for place, section in {**sections, **regressions, "censoring": study.censoring}.items():
        learner = section is not None and not isinstance(section.fitter, str)
        if learner and (estimator.method != "ice" or place not in regressions):
            yield (
                f"[{place}] has a scikit-learn fitter, which cannot run in SQL simulation. "
                'Learners fit the outcome and competing regressions of `method = "ice"` only.'
            )
    if study.sampling and outcome.type == "continuous":
        yield "[sampling] keeps the cases, and a continuous outcome has none. Remove [sampling]."


def _sandwich(study: Study) -> Iterator[str]:
    sections = filter(None, [study.outcome, study.competing_risk])
    unsupported = {
        "`nice`": study.estimator.method == "nice",
        "a Cox hazard": study.estimator.hazard == "cox",
        "a scikit-learn fitter": any(not isinstance(section.fitter, str) for section in sections),
    }
    for what, used in unsupported.items():
        if used:
            yield f'The sandwich does not apply to {what}. Set `inference.method = "bootstrap"`.'


def _nice(study: Study) -> Iterator[str]:
    for name, variable in study.variables.items():
        for key in ("family", "model"):
            if getattr(variable, key) is None:
                yield f"`variables.{name}.{key}` is missing, and `nice` simulates every variable."
    if study.competing_risk and study.competing_risk.model is None:
        yield "`competing.model` is missing. Add it, or set `competing.eliminate = true`."


def _ice(study: Study) -> Iterator[str]:
    for name, rules in study.interventions.items():
        for column, rule in rules.items():
            if rule.grace is not None:
                yield (
                    f"The rule for `{column}` in [interventions.{name}] has a grace period, which "
                    f'`{study.estimator.method}` cannot identify. Use `method = "nice"`.'
                )


def _baseline(study: Study) -> Iterator[str]:
    yield from _ice(study)
    outcome = study.outcome
    if outcome.type != "survival":
        yield f"`baseline` models a hazard. For a {outcome.type} outcome, use `ice` or `nice`."
    if study.estimator.hazard == "cox":
        for place, section in {"outcome": outcome, "competing": study.competing_risk}.items():
            stray = section.given("when", "fitter", "link") if section else []
            stray += ["by_period"] if section and section.by_period else []
            if section and (stray or isinstance(section.model, tuple)):
                key = stray[0] if stray else "model = [...]"
                yield f'A Cox hazard takes no `{key}` in [{place}]. Use `hazard = "logistic"`.'
