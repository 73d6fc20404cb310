"""The commands, their exit statuses, and stopping a run."""

import json
import signal
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

import pandas as pd
import pytest
from feedback_cohort import cohort

import sqlgcomp
from sqlgcomp import cli, load_result
from sqlgcomp.fitting import solver

BMT = Path(sqlgcomp.__file__).parent / "examples" / "bmt" / "study.toml"
STUDY = """
data = { source = "visits.csv", id = "id", time = "t" }
variables.L = { family = "binary", model = "lag(A) + lag(L)" }
variables.A = { family = "binary", model = "L + lag(A)" }
outcome = { column = "Y", model = "A + L" }
interventions.always.A = 1
estimator.simulations = 500
"""
TABLE = cohort(people=200)


class Ended(NamedTuple):
    status: int
    out: str
    error: str


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Runs a command in this process, in a folder that holds study.toml and its data."""
    monkeypatch.chdir(tmp_path)
    Path("study.toml").write_text(STUDY)
    TABLE.to_csv("visits.csv", index=False)

    def call(line, *more):
        threads = [] if line.startswith(("synth", "report", "-")) else ["--threads=1"]
        monkeypatch.setattr(sys, "argv", ["sqlgcomp", *line.split(), *threads, *more])
        try:
            cli.main()
        except SystemExit as ending:
            return Ended(ending.code, *capsys.readouterr())
        return Ended(0, *capsys.readouterr())

    handler = signal.getsignal(signal.SIGTERM)
    yield call
    signal.signal(signal.SIGTERM, handler)


def test_run_prints_and_saves_what_python_returns(command):
    ended, expected = command("run study.toml --out out"), sqlgcomp.run("study.toml", threads=1)
    assert ended == (0, f"{expected}\n", "")
    assert load_result("out").estimates.equals(expected.estimates)


def test_set_data_and_format(command):
    TABLE.query("id < 150").to_parquet("fewer.parquet")
    line = "run study.toml --out out --data fewer.parquet --format parquet"
    ended = command(line, "--set=estimator.times=[2]", "--set", "interventions.never.A=0")
    estimates = pd.read_parquet("out/estimates.parquet")
    assert ended.out.startswith("150 people")
    assert set(estimates["time"]) == {2} and "never" in set(estimates["intervention"])
    assert json.loads(Path("out/run.json").read_text())["study"]["estimator"]["times"] == [2]


def test_warnings_go_to_standard_error_and_into_the_result(command):
    ended = command("run study.toml --out out --quiet", "--set=outcome.model=A + L + I(1 - L)")
    (warning,) = load_result("out").warnings
    assert (ended.status, ended.error) == (0, f"Warning: {warning}\n")
    assert "Dropped" in warning and "Dropped" not in ended.out


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("run other.toml", "Cannot read the study file"),
        ("run study.toml --set estimator.sed=2", "Did you mean `seed`"),
        ("run study.toml --set outcome.model=A+aeg", "Did you mean `age`"),
        ("run study.toml --set outcome.column=age", "`age`"),
        ("run study.toml --data other.csv", "No data file matches"),
        ("run study.toml --memory lots", "Write it as 2GB"),
        ("run study.toml --temp-dir nowhere", "--temp-dir"),
        ("run study.toml --fromat csv", "--format"),
        ("periods study.toml", "end its name in .parquet"),
        ("example other", "bmt"),
        ("synth ehr --persons 0", "--persons"),
    ],
)
def test_a_wrong_study_data_or_option_exits_2_and_writes_nothing(command, line, message):
    ended = command(line, "--out=out")
    assert (ended.status, ended.out) == (2, "")
    assert message in ended.error
    assert not Path("out").exists()


def test_a_fit_that_fails_exits_3_and_check_fits_nothing(command, monkeypatch):
    monkeypatch.setattr(solver, "_MOST_PASSES", 1)
    ended = command("run study.toml --out out")
    assert ended.status == 3 and "did not converge" in ended.error
    assert not Path("out").exists()
    checked = command("check study.toml")
    assert checked.status == 0
    assert "200" in checked.out and f"{len(TABLE)} person-periods" in checked.out
    assert command("check study.toml --set variables.L.model=A").status == 2
    # Status 2 shows that the folder is tried before any fit.
    assert command("run study.toml --out visits.csv/out").status == 2


def test_report_writes_a_page_from_a_saved_result(command):
    ended = command("report out")
    assert ended.status == 2 and "holds no saved result" in ended.error
    assert not Path("out").exists()
    command("run study.toml --out out")
    assert command("report out --suppress 1").status == 2
    assert command("report out --suppress 11") == (0, f"{Path('out/report.html')}\n", "")
    assert "about 195 people" in Path("out/report.html").read_text("utf-8")


def test_periods_writes_the_rows_up_to_the_horizon(command):
    assert command("periods study.toml --out rows.parquet --set estimator.horizon=2").status == 0
    names = ["id", "t", "L", "A", "Y"]
    found = pd.read_parquet("rows.parquet")[names].astype(float).sort_values(["id", "t"])
    assert found.to_numpy().tolist() == TABLE.query("t < 2")[names].to_numpy().tolist()


def test_synth_writes_a_study_that_runs_and_spares_an_edited_one(command):
    assert command("synth multistate --persons 300 --out made").status == 0
    assert {x.name for x in Path("made").iterdir()} == {"study.toml", "cohort.parquet", "truth.csv"}
    assert command("run made/study.toml").out.startswith("300 people")
    ended = command("synth multistate --persons 300 --out .")
    assert ended.status == 2 and "would be overwritten" in ended.error
    assert Path("study.toml").read_text() == STUDY and not Path("truth.csv").exists()


def test_the_bmt_example_gives_the_published_figures(command):
    ended = command("example bmt --out out")
    assert ended.status == 0
    assert ended.out.startswith("137 people, 108,714 person-periods, 80 events")
    assert {"study.toml", "bmt.csv", "report.html"} < {path.name for path in Path("out").iterdir()}
    result = load_result("out")
    risks = result.estimates.query("time == 1825").set_index("intervention")
    for name, published in {"natural": 0.61, "never": 0.59, "always": 0.77}.items():
        assert abs(risks["estimate"][name] - published) < 0.005 + 4 * risks["mc_se"][name]
        assert risks["mc_se"][name] < 0.006
    ratios = result.contrasts.query("measure == 'hazard_ratio' and from_time == 0 and time == 1825")
    always = ratios.set_index("intervention").loc["always"]
    assert always["reference"] == "never" and round(always["estimate"], 1) == 1.8


@pytest.mark.skipif(sys.platform == "win32", reason="it sends POSIX signals")
@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM], ids=lambda stop: stop.name)
@pytest.mark.usefixtures("ctrl_c_raises")
def test_a_stopped_run_leaves_nothing_behind(tmp_path, stop):
    """The simulation would take a quarter of an hour. The idle key's warning comes just before."""
    keys = ["--set=estimator.simulations=500000", "--set=inference.level=0.9", "--threads=1"]
    places = ["--out", tmp_path / "out", "--temp-dir", tmp_path]
    with subprocess.Popen(
        [sys.executable, "-m", "sqlgcomp", "run", BMT, "--quiet", *keys, *places],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    ) as process:
        try:
            assert any("Not used without" in line for line in process.stderr)
            time.sleep(2)
            assert list(tmp_path.glob("sqlgcomp-*"))
            process.send_signal(stop)
            out, error = process.communicate(timeout=30)
        finally:
            process.kill()
    assert (process.returncode, out) == (130, "")
    assert error.endswith("Stopped.\n") and "Traceback" not in error
    assert not list(tmp_path.iterdir())


LOADING = {
    "exec": "exec('import signal; signal.raise_signal(signal.SIGINT)')",
    "compiled": """import signal
try:
    signal.raise_signal(signal.SIGINT)
except KeyboardInterrupt as stop:
    raise ImportError("initialization failed") from stop""",
    "broken": "raise ImportError('initialization failed')",
}


@pytest.mark.skipif(sys.platform == "win32", reason="it sends POSIX signals")
@pytest.mark.parametrize(("way", "status"), [("exec", 130), ("compiled", 130), ("broken", 1)])
@pytest.mark.usefixtures("ctrl_c_raises")
def test_ctrl_c_as_a_library_loads_ends_like_any_other(tmp_path, way, status):
    (tmp_path / "duckdb.py").write_text(LOADING[way])
    ended = subprocess.run(
        [sys.executable, "-m", "sqlgcomp", "check", BMT],
        cwd=tmp_path,
        capture_output=True,
        text=True,
    )
    assert ended.returncode == status
    assert ended.stderr.endswith("Stopped.\n" if status == 130 else "initialization failed\n")


def test_help_imports_no_numerical_library():
    line = [sys.executable, "-X", "importtime", "-m", "sqlgcomp", "--help"]
    ended = subprocess.run(line, capture_output=True, text=True, check=True)
    imported = {line.split("|")[-1].strip().split(".")[0] for line in ended.stderr.splitlines()}
    assert "click" in imported and "sqlgcomp example bmt" in ended.stdout
    heavy = {"numpy", "scipy", "pandas", "pyarrow", "duckdb", "sqlglot", "ibis", "statsmodels"}
    assert not imported & {*heavy, "matplotlib", "jinja2"}


def test_periods_adds_weights_only_if_asked(command):
    assert command("periods study.toml --out plain.parquet").status == 0
    assert command("periods study.toml --out weighted.parquet --weights").status == 0
    plain, weighted = pd.read_parquet("plain.parquet"), pd.read_parquet("weighted.parquet")
    assert list(weighted) == [*plain, "weight_natural", "weight_always"]


def test_the_way_out_of_a_refused_script_works(command):
    line = "sql study.toml --set estimator.method=tmle --set estimator.folds=2"
    refused = command(line)
    assert (refused.status, refused.out) == (2, "")
    ended = command(line, *refused.error.split("`")[-2].split())
    assert ended.status == 0 and "-- RULE for `A` in `always`" in ended.out
    assert "Warning: The script holds `ipw` alone" in ended.error


def test_a_failed_variant_sets_the_exit_status_after_the_rest_is_saved(command):
    variants = 'variants.Crude.outcome.model = "A"\nvariants.Wrong.outcome.model = "A + Z"\n'
    Path("study.toml").write_text(STUDY + variants)
    ended = command("run study.toml --out out")
    assert ended.status == 2
    assert "Error: The variant `Wrong` failed. " in ended.error
    assert ended.out == f"{load_result('out')}\n"
    assert list(load_result("out").variants["variant"].unique()) == ["main", "Crude"]
    refreshed = command("refresh study.toml --store store")
    assert refreshed.status == 2
    assert json.loads(refreshed.out)["variants"]["Crude"] == {"error": None, "status": 0}


def test_a_stores_history_tells_apart_the_groups_of_a_list(command):
    ended = command("refresh study.toml --store store", '--set=estimator.by=["id % 2", "id < 90"]')
    assert ended.status == 0
    groups = set(pd.read_csv("store/history.csv")["group"])
    assert groups == {f"{by} = {level}" for by in ("id % 2", "id < 90") for level in (0, 1)}
