"""[missing]: carry a column's last value on, and censor where it may be carried no further."""

import math
from functools import partial

from sqlgcomp.cohort.layouts.gaps import recorded_time
from sqlgcomp.cohort.table import Table
from sqlgcomp.engine.steps import step
from sqlgcomp.errors import counted, located, people
from sqlgcomp.language import history
from sqlgcomp.language.binding import find_name
from sqlgcomp.language.functions import defined
from sqlgcomp.language.tree import (
    PERIOD,
    TIME,
    TRUE,
    Expr,
    Kind,
    Sql,
    any_of,
    choose,
    column,
    first_of,
    sql,
)
from sqlgcomp.study import Study
from sqlgcomp.study.data import Missing


def missing_advice(study: Study, name: str) -> str:
    """What to do about a value that a model needs."""
    if find_name(name, study.missing):
        return (
            "[missing] finds no earlier value to carry there. Exclude such people with "
            f'`data.where`, or fill it in [derive]: {name}_known = "coalesce({name}, VALUE)".'
        )
    if records := find_name(name, study.records):
        return (
            f"Give [records.{records}] a `fill` or a longer `window`, or write under [missing]: "
            f'{name} = "carry" or "censor".'
        )
    return (
        f'Write under [missing]: {name} = "carry" or "censor". Or fill it in the data, or in '
        f'[derive]: {name}_known = "coalesce({name}, VALUE)".'
    )


class MissingValues:
    """A blank where a variable's `when` is false is not missing, so such variables come last."""

    def __init__(self, table: Table, study: Study) -> None:
        self._table, self._study = table, study
        self._asked = [name for name, variable in study.variables.items() if variable.when]
        self._raw: dict[Expr, Expr] = {}
        self._lapses: dict[str, Expr] = {}

    def carry_recorded(self) -> None:
        """Fill the columns that variables and events may be derived from."""
        names = [name for name in self._study.missing if not find_name(name, self._asked)]
        self._carry([name for name in names if find_name(name, self._table.scope.columns)])
        for name in names:
            if not find_name(name, self._table.scope.columns):
                self._carry([name])

    def finish(self, unfilled: dict[Expr, Expr]) -> dict[Expr, Expr]:
        """Fill the rest, and censor. `unfilled` and the result give the columns as recorded."""
        self._raw |= {filled: self._raw.get(raw, raw) for filled, raw in unfilled.items()}
        self._carry([name for name in self._study.missing if find_name(name, self._asked)])
        if self._lapses:
            self._censor()
        return self._raw

    def _carry(self, names: list[str]) -> None:
        table, scope = self._table, self._table.scope
        limits = {name: _limit(self._study.missing[name]) for name in names}
        blanks = {name: self._column(name) for name in names}
        carried = {
            name: choose(self._age(x) <= limits[name], history.last_known(x))
            if math.isfinite(limits[name])
            else history.last_known(x)
            for name, x in blanks.items()
            if limits[name]
        }
        # Storing them together sorts the rows once.
        table.plain(carried.values())
        stored = table.add(list(carried.values())) if carried else []
        for name, filled in zip(carried, stored, strict=True):
            blank = blanks[name]
            scope.columns[str(scope.label(blank))] = filled
            self._raw[filled] = self._raw.get(blank, blank)
            rows = blank.is_missing & ~filled.is_missing
            table.cleaning_log.filled(table.relation, rows, partial(_carried, name))
        for name, x in blanks.items():
            if math.isfinite(limits[name]):
                self._lapses[name] = self._age(x) > limits[name] if limits[name] else x.is_missing

    def _age(self, x: Expr) -> Expr:
        """Periods since x was last recorded. The copies that fill a gap are no record."""
        return TIME - history.last_known(choose(~x.is_missing, recorded_time(self._study)))

    def _column(self, name: str) -> Expr:
        scope = self._table.scope
        with located("[missing]"):
            tree = scope.column(name)
            if derived := find_name(name, scope.derived):
                (tree,) = self._table.add([defined(tree)])
                scope.store(derived, tree)
        return tree

    def _censor(self) -> None:
        table, names = self._table, list(self._lapses)
        lapses = table.plain(self._lapses.values())
        cause = first_of([(lapse, place) for place, lapse in enumerate(lapses)])
        table.replace(
            step("cohort/find_lapses", periods=table.relation, cause=cause, visit=self._visit())
        )
        lapse, ends = column("lapse_time"), TIME.equals(column("lapse_time") - 1)
        causes = {name: column("lapse_cause").equals(place) for place, name in enumerate(names)}
        at_entry = {
            f"have no `{name}` in their first period ([missing])": sql(
                "count(DISTINCT {0})", choose(cause & lapse.equals(1), column("person"))
            )
            for name, cause in causes.items()
        }
        table.cleaning_log.left_out |= table.summarise(at_entry)
        for name, cause in causes.items():
            seen = ends & cause & column("lapse_in_visit", Kind.CONDITION)
            table.cleaning_log.censored(table.relation, seen, partial(_censored, name))
        kept = lapse.is_missing | ((lapse > 1) & (lapse > TIME))
        table.relation = step(
            "engine/select", values=Sql("*"), relation=table.relation, condition=kept
        ).relation

    def _visit(self) -> Expr:
        """A row that is not empty padding."""
        table, study = self._table, self._study
        if study.data.is_expanded:
            return TRUE
        recorded = [self._raw.get(x, x) for x in table.scope.columns.values() if x != PERIOD]
        filled = [x for x in table.varying(recorded) if x not in table.added]
        filled.append(table.scope.column(study.outcome.column))
        return any_of([~x.is_missing for x in filled])


def _limit(rule: Missing) -> float:
    """For how many periods a value may be carried."""
    return {"carry": math.inf, "censor": 0}[rule] if isinstance(rule, str) else rule.carry


def _carried(name: str, rows: int, persons: int) -> str:
    return f"Carried `{name}` forward into {counted(rows, 'row')} of {people(persons)} ([missing])."


def _censored(name: str, rows: int, persons: int) -> str:
    return f"Censored {people(persons)} where `{name}` is missing ([missing])."
