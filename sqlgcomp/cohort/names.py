"""The names that a study reads, so that no other column is touched."""

from collections.abc import Iterable, Iterator
from contextlib import suppress

from sqlgcomp.errors import StudyError, located
from sqlgcomp.language.binding import find_name
from sqlgcomp.language.formulas import read_formula
from sqlgcomp.language.parsing import parse
from sqlgcomp.language.tree import Expr
from sqlgcomp.study import Study
from sqlgcomp.study.schema import Modelled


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


def names_in(keys: Iterable[str | None], syntax: Iterable[Expr] = ()) -> list[str]:
    """Those that some keys and trees may read."""
    names, trees = [], list(syntax)
    for text in filter(None, keys):
        # Each is a column's name, however odd, or else an expression.
        names.append(text)
        with suppress(StudyError):
            trees.append(parse(text))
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
            values = rule.set if isinstance(rule.set, tuple) else (rule.set,)
            for part in (*values, rule.when, rule.otherwise, rule.unless):
                yield f"the rule for `{column}` in [interventions.{name}]", part
