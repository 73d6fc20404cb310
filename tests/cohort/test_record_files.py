"""People and their records in files that were saved in different ways."""

from datetime import date

import duckdb
import pandas as pd
import pyreadstat
import pytest
from saved_files import saved
from tiny_cohorts import build

from sqlgcomp.io.sources import delimited

SPAN = {"layout": "persons", "entry": "first", "exit": "last", "period": "10 days"}
PEOPLE = "id,first,last,Y\n{},2020-01-01,2020-01-20,0\n{},2020-01-01,2020-01-10,0\n"
LABS = (
    "id,day,code,result\n{0},2019-12-31,250.0,1.5\n{0},2020-01-05,250,9\n{1},2020-01-01,250.0,3\n"
)


def results(people, source, data=None, **keys):
    section = {"source": source, "date": "day", "value": "result", "summary": "last", **keys}
    built = build(people, SPAN | (data or {}), {"model": "x"}, records={"x": section})
    return sorted(built.by_id("x").values())


@pytest.mark.parametrize(
    ("own", "theirs"),
    [(("007", "123"), ("7", "123")), (("7", "123"), ("007", "123")), (("7", "0"), ("7.0", "0.0"))],
)
def test_ids_match_though_one_file_has_respelled_them(tmp_path, own, theirs):
    people = saved(tmp_path, PEOPLE.format(*own), "people.csv")
    assert results(people, saved(tmp_path, LABS.format(*theirs))) == [[1.5, 9], [3]]


def test_ids_that_differ_by_their_zeros_stay_apart(tmp_path):
    people = saved(tmp_path, PEOPLE.format("07", "7"), "people.csv")
    assert results(people, saved(tmp_path, LABS.format("07", "7"))) == [[1.5, 9], [3]]


def test_each_file_has_its_own_reading_keys(tmp_path):
    people = saved(tmp_path, PEOPLE.format("007", "123"), "people.csv")
    labs = saved(
        tmp_path, "Labs\nID;Day;Result\n7;01/01/2020;1,500\n7;05/01/2020;9\n123;1/1/2020;3\n"
    )
    assert results(people, labs, decimal=",", date_format="%d/%m/%Y") == [[1.5, 9], [3]]
    frame = pd.DataFrame({"id": [7.0, 123.0], "day": date(2020, 1, 1), "result": [2, 3]})
    pyreadstat.write_xport(frame, tmp_path / "labs.xpt")
    assert results(people, tmp_path / "labs.xpt") == [[2, 2], [3]]


def test_codes_keep_their_spelling_and_a_file_is_read_once(tmp_path, monkeypatch):
    reads, read = [], delimited._read_directly
    monkeypatch.setattr(delimited, "_read_directly", lambda *x: reads.append(x) or read(*x))
    people = saved(tmp_path, PEOPLE.format(1, 2), "people.csv")
    codes = {"column": "code", "file": saved(tmp_path, "code\n250.0\n", "codes.csv")}
    assert results(people, saved(tmp_path, LABS.format(1, 2)), codes=codes) == [[1.5, 1.5], [3]]
    assert len(reads) == 3


def test_two_tables_of_one_duckdb_file(tmp_path):
    file = tmp_path / "study.duckdb"
    with duckdb.connect(file) as connection:
        for name, text in {"people": PEOPLE, "labs": LABS}.items():
            connection.read_csv(saved(tmp_path, text.format(1, 2))).create(name)
    assert results(file, file, {"table": "people"}, table="labs") == [[1.5, 9], [3]]


def test_a_spreadsheets_serial_dates_are_pointed_out_and_can_be_converted():
    people = "id first last Y\n 1 43831 43841 1"
    assert build(people, SPAN).warned("If they are dates")
    assert not build("id first last Y\n 1 0 10 1", SPAN).warned("If they are dates")
    dated = {key: f"DATE '1899-12-30' + \"{SPAN[key]}\"" for key in ("entry", "exit")}
    assert build(people, SPAN | dated).by_id("Y") == {"1": [0, 1]}
