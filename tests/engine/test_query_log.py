"""--log-sql holds every query that ran, and no value from the data."""

import json
import re
import shutil
from importlib.resources import files
from pathlib import Path

import duckdb
import numpy as np
import pandas as pd
import pytest
import servers
from click.testing import CliRunner
from small_studies import cohort

import sqlgcomp
from sqlgcomp import cli
from sqlgcomp.engine import instances
from sqlgcomp.engine.connecting import connected
from sqlgcomp.engine.local import Local
from sqlgcomp.engine.query_log import masked
from sqlgcomp.examples.omop_tables import write_tables
from sqlgcomp.language.tree import Kind, column, integer, literal, noted

STUDY = """
data = { source = "visits.parquet", id = "id", time = "t" }
variables.L = { family = "binary", model = "lag(A) + lag(G)" }
variables.Z = { family = "normal", model = "L + lag(Z)" }
variables.G = { family = "categorical", model = "L" }
variables.A = { family = "binary", model = "L" }
outcome = { column = "Y", model = "A + G + rcs(X, 3) + qcut(Z, 3)" }
interventions.high.A = { set = 1, when = "X > 37.25 OR site = 'stated'" }
estimator = { simulations = 300, by = "site" }
"""
BOOTSTRAP = ("inference.method=bootstrap", "inference.replicates=3")
WEIGHTS = ("variables.A.model=L + G + rcs(X, 3) + qcut(Z, 3)", "censoring.model=G + Z")
MSM = ("estimator.method=ipw", "estimator.msm=intervention * site + t + rcs(X, 3)")
CONTINUOUS = ("outcome.type=continuous", "outcome.column=score", "derive.score=X / 2 + Z / 2")
ANALYSES = {
    "nice": BOOTSTRAP,
    "ice": (
        "estimator.method=ice",
        "sampling.controls_per_case=2",
        "sampling.min_controls=15",
        *BOOTSTRAP,
    ),
    "sandwich": ("estimator.method=ice", "inference.method=sandwich"),
    "baseline": ("estimator.method=baseline", "estimator.hazard=cox"),
    "ipw": ("estimator.method=ipw", *WEIGHTS, "weights.max=90%", *BOOTSTRAP),
    "msm": (
        *MSM,
        *WEIGHTS,
        "sampling.controls_per_case=2",
        "sampling.min_controls=0",
        "inference.method=sandwich",
    ),
    "aipw": ("estimator.method=aipw", *WEIGHTS, "estimator.folds=2"),
    "tmle": ("estimator.method=tmle", *WEIGHTS, *CONTINUOUS),
    "compare": ("estimator.method=ice", 'estimator.compare=["ipw", "tmle"]', *WEIGHTS),
}
MARKERS = r"(?i)secret|\b73\d\d\.\d|918273|1987-"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("study.toml").write_text(STUDY)
    visits().to_parquet("visits.parquet")


@pytest.fixture
def executed(monkeypatch):
    """The statements that reach DuckDB, seen at its connections."""
    statements, cursor = [], instances.cursor

    class Watched:
        def __init__(self, parent):
            self._connection = cursor(parent)

        def __getattr__(self, name):
            def noting(text):
                statements.append(text)
                return getattr(self._connection, name)(text)

            return noting if name in ("execute", "sql") else getattr(self._connection, name)

    monkeypatch.setattr(instances, "cursor", Watched)
    return statements


def visits(word="secret", centre=7350):
    """All the ids, levels and measurements change with the arguments, and the shape does not."""
    frame, random = cohort(400, leaving=["after"]), np.random.default_rng(3)
    levels = [f"{word} 1", f"{word}'s -- 2", f'{word} "3"\n']
    return frame.assign(
        G=pd.Categorical(random.choice(levels, len(frame)), levels, ordered=True),
        site=[f"{word}{person % 2}" for person in frame["id"]],
        X=centre + frame["X"],
        Z=centre + random.normal(size=len(frame)),
        id=frame["id"] + centre * 1000 + 9_182_730_000,
    )


def command(line, *keys, threads=1):
    options = [f"--threads={threads}", "--quiet", *(f"--set={key}" for key in keys)]
    return CliRunner().invoke(cli.sqlgcomp, [*line.split(), *options], catch_exceptions=False)


def log_of(line="run study.toml", *keys, **options):
    assert command(f"{line} --log-sql log.sql", *keys, **options).exit_code == 0
    return Path("log.sql").read_text("utf-8")


def entries(log):
    """The parts of each entry's title, and then its query."""
    found = re.findall(r"(?ms)^-- \[\d+\] ([^\n]*)\n(?:\n|(.*?)\n;\n)", log)
    return [(*title.split(" | "), query) for title, query in found]


def shape(query):
    """Without comments, spacing and constants, by DuckDB's own tokenizer."""
    text, words = query.encode(), []
    tokens = duckdb.tokenize(query)
    for start, kind in tokens:
        is_constant = kind.name.endswith("const")
        words.append("?" if is_constant else re.match(rb"\w+|.", text[start:])[0].decode())
    return re.sub(r"\$ \?|\( - \? \)|\$", "?", " ".join(words))


def assert_complete(log, executed):
    ran = [re.sub(r"^CREATE OR REPLACE \w+ \w+ AS\s", "", x) for x in executed if x[:4] != "DROP"]
    logged = [query or "FROM incoming" for *_, query in entries(log)]
    assert sorted(map(shape, logged)) == sorted(map(shape, ran))
    made = re.findall(r"(?m)^CREATE OR REPLACE \w+ (\w+)", "\n".join(executed))
    assert re.findall(r"\| makes the (?:table|view) (\w+)", log) == made


@pytest.mark.parametrize("name", ANALYSES)
def test_the_log_has_every_query_and_is_the_same_whatever_the_values(name, executed):
    log = log_of("run study.toml", *ANALYSES[name])
    assert_complete(log, executed)
    assert "secret" in "".join(executed) and re.search(r"\b73\d\d\.\d", "".join(executed))
    assert not re.search(MARKERS, log)
    visits("hidden", 512).to_parquet("visits.parquet")
    assert log_of("run study.toml", *ANALYSES[name]) == log


def test_the_study_and_our_own_sql_stay_legible():
    log = log_of()
    assert "> 37.25e0" in log and "= 'stated'" in log and "time = 1" in log
    assert "visits.parquet'" in log and "-- One row: " in log
    found = [entry[:4] for entry in entries(log)]
    (risk_sets,) = (entry for entry in found if entry[0] == "cohort/risk_sets")
    assert risk_sets[1:3] == ("Reading the data", "duckdb")
    assert f"FROM {risk_sets[3].removeprefix('makes the table ')}\n" in log
    assert ("estimators/nice/simulate", "Simulating", "duckdb", "reads rows") in found


@pytest.mark.parametrize("value", ["e", "g", "0", "day", "true", "none", "", "a'b\r\n--", 2, -8.5])
def test_a_value_is_masked_even_if_our_own_sql_has_it_elsewhere(value):
    level = column("c3", Kind.TEXT)
    query = f"{level.equals(value).to_sql()} OR {level.among(['x', value]).to_sql()}"
    assert not re.search(r"['\d-]", re.sub(r"\$\d|c3|chr\(", "", masked(query, set())))


def test_comments_and_whole_numbers_are_masked_and_a_repeat_keeps_its_placeholder():
    tree = noted(literal(-0.25), "G[secret]") * integer(137) + literal(-0.25) * integer(256)
    assert masked(tree.to_sql(), set()) == "(($1 -- $2\n * $3) + ($1 * $4))"


def write_duckdb(frame):
    with duckdb.connect("visits.duckdb") as connection:
        connection.from_df(frame).create("visits")
    return "visits.duckdb"


def write_partitions(frame):
    frame.astype({"G": str}).to_parquet("parts", partition_cols=["site"])
    return "parts"


def write_csvs(frame):
    for site, rows in frame.groupby("site"):
        rows.to_csv(f"{site}.csv", index=False)
    return "*.csv"


def write_stata(frame):
    frame.astype({"G": str, "id": float}).to_stata("visits.dta", write_index=False)
    return "visits.dta"


@pytest.mark.parametrize("write", [write_duckdb, write_partitions, write_csvs, write_stata])
def test_no_kind_of_source_shows_its_values(write, executed):
    log = log_of(f"run study.toml --data {write(visits())}", "estimator.method=ice")
    assert_complete(log, executed)
    assert "secret" in "".join(executed) and not re.search(MARKERS, log)


LAYOUTS = {
    "gaps": (
        "id,t,L,Y\n918273,0,secret,0\n918273,2,,0\n918273,3,secrets,1\n2,0,secrets,0\n",
        'time = "t"\nmax_gap = 1\n[missing]\nL = { carry = 2 }',
    ),
    "wide": (
        "id,L0,L1,Y1,Y2\n918273,secret,secrets,0,1\n2,secrets,,1,\n",
        'layout = "wide"\ncolumns = { L = ["L0", "L1"], Y = ["Y1", "Y2"] }',
    ),
    "intervals": (
        "id,a,b,L,Y\n918273,1987-01-31,1987-03-10,secret,0\n2,1987-02-01,1987-02-20,secrets,1\n",
        'layout = "intervals"\nentry = "a"\nexit = "b"\nperiod = "1 month"',
    ),
    "persons": (
        "id,a,b,L,Y\n918273,1987-01-31,1987-03-10,secret,0\n2,1987-02-01,1987-02-20,secrets,1\n",
        'layout = "persons"\nentry = "a"\nexit = "b"\nperiod = "1 month"',
    ),
}


@pytest.mark.parametrize("line", ["check", "periods --out rows.parquet"])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_no_layout_shows_its_values(layout, line, executed):
    rows, keys = LAYOUTS[layout]
    Path("rows.csv").write_text(rows)
    Path("study.toml").write_text(
        f'[data]\nsource = "rows.csv"\nid = "id"\n{keys}\n[derive]\nbefore = "lag(L)"\n'
        '[outcome]\ncolumn = "Y"\nmodel = "before"\n[estimator]\nmethod = "ice"\n'
    )
    log = log_of(f"{line} study.toml")
    assert_complete(log, executed)
    assert "secret" in "".join(executed) and not re.search(MARKERS, log)


def test_records_and_code_lists_show_no_codes(executed):
    shutil.copytree(files("sqlgcomp.examples") / "omop", ".", dirs_exist_ok=True)
    write_tables(Path(), persons=200, seed=2)
    codes = {x for file in Path().glob("*.csv") for x in re.findall(r"\d{5,}", file.read_text())}
    codes -= set(re.findall(r"\d+", Path("study.toml").read_text()))
    log = log_of("check study.toml")
    assert_complete(log, executed)
    assert codes and not codes & set(re.findall(r"\d+", log))
    assert set(re.findall(r"\d{4}-\d\d-\d\d", log)) <= {"1970-01-01", "0001-01-01", "9999-12-31"}


@pytest.mark.parametrize("line", ["sql study.toml", "refresh study.toml --store store"])
def test_other_commands_log_too_and_so_do_tables_that_outgrow_memory(line, executed, monkeypatch):
    monkeypatch.setattr(Local, "is_large", lambda self, values: True)
    log = log_of(line)
    assert_complete(log, executed)
    assert "makes the file behind" in log and not re.search(MARKERS, log)


@pytest.mark.parametrize("line", ["sql", "periods --weights --out rows.parquet"])
def test_exported_weights_are_not_in_the_log(line, executed):
    log = log_of(f"{line} study.toml", *ANALYSES["ipw"])
    assert_complete(log, executed)
    assert "secret" in "".join(executed) and not re.search(MARKERS, log)
    assert ("row_weights" in log) == ("periods" in line)


def test_parallel_queries_are_logged_in_one_order():
    keys = (*BOOTSTRAP, "estimator.simulations=60000", "inference.simulations=300")
    log = log_of("run study.toml", *keys, threads=3)
    assert log.count("] estimators/nice/simulate") > 3
    assert log_of("run study.toml", *keys, threads=3) == log


def test_the_log_changes_no_result_and_may_lie_beside_it():
    plain = command("run study.toml --out plain")
    logged = command("run study.toml --out logged --log-sql logged/log.sql")
    assert logged.stdout == plain.stdout and entries(Path("logged/log.sql").read_text())
    one, other = (json.loads(Path(x, "run.json").read_text()) for x in ("plain", "logged"))
    assert all(one[x] == other[x] for x in ("study_fingerprint", "input_fingerprint"))
    assert Path("plain/estimates.csv").read_text() == Path("logged/estimates.csv").read_text()


def test_the_log_names_its_study_columns_fits_and_nested_steps():
    log = log_of("run study.toml --out result", *ANALYSES["ice"])
    record = json.loads(Path("result/run.json").read_text())
    assert f"run, study_fingerprint {record['study_fingerprint']}\n" in log
    assert re.search(r"-- From here on, .*\bc\d+ is `L`", log)
    fit = r"-- The rows of the model for `Y` in period 1, with a pseudo-outcome.\n(?s:.*?)"
    assert re.search(fit + r"-- \[\d+\] [^\n]*includes [^\n]*models/with_next_rows", log)


def test_a_refresh_that_runs_no_query_keeps_the_last_log():
    log = log_of("refresh study.toml --store store")
    assert entries(log) and log_of("refresh study.toml --store store") == log


def test_a_failed_query_is_the_last_and_was_written_before_it_ran(executed):
    keys = ("derive.bad=cast(site AS DOUBLE)", "outcome.model=A + bad")
    with pytest.raises(sqlgcomp.DataError, match="is not a number") as raised:
        log_of("run study.toml", *keys)
    name, *_, query = entries(Path("log.sql").read_text())[-1]
    assert f"`{name}`" in str(raised.value) and shape(executed[-1]).endswith(shape(query))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--log-sql study.toml", "not a log of queries"),
        ("--log-sql visits.parquet", "itself reads or writes"),
        ("--log-sql linked", "not a log of queries"),
        ("--log-sql new.csv --data *.csv", "itself reads or writes"),
        ("--log-sql out --out out", "itself reads or writes"),
        ("--log-sql out/run.json --out out", "no name for a log"),
        ("--log-sql -", "no name for a log"),
        ("--log-sql nowhere/log.sql", "Cannot write to nowhere"),
        ("--log-sql .", "Cannot write to ."),
    ],
)
def test_an_unfit_file_is_refused_before_any_query_and_nothing_is_lost(options, message, executed):
    Path("linked").hardlink_to("visits.parquet")
    before = {file: file.read_bytes() for file in Path().iterdir()}
    with pytest.raises(sqlgcomp.StudyError, match=message):
        command(f"run study.toml {options}")
    assert not executed and {file: file.read_bytes() for file in Path().iterdir()} == before


def test_a_warehouse_logs_its_queries_and_neither_values_nor_passwords(engine_url):
    with connected(engine_url) as backend:
        servers.table(backend, "logged", visits().astype({"G": str}))
    log = log_of(f"run study.toml --data logged --engine {engine_url}", *BOOTSTRAP)
    names = [name for name, _, engine, *_ in entries(log) if engine in ("postgres", "spark")]
    assert {"read the table", "cohort/risk_sets", "estimators/nice/simulate", "load"} <= set(names)
    assert not re.search(MARKERS, log) and servers.PASSWORD not in log
