"""DuckDB's messages quote the value at fault. Ours say what kind of fault it is, and where."""

import traceback

import pandas as pd
import pyarrow as pa
import pytest

import sqlgcomp
from sqlgcomp.engine import local
from sqlgcomp.engine.limits import Limits
from sqlgcomp.engine.monitor import Monitor
from sqlgcomp.engine.steps import Step
from sqlgcomp.language.tree import Sql

MARKER, NUMBER = "Jo's Parquet (", 98765432198


@pytest.fixture
def database(tmp_path):
    with local.start(Limits.of("1GB", 1, tmp_path), Monitor(print, False)) as database:
        yield database


def assert_nothing_is_quoted(raised):
    shown = "".join(traceback.format_exception(raised.value))
    assert "Jo's" not in shown
    assert str(NUMBER) not in shown


@pytest.mark.parametrize(
    ("expression", "fault"),
    [
        ("cast(note AS DOUBLE)", "is not a number"),
        ("cast(note AS INTEGER)", "is not a number"),
        ("cast(note AS BOOLEAN)", "neither true nor false"),
        ("year(cast(note AS DATE))", "is not a date"),
        ("year(make_date(2020, 13 + A, 1))", "date does not exist"),
        ("round(A, phone)", "too large"),
        ("regexp_matches('a', note)", "regular expression"),
    ],
)
def test_an_expression_that_fails_on_a_cell_does_not_quote_it(expression, fault):
    data = pd.DataFrame({"id": range(20), "time": 0, "A": [0, 1] * 10, "Y": [0, 0, 1, 1] * 5})
    study = sqlgcomp.Study(
        data={"id": "id"}, derive={"x": expression}, outcome={"column": "Y", "model": "A + x"}
    )
    with pytest.raises(sqlgcomp.DataError, match=fault) as raised:
        sqlgcomp.run(study, data.assign(note=MARKER, phone=NUMBER))
    assert_nothing_is_quoted(raised)


def test_a_fault_late_in_a_stream_is_described_too(database):
    late = "SELECT CAST(if(i < 1e6, '1', 'Jo''s') AS DOUBLE) FROM range(1000001) AS t(i)"
    with pytest.raises(sqlgcomp.DataError, match="`late` failed: a value is not a") as raised:
        list(database.stream(Step("late", Sql(late)), 1))
    assert_nothing_is_quoted(raised)


def test_a_line_of_a_file_is_not_quoted(database, tmp_path):
    file = tmp_path / "lines.csv"
    file.write_text(f"1\n{MARKER},2\n")
    read = f"FROM read_csv('{file}', auto_detect = false, columns = {{'a': 'VARCHAR'}})"
    with pytest.raises(sqlgcomp.DataError, match="does not fit its header") as raised:
        database.rows(Step("read", Sql(read)))
    assert_nothing_is_quoted(raised)


def test_only_a_message_that_the_query_holds_is_passed_on(database):
    notes = database.load("notes", pa.table({"note": [MARKER]}))
    view = database.create(
        "own", Step("own", Sql(f"SELECT error('It''s ours.') FROM {notes}")), True
    )
    with pytest.raises(sqlgcomp.DataError, match=r"^It's ours\.$"):
        database.rows(Step("read", Sql(f"FROM {view}")))
    with pytest.raises(sqlgcomp.DataError) as raised:
        database.rows(Step("read", Sql(f"SELECT error(note) FROM {notes}")))
    assert_nothing_is_quoted(raised)


@pytest.mark.parametrize(
    ("error", "said"), [(ValueError(MARKER), "`load rows`"), (sqlgcomp.DataError("Ours."), "^Ours")]
)
def test_an_error_inside_a_stream_that_is_loaded(database, error, said):
    first = pa.record_batch({"a": [1]})

    def batches():
        yield first
        raise error

    with pytest.raises(sqlgcomp.DataError, match=said) as raised:
        database.load("rows", pa.RecordBatchReader.from_batches(first.schema, batches()))
    assert_nothing_is_quoted(raised)
