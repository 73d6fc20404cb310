"""Table 1, against answers by hand and from pandas."""

import json

import numpy as np
import pandas as pd
import pytest
from small_studies import cohort, run, study

import sqlgcomp
from sqlgcomp.cohort.building import build_cohort
from sqlgcomp.engine.connecting import connect
from sqlgcomp.engine.limits import Limits
from sqlgcomp.engine.monitor import Monitor
from sqlgcomp.io.sources import open_source
from sqlgcomp.results.characteristics import describe
from sqlgcomp.results.rare_labels import without_rare_labels

NAN = np.nan
VALUES = ["n", "mean", "sd", "smd"]


def described(frame, columns, by=None, engine=None, **sections):
    """The table, the record and the warnings, with no fit."""
    asked = study(characteristics={"columns": columns, "by": by}, **sections)
    monitor = Monitor(lambda warning: None, show_progress=False)
    with connect(Limits.of(None, 1, None), monitor, engine, frame) as database:
        built = build_cohort(database, open_source(database, asked.data, frame), asked)
        tables, record = describe(built)
    return tables["characteristics"], record["characteristics"], monitor.warnings


def people(**columns):
    size = len(next(iter(columns.values())))
    return pd.DataFrame({"id": range(size), "t": 0, "A": 0, "L": 0, "Y": 1} | columns)


def assert_rows(table, expected):
    labels = table[["variable", "level", "group"]].fillna("").to_numpy().tolist()
    assert labels == [list(row[:3]) for row in expected]
    values = np.array([row[3:] for row in expected], float)
    np.testing.assert_allclose(table[VALUES].to_numpy(float), values, rtol=1e-9, atol=1e-12)


def test_seven_people_by_hand():
    """A level's variance divides by n - 1 too, and its share is of those with a value."""
    frame = people(
        A=[0, 0, 0, 1, 1, 1, 1],
        age=[1, 2, 3, 4, 6, 8, None],
        sex=["f", "m", "m", "f", "f", "m", None],
    )
    table, record, warnings = described(frame, ["age", "sex"], "A")
    third = (1 / 3) ** 0.5
    assert_rows(
        table,
        [
            ("age", "", "", 6, 4, 6.8**0.5, NAN),
            ("age", "", "0", 3, 2, 1, NAN),
            ("age", "", "1", 3, 6, 2, 4 / 2.5**0.5),
            ("sex", "f", "", 3, 1 / 2, 0.3**0.5, NAN),
            ("sex", "f", "0", 1, 1 / 3, third, NAN),
            ("sex", "f", "1", 2, 2 / 3, third, third),
            ("sex", "m", "", 3, 1 / 2, 0.3**0.5, NAN),
            ("sex", "m", "0", 2, 2 / 3, third, NAN),
            ("sex", "m", "1", 1, 1 / 3, third, -third),
        ],
    )
    assert [size for _, size in record["sizes"]] == [7, 3, 4]
    assert any("no value of `age`, `sex`" in warning for warning in warnings)


def plain(first, series, by):
    """The rows of some (variable, level, values), from the first period's rows."""

    def of(values, rows):
        x, w = values[rows].dropna(), first["w"][rows & values.notna()]
        mean = np.average(x, weights=w)
        return x, mean, np.average((x - mean) ** 2, weights=w) * len(x) / (len(x) - 1)

    labels = sorted(set(by), key=lambda label: (label == "(missing)", label))
    groups = {"": by.notna()} | {label: by == label for label in labels}
    lowest = labels[0]
    for name, level, values in series:
        _, base, base_variance = of(values, groups[lowest])
        for label, rows in groups.items():
            x, mean, variance = of(values, rows)
            smd = (mean - base) / np.sqrt((variance + base_variance) / 2)
            smd = NAN if label in ("", lowest) else smd
            yield name, level, label, x.sum() if level else len(x), mean, variance**0.5, smd


def varied(seed):
    """A weighted cohort with blanks, the study's sections, and the rows that pandas gives."""
    frame, random = cohort(400, seed=seed), np.random.default_rng(seed)
    frame["site"] = np.array(["Bern", "Chur", "Zug", None])[random.integers(4, size=len(frame))]
    frame["body mass"] = np.where(random.random(len(frame)) < 0.2, NAN, frame["X"] + frame["t"])
    first = frame[(frame["t"] == 0) & (frame["X"] > -1.5)]
    mass = first["body mass"]
    series = [
        ("body mass", "", mass),
        ("double", "", 2 * first["X"] + first["L"]),
        ("cumsum(L) > 0", "", 1.0 * first["L"]),
        *(("V", str(x), 1.0 * (first["V"] == x)) for x in (0, 1)),
        ('cut("body mass", [0])', "under 0", (1.0 * (mass < 0)).mask(mass.isna())),
        ('cut("body mass", [0])', "0 and over", (1.0 * (mass >= 0)).mask(mass.isna())),
    ]
    keys = {
        "columns": ["body mass", "double", "cumsum(L) > 0", "C(V)", 'cut("body mass", [0])'],
        "by": "site",
        "data": {"weight": "w", "where": "X > -1.5"},
        "derive": {"double": "2 * X + L"},
    }
    return frame, keys, list(plain(first, series, first["site"].fillna("(missing)")))


@pytest.mark.parametrize("seed", range(3))
def test_every_kind_of_column_agrees_with_pandas(seed):
    frame, keys, expected = varied(seed)
    table, record, warnings = described(frame, **keys)
    assert_rows(table, expected)
    assert record["indicators"] == ["cumsum(L) > 0"]
    (_, everyone), *groups = record["sizes"]
    assert [label for label, _ in groups] == ["Bern", "Chur", "Zug", "(missing)"]
    assert sum(size for _, size in groups) == everyone
    assert any("form the group `(missing)`" in warning for warning in warnings)


def test_a_warehouse_agrees_with_pandas(engine_url):
    frame, keys, expected = varied(0)
    assert_rows(described(frame, engine=engine_url, **keys)[0], expected)


def test_values_that_do_not_vary_or_vary_little():
    frame = people(
        A=[0, 0, 0, 1, 1, 1, 2],
        same=[0.1] * 7,
        apart=[0.1] * 3 + [0.7] * 4,
        large=np.array([1, 2, 3, 2, 3, 4, 0]) + 1e12,
        blank=[NAN] * 6 + [np.inf],
        w=[0.3, 1.1, 2.3, 0.7, 1.9, 1.3, 1],
    )
    weighted, *_ = described(frame, ["same", "apart"], "A", data={"weight": "w"})
    table, *_ = described(frame, ["large", "blank"], "A")
    rows = pd.concat([weighted, table]).set_index(["group", "variable"])[["n", "sd", "smd"]]
    expected = [[3, 0, 0], [3, 0, NAN], [3, 1, 1], [0, NAN, NAN]]
    np.testing.assert_allclose(rows.loc["1"], expected, rtol=1e-12)
    assert rows.loc["2"][["sd", "smd"]].isna().all(axis=None)


def test_levels_keep_their_order_and_the_reference_can_be_chosen():
    stage = pd.Categorical(["mild", "grave", "grave", "mild"], ["mild", "grave"], ordered=True)
    frame = people(stage=stage, code=pd.Categorical([10, 9, 9, 11]), arm=list("aabb"))
    table, *_ = described(frame, ["stage", "code", "C(L)", "L"], "C(arm, ref='b')")
    assert list(table["group"].dropna().unique()) == ["b", "a"]
    overall = table[table["group"].isna()].fillna({"level": ""})
    assert list(zip(overall["variable"], overall["level"], strict=True)) == [
        *(("stage", "mild"), ("stage", "grave"), ("code", "9"), ("code", "10")),
        *(("code", "11"), ("C(L)", "0"), ("L", "")),
    ]


@pytest.mark.parametrize(
    ("columns", "by", "message"),
    [
        (["aeg", "sx"], None, r"(?s)`characteristics.columns`.*Did you mean `age`.*`sx`"),
        (["age"], "arm", r"`characteristics.by`: there is no column `arm`"),
        (["age +"], None, "`characteristics.columns`"),
        (["id"], None, "`id` is an id"),
        (["age"], "ID", "`ID` is an id"),
        (["seen"], None, "`seen` is a date"),
        (["C(age)"], None, "more than 200 levels"),
        (["L"], "age % 30", "more than 20 levels"),
        (["rcs(age, 3)"], None, "a term of a model"),
        (["random()"], None, "random"),
        (["age"], "C(L, ref=3)", "nobody has the reference level"),
        (["age", "age"], None, "`age` twice"),
    ],
)
def test_mistakes_are_refused(columns, by, message):
    frame = people(age=np.arange(250.0), seen=pd.Timestamp("2020-01-01"))
    with pytest.raises(sqlgcomp.SqlgcompError, match=message):
        described(frame, columns, by)


def test_a_rare_level_is_hidden_only_where_it_is_rare():
    frame = people(
        A=[1] * 2 + [0] * 10,
        site=["Zyzzyva"] * 4 + ["Bern"] * 8,
        birthplace=["Zyzzyva"] * 6 + ["Bern"] * 6,
    )
    table, record, _ = described(frame, ["site", "birthplace"], "site")
    assert "Zyzzyva" not in json.dumps(record)
    saved = {"study": study().model_dump(), "characteristics": record}
    shown = without_rare_labels({"characteristics": table}, saved)["characteristics"]
    assert list(shown["group"].dropna().unique()) == [label for label, _ in record["sizes"][1:]]
    assert shown.groupby("variable")["level"].agg(set).to_dict() == {
        "site": {"Bern", "rare level 1"},
        "birthplace": {"Bern", "Zyzzyva"},
    }
    assert "Zyzzyva" not in set(shown["group"]) and "Zyzzyva" in set(table["group"])


@pytest.mark.parametrize("format", ["csv", "parquet"])
def test_a_table_with_no_level_and_no_group_is_loaded_as_it_was_saved(tmp_path, format):
    result = run(cohort(100), characteristics={"columns": ["X"]})
    result.save(tmp_path, format)
    loaded = sqlgcomp.load_result(tmp_path)
    pd.testing.assert_frame_equal(loaded.characteristics, result.characteristics)
    assert loaded.characteristics[["level", "group"]].isna().all(axis=None)
