"""[missing]: carry the last observation forward, and censor where it may be carried no further."""

import math

from sqlgcomp.cohort.cleaning_log import PEOPLE, ROWS, Reason
from sqlgcomp.cohort.layouts.gaps import recorded_time
from sqlgcomp.cohort.modelled_values import store_modelled_values
from sqlgcomp.cohort.table import Table
from sqlgcomp.errors import located
from sqlgcomp.language import history
from sqlgcomp.language.binding import find_name
from sqlgcomp.language.compound import any_of, choose, first_of
from sqlgcomp.language.functions import defined
from sqlgcomp.language.tree import TIME, TRUE, Expr, Kind, column
from sqlgcomp.study import Study

# Columns of sql/cohort/first_missing.sql.
_MISSING_TIME, _MISSING_COLUMN = column("missing_time"), column("missing_column")
_AT_VISIT = column("missing_at_visit", Kind.CONDITION)
_AT_ENTRY = column("missing_at_entry", Kind.CONDITION)


def missing_advice(study: Study, name: str) -> str:
    """What to tell a user when a value that a model needs is missing."""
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


def fill_or_censor_missing(table: Table, study: Study) -> None:
    """Fill the data's own columns, then the names derived from them, then variables with a `when`.

    Those variables come last because a blank where `when` is false is not missing.
    """
    conditional = [name for name, variable in study.variables.items() if variable.when]
    last = [name for name in study.missing if find_name(name, conditional)]
    names = [name for name in study.missing if name not in last]
    recorded = [name for name in names if find_name(name, table.scope.columns)]
    censors = _carry_forward(table, study, recorded)
    for name in names:
        if name not in recorded:
            censors |= _carry_forward(table, study, [name])
    store_modelled_values(table, study)
    censors |= _carry_forward(table, study, last)
    if censors:
        _censor(table, study, censors)


def _carry_forward(table: Table, study: Study, names: list[str]) -> dict[str, Expr]:
    """Fill the named columns. Returns the rows in which each is past its limit, if it has one."""
    columns = {name: _stored(table, name) for name in names}
    carried, expired = {}, {}
    for name, value in columns.items():
        rule = study.missing[name]
        limit = {"carry": math.inf, "censor": 0}[rule] if isinstance(rule, str) else rule.carry
        # The copies that fill a gap are no new measurement.
        age = TIME - history.last_known(choose(~value.is_missing, recorded_time(study)))
        if limit == math.inf:
            carried[name] = history.last_known(value)
        elif limit:
            carried[name] = choose(age <= limit, history.last_known(value))
            expired[name] = age > limit
        else:
            expired[name] = value.is_missing
    # Storing them together sorts the rows once.
    table.over_columns(carried.values())
    for name, filled in table.add(carried).items():
        value = columns[name]
        table.rebind(value, filled)
        table.unfilled[filled] = table.as_recorded(value)
        message = f"Carried `{name}` forward into {ROWS} of {PEOPLE} ([missing])."
        table.cleaning_log.filled(table.relation, value.is_missing & ~filled.is_missing, message)
    return expired


def _stored(table: Table, name: str) -> Expr:
    """The column of a name. A derived name is given one."""
    with located("[missing]"):
        tree = table.scope.column(name)
        if derived := find_name(name, table.scope.derived):
            tree = table.add_one(defined(tree))
            table.scope.store(derived, tree)
    return tree


def _censor(table: Table, study: Study, expired: dict[str, Expr]) -> None:
    """End each person's follow-up before the first period that lacks one of these columns."""
    index = first_of([(rows, i) for i, rows in enumerate(table.over_columns(expired.values()))])
    table.apply("cohort/first_missing", index=index, visit=_visit(table, study))
    causes = {name: _MISSING_COLUMN.equals(i) for i, name in enumerate(expired)}
    for name, cause in causes.items():
        reason = Reason(
            f"have no `{name}` in their first period ([missing])", f"Has {name} in the first period"
        )
        table.cleaning_log.unusable[reason] = cause & _AT_ENTRY
        last_rows = TIME.equals(_MISSING_TIME - 1) & cause & _AT_VISIT
        message = f"Censored {PEOPLE} where `{name}` is missing ([missing])."
        table.cleaning_log.censored(table.relation, last_rows, message)
    # Someone who lacks it from the start keeps that row, on which `data.where` is judged first.
    table.keep(_MISSING_TIME.is_missing | (_MISSING_TIME + _AT_ENTRY > TIME))


def _visit(table: Table, study: Study) -> Expr:
    """Whether a row holds any recorded value, and so is not empty padding."""
    if study.data.is_expanded:
        return TRUE
    varying = table.varying(map(table.as_recorded, table.columns.values()))
    values = [x for x in varying if x not in table.added]
    return any_of([~x.is_missing for x in (*values, table.scope.column(study.outcome.column))])
