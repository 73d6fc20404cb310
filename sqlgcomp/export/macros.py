"""The data steps as DuckDB table macros, built from the very queries that a run uses.

A parameter replaces every column of its name in a macro's body, so no step may use those names.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from importlib.metadata import version

from sqlgcomp.cohort.cohort import UNIT, WEIGHT
from sqlgcomp.cohort.eligibility import eligibility
from sqlgcomp.cohort.follow_up import follow_up_query, people_query, person_faults
from sqlgcomp.cohort.layouts.calendar import MOST_PERIODS, Calendar
from sqlgcomp.cohort.layouts.persons import end_of_follow_up
from sqlgcomp.cohort.replicates import REPLICATE, resample
from sqlgcomp.cohort.risk_sets import CENSORED, COMPETES, EVENT, IN_FOLLOW_UP, LEAVES, read_events
from sqlgcomp.cohort.sampling import sample_query
from sqlgcomp.cohort.table import Table
from sqlgcomp.cohort.trials.entry import begins, candidates_query
from sqlgcomp.cohort.trials.expansion import as_people, expansion_query, person_trials_query
from sqlgcomp.engine.aggregates import count
from sqlgcomp.engine.database import Database
from sqlgcomp.engine.limits import Limits
from sqlgcomp.engine.local import start
from sqlgcomp.engine.monitor import Monitor
from sqlgcomp.engine.steps import ALL, Step, select, step
from sqlgcomp.export.curves import OBSERVED_ARM, event_counts
from sqlgcomp.export.text import comments, laid_out, stacked
from sqlgcomp.language.compound import choose, first_of
from sqlgcomp.language.functions import call
from sqlgcomp.language.tree import (
    ONE,
    PERSON,
    TIME,
    TRUE,
    ZERO,
    Expr,
    Kind,
    Sql,
    column,
    integer,
    number,
    sql,
    test,
)
from sqlgcomp.study import Study

_PREFACE = """\
The data steps of sqlgcomp {version}, as table macros for DuckDB 1.5 or later:

    .read THIS_FILE.sql
    FROM gcomp_observed_curve('visits', id, t0, Y, competing := D);

`source` is the name of a table or view, in quotes. Columns are given bare, and may be expressions.
Events are 1 or 0, or true or false. With the same seed, the rows are those that a study uses.
"""
_DEFAULTS = {
    "competing": "0",
    "censoring": "0",
    "person_weight": "1",
    "period_length": "1",
    "every": "1",
    "first_trial": "NULL",
    "last_trial": "NULL",
    "horizon": "NULL",
    "seed": "1",
    "with_replacement": "false",
    "resampling": "'poisson'",
}
_LONG_PARAMETERS = "source person_id period outcome competing censoring"
_ID, _LENGTH = column("id"), column("given_follow_up")
_PERIOD, _ELIGIBLE = column("given_period"), column("given_eligible")
_EVENTS = {name: column(f"given_{name}") for name in ("outcome", "competing", "censoring")}
_PERSON_FAULTS = {
    "duplicate": "`period` repeats within a person. Keep one row for each person and period",
    "gap": "`period` has a gap. Add the missing rows",
    "late": "the first row comes after follow-up starts. Count `period` from each person's entry",
    "ended early": "follow-up ends before period 0. Remove their rows",
    "outcome": "there are rows after the outcome. Remove them",
    "competing": "there are rows after the competing event. Remove them",
    "censoring": "there are rows after censoring or a missing `outcome`. Remove them",
}


@dataclass
class Macro:
    """A macro that is being built. `parts` are the named queries of its WITH clause."""

    name: str
    parameters: str
    parts: list[Sql] = field(default_factory=list)

    def add(self, stem: str, query: Step) -> Sql:
        self.parts.append(Sql(f"gcomp_{stem} AS MATERIALIZED {query.relation}"))
        return Sql(f"gcomp_{stem}")

    def checked(
        self, stem: str, query: Step, faults: Mapping[str, Expr], unit: str = "rows"
    ) -> Sql:
        """Add `query`, so that it raises an error for the first fault that any row has."""
        branches = []
        for problem, fault in faults.items():
            error = self._error(f"{problem}. The number of such {unit} is ", count(fault))
            branches.append((count(fault) > 0, error))
        rows, verdict = self.add(f"unchecked_{stem}", query), first_of(branches, True)
        return self.add(stem, step("export/macro_checked", relation=rows, verdict=verdict))

    def setting(self, name: str, value: Expr, valid: Expr, wanted: str) -> Expr:
        """A parameter's value, or an error that says what is wanted if it is not valid."""
        return choose(valid, value, self._error(f"`{name}` must be {wanted}"))

    def positive(self, name: str) -> Expr:
        value = _number(name)
        return self.setting(name, value, ~value.is_undefined & (value > 0), "a number above 0")

    def whole(self, name: str, least: int | None = None) -> Expr:
        value = sql(f"try_cast({name} AS BIGINT)")
        if least is None:
            return self.setting(name, value, value.equals(_number(name)), "a whole number")
        valid = value.equals(_number(name)) & (value >= least)
        return self.setting(name, value, valid, f"a whole number, {least} or more")

    def optional(self, name: str, value: Expr, default: Expr) -> Expr:
        """`value`, unless the parameter was left at NULL."""
        return choose(sql(name).is_missing, default, value)

    def _error(self, problem: str, amount: Expr | str = "") -> Expr:
        message = f"{self.name}: {problem}"
        return sql("error(concat({0}, {1}, '.'))", message, amount, kind=Kind.UNKNOWN)

    def read(self, values: Mapping[str, Expr], faults: Mapping[str, Expr]) -> Sql:
        given = select(Sql("query_table(source)"), {"person": sql("person_id"), **values})
        return self.checked("given", given, {"`person_id` is missing": PERSON.is_missing, **faults})

    def text(self, result: Step, *purpose: str) -> str:
        """The macro's definition, under a comment with the lines of its `purpose`."""
        names = [f"{x} := {_DEFAULTS[x]}" if x in _DEFAULTS else x for x in self.parameters.split()]
        definition = step(
            "export/macro",
            name=Sql(self.name),
            parameters=Sql(", ".join(names)),
            parts=self.parts,
            result=result.text,
        )
        return comments(purpose) + "\n" + laid_out(definition.text)


def write_macros() -> str:
    heading = comments(_PREFACE.format(version=version("sqlgcomp")).splitlines())
    # No query is run: the database only lets a table be described.
    with start(Limits.of(None, 1, None), Monitor(print, show_progress=False)) as database:
        macros = [
            _person_periods(database),
            _risk_sets(database),
            _trials(database),
            _case_control(database),
        ]
        return "\n\n".join([heading, *macros, _bootstrap_weights(), _observed_curve(database)])


def _number(parameter: str) -> Expr:
    return sql(f"try_cast({parameter} AS DOUBLE)")


def _indicator(parameter: str) -> Expr:
    """Text that is not a number is read as -1."""
    return choose(~sql(parameter).is_missing, call("coalesce", _number(parameter), -1))


def _events(*names: str) -> tuple[dict[str, Expr], dict[str, Expr]]:
    """The event columns to read, and their faults."""
    values, faults = {}, {}
    for name in names:
        given = _EVENTS[name]
        values[given.value] = _indicator(name)
        faults[f"`{name}` must be 0, 1 or missing, and is not"] = ~given.among([0, 1])
    both = _EVENTS["outcome"].equals(1) & _EVENTS["competing"].equals(1)
    faults["`outcome` and `competing` are both 1. Keep the one that came first"] = both
    return values, faults


def _table(database: Database, rows: Sql, **data: str) -> tuple[Table, Study]:
    """A macro's input as a table and a study, which the cohort's own functions take."""
    table = Table(database, rows, 0)
    table.scope.columns = {**_EVENTS, "weight": column("given_weight")}
    sections = {name: {"column": name} for name in _EVENTS}
    sections["outcome"]["model"] = "1"
    if data.get("layout"):
        del sections["censoring"]
    keys = {"data": {"id": "id", **data}, "estimator": {"method": "ice"}, **sections}
    return table, Study.model_validate(keys)


def _person_periods(database: Database) -> str:
    macro = Macro(
        "gcomp_person_periods", "source person_id follow_up outcome competing period_length"
    )
    values, faults = _events("outcome", "competing")
    values[_LENGTH.value] = _number("follow_up") / macro.positive("period_length")
    faults["`follow_up` is missing or negative"] = _LENGTH.is_undefined | (_LENGTH < 0)
    too_long = _LENGTH > MOST_PERIODS
    faults[f"`follow_up` is over {MOST_PERIODS:,} periods. Raise `period_length`"] = too_long
    given = macro.read(values, faults)
    per_id = step(
        "engine/totals", cells=PERSON, sums={"copies": count(TRUE)}, relation=given, condition=TRUE
    )
    repeats = {"`person_id` repeats. Give one row for each person": column("copies") > 1}
    once = macro.checked("ids", per_id, repeats, "people")
    table, study = _table(database, given, layout="persons", follow_up="follow_up")
    end, _ = end_of_follow_up(table, study, Calendar(1, ZERO), _LENGTH)
    end["last_time"] = sql("CAST({0} AS BIGINT)", end["periods"])
    people = select(Sql(f"{given} JOIN {once} USING (person)"), [ALL, end])
    table.relation = step("cohort/layouts/expand_persons", people=people, first_time=1).relation
    read_events(table, study)
    numbers = {"period": TIME - ONE} | {x: table.scope.column(x) for x in ("outcome", "competing")}
    integers = {name: sql("CAST({0} AS INTEGER)", tree) for name, tree in numbers.items()}
    return macro.text(
        select(table.relation, {"id": PERSON, **integers}),
        "From one row a person to one for each period, counted from 0. The events say how",
        "follow-up ended. A partial last period without an event has a missing outcome.",
        "Returns: id, period, outcome, competing.",
    )


def _cohort(
    database: Database, macro: Macro, weighted: bool = False, for_trials: bool = False
) -> tuple[Sql, Sql]:
    """Add the queries that check a long table. Returns the names of its risk sets and people."""
    values, faults = _events(*_EVENTS)
    period, weight = _PERIOD, column("given_weight")
    if for_trials:
        values[_ELIGIBLE.value] = _indicator("eligible")
        faults["`eligible` must be 0, 1 or missing, and is not"] = ~_ELIGIBLE.among([0, 1])
    values[period.value] = _number("period")
    broken = period.is_undefined | ~period.equals(call("floor", period))
    faults["`period` is missing or not a whole number"] = broken
    if weighted:
        values[weight.value] = _number("person_weight")
        faults["`person_weight` is missing or negative"] = weight.is_undefined | (weight < 0)
    given = macro.read(values, faults)
    start = sql(f"(SELECT greatest(min({{0}}), 0) FROM {given})", period)
    timed = select(given, [ALL, {"time": sql("CAST({0} AS INTEGER)", period - start + 1)}])
    table, study = _table(database, timed.relation, **({"weight": "weight"} if weighted else {}))
    events = read_events(table, study)
    unsure = {"`competing` is missing where `outcome` is known. Fill it in": events.faults[-1][0]}
    table.relation = macro.checked("periods", timed, unsure)
    padding = _EVENTS["outcome"].is_missing & ~events.competes
    eligible, conditions = column("eligibility").equals(1), person_faults(study)
    faults = {problem: eligible & conditions[key] for key, problem in _PERSON_FAULTS.items()}
    if for_trials:
        del faults[_PERSON_FAULTS["late"]]
    if weighted:
        faults["`person_weight` changes within a person"] = test("weight_varies")
    summary = macro.checked(
        "follow_up", follow_up_query(table, study, events, padding), faults, "people"
    )
    people = macro.add("people", people_query(summary, sql("least(end_time, last_time)")))
    query = step(
        "cohort/risk_sets",
        values=[period, _ELIGIBLE] if for_trials else period,
        periods=table.relation,
        people=people,
        event=events.event,
        competes=events.competes,
        censored=events.censored,
        horizon=_horizon(people),
    )
    return macro.add("risk_sets", query), people


def _horizon(people: Sql) -> Expr:
    return sql(f"(SELECT max(longest.exit_time) FROM {people} AS longest)")


def _by_period(rows: Sql, people: Sql, values: Sequence[Expr]) -> Step:
    period = sql("CAST(given_period AS BIGINT)")
    return step(
        "export/macro_with_ids",
        values=[_ID, {"period": period}, *values],
        rows=rows,
        people=people,
        number=PERSON,
        condition=IN_FOLLOW_UP,
        order=[PERSON, TIME],
    )


def _risk_sets(database: Database) -> str:
    macro = Macro("gcomp_risk_sets", _LONG_PARAMETERS)
    rows, people = _cohort(database, macro)
    return macro.text(
        _by_period(rows, people, [TIME, EVENT, COMPETES, CENSORED, LEAVES]),
        "Those at risk in each period, and how it ended. A `censored` person left during the",
        "period, and one who `leaves` did so after it. Negative periods are history.",
        "Returns: id, period, time, event, competes, censored, leaves.",
    )


def _trials(database: Database) -> str:
    parameters = _LONG_PARAMETERS.replace("outcome", "outcome eligible")
    macro = Macro("gcomp_trials", parameters + " every first_trial last_trial horizon")
    rows, people = _cohort(database, macro, for_trials=True)
    first = macro.optional("first_trial", macro.whole("first_trial"), _PERIOD - TIME + 1)
    last = macro.optional("last_trial", macro.whole("last_trial"), _PERIOD)
    scheduled = begins(_PERIOD, first, macro.whole("every", 1), last)
    status = eligibility([~_ELIGIBLE.equals(1).is_true])
    candidates = macro.add("candidates", candidates_query(rows, _PERIOD, scheduled, status))
    starts = macro.add("person_trials", person_trials_query(rows, people, candidates))
    horizon = macro.optional("horizon", macro.whole("horizon", 1), _horizon(starts))
    query = step(
        "cohort/risk_sets",
        values=_PERIOD,
        periods=expansion_query(rows, starts, [_PERIOD], horizon),
        people=as_people(starts),
        event=EVENT,
        competes=COMPETES,
        censored=CENSORED,
        horizon=horizon,
    )
    return macro.text(
        step("export/macro_trials", rows=query, person_trials=starts),
        "Nested trials: a person's periods at risk, again for each period in which they are",
        "`eligible`. `trial` and `period` are in the data's numbering, and `time` counts from 1.",
        "Returns: id, trial, period, time, event, competes, censored, leaves.",
    )


def _case_control(database: Database) -> str:
    parameters = _LONG_PARAMETERS.replace("outcome", "outcome controls_per_case")
    macro = Macro("gcomp_case_control", parameters + " seed with_replacement")
    rows, people = _cohort(database, macro)
    case, ratio = EVENT | COMPETES, macro.positive("controls_per_case")
    quotas = macro.add(
        "quotas", step("cohort/case_control_quotas", periods=rows, case=case, ratio=ratio)
    )
    given = test("try_cast(with_replacement AS BOOLEAN)")
    chosen = macro.setting("with_replacement", given, ~given.is_missing, "true or false")
    seed = macro.whole("seed", 0)
    ways = {chosen.equals(x): sample_query(rows, quotas, case, seed, x) for x in (False, True)}
    sample = step("cohort/sampled_rows", periods=rows, sample=_one_of(ways))
    return macro.text(
        _by_period(sample.relation, people, [column("sampling_weight")]),
        "Case-control sampling of each period: every row with an event or censoring,",
        "and `controls_per_case` others for each event, weighted to stand for all the others.",
        "Returns: id, period, sampling_weight.",
    )


def _one_of(ways: Mapping[Expr, Step]) -> Sql:
    """The rows of the query whose condition on the macro's parameters holds."""
    return stacked([select(query.relation, where=when) for when, query in ways.items()])


def _bootstrap_weights() -> str:
    macro = Macro("gcomp_bootstrap_weights", "source person_id replicates seed resampling")
    ids = step("export/macro_ids", relation=macro.read({}, {}))
    people = macro.add("people", people_query(ids.relation, integer(1)))
    units, seed = sql(f"(SELECT count(*) FROM {people})"), macro.whole("seed", 0)
    stop = sql("({0} + 1)", macro.whole("replicates", 1))
    grid = step("cohort/replicate_grid", first_unit=0, units=units, first=1, stop=stop)
    given, kinds = sql("resampling", kind=Kind.TEXT), ("poisson", "multinomial")
    chosen = macro.setting("resampling", given, given.among(kinds), "'poisson' or 'multinomial'")
    ways = {chosen.equals(kind): resample(grid, units, seed, kind) for kind in kinds}
    result = step(
        "export/macro_with_ids",
        values={"replicate": REPLICATE, "id": _ID, "weight": sql("CAST(copies AS INTEGER)")},
        rows=_one_of(ways),
        people=people,
        number=UNIT,
        condition=column("copies") > 0,
        order=[REPLICATE, UNIT],
    )
    return macro.text(
        result,
        "How many times each distinct id, of a person or a cluster, counts in each replicate,",
        "from 1. An id that a replicate leaves out has no row in it.",
        "Returns: replicate, id, weight.",
    )


def _observed_curve(database: Database) -> str:
    macro = Macro("gcomp_observed_curve", _LONG_PARAMETERS + " person_weight")
    rows, people = _cohort(database, macro, weighted=True)
    weighted = [WEIGHT * EVENT, WEIGHT * COMPETES]
    query = event_counts(rows, ZERO, OBSERVED_ARM, WEIGHT * number(~CENSORED), weighted)
    curve = step(
        "export/cumulative_incidence",
        counts=macro.add("event_counts", query),
        horizon=_horizon(people),
    )
    return macro.text(
        step("export/macro_curve", curve=curve),
        "The observed risks by Aalen-Johansen, which is Kaplan-Meier if nothing competes.",
        "Returns: time, risk, competing_risk.",
    )
