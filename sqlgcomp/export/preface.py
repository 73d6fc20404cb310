"""What a script says of itself: the study, and the meaning of its internal names."""

import json
from collections.abc import Iterator, Mapping, Sequence
from importlib.metadata import version
from typing import Any

from sqlgcomp.cohort.cohort import Cohort
from sqlgcomp.errors import spelled
from sqlgcomp.io.sources import Source
from sqlgcomp.language import history
from sqlgcomp.language.binding import Scope
from sqlgcomp.language.tree import ONE, PERIOD, Expr

_INTRODUCTION = """\
A fitted analysis, written by sqlgcomp {version} for DuckDB 1.5 or later:

    duckdb -f THIS_FILE.sql

It reads the study's data files and makes only temporary tables. Its last query returns the
point estimates. Nothing is fitted here: coefficients, knots, levels and ranges are written in as
numbers, each coefficient beside its term. 0.5e0 is the number 0.5, as a double.
"""
_CHANGING = {
    "nice": """\
Search for RULE. A rule is written twice: for the first period, and for the later ones. Change
both, and the result is the estimate under the new rule, since no model depends on a rule.
A rule can read the columns above it in its period. One with a grace period also has two columns
named periods_..., which count the periods since `when` first held and since treatment started.""",
    "baseline": """\
Search for RULE. Each is written once for each way that its random() can fall, and CHANCE marks
the probability of that way. Change it, and the result is the estimate under the new rule, since
no model depends on a rule.""",
    "ice": """\
Do not change a rule here: change it in the study, and write the script again. Under ICE, each
period's regression is fitted to the next period's predictions under the rule, so the rule is
already inside the coefficients below. The lines marked RULE set the first period only. Changing
one gives the estimate under the new rule at time 1 alone, and under `stratify` not even there.
At later times it gives numbers that are the estimate under neither rule.""",
    "ipw": """\
Search for RULE. It is the chance that the rule gives a row the treatment that the row had,
which is 1 or 0 unless the rule is random. Change it, and the result is the estimate under the
new rule for the same treatments, since no model depends on a rule. Where natural values matter,
it is written once for each, with that value in the treatment's place: change them all. A rule
that is written only once must not be made to read the natural value. A row in which a rule's
value is missing counts as departing from it.
Any CAP can be changed too. A quantile is a number here, which stays put if a rule changes.""",
    "msm": """\
Do not change a rule or a cap here: change it in the study, and write the script again. The
marginal structural model was fitted to the weighted rows, so both are already inside its
coefficients. The lines marked RULE show how the weights were made, and here decide only where
a curve ends.""",
}


def preface(cohort: Cohort, sources: Sequence[Source], arms: Sequence[str]) -> Iterator[str]:
    study = cohort.study
    method = study.estimator.method
    kind = "msm" if method == "ipw" and study.estimator.msm else method
    yield from _INTRODUCTION.format(version=version("sqlgcomp")).splitlines()
    sections = {
        "The study": _settings(study.model_dump(mode="json", exclude_defaults=True)),
        "Warnings from the fit": cohort.monitor.warnings,
        "To change a rule": _CHANGING[kind].splitlines(),
        "Names": _names(cohort, sources, arms),
    }
    for title, lines in sections.items():
        if indented := [f"  {line}" for line in lines]:
            yield from ("", title, *indented)


def _settings(keys: Mapping[str, Any], prefix: str = "") -> Iterator[str]:
    for key, value in keys.items():
        if isinstance(value, dict):
            yield from _settings(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key} = {json.dumps(value, ensure_ascii=False)}"


def _names(cohort: Cohort, sources: Sequence[Source], arms: Sequence[str]) -> Iterator[str]:
    period, start = cohort.table.time_name, cohort.table.start
    began = "in a person's follow-up, and then in each trial" if cohort.trials else ""
    yield f"time: periods of follow-up, from 1 {began or f'where `{period}` is {start}'}"
    yield "person: the id, and from the table of risk sets on, its place among the eligible"
    if cohort.trials:
        yield "individual: that place. Once trials are expanded, `person` numbers the person-trials"
    yield from (f"arm {arm}: `{name}`" for arm, name in enumerate(arms, -1))
    yield from (f"group_number {i}: `{spelled(level)}`" for i, level in enumerate(cohort.groups))
    for source in sources:
        files = source.files[0].name if source.files else source.section.table or "the table"
        renamed = (field for field in source.asked if field.stored != field.name)
        yield from (f"{field.stored}: `{field.name}` in {files}" for field in renamed)
    columns = cohort.scope.columns.items()
    yield from (f"{tree.value}: `{name}`" for name, tree in columns if tree != PERIOD)
    yield "Any other numbered name is defined where `AS` first gives it."


def described(tree: Expr, scope: Scope) -> str:
    """A tree in the study's own names."""
    if label := scope.label(tree):
        return label
    if tree == history.previous(ONE):
        return "1, or missing if there is no earlier row"
    if tree.op == "random":
        return "random()"
    if tree.op == "literal" and isinstance(tree.value, float):
        return spelled(tree.value)
    parts = [described(arg, scope) for arg in tree.args]
    if history.is_history(tree):
        return f"{tree.op}({parts[0]}{f', {tree.value}' if tree.value else ''})"
    return tree.value.format(*parts) if tree.op == "sql" else tree.to_sql()
