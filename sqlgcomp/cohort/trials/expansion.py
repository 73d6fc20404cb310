"""From people to person-trials, which every later step then takes for people.

The data are cleaned and checked once, a person at a time. Until the expansion, a row is read as if
a trial began in it: `trial` is its period, and baseline(x) is x.
"""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace

from sqlgcomp.cohort.cohort import INDIVIDUAL, TRIAL, Cohort, PersonTrials
from sqlgcomp.cohort.follow_up import FollowUp
from sqlgcomp.cohort.horizon import choose_horizon
from sqlgcomp.cohort.layouts.calendar import refuse_too_many_rows, row_value
from sqlgcomp.cohort.modelled_values import store_derived
from sqlgcomp.cohort.names import (
    TRIAL_NAME,
    event_columns,
    modelled_columns,
)
from sqlgcomp.cohort.risk_sets import (
    CENSORED,
    COMPETES,
    EVENT,
    IN_FOLLOW_UP,
    Events,
    eliminated,
    form_risk_sets,
    read_events,
)
from sqlgcomp.cohort.table import Table
from sqlgcomp.cohort.trials.entry import judge_candidates
from sqlgcomp.cohort.trials.reading import (
    Definitions,
    history_read,
    names_the_trial,
    reads_the_trial,
    reads_the_trial_in_history,
)
from sqlgcomp.engine.aggregates import count, summarise
from sqlgcomp.engine.steps import Step, select, step
from sqlgcomp.errors import StudyError, located
from sqlgcomp.language.binding import Scope, find_name
from sqlgcomp.language.compound import any_of, choose
from sqlgcomp.language.functions import call, convert
from sqlgcomp.language.parsing import parse
from sqlgcomp.language.tree import (
    FALSE,
    PERIOD,
    TIME,
    TRUE,
    Expr,
    Kind,
    Sql,
    column,
    is_random,
    sql,
)
from sqlgcomp.study import Study
from sqlgcomp.study.trials import Trials

_EVENTS = Events(EVENT, COMPETES, CENSORED, TRUE, [], [], FALSE)
"""How a row ended, once its person's risk sets have said so."""
_NUMBER, _EXIT = column("number"), column("exit_time")
_TOTALS = {
    "size": count(TRUE),
    "people": sql("count(DISTINCT {0})", INDIVIDUAL),
    "longest": sql("max({0})", _EXIT),
    "uncensored": sql("max(last_uncensored)"),
}


def refuse_unknowable(scope: Scope, study: Study, trials: Trials) -> None:
    """Refuse what depends on the trial, and is needed before there are any."""
    # Binding refuses a definition that is circular, or too large to write out.
    for name in scope.derived:
        scope.column(name)
    definitions = Definitions(study)
    for criterion in [*study.data.stated, *trials.stated]:
        tree = definitions.written_out(parse(criterion.condition))
        with located(criterion.place):
            if criterion in study.data.stated and names_the_trial(tree):
                raise StudyError(
                    "it is judged once for each person, so it cannot read `trial`. Move it to "
                    "`trials.eligible`."
                )
            if reads_the_trial_in_history(tree):
                raise StudyError(
                    "a criterion cannot read `trial` or baseline() inside a history function. "
                    "Compare outside it, as in cummax(x) > baseline(x)."
                )
    settled = dict.fromkeys(event_columns(study).values(), "says how a person's follow-up ends")
    if study.outcome.at_the_end and not study.data.is_expanded:
        del settled[study.outcome.column]
    settled |= {x: "has a `when`" for _, x, y in modelled_columns(study) if x and y.when}
    settled |= dict.fromkeys(study.missing, "is filled by [missing]")
    for name, tree in definitions.items():
        if (known := find_name(name, settled)) and reads_the_trial(tree):
            raise StudyError(
                f"`{name}` {settled[known]}, so it is settled once for all of a person's trials, "
                "and cannot read `trial` or baseline(). Compute it in the data."
            )


def nest_trials(
    table: Table, study: Study, trials: Trials, events: Events, people: FollowUp, to_fit: bool
) -> tuple[Cohort, FollowUp]:
    """Replace the people's rows by the risk sets of their person-trials."""
    database = table.database
    # One period further than any trial, or a blank outcome there would censor the person.
    reach = trials.reach(study.estimator.horizon, table.start) or people.longest
    form_risk_sets(table, study, events, people.people, min(reach, people.longest) + 1)
    table.cleaning_log.report_changes(table.relation, people.people)
    _fill_earlier_states(table, study)
    read = history_read(study)
    _store_unread(table, read.unread)
    candidates, left_out = judge_candidates(table, study, trials, people.eligible)
    remembered = _remembered(table.scope, read.summaries)
    uncensored = ~CENSORED | eliminated(study, table.scope)
    query = person_trials_query(
        table.relation, people.people, candidates, read.lags, remembered, uncensored
    )
    starts = database.create(database.new_name("person_trials"), query)
    database.drop(candidates)
    found = summarise(database, starts, _TOTALS)
    follow_up = FollowUp(starts, people.read, found["size"], found["longest"], found["uncensored"])
    # From here on, the period column counts from 0 in each trial.
    table.start = 0
    horizon = choose_horizon(table, study, follow_up, to_fit)
    _expand(table, study, starts, horizon)
    cohort = Cohort(study, table, starts, people.read, found["size"], horizon, found["longest"])
    cohort.trials = PersonTrials(found["people"], cohort.size + sum(left_out.values()), left_out)
    return cohort, follow_up


def person_trials_query(
    periods: Sql,
    people: Sql,
    candidates: Sql,
    lags: int = 0,
    remembered: Expr = FALSE,
    uncensored: Expr = ~CENSORED,
) -> Step:
    return step(
        "cohort/trials/person_trials",
        periods=periods,
        people=people,
        candidates=candidates,
        lags=lags,
        remembered=remembered,
        uncensored=uncensored,
    )


def expansion_query(
    periods: Sql, person_trials: Sql, values: Sequence[Expr], horizon: Expr | int
) -> Step:
    return step(
        "cohort/trials/expand_trials",
        values=values,
        periods=periods,
        person_trials=person_trials,
        horizon=horizon,
    )


def as_people(person_trials: Sql) -> Sql:
    """The person-trials, as sql/cohort/risk_sets.sql joins them to the expanded rows."""
    kept = [_NUMBER, _EXIT, *map(column, ("unit", "lost", "weight"))]
    return select(person_trials, [{"id": _NUMBER}, kept]).relation


def _expand(table: Table, study: Study, starts: Sql, horizon: int) -> None:
    own = sql("least({0}, {1}) + start_time - history_time", _EXIT, horizon)
    table.size = int(summarise(table.database, starts, {0: sql("sum({0})", own)})[0])
    refuse_too_many_rows(table.size, "Set `estimator.horizon`, `trials.every` or `trials.last`.")
    scope, again = table.scope, _stored_by_trial(table, study)
    for name in again:
        del scope.columns[name]
    values = list(dict.fromkeys(table.columns.values()))
    table.relation = expansion_query(table.relation, starts, values, horizon).relation
    table.forget()
    scope.columns[TRIAL_NAME], table.time_in_data = TRIAL, TIME + TRIAL
    scope.enter_trials(TRIAL)
    scope.derived |= {name: str(_written(study, name)) for name in again}
    store_derived(table, dict.fromkeys(again, "derive"))
    is_new = find_name(study.outcome.column, again)
    faults = read_events(table, study).miscoded if is_new else []
    events = replace(_EVENTS, faults=[(IN_FOLLOW_UP & rows, text) for rows, text in faults])
    form_risk_sets(table, study, events, as_people(starts), horizon, [INDIVIDUAL])


def _written(study: Study, name: str) -> object:
    return study.derive[name] if name in study.derive else study.variables[name].observed


def _stored_by_trial(table: Table, study: Study) -> list[str]:
    """The derived names that have a column, whose values differ from one trial to the next."""
    definitions = Definitions(study).items()
    return [name for name, x in definitions if name in table.columns and reads_the_trial(x)]


def _fill_earlier_states(table: Table, study: Study) -> None:
    """`outcome.initial` is the state before a person's follow-up, and not before each trial."""
    if study.outcome.type != "multistate":
        return
    state, given = table.scope.column(study.outcome.column), study.outcome.initial
    with located("`outcome.initial`"):
        initial = convert(table.value(given), state.kind) if given else table.scope.lowest(state)
    before = initial if given else call("coalesce", state, initial)
    filled = table.add_one(choose(IN_FOLLOW_UP, state, before))
    table.rebind(state, filled)
    table.scope.before_first_row[filled] = initial


def _store_unread(table: Table, names: Iterable[str]) -> None:
    """Each takes one column, where its history would take rows."""
    scope = table.scope
    waiting = [x for x in names if x in scope.derived and not is_random(scope.column(x))]
    store_derived(table, dict.fromkeys(waiting, "derive"))


def _remembered(scope: Scope, summaries: Iterable[Expr]) -> Expr:
    """The rows that running summaries remember. A trial keeps a person's rows from the first.

    The zeros that open a person's history change neither cumsum() nor cummax(), if one is kept.
    So new users need hardly any history for the sum of their treatment.
    """
    remembered = []
    for summary in sorted(summaries, key=repr):
        rows = TRUE
        if summary.value in ("cumsum", "cummax") and summary.args and not reads_the_trial(summary):
            # What is no value of one row keeps them all.
            with suppress(StudyError):
                value = convert(row_value(scope, summary.args[0]), Kind.NUMBER)
                rows = TRUE if PERIOD in value.columns else ~value.equals(0).is_true
        remembered.append(rows)
    return any_of(remembered)
