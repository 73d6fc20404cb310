"""Find all of a study's problems in one go: set each faulty part aside, and check the rest."""

from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from textwrap import indent
from typing import Any

from sqlgcomp.cohort.cohort import Cohort
from sqlgcomp.cohort.layouts.calendar import parse_key
from sqlgcomp.cohort.layouts.expansion import made_names
from sqlgcomp.cohort.names import expressions_of, formulas_of, modelled_columns, rule_expressions
from sqlgcomp.engine.monitor import Monitor
from sqlgcomp.errors import DataError, Problems, StudyError, located, suggestion
from sqlgcomp.interventions.binding import bind_interventions
from sqlgcomp.language.binding import find_name
from sqlgcomp.language.factors import operand
from sqlgcomp.language.formulas import read_formula
from sqlgcomp.language.parsing import parse
from sqlgcomp.language.tree import Expr
from sqlgcomp.models.binding import ModelBinder
from sqlgcomp.study import Study


class _CannotGoOn(StudyError):
    """The problems found so far leave nothing more to check."""


@contextmanager
def gathering(monitor: Monitor) -> Iterator[Problems]:
    """When the block ends, raise one error that lists every problem it met."""
    problems = monitor.problems = Problems()
    try:
        with problems.collecting():
            yield problems
    except Exception:
        # Later steps are written for sound data, so faulty data may stop them in any way.
        if not any(isinstance(error, DataError) for error in problems.found):
            raise
    finally:
        monitor.problems = None
    found = [error for error in problems.found if not isinstance(error, _CannotGoOn)]
    messages = list(dict.fromkeys(map(str, found)))
    if len(messages) > 1:
        items = [f"{n:>2}. {indent(text, '    ')[4:]}" for n, text in enumerate(messages, 1)]
        messages = [f"There are {len(items)} problems.", *items]
    if found:
        raise type(found[0])("\n".join(messages))


def readable_part(study: Study, columns: Collection[str], problems: Problems) -> Study:
    """Note every unknown name and every slip of syntax, and drop the models and rules with one."""
    known = list(dict.fromkeys([*columns, *made_names(study, columns)]))
    faulty: set[str] = set()
    for place, text, is_expression in _keys(study):
        with _checking("cohort", faulty, problems):
            with located(place):
                tree = parse_key(known, text) if is_expression else Expr("name", value=text)
            _note_unknown(place, [tree], known, problems)
    for place, _, section in modelled_columns(study):
        for formula in formulas_of(section):
            with _checking(place, faulty, problems), located(f"`{place}.model`"):
                terms = read_formula(formula, study.terms, lambda factor: True)
                trees = [operand(factor) for term in terms for factor in term]
                if _is_fitted(study, place):
                    _note_unknown(f"`{place}.model`", trees, known, problems)
    for name, rules in study.interventions.items():
        with _checking(f"interventions.{name}", faulty, problems):
            for place, text in rule_expressions(name, rules):
                with problems.collecting(), located(place):
                    parse(text)
            targets = [Expr("name", value=column) for column in rules]
            _note_unknown(f"[interventions.{name}]", targets, known, problems)
    if "cohort" in faulty:
        raise _CannotGoOn
    return _without(study, faulty)


def bindable_part(cohort: Cohort, problems: Problems) -> Study:
    """Note what is wrong with each model and each intervention, and drop those."""
    study, binder = cohort.study, ModelBinder(cohort)
    faulty: set[str] = set()
    for place, name, section in modelled_columns(study):
        if section.model is not None and _is_fitted(study, place):
            first = getattr(section, "first", None) == "data"
            with _checking(place, faulty, problems):
                binder.bind(name or place, place, section, cohort.times[first:])
    for name, rules in study.interventions.items():
        alone = study.model_copy(update={"interventions": {name: rules}})
        with _checking(f"interventions.{name}", faulty, problems):
            bind_interventions(replace(cohort, study=alone))
    return _without(study, faulty)


@contextmanager
def _checking(part: str, faulty: set[str], problems: Problems) -> Iterator[None]:
    """Collect the block's problems. If it has any, add this part of the study to `faulty`."""
    before = len(problems.found)
    with problems.collecting():
        yield
    if len(problems.found) > before:
        faulty.add(part)


def _keys(study: Study) -> Iterator[tuple[str, str, bool]]:
    """What the cohort cannot be built without: a place, its text, and if it is an expression."""
    data = study.data
    time = data.time if data.names_the_period else None
    names = {"id": data.id, "time": time, "person": data.person}
    columns = [(f"`data.{key}`", name) for key, name in names.items()]
    columns += [("`inference.cluster`", study.inference.cluster)]
    columns += [(f"[{place}]", name) for place, name, _ in modelled_columns(study)]
    columns += [("[missing]", name) for name in study.missing]
    columns += [(f"`data.columns.{x}`", y) for x, own in (data.columns or {}).items() for y in own]
    yield from ((place, name, False) for place, name in columns if name)
    texts = list(expressions_of(study))
    for key in ("weight", "follow_up", "entry", "exit", "observed_until"):
        texts.append((f"`data.{key}`", getattr(data, key)))
    texts += [(f"`{type(x).__name__.lower()}.date`", x.date) for x in study.dated_events]
    texts += [("`outcome.initial`", study.outcome.initial)]
    texts += [("`estimator.by`", text) for text in study.estimator.groupings]
    yield from ((place, text, True) for place, text in texts if isinstance(text, str))


def _note_unknown(place: str, trees: Iterable[Expr], known: list[str], problems: Problems) -> None:
    for name in (node.value for tree in trees for node in tree.walk() if node.op == "name"):
        with problems.collecting(), located(place):
            if not find_name(name, known):
                raise StudyError(f"there is no column `{name}`. {suggestion(name, known)}")


def _is_fitted(study: Study, place: str) -> bool:
    """The model of censoring is always fitted, if only for the observed curve."""
    fitted = (study.under(method).fitted_sections for method in study.estimator.methods)
    return place == "censoring" or any(place in sections for sections in fitted)


def _without(study: Study, faulty: Collection[str]) -> Study:
    """The study with no terms in its faulty models, and without its faulty interventions."""

    def cleared(place: str, section: Any) -> Any:
        return section.model_copy(update={"model": "1"}) if place in faulty else section

    changes = {
        key: cleared(key, getattr(study, key)) for key in ("outcome", "competing", "censoring")
    }
    changes["variables"] = {x: cleared(f"variables.{x}", y) for x, y in study.variables.items()}
    changes["interventions"] = {
        name: x for name, x in study.interventions.items() if f"interventions.{name}" not in faulty
    }
    return study.model_copy(update=changes)
