"""The names that a study reads, so that no other column is touched."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import chain, count

from sqlgcomp.errors import StudyError, located
from sqlgcomp.language.binding import find_name
from sqlgcomp.language.formulas import read_formula
from sqlgcomp.language.meanings import reads_spelling
from sqlgcomp.language.parsing import parse
from sqlgcomp.language.tree import Expr, Kind
from sqlgcomp.study import Study
from sqlgcomp.study.schema import Modelled, Rule, Value


def modelled_columns(study: Study) -> Iterator[tuple[str, str | None, Modelled]]:
    """Each section that may hold a model: its place, its column and itself."""
    for name, variable in study.ordered_variables.items():
        yield f"variables.{name}", name, variable
    events = {"censoring": study.censoring, "competing": study.competing, "outcome": study.outcome}
    for place, event in events.items():
        if event:
            yield place, event.column, event


def formulas_of(section: Modelled) -> tuple[str, ...]:
    return (section.model,) if isinstance(section.model, str) else section.model or ()


def parts_of(rule: Rule) -> list[Value | None]:
    values = rule.set if isinstance(rule.set, tuple) else (rule.set,)
    return [*values, rule.when, rule.otherwise, rule.unless]


def names_used(study: Study, in_periods: bool = False) -> list[str]:
    """Reading them also proves every expression and formula well formed, before any data.

    With `in_periods`, leave out those that only say when follow-up starts and ends.
    """
    data = study.data
    names = [column for _, column, _ in modelled_columns(study) if column]
    names += [column for rules in study.interventions.values() for column in rules]
    trees = list(_syntax(study))
    names += study.missing
    loose = [data.weight, study.outcome.initial, study.estimator.by]
    if not in_periods:
        loose += [data.follow_up, data.entry, data.exit, data.observed_until]
        loose += [event.date for event in study.dated_events]
        loose += [records.after for records in study.records.values()]
    return list(dict.fromkeys([*names, *names_in(loose, trees)]))


def names_of_categories(study: Study) -> list[str]:
    """At least those that are compared with quoted text, or whose values are levels."""
    trees = [*_syntax(study), *_trees([study.estimator.by])]
    names = names_in([study.estimator.by]) + names_in([], _categorical(trees))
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


def compared_with_text(keys: Iterable[str | None]) -> list[str]:
    return names_in([], _categorical(_trees(keys)))


def _categorical(trees: Iterable[Expr]) -> Iterator[Expr]:
    for node in (node for tree in trees for node in tree.walk() if node.op == "call"):
        if node.value == "c" or reads_spelling(node):
            yield node


def _trees(keys: Iterable[str | None]) -> Iterator[Expr]:
    """Each key is a column's name, however odd, or else an expression."""
    for text in filter(None, keys):
        with suppress(StudyError):
            yield parse(text)


def free_name(wanted: Sequence[str], taken: Iterable[str]) -> str:
    """The first that is not taken, or else the last with a number."""
    folded = {name.casefold() for name in taken}
    numbered = (f"{wanted[-1]}_{number}" for number in count(2))
    return next(name for name in chain(wanted, numbered) if name not in folded)


def names_in(keys: Iterable[str | None], syntax: Iterable[Expr] = ()) -> list[str]:
    """Those that some keys and trees may read."""
    names = list(filter(None, keys))
    trees = [*syntax, *_trees(names)]
    names += [node.value for tree in trees for node in tree.walk() if node.op == "name"]
    return list(dict.fromkeys(names))


def inputs_of(study: Study, name: str) -> list[str]:
    """All that a derived name reads, directly or through other derived names."""
    names = [name]
    for known in names:
        text = study.derive.get(find_name(known, study.derive) or "")
        if isinstance(text, str):
            names += [x for x in names_in([], [parse(text)]) if x not in names]
    return names[1:]


def _syntax(study: Study) -> Iterator[Expr]:
    for place, text in expressions_of(study):
        if isinstance(text, str):
            with located(place):
                yield parse(text)
    for place, _, section in modelled_columns(study):
        for formula in formulas_of(section):
            with located(f"`{place}.model`"):
                terms = read_formula(formula, study.terms, lambda factor: True)
            yield from (factor.syntax for term in terms for factor in term)


def expressions_of(study: Study) -> Iterator[tuple[str, object]]:
    yield "`data.where`", study.data.where
    for name, text in study.derive.items():
        yield f"`derive.{name}`", text
    for place, _, section in modelled_columns(study):
        for key in ("when", "otherwise", "observed"):
            yield f"`{place}.{key}`", getattr(section, key, None)
    for name, rules in study.interventions.items():
        for column, rule in rules.items():
            for part in parts_of(rule):
                yield f"the rule for `{column}` in [interventions.{name}]", part
