"""The steps from [target] to its checked people, and what they change in the study."""

from collections.abc import Callable

from sqlgcomp.cohort.causal_order import not_yet_known
from sqlgcomp.cohort.cohort import WEIGHT, Cohort
from sqlgcomp.cohort.names import intervened_columns
from sqlgcomp.cohort.table import Table
from sqlgcomp.cohort.target.first_row import (
    count_people,
    rests_on_history,
    without_history,
)
from sqlgcomp.cohort.target.people import Target, TargetRows
from sqlgcomp.cohort.target.reading import ID, read_rows
from sqlgcomp.engine.aggregates import count
from sqlgcomp.engine.steps import ALL, select, step
from sqlgcomp.errors import DataError, StudyError, counted, listed, located, people
from sqlgcomp.io.sources import open_source
from sqlgcomp.language import history
from sqlgcomp.language.binding import Use
from sqlgcomp.language.functions import convert
from sqlgcomp.language.tree import ONE, TIME, TRUE, Expr, Kind, column, sql
from sqlgcomp.study.sections import NATURAL
from sqlgcomp.study.target import Target as Section

PLACE = "[target]"


def read_target(cohort: Cohort) -> Target | None:
    """The people of the study's [target], if it has one."""
    section = cohort.study.target
    if section is None:
        return None
    with located(PLACE), cohort.monitor.opening_with(f"In {PLACE}: "):
        if section.source:
            return _from_a_source(cohort, section)
        where, weight = _bind(cohort.table, section, WEIGHT)
        endings = history.all_read_now([where, weight]) & not_yet_known(cohort, "outcome")
        if names := cohort.scope.labels(endings):
            raise StudyError(
                f"{listed(names)} is not known until the first period ends, and a target is chosen "
                "at time zero. Remove it from `where` and `weight`."
            )
        return Target(*_choose(cohort.table, where, weight, section, cohort.members))


def _from_a_source(cohort: Cohort, section: Section) -> Target:
    source = open_source(cohort.database, section)
    rows = read_rows(cohort, source)
    cohort.table.cleaning_log.sources.append(source)
    table = rows.table
    where, weight = _bind(table, section, ONE)
    for key, tree in (("where", where), ("weight", weight)):
        with located(f"`{key}`"):
            rows.require(tree)
    where, weight, size = _choose(table, without_history(where), without_history(weight), section)
    table.keep(*table.over_columns([where]))
    table.size = size
    if rows.id_name:
        _check_ids(table, rows.id_name)
    _number(rows, weight)
    treatments = {cohort.scope.column(name) for name in intervened_columns(cohort.study)}
    for misread in treatments & rows.misread:
        raise DataError(rows.lacking[misread])
    return Target(TRUE, WEIGHT, size, table, rows.lacking, treatments.isdisjoint(rows.lacking))


def _bind(table: Table, section: Section, usual_weight: Expr) -> tuple[Expr, Expr]:
    with located("`where`"):
        where = table.scope.bind(section.where, Kind.CONDITION) if section.where else TRUE
    with located("`weight`"):
        weight = section.weight and convert(table.value(section.weight), Kind.NUMBER)
    return where, weight or usual_weight


def _choose(
    table: Table,
    where: Expr,
    weight: Expr,
    section: Section,
    members: Callable[[int], str] = people,
) -> tuple[Expr, Expr, int]:
    """Who is in the target, with what weight, and how many they are. `members` words a count."""
    reasons = {
        "have a missing value for `where`": where.is_missing,
        "have a weight of 0": where & weight.equals(0),
    }
    chosen = (where & (weight > 0)).is_true
    faulty = where & (weight.is_undefined | (weight < 0))
    found = count_people(table, reasons | {"read": TRUE, "chosen": chosen, "faulty": faulty})
    if "read" not in found:
        raise DataError("the table has no rows.")
    if "faulty" in found:
        raise DataError(
            f"the weight `{section.weight}` must be a number, 0 or more. It is missing or out of "
            f"range for {members(found['faulty'])}."
        )
    if "chosen" not in found:
        raise DataError(
            f"none of the {members(found['read'])} meets `where` with a weight above 0. Check its "
            "values, and their letter case."
        )
    for reason in (x for x in reasons if x in found):
        table.warn(f"Left out: {found[reason]:,} of {members(found['read'])}, who {reason}.")
    return chosen, weight, found["chosen"]


def _check_ids(table: Table, name: str) -> None:
    found = table.summarise({"blank": count(ID.is_missing), "ids": sql("count(DISTINCT {0})", ID)})
    if found["blank"]:
        raise DataError(f"`{name}` is missing in {counted(found['blank'], 'row')}. Fill it in.")
    if repeats := table.size - found["ids"]:
        raise DataError(
            f"a row is a person, but `{name}` is duplicated in {counted(repeats, 'row')}. Keep "
            "each person's first period, in the table or with `where`."
        )


def _number(rows: TargetRows, weight: Expr) -> None:
    """Store the people, numbered by their ids or else their values, never by the rows' order."""
    table = rows.table
    text = sql("CAST({0} AS VARCHAR)", ID, kind=Kind.TEXT)
    (weight,) = table.over_columns([weight])
    by_name = sorted(table.columns.items(), key=lambda named: named[0].casefold())
    values = [tree for _, tree in by_name if tree not in rows.lacking]
    keys = [sql("length({0})", text), text] if rows.id_name else [*values, column("weight")]
    weighted = select(table.relation, [ALL, {"weight": weight}])
    table.replace(step("cohort/target_people", order=keys, rows=weighted))


def adapt_to_target(cohort: Cohort) -> None:
    """Check the target's groups, and set the reference that is in force. The cohort is whole."""
    if cohort.target is None:
        return
    with located(PLACE):
        for by in cohort.study.estimator.groupings:
            _check_groups(cohort, cohort.target, by)
        if not cohort.target.has_natural_course:
            _refer_to_the_first_intervention(cohort)


def _check_groups(cohort: Cohort, target: Target, by: str) -> None:
    value = cohort.table.value(by, Use.CATEGORY)
    for each in (x for x in without_history(value).columns if x in target.lacking):
        raise DataError(target.lacking[each])
    if target.table and count_people(cohort.table, {0: rests_on_history(value)}):
        raise DataError(f"`{by}` reads periods before the first, which a target does not have.")
    levels = cohort.levels(by, value, TIME.equals(1) & ~value.is_missing).get(0, [])
    groups = {place: target.where & value.equals(x) for place, x in enumerate(levels)}
    strays = {-1: target.where & ~value.among(levels).is_true}
    found = count_people(target.table or cohort.table, groups | strays) if levels else {}
    if -1 in found:
        raise DataError(
            f"`{by}`, in `estimator.by`, is missing or takes a level that the cohort lacks for "
            f"{people(found[-1])}. Correct that, or leave them out with `where`."
        )
    if empty := [cohort.public_name(value, x) for i, x in enumerate(levels) if i not in found]:
        raise DataError(
            f"nobody is in the group where `{by}` is {listed(empty)}. Remove it from "
            "`estimator.by`, or leave that group out of the cohort with `data.where`."
        )


def _refer_to_the_first_intervention(cohort: Cohort) -> None:
    study = cohort.study
    if NATURAL not in study.estimator.references:
        return
    if "reference" in study.estimator.model_fields_set:
        raise StudyError(
            f"a column that a rule sets is absent, so there is no `{NATURAL}` course to be the "
            "reference. Add that column, or name an intervention in `estimator.reference`."
        )
    estimator = study.estimator.model_copy(update={"reference": next(iter(study.interventions))})
    cohort.study = study.model_copy(update={"estimator": estimator})
