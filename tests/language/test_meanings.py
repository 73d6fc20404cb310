"""Codes, computed NaN, categoricals and marked numbers mean what their source says."""

import re

import duckdb
import ibis
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from small_studies import assert_same_estimates, cohort, run
from tiny_cohorts import build, write_table

from sqlgcomp import DataError, StudyError

CODES = "id t Y icd\n 1 0 0 250.1\n 1 1 0 250.10\n 2 0 0 250.10\n 3 0 0 93\n 4 0 0 _"
SEVERITY = ["none", "mild", "severe", "critical"]


def derived(table, expression, **derive):
    return [row["x"] for row in build(table, derive={**derive, "x": expression}).rows]


@pytest.mark.parametrize(
    ("expression", "values"),
    [
        ("icd = '250.10'", [0, 1, 1, 0, None]),
        ("icd NOT IN ('250.1', '93')", [0, 1, 1, 0, None]),
        ("CASE icd WHEN '250.1' THEN 1 WHEN '250.10' THEN 2 END", [1, 2, 2, None, None]),
        ("alias = '250.1'", [1, 0, 0, 0, None]),
        ("baseline(icd) = '250.1'", [1, 1, 0, 0, None]),
        ("coalesce(icd, '250.10') = '250.10'", [0, 1, 1, 0, 1]),
        ("icd = '093.0'", [0, 0, 0, 1, None]),
        ("lag(icd) = '250.1'", [0, 1, 0, 0, 0]),
        ("icd IN ('250.1', 93)", [1, 0, 0, 1, None]),
        ("nullif(icd, '250.1') + 0", [None, 250.1, 250.1, 93, None]),
        ("length(cast(icd AS VARCHAR))", [5, 6, 6, 2, None]),
        # As a number it is what it always was, in the same study too.
        ("(icd = '250.1') + (icd = 250.1)", [2, 1, 1, 0, None]),
        ("(icd = '93') + (icd >= '100') + lag(alias) * 10", [1, 2502, 1, 1, None]),
    ],
)
def test_spellings_of_one_number_stay_apart_as_text(expression, values):
    assert derived(CODES, expression, alias="icd") == values


def test_a_column_with_one_spelling_for_each_number_still_matches_as_numbers():
    assert derived("id t Y icd\n 1 0 0 250.10\n 2 0 0 093", "icd IN ('250.1', '93')") == [1, 1]


@pytest.mark.parametrize("method", ["ice", "nice"])
def test_codes_are_levels_and_groups_of_their_own(method):
    frame = cohort(400).assign(icd=lambda x: np.array(["250.1", "250.10", "401.9"])[x["id"] % 3])
    variables = {x: {"family": "binary", "model": "V"} for x in "LA"}
    coded, lettered = (
        run(
            data,
            outcome={"model": f"A * C(icd, ref='{prefix}250.10') + L"},
            variables=variables,
            estimator={"method": method, "by": "icd", "simulations": 300},
        )
        for prefix, data in (("", frame), ("E", frame.assign(icd="E" + frame["icd"])))
    )
    assert list(coded.estimates["group"].unique()) == ["250.1", "250.10", "401.9"]
    assert_same_estimates(coded, lettered)


def test_spellings_are_compared_across_the_columns_of_a_wide_list():
    wide = {"layout": "wide", "columns": {"icd": ["i0", "i1"], "Y": ["Y0", "Y1"]}}
    built = build("id i0 i1 Y0 Y1\n 1 250.1 250.10 0 0", wide, derive={"x": "icd = '250.10'"})
    assert built.by_id("x") == {"1": [0, 1]}


def test_codes_of_records_stay_apart(tmp_path):
    source = write_table(tmp_path / "dx.csv", "id day icd\n 1 0 250.1\n 2 0 250.10")
    listed = write_table(tmp_path / "codes.csv", "icd\n 250.10")
    common = {"source": source, "date": "day", "summary": "ever"}
    records = {
        "a": common | {"where": "icd = '250.10'"},
        "b": common | {"codes": {"column": "icd", "file": listed}},
        "last": common | {"summary": "last", "value": "icd"},
    }
    people = ("id Y\n 1 0\n 2 0", {"layout": "persons", "follow_up": 1})
    rows = build(*people, records=records, derive={"c": "last = '250.10'"}).rows
    assert [[row[name] for row in rows] for name in "abc"] == [[0, 1]] * 3
    pd.DataFrame({"icd": [250.1]}).to_parquet(listed)
    with pytest.raises(DataError, match="Save its codes as text"):
        build(*people, records=records)


def test_one_and_one_point_zero_in_a_text_file_are_pointed_out():
    table = "id t Y arm\n 1 0 0 1\n 2 0 0 1.0"
    assert build(table, derive={"x": "arm = '1'"}).warned("both as 1 and as 1.0")
    assert derived(table, "arm + 0 = '1'") == [1, 1]
    assert derived("id t Y b\n 1 0 0 TRUE\n 2 0 0 true", "b = '1'") == [1, 1]
    assert not build(CODES, derive={"x": "icd = '93'"}).warnings


@pytest.mark.parametrize(
    ("expression", "value"),
    [
        *((x, None) for x in ("pdc >= 0.8", "pdc <> 1", "pdc BETWEEN 0 AND 2", "NOT pdc", "pdc")),
        *((x, None) for x in ("sign(pdc)", "lag(pdc) + 2 * pdc > 1", "since(pdc)", "a % b > 0")),
        *((x, None) for x in ("(a - 1) ^ 0.5 > 0", "big - big > 0", "cast(pdc AS INTEGER)")),
        *((x, 1) for x in ("pdc IS NULL", "isnan(pdc)", "isnan(round(100 * pdc))", "1 / b > 9")),
        *((x, 1) for x in ("coalesce(pdc, 1)", "greatest(pdc, 1)", "if(pdc >= 0.8, 0, 1)")),
        ("isnan(if(a = 0, pdc, 1))", 1),
        ("isfinite(pdc)", 0),
    ],
)
def test_a_computed_nan_is_missing(expression, value):
    assert derived("id t Y a b big\n 1 0 0 0 0 inf", expression, pdc="a / b") == [value]


def test_a_computed_nan_is_carried_over():
    table = "id t Y a b\n 1 0 0 1 2\n 1 1 0 0 0"
    built = build(table, derive={"pdc": "a / b"}, missing={"pdc": "carry"})
    assert built.by_id("pdc") == {"1": [0.5, 0.5]}


def ordered_sources(frame, folder):
    typed = frame.assign(stage=pd.Categorical(frame["stage"], SEVERITY, ordered=True))
    typed.to_parquet(folder / "data.parquet")
    with duckdb.connect(folder / "data.duckdb") as connection:
        connection.register("plain", frame)
        values = f"* REPLACE (CAST(stage AS ENUM{tuple(SEVERITY)}) AS stage)"
        connection.execute(f"CREATE TABLE visits AS SELECT {values} FROM plain")
    yield from (typed, pa.table(typed).to_reader(), folder / "data.parquet", folder / "data.duckdb")
    yield pl.from_pandas(frame).with_columns(pl.col("stage").cast(pl.Enum(SEVERITY)))
    backend = ibis.duckdb.connect(folder / "data.duckdb", read_only=True)
    yield from (backend.table("visits"), backend.con.table("visits"))
    (folder / "parts").mkdir()
    for number, part in enumerate((typed[:0], typed)):
        part.to_parquet(folder / f"parts/{number}.parquet")
    yield folder / "parts"


def test_ordered_categoricals_compare_in_their_order(tmp_path):
    frame = cohort(200).assign(rank=lambda x: (x["id"] + x["t"] * x["L"]) % 4)
    frame["stage"] = np.array(SEVERITY)[frame["rank"]]

    def result(data, where, worse, worst):
        derive = {"worse": f"t > 0 AND {worse}", "worst": worst}
        model = {"model": "A + worse + worst"}
        return run(data, data={"where": where}, derive=derive, outcome=model)

    expected = result(frame, "rank >= 1", "rank > lag(rank)", "greatest(rank, 2) = 2")
    for data in ordered_sources(frame, tmp_path):
        texts = "stage >= 'mild'", "stage > lag(stage)", "greatest(stage, 'severe') = 'severe'"
        assert_same_estimates(result(data, *texts), expected)
    with pytest.raises(StudyError, match="`bad` is no level"):
        result(tmp_path / "data.parquet", "stage < 'bad'", "true", "true")
    typed = pd.read_parquet(tmp_path / "data.parquet")
    typed.to_parquet(tmp_path / "by_stage", partition_cols=["stage"])
    with pytest.raises(StudyError, match="do not keep its order"):
        result(tmp_path / "by_stage", "stage < 'severe'", "true", "true")
    others = typed.assign(
        stage=typed["stage"].cat.rename_categories(str.upper), id=-1 - typed["id"]
    )
    others.to_parquet(tmp_path / "parts/2.parquet")
    with pytest.raises(DataError, match="no level of the ordered categorical"):
        result(tmp_path / "parts", "stage < 'severe'", "true", "true")


def test_a_categorical_of_numbers_is_not_fitted_as_a_number_in_silence(tmp_path):
    frame = cohort(300).assign(site=lambda x: pd.Categorical(x["id"] % 3)).astype({"A": "category"})
    frame.to_parquet(tmp_path / "data.parquet")
    for data in (frame, tmp_path / "data.parquet"):
        (warning,) = run(data, outcome={"model": "A + site"}).warnings
        assert "Write C(site)" in warning
        assert "C(baseline(site))" in run(data, outcome={"model": "A + baseline(site)"}).warnings[0]
        assert not run(data, outcome={"model": "A + C(site) + I(site):L"}).warnings


def advice(frame, **sections):
    with pytest.raises(DataError) as raised:
        run(frame, **sections)
    return re.findall(r'"([^"]*)"', str(raised.value))[-1]


@pytest.mark.parametrize("form", ["{}-", "({})"])
@pytest.mark.parametrize("negative_share", [0.1, 0.9, 1])
@pytest.mark.parametrize(("as_file", "mark"), [(False, "."), (True, "."), (True, ",")])
def test_negatives_as_accounts_write_them(tmp_path, form, negative_share, as_file, mark):
    frame = cohort(300)
    sign = np.where(frame["id"] < 300 * negative_share, -1, 1)
    frame["X"] = (frame["X"].abs() + 0.01).round(2) * sign
    data = frame.assign(X=[form.format(-x) if x < 0 else str(x) for x in frame["X"]])
    data["X"] = data["X"].str.replace(".", mark)
    if as_file:
        data.to_csv(data := tmp_path / "data.csv", index=False)
    fixed = {"Z": advice(data, outcome={"model": "A + X"})}
    expected = run(frame, outcome={"model": "A + X"})
    assert_same_estimates(run(data, derive=fixed, outcome={"model": "A + Z"}), expected)


def test_the_advice_for_stray_text_changes_only_the_text_that_it_names():
    frame = cohort(300).assign(age=lambda x: 50.0 + x["id"] % 41)
    data = frame.assign(age=[">89" if x > 89 else str(x) for x in frame["age"]])
    fixed = {"Z": advice(data, outcome={"model": "A + age"}).replace("VALUE", "90")}
    mended = {"derive": fixed, "outcome": {"model": "A + Z"}}
    assert_same_estimates(run(data, **mended), run(frame, outcome={"model": "A + age"}))
    for other, words in (
        (None, "`age` is missing"),
        ("n/a", "`Z` is undefined"),
        ("<18", "not a number"),
    ):
        with pytest.raises(DataError, match=words):
            run(data.assign(age=data["age"].mask(data["id"] == 0, other)), **mended)


def test_the_advice_for_a_missing_value_and_a_miscoded_event_can_be_followed():
    frame, model = cohort(300), {"model": "A + X"}
    holed = frame.assign(X=frame["X"].mask(frame["id"] < 9))
    fixed = {"Z": advice(holed, outcome=model).replace("VALUE", "0")}
    expected = run(holed.fillna({"X": 0}), outcome=model)
    assert_same_estimates(run(holed, derive=fixed, outcome={"model": "A + Z"}), expected)
    recoded = frame.assign(Y=frame["Y"] + 1)
    mended = run(
        recoded.rename(columns={"Y": "was"}), derive={"Y": advice(recoded).replace("Y", "was")}
    )
    assert_same_estimates(mended, run(frame))


def test_a_few_values_with_signs_are_categories():
    frame = cohort(300).assign(age=lambda x: np.array(["<40", "40-64", "65+"])[x["id"] % 3])
    assert "age[<40]" in set(run(frame, outcome={"model": "A + age"}).coefficients["term"])
