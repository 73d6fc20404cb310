"""Numbers, dates, ids and missing values, as they are spelled in text."""

from datetime import date

import pyarrow as pa
import pytest
import small_studies
from saved_files import read, saved

from sqlgcomp.errors import DataError, StudyError


@pytest.fixture
def columns(tmp_path):
    def read_columns(separator="\t", keys=None, **values):
        rows = [("id", *values), *zip(map(str, range(99)), *values.values(), strict=False)]
        file = saved(tmp_path, "".join(separator.join(row) + "\n" for row in rows))
        return read(file, *values, **keys or {})

    return read_columns


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        (["1e3", "+2", ".5", "-0.25"], [1000, 2, 0.5, -0.25]),
        (["TRUE", "false", "1"], [1, 0, 1]),
        (["1,5", "-2", "1,5E-2", "1,234"], [1.5, -2, 0.015, 1.234]),
        (["1,234.5", "12,000", "7"], [1234.5, 12000, 7]),
        (["1.234,5", "12.000", "7"], [1234.5, 12000, 7]),
        (["1.234.567", "12.000"], [1234567, 12000]),
        (["1\u00a0234,5", "12 000"], [1234.5, 12000]),
        (["1'234.5", "1,23,456"], [1234.5, 123456]),
        (["0,123", "1,234"], [0.123, 1.234]),
        (["1.234", "2.500"], [1.234, 2.5]),
        (["−3", "4"], [-3, 4]),
        (["1", "NA", ".", "", " ", "NULL", "n/a", "#N/A", ".a", "NaN"], [1] + [None] * 9),
    ],
)
def test_numbers(columns, written, meant):
    found = columns(x=written)
    assert found["x"] == meant
    assert not found.warnings


@pytest.mark.parametrize(("separator", "value"), [("\t", "1,234"), (";", "1,234"), (";", "1.234")])
def test_an_ambiguous_mark_is_settled_by_a_key_or_another_column(columns, separator, value):
    with pytest.raises(DataError, match=r"numbers of `x`.*Set `decimal"):
        columns(separator, x=[value, "5"])
    for mark in ".,":
        meant = [1.234 if mark in value else 1234, 5]
        assert columns(separator, {"decimal": mark}, x=[value, "5"])["x"] == meant
        assert columns(separator, x=[value, "5"], y=[f"0{mark}5", "1"])["x"] == meant


@pytest.mark.parametrize(
    ("written", "example"),
    [
        (["70", "80", ">89"], ">89"),
        (["70", "80", "(5)"], "(5)"),
        (["7,5", "8,5", "9.5"], "9.5"),
        ([*map(str, range(20)), *["<5"] * 30], "<5"),
    ],
)
def test_stray_text_is_quoted(columns, written, example):
    assert f"such as `{example}`" in columns(x=written).stray_text["x"]


def test_beside_stray_text_numbers_are_respelled_for_try_cast(columns):
    assert columns(x=["70,5", "80", ">89"])["x"] == ["70.5", "80.0", ">89"]


@pytest.mark.parametrize(
    "written",
    [["1_1", "1_2"], ["18-24", "25-34"], ["0", "1-2", "3+"], ["n/a", "None", "yes"], ["T", "F"]],
)
def test_categories_stay_text(columns, written):
    found = columns(x=written)
    assert found["x"] == written
    assert not found.stray_text


def test_numbers_with_units_are_never_silently_categories(columns):
    assert columns(x=["10 mg", "20 mg"]).warned("read as categories")
    assert "with a unit" in columns(x=[f"{i}.5%" for i in range(20)]).stray_text["x"]


def test_categories_that_differ_in_case_are_pointed_out(columns):
    assert columns(x=["male", "Male", "female"]).warned("lower(x)")
    assert read(pa.table({"id": [1, 2], "x": ["male", "Male"]}), "x").warned("lower(x)")
    assert not read(pa.table({"id": [1, 2], "x": ["male", "Female"]}), "x").warnings


def test_na_is_a_category_where_the_format_has_its_own_missing_value():
    table = pa.table({"id": [1, 2, 3], "region": ["NA", " EU ", ""]})
    assert read(table, "region")["region"] == ["NA", "EU", None]


@pytest.mark.parametrize(
    "written",
    [
        ["2020-01-31", "2020-03-04"],
        ["2020-01-31T23:30:00-05:00", " 2020-03-04 00:10 "],
        ["2020/1/31", "2020.03.04"],
        ["31/01/2020", "04/03/2020"],
        ["1/31/2020 11:30 PM", "3/4/2020 0:00"],
        ["31.01.2020", "4.3.2020"],
        ["31JAN2020", "04mar2020:10:30:00"],
        ["31-Jan-2020", "4 March 2020"],
        ["Jan 31, 2020", "March 4, 2020"],
    ],
)
def test_dates(columns, written):
    meant = [date(2020, 1, 31), date(2020, 3, 4), None, None]
    assert columns(x=[*written, "NA", "0000-00-00"])["x"] == meant


def test_ambiguous_dates_are_settled_by_a_key_or_another_column(columns):
    with pytest.raises(DataError, match=r"dates in `x`.*Set `date_format"):
        columns(x=["03/04/2020"])
    assert columns(keys={"date_format": "%d/%m/%Y"}, x=["03/04/2020"])["x"] == [date(2020, 4, 3)]
    assert columns(x=["03/04/2020"], y=["12/25/2020"])["x"] == [date(2020, 3, 4)]
    with pytest.raises(DataError, match="dates in `x`"):
        columns(x=["03/04/2020"], y=["12/25/2020"], z=["25/12/2020"])


@pytest.mark.parametrize(
    "written",
    [
        ["2020-01-31", "2020-02-30"],
        ["2020-01-31", "2020-02-01", "unknown"],
        ["25/12/2020", "12/25/2020"],
        ["31/01/20"],
    ],
)
def test_a_column_of_dates_with_anything_else_is_refused(columns, written):
    with pytest.raises(DataError, match=r"`x` holds dates, but 1 row has.*date_format"):
        columns(x=written)


def test_date_format_reads_short_years_and_leaves_other_columns_alone(columns):
    found = columns(keys={"date_format": "%d.%m.%y"}, x=["31.01.20"], y=["2021-02-03"], z=["1.5"])
    assert [found[name] for name in "xyz"] == [[date(2020, 1, 31)], [date(2021, 2, 3)], [1.5]]


def test_dates_of_eight_digits_need_the_key(columns):
    assert columns(x=["20200131"]).warned('date_format = "%Y%m%d"')
    found = columns(keys={"date_format": "%Y%m%d"}, x=["20200131"], y=["202011"])
    assert (found["x"], found["y"], found.warnings) == ([date(2020, 1, 31)], [202011], [])
    stored = pa.table({"id": [1], "x": [20200131]})
    assert read(stored, "x", date_format="%Y%m%d")["x"] == [date(2020, 1, 31)]


def test_ids_keep_every_digit(tmp_path):
    ids = ["007", "7", "12345678901234567890123", "12345678901234567890124", "1E5", "1.10"]
    assert read(saved(tmp_path, "\n".join(["id", *ids])))["id"] == ids


def test_ids_that_were_written_as_decimals_are_whole_again(tmp_path):
    assert read(saved(tmp_path, "id\n12.0\n1e+05\n"))["id"] == ["12", "100000"]


def test_ids_that_have_lost_digits_are_refused(tmp_path):
    for data in (
        saved(tmp_path, "id\n1.23457E+15\n"),
        pa.table({"id": [1e17]}),
        pa.table({"id": pa.array([123456789.0], pa.float32())}),
    ):
        with pytest.raises(DataError, match="too long to keep all its digits"):
            read(data)


@pytest.mark.parametrize(
    ("date_format", "written"),
    [
        ("%d/%m/%Y", "03.04.2020"),
        ("%d/%m/%Y %H:%M", "3/4/2020 10:30"),
        ("%d%b%y", "03APR20"),
        ("%Y-%d-%m", "2020-03-04"),
        ("%d%m%Y", "03042020"),
        ("%Y年%m月%d日", "2020年4月3日"),
    ],
)
def test_date_format(columns, date_format, written):
    assert columns(keys={"date_format": date_format}, x=[written])["x"] == [date(2020, 4, 3)]


@pytest.mark.parametrize("date_format", ["dd/mm/yyyy", "%d/%M/%Y", "%d/%m/%Y %Q", "%m/%Y"])
def test_a_date_format_that_is_not_one_is_refused(columns, date_format):
    with pytest.raises(StudyError, match="a day, a month and a year"):
        columns(keys={"date_format": date_format}, x=["1"])


def test_a_single_precision_number_meets_the_threshold_that_it_prints_as():
    frame = small_studies.cohort(40).assign(dose=lambda x: (0.1 + 0.6 * x["V"]).astype("float32"))
    result = small_studies.run(frame, data={"where": "dose >= 0.7"}, estimator={"horizon": 1})
    assert result.run["cohort"]["people"] == frame.query("t == 0")["V"].sum()
