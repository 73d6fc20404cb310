"""A store of results: when it grows, what it says, and what it survives."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import duckdb
import pandas as pd
import pytest
from click.testing import CliRunner

import sqlgcomp
from sqlgcomp import cli
from sqlgcomp.analysis import single
from sqlgcomp.jobs.store import Store

FIXTURE = Path(__file__).parents[2] / "fixtures" / "stores" / "format_1"


def extract(deaths):
    """Of four treated people `deaths` die, and two of four others do."""
    rows = [f"{i},0,{int(i < 4)},{int(i < deaths or i > 5)}" for i in range(8)]
    Path("people.csv").write_text("\n".join(["id,t,A,Y", *rows]) + "\n")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(FIXTURE / "study.toml", tmp_path)
    extract(1)


def refresh(*options):
    arguments = ["refresh", "study.toml", "--store", "store", "--threads=1", *options]
    done = CliRunner().invoke(cli.sqlgcomp, arguments)
    assert done.exception is None or isinstance(done.exception, sqlgcomp.SqlgcompError)
    return json.loads(done.stdout) | {"log": done.stderr}


def history():
    return pd.read_csv("store/history.csv").query("intervention == 'treated'")


def risk():
    estimates = sqlgcomp.load_result("store/latest").estimates
    return estimates.query("intervention == 'treated'")["estimate"].item()


def contents():
    return {x: x.read_bytes() for x in Path("store").rglob("*") if x.is_file()}


def test_a_changed_extract_adds_a_run_and_shows_the_change():
    first = refresh()
    extract(3)
    second = refresh()
    assert [first["status"], second["status"]] == ["updated", "updated"]
    assert (first["largest_change"], second["largest_change"]) == (None, pytest.approx(0.5))
    assert risk() == pytest.approx(0.75)
    assert Path("store/latest").resolve() == Path(second["path"]).resolve()
    assert list(history()["run"]) == [first["run"], second["run"]]
    assert list(history()["estimate"]) == pytest.approx([0.25, 0.75])
    assert list(history()["change"]) == pytest.approx([float("nan"), 0.5], nan_ok=True)
    assert all(line[:2] == "20" and "\r" not in line for line in second["log"].splitlines())


def test_nothing_is_read_or_written_unless_the_study_or_the_data_change():
    refresh()
    before = contents()
    extract(1)
    Path("study.toml").write_text("# A comment.\n" + Path("study.toml").read_text())
    again = refresh()
    assert again["status"] == "unchanged"
    assert "Reading" not in again["log"]
    assert contents() == before
    assert refresh("--set", "interventions.untreated.A=0")["status"] == "updated"


def test_a_table_is_judged_by_the_columns_that_the_study_reads():
    def change(statement):
        with duckdb.connect("people.duckdb") as connection:
            connection.execute(statement)
        return refresh("--data", "people.duckdb")["status"]

    assert change("CREATE TABLE people AS SELECT *, 0 AS loaded FROM 'people.csv'") == "updated"
    assert change("UPDATE people SET loaded = 1") == "unchanged"
    assert change("UPDATE people SET Y = 1 - Y WHERE id IN (0, 1)") == "updated"


def test_a_partition_that_is_renamed_is_a_change():
    rows = pd.read_csv("people.csv")
    rows.to_parquet("parts", partition_cols=["A"])
    refresh("--data", "parts")
    for old, new in (("A=0", "x"), ("A=1", "A=0"), ("x", "A=1")):
        Path("parts", old).rename(Path("parts", new))
    assert refresh("--data", "parts")["status"] == "updated"
    assert risk() == pytest.approx(0.5)


def test_a_bad_extract_leaves_the_store_as_it_was():
    refresh()
    before = contents()
    Path("people.csv").write_text("id,t,A,Y\n1,0,1,0\n1,0,1,0\n")
    failed = refresh()
    assert failed["status"] == "failed"
    assert "Duplicate rows" in failed["error"]
    assert contents() == before


@pytest.mark.parametrize("during", ["build_cohort", "result_of"])
def test_an_extract_that_changes_during_a_run_is_refused(monkeypatch, during):
    real = getattr(single, during)
    with monkeypatch.context() as patch:
        patch.setattr(single, during, lambda *x, **keys: (extract(3), real(*x, **keys))[1])
        assert "changed during the run" in refresh()["error"]
    assert not Path("store/latest").exists()
    assert refresh()["status"] == "updated"


def test_of_jobs_that_start_together_one_runs_and_the_others_find_it_done():
    line = [sys.executable, "-m", "sqlgcomp", "refresh", "study.toml", "--store=store"]
    with Store(Path("store")).locked(print):
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        jobs = [subprocess.Popen(line, **pipes) for _ in range(2)]
        assert all("Waiting for another" in job.stderr.readline() for job in jobs)
    ends = sorted(json.loads(job.communicate()[0])["status"] for job in jobs)
    assert ends == ["unchanged", "updated"]
    assert [job.returncode for job in jobs] == [0, 0]
    assert len(history()) == 1


def test_a_kill_just_after_a_run_was_added_is_mended(monkeypatch):
    refresh()
    extract(3)
    with monkeypatch.context() as patch:
        patch.setattr(Store, "_update_history", lambda store: None)
        refresh()
    Path("store/runs/.sqlgcomp-half").mkdir()
    assert risk() == pytest.approx(0.25)
    assert refresh()["status"] == "unchanged"
    assert (risk(), len(history())) == (pytest.approx(0.75), 2)
    assert len(list(Path("store/runs").iterdir())) == 2


def test_the_history_outlives_runs_that_are_removed():
    first = refresh()
    extract(2)
    refresh()
    shutil.rmtree(first["path"])
    extract(3)
    assert refresh()["run"].startswith("000003-")
    assert list(history()["estimate"]) == pytest.approx([0.25, 0.5, 0.75])


def test_a_store_of_format_1_opens_whole_and_goes_on():
    shutil.copytree(FIXTURE / "store", "store", symlinks=True)
    runs = sorted(Path("store/runs").iterdir())
    assert [sqlgcomp.load_result(run).run["cohort"]["events"] for run in runs] == [3, 4]
    extract(2)
    # Its runs are an earlier version's, which may have been wrong.
    assert [refresh()["status"] for _ in range(2)] == ["updated", "unchanged"]
    extract(3)
    assert refresh()["status"] == "updated"
    assert list(history()["change"])[1:] == pytest.approx([0.25, 0, 0.25])


def weighted(method, *options):
    keys = ["variables.A.family=binary", "variables.A.model='1'", f"estimator.method={method}"]
    return refresh(*(f"--set={key}" for key in keys), *options)


@pytest.mark.parametrize("format", ["csv", "parquet"])
@pytest.mark.parametrize("method", ["ipw", "aipw", "tmle"])
def test_a_store_goes_on_under_another_method(method, format):
    refresh()
    options = [f"--format={format}", "--set=estimator.compare=ice"]
    extract(3)
    assert [weighted(method, *options)["status"] for _ in range(2)] == ["updated", "unchanged"]
    latest = sqlgcomp.load_result("store/latest")
    assert list(latest.weights["rows"]) == [8, 4]
    assert list(latest.comparison["method"].unique()) == [method, "ice"]
    assert refresh()["status"] == "updated"
    assert "weights" not in sqlgcomp.load_result("store/latest").tables
    assert list(history()["estimate"]) == pytest.approx([0.25, 0.75, 0.75])
    assert list(history()["change"])[1:] == pytest.approx([0.5, 0], abs=1e-8)


def test_a_curve_that_has_ended_has_no_change():
    weighted("ipw")
    people = pd.read_csv("people.csv")
    people.assign(A=0).to_csv("people.csv", index=False)
    ended = weighted("ipw")
    assert ended["largest_change"] == pytest.approx(0)
    assert any("the curve ends there" in warning for warning in ended["warnings"])
    extract(2)
    weighted("ipw")
    nan = float("nan")
    assert list(history()["estimate"]) == pytest.approx([0.25, nan, 0.5], nan_ok=True)
    assert history()["change"].isna().all()


def test_a_store_from_a_later_release_is_left_alone():
    refresh()
    Path("store/store.json").write_text('{"format_version": 2}')
    assert "Upgrade" in refresh()["error"]


@pytest.mark.parametrize(("labels", "order"), [("bac", "bac"), ("abc", "acb")])
def test_an_enum_whose_labels_are_swapped_or_reordered_is_a_change(labels, order):
    def store(labels, order):
        with duckdb.connect("people.duckdb") as connection:
            arm = f"CAST({list(labels)}[A + 1] AS ENUM{tuple(order)})"
            connection.execute(
                f"CREATE OR REPLACE TABLE t AS SELECT *, {arm} AS arm FROM 'people.csv'"
            )
        return refresh("--data=people.duckdb", "--set=data.where=arm = 'a' OR id IN (0, 7)")

    assert [store(*x)["status"] for x in (("abc", "abc"), (labels, order))] == ["updated"] * 2


def test_a_url_given_as_data_is_refused_without_its_password():
    failed = refresh("--data=postgres://analyst:s3cret@127.0.0.1/health")
    assert "--engine" in failed["error"]
    assert "s3cret" not in str(failed)


def test_a_folder_with_a_history_of_its_own_is_left_alone():
    Path("store").mkdir()
    Path("store/history.csv").write_text("mine")
    assert "is no store" in refresh()["error"]
    assert list(Path("store").iterdir()) == [Path("store/history.csv")]


@pytest.mark.parametrize(("old", "new"), [("estimate", "risk"), ("000001-", "first ")])
def test_an_edited_history_is_refused_and_can_be_made_again(old, new):
    refresh()
    file = Path("store/history.csv")
    whole = file.read_text()
    file.write_text(whole.replace(old, new))
    assert "has been edited" in refresh()["error"]
    file.unlink()
    assert (refresh()["status"], file.read_text()) == ("unchanged", whole)
