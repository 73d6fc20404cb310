"""Parquet, DuckDB, SAS, Stata, SPSS, Excel, tables from Python, and the study file itself."""

import sys
from datetime import date, datetime
from decimal import Decimal

import duckdb
import ibis
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest
from saved_files import read, saved

from sqlgcomp import load_study
from sqlgcomp.engine import local
from sqlgcomp.errors import DataError, StudyError

VALUES = {
    "id": [1, 2, 3],
    "age": [43.5, None, 60],
    "site": ["Genève", "Bern", None],
    "day": [date(1959, 12, 31), None, date(2020, 3, 4)],
}
NAMES = ("age", "site", "day")
TABLE = pa.table(VALUES)


def parquet(file, table):
    file.parent.mkdir(parents=True, exist_ok=True)
    pq.write_table(pa.table(table), file)
    return file


@pytest.fixture
def steps(monkeypatch):
    """The names of the queries that are run."""
    names, explained = [], local.Local._explained

    def noting(self, name, *queries):
        names.append(name)
        return explained(self, name, *queries)

    monkeypatch.setattr(local.Local, "_explained", noting)
    return names


def test_clean_numbers_and_dates_take_no_pass_and_text_takes_one(tmp_path, steps):
    for data in (TABLE, parquet(tmp_path / "data.parquet", TABLE)):
        steps.clear()
        read(data, "age", "day")
        assert "engine/summarise" not in steps and len(steps) <= 3
        assert read(data, *NAMES).columns == VALUES
        assert steps.count("engine/summarise") == 1 and "io/count_spellings" not in steps


def test_a_partitioned_folder(tmp_path):
    parquet(tmp_path / "site=St%20Gallen/a.parquet", {"id": [1], "age": [40]})
    parquet(tmp_path / "site=__HIVE_DEFAULT_PARTITION__/a.PARQUET", {"age": [50.5], "id": [2]})
    parquet(tmp_path / "_temporary/0/a.parquet", {"id": [1], "age": [40]})
    saved(tmp_path, b"", "_SUCCESS")
    meant = {"id": [1, 2], "age": [40, 50.5], "site": ["St Gallen", None]}
    assert read(tmp_path, "age", "site").columns == meant
    assert read(tmp_path / "*/a.*", "age", "site").columns == meant


def test_a_folder_above_the_source_is_no_partition(tmp_path):
    file = parquet(tmp_path / "age=1" / "data.parquet", TABLE)
    assert read(file, "age")["age"] == read(file.parent, "age")["age"] == VALUES["age"]


def test_a_column_that_one_file_lacks_is_refused(tmp_path):
    parquet(tmp_path / "a.parquet", {"id": [1], "age": [40], "y": [1]})
    parquet(tmp_path / "b.parquet", {"id": [2], "age": [50]})
    assert read(tmp_path, "age")["age"] == [40, 50]
    with pytest.raises(DataError, match=r"b\.parquet has no column `y`"):
        read(tmp_path, "y")


def test_folders_that_cannot_be_read_as_they_are(tmp_path):
    saved(tmp_path, "id\n1\n")
    with pytest.raises(DataError, match=r"\*\.csv"):
        read(tmp_path)
    with pytest.raises(DataError, match="No data file matches"):
        read(tmp_path / "other" / "*.csv")
    (tmp_path / "_delta_log").mkdir()
    with pytest.raises(DataError, match="Delta table"):
        read(tmp_path)


def test_names_that_differ_only_in_case_are_kept_apart(tmp_path):
    table = pa.table({"id": [1], "y": [2], "Y": [3], " a ": [4]})
    for data in (table, parquet(tmp_path / "data.parquet", table)):
        assert read(data, "y", "Y", "a").columns == {"id": [1], "y": [2], "Y": [3], "a": [4]}


def test_the_date_of_an_instant(tmp_path):
    frame = pd.DataFrame({"id": [1], "at": [pd.Timestamp("2020-03-04 00:30", tz="Asia/Tokyo")]})
    assert read(frame, "at")["at"] == [date(2020, 3, 4)]
    assert read(parquet(tmp_path / "data.parquet", frame), "at")["at"] == [date(2020, 3, 3)]


def test_a_duckdb_file_is_read_and_left_as_it_was(tmp_path):
    file = tmp_path / "it's.db"
    with duckdb.connect(file) as connection:
        connection.from_arrow(TABLE).create("visits")
    assert read(file, *NAMES).columns == VALUES
    with duckdb.connect(file) as connection:
        connection.execute(
            'CREATE SCHEMA s; CREATE VIEW s."a ""b" AS FROM main.visits WHERE id = 3'
        )
    before = file.read_bytes()
    assert read(file, "age", table='S.a "b')["age"] == [60]
    with pytest.raises(StudyError, match="Set `table` to one of"):
        read(file)
    with pytest.raises(StudyError, match="Did you mean `visits`"):
        read(file, table="visit")
    assert file.read_bytes() == before


def test_table_is_refused_where_it_means_nothing(tmp_path):
    with pytest.raises(StudyError, match="`table` names a sheet"):
        read(saved(tmp_path, "id\n1\n"), table="visits")


WRITERS = {
    "data.dta": pyreadstat.write_dta,
    "data.sav": pyreadstat.write_sav,
    "data.zsav": lambda *given: pyreadstat.write_sav(*given, compress=True),
    "data.xpt": pyreadstat.write_xport,
}


@pytest.mark.parametrize("batch_values", [4, 1000])
@pytest.mark.parametrize("name", WRITERS)
def test_statistical_files(tmp_path, name, batch_values):
    frame = pd.DataFrame(VALUES | {"site": ["Genève", "Bern", ""]})
    frame["at"] = pd.to_datetime(["1959-12-31 23:00", None, "2020-03-04 23:59"])
    WRITERS[name](pd.concat([frame] * 3, ignore_index=True), tmp_path / name)
    meant = {name: 3 * values for name, values in VALUES.items()}
    assert read(tmp_path / name, *NAMES, batch_values=batch_values).columns == meant
    assert read(tmp_path / name, "at", batch_values=batch_values)["at"] == meant["day"]


@pytest.mark.parametrize(
    ("name", "shown"),
    [("data.xpt", "YYMMDD10."), ("data.xpt", "E8601DA."), ("data.dta", "%tdDD/NN/CCYY")],
)
def test_a_number_with_a_date_format_is_a_date(tmp_path, name, shown):
    frame = pd.DataFrame({"id": [1], "day": [366.0], "days": [366.0]})
    WRITERS[name](frame, tmp_path / name, variable_format={"day": shown})
    found = read(tmp_path / name, "day", "days")
    assert (found["day"], found["days"]) == ([date(1961, 1, 1)], [366])


@pytest.mark.parametrize(
    ("name", "missing", "declared"),
    [
        ("data.sav", 9, {"missing_ranges": {"x": [9]}}),
        ("data.dta", "a", {"missing_user_values": {"x": ["a"]}}),
    ],
)
def test_labels_give_codes_and_special_values_are_missing(tmp_path, name, missing, declared):
    frame = pd.DataFrame({"id": [1, 2, 3], "x": [0, 1, missing]})
    labels = {"x": {0: "no", 1: "yes"}}
    WRITERS[name](frame, tmp_path / name, variable_value_labels=labels, **declared)
    assert read(tmp_path / name, "x")["x"] == [0, 1, None]


@pytest.mark.parametrize("name", ["data.dta", "data.sav"])
def test_a_statistical_file_cut_short_is_refused(tmp_path, name):
    WRITERS[name](pd.DataFrame({"id": range(1000), "x": 0.5}), tmp_path / name)
    with pytest.raises(DataError, match="cut short"):
        read(saved(tmp_path, (tmp_path / name).read_bytes()[:-4000], name), "x")


def workbook(file, **sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(file)
    return file


def test_a_sheet_with_titles_totals_and_cells_of_mixed_types(tmp_path):
    rows = [
        [],
        [None, "Visits"],
        [None, "ID", "Age ", "site", "day"],
        [None, 1, 43.5, "Genève", datetime(1959, 12, 31, 23)],
        [],
        [None, "2", "NA", "Bern"],
        [None, 3, " 60", None, "4 Mar 2020"],
        [None, "Total", 103.5],
    ]
    found = read(workbook(tmp_path / "data.xlsx", notes=[["Read me"]], visits=rows), *NAMES)
    assert found.columns == VALUES | {"id": ["1", "2", "3"]}
    assert found.warned("at 8.")


def test_error_cells_are_missing_and_counted(tmp_path):
    rows = [["id", "x"], [1, "#DIV/0!"], [2, 5], [3, "#REF!"]]
    found = read(workbook(tmp_path / "errors.xlsx", a=rows), "x")
    assert found["x"] == [None, 5, None]
    assert found.warned("in 2 cells")
    assert not read(workbook(tmp_path / "sound.xlsx", a=rows[::2]), "x").warnings


def test_several_sheets_need_the_key(tmp_path):
    file = workbook(tmp_path / "data.xlsx", a=[["id"], [1]], b=[["id"], [2]], c=[["id"], [1e17]])
    with pytest.raises(StudyError, match="Set `table` to one of `a`, `b`, `c`"):
        read(file)
    assert read(file, table="B")["id"] == ["2"]
    with pytest.raises(DataError, match="too long to keep all its digits"):
        read(file, table="c")


def test_decimal_does_not_change_a_sheets_own_numbers(tmp_path):
    file = workbook(tmp_path / "data.xlsx", a=[["id", "x"], [1, 1.234], [2, "2,5"]])
    assert read(file, "x", decimal=",")["x"] == [1.234, 2.5]


def test_a_missing_reader_says_what_to_install(tmp_path, monkeypatch):
    pyreadstat.write_dta(pd.DataFrame({"id": [1]}), tmp_path / "data.dta")
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    monkeypatch.setitem(sys.modules, "python_calamine", None)
    with pytest.raises(StudyError, match=r"pip install pyreadstat.*`statistical`"):
        read(tmp_path / "data.dta")
    with pytest.raises(StudyError, match=r"pip install python-calamine.*`excel`"):
        read(workbook(tmp_path / "data.xlsx", a=[["id"]]))


FRAMES = {
    "arrow": lambda: TABLE,
    "arrow stream": lambda: TABLE.to_reader(max_chunksize=2),
    "pandas": lambda: pd.DataFrame(VALUES),
    "pandas, indexed": lambda: pd.DataFrame(VALUES).astype({"site": "category"}).set_index("id"),
    "pandas, nullable": lambda: pd.DataFrame(VALUES).convert_dtypes(),
    "polars": lambda: pl.DataFrame(VALUES).cast({"site": pl.Categorical}),
    "polars, lazy": lambda: pl.LazyFrame(VALUES),
    "duckdb": lambda: duckdb.connect().from_arrow(TABLE),
    "ibis": lambda: ibis.memtable(TABLE),
}


@pytest.mark.parametrize("name", FRAMES)
def test_tables_from_python(name):
    assert read(FRAMES[name](), *NAMES).columns == VALUES


def test_only_the_needed_columns_of_an_ibis_table_are_fetched():
    backend = ibis.duckdb.connect()
    backend.con.execute(
        "CREATE VIEW v AS SELECT range AS id, range * 2 AS x, "
        "CAST(error('fetched ' || range) AS VARCHAR) AS secret FROM range(5)"
    )
    table = backend.table("v")
    assert read(table, "x", batch_values=4)["x"] == [0, 2, 4, 6, 8]
    assert read(table.filter(table.id > 9), "x")["x"] == []


def test_odd_columns_of_a_data_frame_matter_only_if_they_are_used():
    frame = pd.DataFrame({"id": [1, 2, 3], "age": [70, 80, ">89"], 0: [object(), None, 1]})
    frame = frame.assign(wait=[[1], [], [2]], dose=Decimal("1.5"), none=None)
    found = read(frame, "age", "dose", "none")
    assert "`>89`" in found.stray_text["age"]
    assert (found["dose"], found["none"]) == ([1.5] * 3, [None] * 3)
    with pytest.raises(DataError, match="`wait` is of type list"):
        read(frame, "wait")


@pytest.mark.parametrize("data", [{"id": [1]}, pd.Series([1]), ibis.table({"id": "int"})], ids=type)
def test_what_is_not_a_table_with_rows_is_refused(data):
    with pytest.raises(StudyError):
        read(data)


STUDY = """[data]
source = {}  # Genève
id = "id"
where = "site = 'Genève'"
[outcome]
column = "Y"
model = "1"
[estimator]
method = "ice"
"""


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "windows-1252"])
@pytest.mark.parametrize(
    "path", [r'"data\new\users.csv"', r'"data\\new\\users.csv"', r"'data\new\users.csv'"]
)
def test_a_study_file_saved_on_windows(tmp_path, encoding, path):
    content = STUDY.format(path).replace("\n", "\r\n").encode(encoding)
    data = load_study(saved(tmp_path, content, "study.toml")).data
    assert data.source == tmp_path / "data" / "new" / "users.csv"
    assert data.where == "site = 'Genève'"


def test_curly_quotes_in_a_study_file_are_named(tmp_path):
    with pytest.raises(StudyError, match="curly quotes"):
        load_study(saved(tmp_path, STUDY.format("“data.csv”"), "study.toml"))


def test_a_damaged_parquet_file_is_refused(tmp_path):
    whole = parquet(tmp_path / "data.parquet", TABLE).read_bytes()
    footer = int.from_bytes(whole[-8:-4], "little")
    for damaged in (whole[:-20], whole[: -8 - footer] + b"\x1d" * footer + whole[-8:]):
        with pytest.raises(DataError):
            read(saved(tmp_path, damaged, "damaged.parquet"), "age")
