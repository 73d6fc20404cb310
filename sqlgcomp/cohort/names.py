"""The names that a study reads, so that no other column is touched."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import chain, count

from sqlgcomp.errors import StudyError, located
from sqlgcomp.language.binding import find_name
from sqlgcomp.language.formulas import WrittenFactor, read_formula
from sqlgcomp.language.meanings import reads_spelling
from sqlgcomp.language.parsing import parse
from sqlgcomp.language.tree import Expr, Kind
from sqlgcomp.study import Study
from sqlgcomp.study.models import Modelled
from sqlgcomp.study.schema import Rule
from sqlgcomp.study.section import Value

TRIAL_NAME = "trial"
"""The column that [trials] adds."""


def modelled_columns(study: Study) -> Iterator[tuple[str, str | None, Modelled]]:
    """Each section that may hold a model, as (its key in the study, its column, the section)."""
    for name, variable in study.ordered_variables.items():
        yield f"variables.{name}", name, variable
    events = {"censoring": study.censoring, "competing": study.competing, "outcome": study.outcome}
    for place, event in events.items():
        if event:
            yield place, event.column, event


def event_columns(study: Study) -> dict[str, str]:
    """The columns of "censoring", "competing" and "outcome", for each of those that has one."""
    sections = modelled_columns(study)
    return {role: name for role, name, _ in sections if name and name not in study.variables}


def intervened_columns(study: Study) -> list[str]:
    return [name for rules in study.interventions.values() for name in rules]


def formulas_of(section: Modelled) -> tuple[str, ...]:
    return (section.model,) if isinstance(section.model, str) else section.model or ()


def factors_of(study: Study, section: Modelled) -> Iterator[WrittenFactor]:
    """Every factor in the section's formulas."""
    for formula in formulas_of(section):
        for term in read_formula(formula, study.terms, lambda factor: True):
            yield from term


def parts_of(rule: Rule) -> list[Value | None]:
    values = rule.set if isinstance(rule.set, tuple) else (rule.set,)
    return [*values, rule.when, rule.otherwise, rule.unless]


def names_used(study: Study, in_periods: bool = False) -> list[str]:
    """Every name that the study reads. Finding them parses each expression and formula.

    With `in_periods`, leave out the names that only say when follow-up starts and ends.
    """
    data = study.data
    names = [column for _, column, _ in modelled_columns(study) if column]
    names += [*intervened_columns(study), *study.missing]
    keys = [data.weight, study.outcome.initial, *study.estimator.groupings]
    keys += [*_described(study), _target_weight(study)]
    if not in_periods:
        keys += [data.follow_up, data.entry, data.exit, data.observed_until]
        keys += [event.date for event in study.dated_events]
        keys += [records.after for records in study.records.values()]
    return list(dict.fromkeys([*names, *names_in(keys, _syntax(study))]))


def names_of_categories(study: Study) -> list[str]:
    """The names that may be categorical: their values are levels, or are compared with text."""
    names = names_in([*study.estimator.groupings, *_described(study)[-1:]])
    names += names_in([], _categorical(chain(_syntax(study), _trees(_described(study)))))
    names += [name for name, x in study.variables.items() if x.family == "categorical"]
    numbers = [study.data.weight, study.outcome.initial]
    numbers += [study.data.time] if study.data.layout == "long" else []
    for _, name, section in modelled_columns(study):
        numbers += [name] if getattr(section, "family", "") not in ("categorical", None) else []
    for name, rule in (x for rules in study.interventions.values() for x in rules.items()):
        first = parts_of(rule)[0]
        if isinstance(first, str) and parse(first).kind is Kind.TEXT:
            names.append(name)
        else:
            numbers.append(name)
    observed = (study.variables.get(find_name(x, study.variables) or "") for x in list(names))
    names += names_in([variable.observed for variable in observed if variable])
    names += [x for name in dict.fromkeys(names) for x in inputs_of(study, name)]
    return [x for x in dict.fromkeys(names) if not find_name(x, filter(None, numbers))]


def _described(study: Study) -> list[str | None]:
    """The keys of [characteristics], each a column's name or an expression. `by` is last."""
    return (
        [*study.characteristics.columns, study.characteristics.by] if study.characteristics else []
    )


def _target_weight(study: Study) -> str | None:
    return study.target.weight if study.target and not study.target.source else None


def compared_with_text(keys: Iterable[str | None]) -> list[str]:
    return names_in([], _categorical(_trees(keys)))


def _categorical(trees: Iterable[Expr]) -> Iterator[Expr]:
    """The calls that read their arguments as categories."""
    for node in (node for tree in trees for node in tree.walk() if node.op == "call"):
        if node.value == "c" or reads_spelling(node):
            yield node


def _trees(keys: Iterable[str | None]) -> Iterator[Expr]:
    """Parse the keys that are expressions. Any other key is a column's name, however odd."""
    for text in filter(None, keys):
        with suppress(StudyError):
            yield parse(text)


def free_name(wanted: Sequence[str], taken: Iterable[str]) -> str:
    """The first wanted name that is not taken, or else the last one with a number added."""
    folded = {name.casefold() for name in taken}
    numbered = (f"{wanted[-1]}_{number}" for number in count(2))
    return next(name for name in chain(wanted, numbered) if name not in folded)


def names_in(keys: Iterable[str | None], syntax: Iterable[Expr] = ()) -> list[str]:
    """The names that some of the study's keys, and some parsed expressions, may read."""
    names = list(filter(None, keys))
    trees = [*syntax, *_trees(names)]
    names += [node.value for tree in trees for node in tree.walk() if node.op == "name"]
    return list(dict.fromkeys(names))


def inputs_of(study: Study, name: str) -> list[str]:
    """The names that a derived name reads, directly or through other derived names."""
    names = [name]
    for known in names:
        text = study.derive.get(find_name(known, study.derive) or "")
        if isinstance(text, str):
            names += [x for x in names_in([], [parse(text)]) if x not in names]
    return names[1:]


def keys_as_syntax(keys: Iterable[str | None]) -> list[Expr]:
    """Keys that each name a column or hold an expression, read in both ways."""
    texts = list(filter(None, keys))
    return [*(Expr("name", value=text) for text in texts), *_trees(texts)]


def syntax_of_analysis(study: Study) -> list[Expr]:
    """All that is read of the finished cohort, parsed. Criteria have done their work by then."""
    keys = [study.outcome.initial, *study.estimator.groupings]
    keys += [*_described(study), _target_weight(study)]
    return [*keys_as_syntax(keys), *_syntax(study, _expressions_of_analysis)]


def _syntax(
    study: Study, keys: Callable[[Study], Iterable[tuple[str, object]]] | None = None
) -> Iterator[Expr]:
    """Every factor and rule in the study, and every other expression or just some, parsed."""
    in_rules = (rule_expressions(name, rules) for name, rules in study.interventions.items())
    for place, text in chain((keys or expressions_of)(study), *in_rules):
        if isinstance(text, str):
            with located(place):
                yield parse(text)
    for place, _, section in modelled_columns(study):
        with located(f"`{place}.model`"):
            yield from (factor.syntax for factor in factors_of(study, section))
    for key, formula in (
        ("estimator.msm", study.estimator.msm),
        ("weights.numerator", study.weights.numerator),
    ):
        with located(f"`{key}`"):
            yield from (factor.syntax for factor in factors_of(study, Modelled(model=formula)))


def expressions_of(study: Study) -> Iterator[tuple[str, object]]:
    """Each key outside the rules that may hold an expression, as (its place, its value)."""
    for criterion in [*study.data.stated, *(study.trials.stated if study.trials else ())]:
        yield criterion.place, criterion.condition
    for name, text in study.derive.items():
        yield f"`derive.{name}`", text
    yield from _expressions_of_analysis(study)


def _expressions_of_analysis(study: Study) -> Iterator[tuple[str, object]]:
    if study.target and not study.target.source:
        yield "`target.where`", study.target.where
    for place, _, section in modelled_columns(study):
        for key in ("when", "otherwise", "observed"):
            yield f"`{place}.{key}`", getattr(section, key, None)


def rule_expressions(name: str, rules: Mapping[str, Rule]) -> Iterator[tuple[str, str]]:
    for column, rule in rules.items():
        for part in parts_of(rule):
            if isinstance(part, str):
                yield f"the rule for `{column}` in [interventions.{name}]", part
