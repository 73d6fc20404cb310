"""Tables as people hold them give what their tidied forms give."""

import warnings
from datetime import date, timedelta

import duckdb
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from small_studies import assert_close, assert_same_estimates, cohort, curves, run
from tiny_cohorts import build, check, write_table

import sqlgcomp
from sqlgcomp import DataError, StudyError

PERSONS = {"layout": "persons", "follow_up": "days"}
BY_DATE = {"layout": "persons", "entry": "first", "exit": "last", "period": "1 year"}
POINT = {"outcome": {"model": "A"}, "estimator": {"method": "baseline"}}


@pytest.fixture
def people():
    random = np.random.default_rng(1)
    columns = {"A": random.integers(2, size=300), "Y": random.integers(2, size=300)}
    return pd.DataFrame({"id": range(300), "days": random.integers(1, 120, 300), **columns})


def test_without_an_id_a_row_is_a_person(people, tmp_path):
    keys = POINT | {"inference": {"method": "bootstrap", "replicates": 5}}
    expected = run(people, data=PERSONS | {"period": 30}, **keys)
    bare = people.drop(columns="id")
    bare.to_parquet(tmp_path / "data.parquet")
    bare.to_csv(tmp_path / "data.txt", sep=" ", index=False)
    for data in (bare, *tmp_path.iterdir()):
        found = run(data, data=PERSONS | {"period": 30, "id": None}, **keys)
        assert_same_estimates(found, expected, "se")
    wide = {"layout": "wide", "id": None, "columns": {"Y": ["Y1", "Y2"]}}
    assert build("Y1 Y2\n 0 1\n 0 1\n 1 _", wide).by_id("Y") == {"1": [0, 1], "2": [0, 1], "3": [1]}
    with pytest.raises(StudyError, match=r"`data\.id` is missing"):
        run(bare, data={"id": None})


def test_follow_up_may_be_one_number_for_everyone():
    built = build("id Y\n 1 0\n 2 1", {"layout": "persons", "follow_up": 2})
    assert built.by_id("Y") == {"1": [0, 0], "2": [0, 1]}


def test_follow_up_may_be_durations(people, tmp_path):
    expected = run(people, data=PERSONS | {"period": 30}, **POINT)
    timed = people.assign(days=pd.to_timedelta(people["days"], "D"))
    timed.to_parquet(tmp_path / "pandas.parquet")
    with duckdb.connect(tmp_path / "data.duckdb") as connection:
        connection.register("plain", people)
        connection.execute("CREATE TABLE t AS SELECT * REPLACE (to_days(days) AS days) FROM plain")
        connection.table("t").write_parquet(str(tmp_path / "interval.parquet"))
        arrow = connection.table("t").to_arrow_table()
    for data in (timed, arrow, *tmp_path.iterdir()):
        assert_same_estimates(run(data, data=PERSONS | {"period": "30 days"}, **POINT), expected)
        with pytest.raises(StudyError, match="needs a unit"):
            run(data, data=PERSONS | {"period": 30}, **POINT)


def test_a_follow_up_of_zero_is_one_period():
    meant = [(3, 1, 0, 1, 0), (1, 0, 0, 0, 0)]
    assert build("id days Y\n 1 0 1\n 2 0 0\n 3 2 0", PERSONS).risk_sets == meant
    dated = build("id days at\n 1 5 0\n 2 0 _\n 3 2 _", PERSONS, {"date": "at"})
    assert dated.risk_sets == meant
    spells = {"layout": "intervals", "entry": "a", "exit": "b"}
    assert build("id a b Y\n 1 4 4 1\n 2 0 0 0\n 3 0 2 0", spells).risk_sets == meant


def test_the_period_gives_way_to_a_column_called_time(people):
    renamed, keys = people.rename(columns={"days": "time"}), {"layout": "persons", "period": 30}
    study = {"data": keys | {"id": "id", "follow_up": "time"}, "estimator": {"method": "baseline"}}

    def result(model):
        own = sqlgcomp.Study(**study, outcome={"column": "Y", "model": model})
        with warnings.catch_warnings(action="ignore"):
            return sqlgcomp.run(own, renamed, quiet=True)

    expected = run(people, data=PERSONS | keys, interventions={}, **POINT)
    assert_same_estimates(result("A"), expected)
    assert any("and not the period" in warning for warning in result("A + time").warnings)
    with pytest.raises(StudyError, match="defines `time`"):
        run(renamed, data=keys | {"follow_up": "time", "time": "time"}, **POINT)


def test_the_period_may_be_derived_and_padding_is_still_ignored():
    table = "id year L Y\n 1 2000 1 0\n 1 2002 0 0\n 2 2000 1 1\n 2 2002 _ _"
    derive = {"t": "(year - 2000) / 2", "x": "t + lag(L)"}
    assert build(table, derive=derive).by_id("x") == {"1": [0, 2], "2": [0]}
    assert "2 people" in check(table, derive=derive)
    with pytest.raises(DataError, match="not a whole number in 2 rows"):
        build(table, derive={"t": "(year - 2000) / 4"})


def test_rows_after_the_first_event_are_dropped_and_counted():
    frame = cohort(200, competing=True)
    ended = frame[(frame["Y"] == 1) | (frame["D"] == 1)]
    later = [ended.assign(t=ended["t"] + step, Y=step % 2, D=0, L=np.nan) for step in (1, 4)]
    keys = {"competing": {"column": "D"}}
    found = run(pd.concat([frame, *later]), data={"after_event": "drop"}, **keys)
    assert_same_estimates(found, run(frame, **keys))
    assert f"Left out {2 * len(ended)} rows of {len(ended)} people" in found.warnings[0]


def test_spells_after_the_first_event_are_dropped_too():
    spells = {"layout": "intervals", "entry": "a", "exit": "b", "after_event": "drop"}
    built = build("id a b Y\n 1 0 1 0\n 1 1 2 1\n 1 2 5 1\n 2 0 1 0", spells)
    assert built.by_id("Y") == {"1": [0, 1], "2": [0]}
    assert built.warned("Left out 1 row of 1 person")


@pytest.mark.parametrize("end", ["9999-12-31", "2999-01-01", "2099-12-31"])
def test_an_open_ended_exit_is_refused_unless_something_cuts_it(end):
    table = f"id first last Y\n 1 2015-01-01 {end} 0\n 2 2015-01-01 2019-06-30 1"
    with pytest.raises(DataError, match=f"placeholder, such as {end}, for 1 person"):
        build(table, BY_DATE)
    assert build(table, BY_DATE | {"where": "id = 2"}).size == 1
    for keys in ({"horizon": 2}, {"times": [1, 2]}):
        assert len(build(table, BY_DATE, estimator=keys).risk_sets) == 2
    assert len(build(table, BY_DATE | {"observed_until": "2016-12-31"}).risk_sets) == 2


def test_so_is_a_follow_up_of_nines():
    table = "id days Y\n 1 {} 0\n 2 700 1\n 3 20 1"
    with pytest.raises(DataError, match="placeholder, such as 9999,"):
        build(table.format(9999), PERSONS)
    assert build(table.format(999), PERSONS).size == 3


SUMMARIES = ["last", "mean", "max", "count", "any", "days_since"]


@settings(max_examples=8, derandomize=True, deadline=None)
@given(
    st.lists(st.tuples(*map(st.integers, (0, -12, 0, 0), (1, 32, 12, 9))), min_size=6, max_size=20),
    st.sampled_from([1, 1 / 12, 0.1]),
    st.booleans(),
    st.booleans(),
)
def test_records_in_numbers_are_placed_as_dates_are(tmp_path_factory, rows, unit, today, spells):
    def periods(moment, length, last):
        folder = tmp_path_factory.mktemp("records")
        pd.DataFrame(
            [(i, moment(day), moment(day + lasts), x) for i, day, lasts, x in rows],
            columns=["id", "day", "stop", "x"],
        ).to_parquet(folder / "records.parquet")
        people = {"id": [0, 1], "first": [moment(0), moment(3)], "last": moment(last), "Y": 0}
        pd.DataFrame(people).to_parquet(folder / "people.parquet")
        common = {"source": folder / "records.parquet", "date": "day", "window": length(7)}
        common |= {"include_first_day": today}
        common |= {"end": "stop", "extend": length(2)} if spells else {}
        records = {f"of_{x}": common | {"summary": x, "value": "x"} for x in SUMMARIES}
        data = BY_DATE | {"period": length(5), "history": 1}
        return pd.DataFrame(
            build(folder / "people.parquet", data, records=records).rows, dtype=float
        )

    dates = periods(lambda n: date(2020, 1, 1) + timedelta(n), lambda n: f"{n} days", 29)
    numbers = periods(lambda n: 40 + n * unit, lambda n: n * unit, 30)
    # A whole day parts a period's first day from the day before. A number has no such step.
    since = (numbers["of_days_since"] / unit).clip(lower=int(not today))
    pd.testing.assert_frame_equal(numbers.assign(of_days_since=since), dates, atol=1e-9)


def test_a_spell_in_numbers_covers_its_end_less_its_start(tmp_path):
    source = write_table(tmp_path / "fills.csv", "id day stop\n 1 0.5 1\n 1 0.75 1.5\n 1 3 9")
    records = {
        "pdc": {"source": source, "date": "day", "end": "stop", "summary": "covered", "window": 2},
        "at": {"source": source, "date": "day", "summary": "last_date", "after": "entry"},
    }
    people = ("id days Y\n 1 8 0\n 2 2 0", PERSONS | {"period": 2})
    built = build(*people, {"date": "at", "column": "E"}, records=records)
    assert built.by_id("pdc") == {"1": [0, 0.5], "2": [0]}
    assert built.by_id("E") == {"1": [0, 1], "2": [0]}
    with pytest.raises(StudyError, match="`window` is a number too"):
        build(*people, records={"pdc": records["pdc"] | {"window": "2 days"}})


def test_hundreds_of_baseline_covariates_give_statsmodels_answer():
    random, frame = np.random.default_rng(1), cohort(2500).query("t < 2")
    names = [f"x{i}" for i in range(210)]
    frame = frame.join(pd.DataFrame(random.normal(size=(2500, 210)), columns=names), on="id")
    found = run(frame, outcome={"model": " + ".join(["A", "L", *names])})

    def under_treatment(rows, response):
        design = sm.add_constant(rows[["A", "L", *names]])
        return sm.GLM(response, design, sm.families.Binomial()).fit().predict(design.assign(A=1))

    first, second = (frame[frame["t"] == t].set_index("id") for t in (0, 1))
    later = under_treatment(second, second["Y"]).reindex(first.index).fillna(1)
    assert_close(curves(found, "always")[0, 1], under_treatment(first, later).mean(), 1e-7)


def test_without_an_id_no_person_is_taken_for_a_heading_or_a_total():
    table = "health Y\n _ false\n average false\n poor true\n average true\n Total 2"
    built = build(table, {"layout": "persons", "follow_up": 1, "id": None})
    assert built.size == 4 and built.warned("left out 1 row")
