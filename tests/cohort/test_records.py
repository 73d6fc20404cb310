"""Records, and the time zero and events that come from them, on cohorts derived by hand."""

import json
from datetime import date

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from tiny_cohorts import analysis_of, build, check, write_table

from sqlgcomp import DataError, StudyError

SPAN = {"layout": "persons", "entry": "first", "exit": "last", "period": "10 days"}
ONE_PERSON = "id first last Y\n 1 2020-01-01 2020-01-30 0"


@pytest.fixture
def records(tmp_path):
    def section(table, name="records.csv", **keys):
        return {"source": write_table(tmp_path / name, table), "date": "day", **keys}

    return section


def test_time_zero_and_events_come_from_records(records):
    rows = """
        id       day        what
        event    2020-01-01 drug
        event    2020-01-05 drug
        event    2019-06-01 mi
        event    2020-01-11 mi
        event    2020-01-25 death
        dies     2020-01-11 drug
        dies     2020-01-20 death
        tie      2020-01-01 drug
        tie      2020-01-03 mi
        tie      2020-01-03 death
        later    2020-01-01 drug
        later    2020-01-31 mi
        last_day 2020-01-01 drug
        last_day 2020-01-30 mi
        never    2020-01-01 mi
        child    2020-03-01 drug
        stranger 2020-01-01 drug
        """
    adults = ["event", "dies", "tie", "later", "last_day", "never"]
    built = build(
        "id born\n child 2010-01-01\n" + "\n".join(f"{name} 1960-01-01" for name in adults),
        SPAN | {"entry": "start", "exit": date(2020, 1, 30), "where": "start - born > 18 * 365"},
        {"date": "mi"},
        competing={"date": "death"},
        records={
            "mi": records(rows, where="what = 'mi'", summary="first_date", after="entry"),
            "start": records(rows, where="what = 'drug'", summary="first_date"),
            "death": records(rows, where="what = 'death'", summary="last_date"),
        },
    )
    assert built.by_id("Y") == {
        "event": [0, 1],
        "dies": [0],
        "tie": [1],
        "later": [0, 0, 0],
        "last_day": [0, 0, 1],
    }
    assert built.risk_sets == [(5, 1, 1, 0, 0), (3, 1, 0, 0, 0), (2, 1, 0, 0, 0)]
    assert (built.read, built.warnings) == (7, [])


@pytest.mark.parametrize(("ties", "tied"), [(None, (1, 0)), ("competing", (0, 1))])
def test_a_dated_event_overtakes_what_the_columns_say(ties, tied):
    built = build(
        "id days mi D C\n early 3 1.5 1 1\n tie 2 2 1 0\n dies 2 5 1 0\n lost 1.5 _ 0 1",
        {"layout": "persons", "follow_up": "days"},
        {"date": "mi"},
        competing={"column": "D", "ties": ties},
        censoring={"column": "C"},
    )
    assert built.by_id("Y") == {
        "early": [0, 1],
        "tie": [0, tied[0]],
        "dies": [0, 0],
        "lost": [0, None],
    }
    assert built.by_id("D") == {
        "early": [0, 0],
        "tie": [0, tied[1]],
        "dies": [0, 1],
        "lost": [0, 0],
    }


def test_only_the_eligible_trip_the_checks_on_follow_up(records):
    people = """
        id        first      last       mi
        good      2020-01-01 2020-01-10 _
        backwards 2020-01-01 2019-01-01 _
        open      2020-01-01 _          _
        endless   2020-01-01 9999-12-31 _
        prevalent 2020-01-01 2020-01-10 2019-12-31
        no_entry  _          2020-01-10 _
        """
    rows = "id day stop\n good 2019-01-01 2019-01-02\n open 2019-01-02 2019-01-01"
    keys = {
        "outcome": {"date": "mi"},
        "records": {"seen": records(rows, summary="ever", end="stop")},
    }
    for where in ("seen = 1", "id = 'good'"):
        built = build(people, SPAN | {"where": where}, **keys)
        assert (built.read, built.size) == (6, 1)
        assert built.warned("1 of 6 people, who have no `data.entry`")
    with pytest.raises(DataError) as raised:
        build(people, SPAN, **keys)
    for words in ("negative for 2 people", "9999-12-31, for 1", "starts for 1", "records of 1"):
        assert words in str(raised.value)


def test_a_period_that_observed_until_cuts_is_left_by_everyone():
    built = build(
        """
        id       first      last       Y D
        event    2020-01-01 2020-01-22 1 0
        dies     2020-01-01 2020-01-22 0 1
        neither  2020-01-01 2020-01-25 0 0
        in_time  2020-01-01 2020-01-15 1 0
        boundary 2020-01-06 2020-01-25 1 0
        too_late 2020-01-06 2020-01-26 1 0
        """,
        SPAN | {"observed_until": "2020-01-25"},
        competing={"column": "D"},
    )
    assert built.risk_sets == [(6, 0, 0, 0, 0), (6, 2, 0, 0, 1), (3, 0, 0, 3, 0)]
    assert not built.warnings


def test_history_comes_from_the_records(records):
    rows = "id day x\n 1 2019-12-12 5\n 1 2019-12-13 6\n 1 2020-01-02 7"
    built = build(
        ONE_PERSON,
        SPAN | {"history": 3, "where": "lag(x, 2) = 5"},
        records={"x": records(rows, value="x", fill=0)},
        derive={"before": "lag(x)"},
    )
    assert built.by_id("t") == {"1": [-3, -2, -1, 0, 1, 2]}
    assert built.by_id("x") == {"1": [0, 5, 6, 6, 7, 7]}
    assert built.by_id("before")["1"][3:] == [6, 6, 7]
    assert len(built.risk_sets) == 3


def test_records_join_on_the_person_and_inference_clusters_on_it(records):
    built = build(
        """
        id patient first      last       Y
        1  a       2020-01-01 2020-01-20 0
        2  a       2020-01-11 2020-01-20 0
        3  b       2020-01-01 2020-01-10 0
        """,
        SPAN | {"person": "patient"},
        records={"n": records("patient day\n a 2020-01-05\n b 2020-01-01", summary="count")},
    )
    assert built.by_id("n") == {"1": [0, 1], "2": [1], "3": [1]}
    assert (built.size, built.units) == (3, 2)


def test_a_column_may_hold_numbers_for_one_test_and_words_for_another(records):
    rows = """
        id day        test  result
        1  2020-01-01 sbp   120
        1  2020-01-01 sbp   130
        1  2020-01-05 sbp   _
        1  _          sbp   999
        1  2020-01-05 smoke yes
        1  2020-01-15 smoke no
        """
    built = build(
        ONE_PERSON,
        SPAN,
        records={
            "sbp": records(rows, value="result", where="test = 'sbp'"),
            "smokes": records(rows, value="result", where="test = 'smoke'", fill="unknown"),
        },
    )
    assert built.by_id("sbp") == {"1": [125, 125, 125]}
    assert built.by_id("smokes") == {"1": ["unknown", "yes", "no"]}
    assert built.warned("4 records of [records.sbp]: 1 without a date, 1 without a value")


@pytest.mark.parametrize(
    "listing",
    [
        "code name\n 250.00 a\n E11 b",
        "name ICD\n a 250.00\n b E11",
        "250.00\n E11",
        "dx\n250.00\nE11",
    ],
)
def test_codes_match_as_they_are_written(records, tmp_path, listing):
    rows = "id day icd\n 1 2020-01-01 250.00\n 1 2020-01-01 250.0\n 1 2020-01-02 E11"
    codes = {"column": "icd", "file": write_table(tmp_path / "codes.csv", listing)}
    built = build(ONE_PERSON, SPAN, records={"n": records(rows, summary="count", codes=codes)})
    assert built.by_id("n") == {"1": [1, 2, 2]}


@pytest.mark.parametrize("stored", [pa.int64(), pa.float64(), pa.decimal128(12, 0)])
def test_ids_and_codes_match_across_text_and_numbers(tmp_path, stored):
    numbers = {"id": [7, 7, 8], "concept": [250, 251, 250]}
    table = {name: pa.array(x, stored) for name, x in numbers.items()}
    pq.write_table(pa.table(table | {"day": [date(2019, 1, 1)] * 3}), tmp_path / "r.parquet")
    codes = {"column": "concept", "file": write_table(tmp_path / "c.csv", "code\n 250\n 250.9")}
    section = {"source": tmp_path / "r.parquet", "date": "day", "summary": "count", "codes": codes}
    built = build("id first last Y\n 007 2020-01-01 2020-01-10 0", SPAN, records={"n": section})
    assert built.by_id("n") == {"007": [1]}


def test_monthly_windows_meet_at_the_end_of_a_month(records):
    rows = "id day\n 1 2021-01-30\n 1 2021-02-28\n 1 2021-03-01\n 1 2021-03-31"
    built = build(
        "id first last Y\n 1 2021-01-31 2021-04-30 1",
        SPAN | {"period": "1 month"},
        records={"n": records(rows, summary="count", window="1 month")},
    )
    assert built.by_id("n") == {"1": [1, 1, 2, 0]}


def test_a_spell_may_last_for_ever(records):
    rows = "id day stop\n 1 2020-01-07 9999-12-31"
    keys = {"end": "stop", "window": "1 month", "extend": "1 year"}
    built = build(
        ONE_PERSON, SPAN, records={x: records(rows, summary=x, **keys) for x in ("any", "covered")}
    )
    assert built.by_id("any") == {"1": [0, 1, 1]}
    assert built.by_id("covered") == {"1": [0, 5 / 31, 15 / 31]}


def test_records_that_match_nobody_are_reported(records):
    rows = "id day\n 2 2020-01-01"
    sections = {"n": records(rows, summary="count"), "d": records(rows, summary="first_date")}
    built = build(ONE_PERSON, SPAN, records=sections)
    assert built.warned("[records.n] finds no record")
    assert built.warned("[records.d] finds no record")


@pytest.mark.parametrize(
    ("model", "warned"),
    [("A + share", True), ("A + high", True), ("A + baseline(share) + lag(A) + other", False)],
)
def test_another_summary_of_the_treatments_records_is_reported(records, model, warned):
    rows = "id day drug\n 1 2020-01-01 1\n 1 2020-01-01 2"
    built = build(
        ONE_PERSON,
        SPAN,
        {"model": model},
        derive={"high": "share > 0.8"},
        records={
            "A": records(rows, summary="any", where="drug = 1"),
            "share": records(rows, summary="covered", window="5 days", where="drug=1"),
            "other": records(rows, summary="any", where="drug = 2"),
        },
        interventions={"never": {"A": 0}},
    )
    assert built.warned("`share`, which comes from the same records as `A`") == warned


def test_an_empty_window_says_how_to_fill_it(records):
    section = records("id day x\n 1 2020-01-01 1", value="x", window="5 days")
    with pytest.raises(DataError, match=r"Give \[records.x\] a `fill`"):
        check(ONE_PERSON, SPAN, {"model": "x"}, records={"x": section})


@pytest.mark.parametrize(
    ("keys", "error", "words"),
    [
        ({}, StudyError, "needs a `value`"),
        ({"summary": "covered"}, StudyError, "Add a `window`"),
        ({"summary": "ever", "window": "1 day"}, StudyError, "takes no `window`"),
        ({"summary": "any", "window": "0 days"}, StudyError, "cannot read the window"),
        ({"summary": "first_date", "fill": 0}, StudyError, "takes no `fill`"),
        ({"summary": "first_date", "after": "r"}, StudyError, "depends on its own result"),
        ({"summary": "any", "where": "kynd = 1"}, StudyError, r"\[records.r\].*mean `kind`"),
        ({"summary": "any", "where": "lag(x) = 1"}, StudyError, "history function"),
        ({"summary": "any", "id": "who"}, (StudyError, DataError), "`who`"),
        ({"summary": "any", "date": "x"}, DataError, "`x` is a number, not a date"),
        ({"summary": "mean", "value": "kind"}, StudyError, "text, where a number"),
        ({"value": "x", "fill": "none"}, StudyError, "records.r.fill"),
    ],
)
def test_a_wrong_section_is_refused(records, keys, error, words):
    section = records("id day kind x\n 1 2020-01-01 a 1") | keys
    with pytest.raises(error, match=words):
        build(ONE_PERSON, SPAN, records={"r": section})


def test_records_need_a_dated_entry(records):
    section = records("id day\n 1 2020-01-01", summary="any")
    with pytest.raises(StudyError, match="must be a date"):
        build("id first last Y\n 1 0 20 0", SPAN, records={"r": section})


def test_the_fingerprint_covers_the_records(records, tmp_path):
    def fingerprint(day):
        section = records(f"id day\n 1 {day}", summary="any")
        result = analysis_of(tmp_path, ONE_PERSON, SPAN, records={"r": section}).run()
        result.save(tmp_path / day)
        return json.loads((tmp_path / day / "run.json").read_text())["input_fingerprint"]

    assert fingerprint("2020-01-01") != fingerprint("2020-01-02")


@pytest.mark.parametrize("rows", ["id day code", "id day code\n 1 2020-01-01 _"])
def test_a_code_column_with_nothing_in_it_matches_nothing(records, rows):
    section = records(rows, where="code LIKE 'I21%' OR code = 'I22'", summary="count")
    built = build(ONE_PERSON, SPAN, {"model": "mi"}, records={"mi": section})
    assert built.by_id("mi") == {"1": [0, 0, 0]}
    assert built.warned("finds no record")
