"""With one seed, PostgreSQL and Spark give what DuckDB gives."""

import shutil
import warnings
from importlib.resources import files

import numpy as np
import pandas as pd
import pytest
import servers
from click.testing import CliRunner
from small_studies import MULTISTATE, cohort, study

import sqlgcomp
from sqlgcomp import cli
from sqlgcomp.engine.connecting import connected
from sqlgcomp.examples.omop_tables import write_tables

pytestmark = pytest.mark.filterwarnings("ignore::sqlgcomp.SqlgcompWarning")

BOOTSTRAP = {"method": "bootstrap", "replicates": 5}
VARIABLES = {
    "L": {"family": "binary", "model": "lag(L) + lag(A) + V"},
    "Z": {"family": "normal", "model": "L + lag(Z) + cummean(L)"},
    "G": {"family": "categorical", "model": "L + lag(G)"},
    "A": {"family": "binary", "model": "L + lag(A) + G"},
}
TREATMENT = {"A": {"family": "binary", "model": "L + lag(A)", "first": "model"}}
RULES = {
    "never": {"A": 0},
    "sometimes": {"A": {"set": 1, "when": "random() < 0.4 OR cummax(L) = 1"}},
}
ANALYSES = {
    "nice, with a bootstrap": (
        {"competing": True, "leaving": ("during",)},
        {
            "variables": VARIABLES,
            "outcome": {"model": "A + L + rcs(X, 3) + Z + G"},
            "competing": {"column": "D", "model": "L"},
            "censoring": {"column": "C", "model": "L"},
            "interventions": RULES,
            "estimator": {"method": "nice", "simulations": 700, "by": "V"},
            "inference": BOOTSTRAP | {"simulations": 300},
        },
    ),
    "nice, with the sandwich": (
        {"competing": True},
        {
            "variables": VARIABLES,
            "outcome": {"model": "A + L + Z + G"},
            "competing": {"column": "D", "model": "L"},
            "interventions": RULES,
            "estimator": {"method": "nice", "simulations": 700, "horizon": 2},
            "inference": {"method": "sandwich", "simulations": 500, "cluster": "clinic"},
        },
    ),
    "ice, sampled, with a bootstrap": (
        {"rate": -2.5, "leaving": ("after",)},
        {
            "data": {"weight": "w"},
            "outcome": {"model": "A + L + lag(A) + X"},
            "sampling": {"controls_per_case": 3, "min_controls": 25},
            "estimator": {"horizon": 2},
            "inference": BOOTSTRAP | {"resampling": "multinomial", "cluster": "clinic"},
        },
    ),
    "multistate ice, sampled with replacement, with the sandwich": (
        {"outcome": "multistate", "rate": -3},
        {
            "outcome": MULTISTATE,
            "sampling": {"controls_per_case": 1, "min_controls": 0, "replace": True},
            "estimator": {"horizon": 2},
            "inference": {"method": "sandwich"},
        },
    ),
    "baseline, with a bootstrap": (
        {},
        {
            "outcome": {"model": "A + qcut(X, 3) + C(t)"},
            "interventions": {"lower": {"X": "least(X, 0)"}},
            "estimator": {"method": "baseline"},
            "inference": BOOTSTRAP,
        },
    ),
    "cox": ({}, {"estimator": {"method": "baseline", "hazard": "cox"}}),
    "an msm, stabilised, capped and sampled, with a bootstrap": (
        {"leaving": ("during",), "rate": -2},
        {
            "variables": TREATMENT,
            "censoring": {"column": "C", "model": "L"},
            "estimator": {"method": "ipw", "msm": "intervention + t + V", "horizon": 2},
            "weights": {"max": "95%", "numerator": "lag(A) + V"},
            "sampling": {"controls_per_case": 3, "min_controls": 0},
            "inference": BOOTSTRAP,
        },
    ),
    "tmle in folds, compared with ipw, with the sandwich": (
        {"leaving": ("after",)},
        {
            "data": {"weight": "w"},
            "variables": TREATMENT,
            "interventions": {"sometimes": RULES["sometimes"]},
            "estimator": {"method": "tmle", "folds": 2, "times": [2], "compare": "ipw"},
            "inference": {"method": "sandwich", "cluster": "clinic"},
        },
    ),
    "aipw in groups, compared with tmle, with a bootstrap": (
        {},
        {
            "variables": TREATMENT,
            "estimator": {"method": "aipw", "horizon": 1, "by": "V", "compare": "tmle"},
            "inference": BOOTSTRAP,
        },
    ),
}


def assert_same(found, expected):
    assert list(found.tables) == list(expected.tables)
    for name, table in expected.tables.items():
        # The relative part is for numbers needed to treat, which run into the hundreds.
        pd.testing.assert_frame_equal(found.tables[name], table, rtol=1e-7, atol=1e-6, obj=name)
    assert found.run["cohort"] == expected.run["cohort"]


def visits(shape):
    frame, random = cohort(600, **shape), np.random.default_rng(2)
    frame["Z"] = frame["L"] + random.normal(size=len(frame))
    # In English a comes before B, and by bytes after it.
    frame["G"] = random.choice(["a", "B", "it's \\ ${é}"], len(frame))
    frame["id"] = [f"{'aB'[person % 2]}{person}" for person in frame["id"]]
    return frame


@pytest.mark.parametrize("name", ANALYSES)
def test_an_analysis_agrees_with_duckdb(backend, name):
    shape, sections = ANALYSES[name]
    frame = visits(shape)
    expected = sqlgcomp.run(study(**sections), frame, quiet=True)
    found = sqlgcomp.run(study(**sections), servers.table(backend, "visits", frame), quiet=True)
    assert_same(found, expected)
    assert found.run["engine"] == {"pyspark": "spark", "postgres": "postgres"}[backend.name]
    # On Spark, any pass that brings rows to the driver says so.
    added = set(found.warnings) - set(expected.warnings)
    assert len(added) == (backend.name == "pyspark" and "sandwich" in name), added


@pytest.mark.postgres
@pytest.mark.parametrize(
    ("method", "outcome", "inference"),
    [
        ("ipw", "survival", {"method": "sandwich", "bands": True}),
        ("aipw", "multistate", {"method": "sandwich"}),
        ("tmle", "continuous", BOOTSTRAP),
    ],
)
def test_each_part_of_the_weights_agrees_on_postgres(postgres_url, method, outcome, inference):
    """Spark would take minutes over so many fits."""
    frame = visits({"outcome": outcome, "leaving": ("during", "after")})
    grace = {"set": 1, "when": "L = 1", "otherwise": 0, "grace": 1, "grace_type": "uniform"}
    own = {"msm": "intervention * C(t) + V"} if method == "ipw" else {"folds": 2}
    analysis = study(
        variables={name: VARIABLES[name] for name in "GA"},
        outcome=MULTISTATE if outcome == "multistate" else {"type": outcome},
        censoring={"column": "C", "model": "L"},
        interventions={
            "soon": {"A": grace},
            "it's both": {"G": {"set": "'a'", "when": "G = 'B'"}, "A": "greatest(A, L)"},
        },
        weights={"max": "90%"},
        estimator={"method": method, "by": "V", "compare": ["ipw", "aipw"], **own},
        inference=inference,
    )
    expected = sqlgcomp.run(analysis, frame, quiet=True)
    with connected(postgres_url) as backend:
        found = sqlgcomp.run(analysis, servers.table(backend, "visits", frame), quiet=True)
    assert_same(found, expected)
    assert found.warnings == expected.warnings


def periods(path, *options):
    out = path.with_suffix(".parquet")
    arguments = ["periods", str(path), "--out", str(out), "--quiet", *options]
    done = CliRunner().invoke(cli.sqlgcomp, arguments, catch_exceptions=False)
    assert done.exit_code == 0
    return pd.read_parquet(out)


def test_records_in_named_tables_become_the_same_periods(backend, engine_url, tmp_path):
    shutil.copytree(files("sqlgcomp.examples") / "omop", tmp_path, dirs_exist_ok=True)
    write_tables(tmp_path, persons=60, seed=2)
    tables = list(tmp_path.glob("*.parquet"))
    expected = periods(tmp_path / "study.toml")
    for file in tables:
        servers.table(backend, file.stem, pd.read_parquet(file))
        file.unlink()
    text = (tmp_path / "study.toml").read_text().replace(".parquet", "")
    (tmp_path / "study.toml").write_text(text)
    found = periods(tmp_path / "study.toml", "--engine", engine_url)
    assert len(expected) > 100
    pd.testing.assert_frame_equal(found, expected, check_dtype=False)


LAYOUTS = {
    "gaps and blanks": (
        "id,t,L,Y\n1,0,1,0\n1,2,,0\n1,3,2,1\n2,0,3,0\n2,4,1,0\n3,0,,0\n",
        'time = "t"\nmax_gap = 1\n[missing]\nL = { carry = 2 }',
    ),
    "wide": (
        "id,L0,L1,Y1,Y2\n1,1,2,0,1\n2,3,,1,\n",
        'layout = "wide"\ntime = "t"\ncolumns = { L = ["L0", "L1"], Y = ["Y1", "Y2"] }',
    ),
    "intervals": (
        "id,a,b,L,Y\n1,2020-01-31,2020-03-10,1,0\n1,2020-03-10,2020-05-30,2,1\n"
        "2,2020-02-01,2020-02-20,3,1\n",
        'layout = "intervals"\ntime = "t"\nentry = "a"\nexit = "b"\nperiod = "1 month"',
    ),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_a_file_is_copied_in_and_laid_out_alike(engine_url, tmp_path, name):
    rows, keys = LAYOUTS[name]
    (tmp_path / "rows.csv").write_text(rows)
    path = tmp_path / "study.toml"
    path.write_text(
        f'[data]\nsource = "rows.csv"\nid = "id"\n{keys}\n[derive]\nsoFar = "cumsum(L) + lag(L)"\n'
        '[outcome]\ncolumn = "Y"\nmodel = "L"\n[estimator]\nmethod = "ice"\n'
    )
    expected = periods(path)
    assert len(expected) >= 3
    pd.testing.assert_frame_equal(periods(path, "--engine", engine_url), expected)


def test_text_in_a_table_is_read_as_it_is_in_duckdb(backend):
    frame = cohort(80)
    frame["X"] = [f" {x:.3f} " for x in frame["X"]]
    frame["day"] = [f"2020-0{1 + person % 9}-15" for person in frame["id"]]
    frame["A"] = frame["A"].astype(bool)
    analysis = study(outcome={"model": "A + X + month(day)"}, estimator={"horizon": 1})
    expected = sqlgcomp.run(analysis, frame, quiet=True)
    found = sqlgcomp.run(analysis, servers.table(backend, "texts", frame), quiet=True)
    assert_same(found, expected)
    assert found.warnings == expected.warnings


def test_faults_in_the_data_are_told_as_in_duckdb(backend):
    frame = cohort(30)
    frame = pd.concat([frame, frame[:2]])
    with pytest.raises(sqlgcomp.DataError) as expected:
        sqlgcomp.run(study(), frame, quiet=True)
    with pytest.raises(sqlgcomp.DataError) as found:
        sqlgcomp.run(study(), servers.table(backend, "twice", frame), quiet=True)
    assert str(found.value) == str(expected.value)
    assert not [name for name in backend.list_tables() if "sqlgcomp" in name]


def test_a_table_that_is_not_there_is_named(engine_url):
    with pytest.raises(sqlgcomp.DataError, match=r"`nowhere\.visits`"):
        sqlgcomp.run(study(data={"source": "nowhere.visits"}), engine=engine_url, quiet=True)


def test_any_other_backend_is_streamed_in_and_says_so(tmp_path):
    import sqlite3

    frame = cohort()
    with sqlite3.connect(tmp_path / "records.db") as connection:
        frame.to_sql("visits", connection, index=False)
    with warnings.catch_warnings(record=True):
        found = sqlgcomp.run(
            study(data={"source": "visits"}), engine=f"sqlite://{tmp_path}/records.db", quiet=True
        )
    assert_same(found, sqlgcomp.run(study(), frame, quiet=True))
    assert "streamed from it into DuckDB" in found.warnings[0]
    assert found.run["engine"] == "duckdb"
