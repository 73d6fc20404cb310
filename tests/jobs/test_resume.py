"""A bootstrap that is killed goes on from its checkpoint, to the numbers that it would have had."""

import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from small_studies import cohort

import sqlgcomp
from sqlgcomp import cli, estimation
from sqlgcomp.engine.checkpoint import Checkpoint

FIXTURE = Path(__file__).parents[2] / "fixtures" / "checkpoints" / "format_1"
RUN, REFRESH = ["run", "study.toml", "--out=out"], ["refresh", "study.toml", "--store=out"]
# The real command, which is sent SIGKILL as it is about to keep one more part.
KILLED = """
import os, signal, sys
from sqlgcomp import cli
from sqlgcomp.engine.checkpoint import Checkpoint
keep, left = Checkpoint.keep, [None] * int(sys.argv.pop(1))
def counted(*arguments):
    left.pop() if left else os.kill(os.getpid(), signal.SIGKILL)
    keep(*arguments)
Checkpoint.keep = counted
cli.main()
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(FIXTURE / "study.toml", tmp_path)
    cohort(300).to_csv("visits.csv", index=False)


def finish(command, *options):
    done = CliRunner().invoke(cli.sqlgcomp, [*command, *options], catch_exceptions=False)
    assert done.exit_code == 0
    assert not Path("out/.checkpoint").exists()
    return sqlgcomp.load_result("out/latest" if command is REFRESH else "out")


def interrupt(monkeypatch, parts, *options):
    keep, left = Checkpoint.keep, [None] * parts

    def counted(*arguments):
        keep(*arguments)
        left.pop()
        if not left:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Checkpoint, "keep", counted)
        assert CliRunner().invoke(cli.sqlgcomp, [*RUN, *options]).exit_code == 1


def assert_as_if_never_stopped(result, *options):
    expected = finish(RUN, *options, "--threads=1")
    assert expected.run["resumed_parts"] == 0
    assert result.warnings == expected.warnings
    for name, table in expected.tables.items():
        pd.testing.assert_frame_equal(result.tables[name], table, rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize(
    ("command", "options", "kills"),
    [
        # Among the fits, after the estimate's simulation, and among the replicates'.
        (RUN, ["--set=inference.simulations=130000"], [2, 2, 2]),
        (REFRESH, ["--set=estimator.method=ice"], [1, 2]),
        # Among the main method's fits, and among those of a method that it is compared with.
        (RUN, ["--set=estimator.method=ipw", "--set=estimator.compare=tmle"], [1, 5]),
    ],
)
def test_real_runs_are_killed_again_and_again(command, options, kills):
    for parts in kills:
        line = [sys.executable, "-c", KILLED, str(parts), *command, *options, "--temp-dir=."]
        assert subprocess.run(line, capture_output=True).returncode == -9
        assert not list(Path("out").rglob("run.json"))
    result = finish(command, *options)
    assert result.run["resumed_parts"] == sum(kills)
    assert_as_if_never_stopped(result, *options)


@pytest.mark.parametrize("keys", ["estimator.hazard='cox'", "outcome.fitter='statsmodels'"])
def test_other_kinds_of_fit_are_kept(monkeypatch, keys):
    options = ["--set=estimator.method=baseline", f"--set={keys}"]
    interrupt(monkeypatch, 1, *options)
    result = finish(RUN, *options)
    assert result.run["resumed_parts"] == 1
    assert_as_if_never_stopped(result, *options)


@pytest.mark.parametrize(
    ("keys", "parts", "version"),
    [
        (["method=ipw", "msm='intervention + t'", "compare=['ice', 'nice']"], 5, "earlier"),
        (["method=aipw", "folds=2", "horizon=2", "compare=tmle"], 13, "this"),
    ],
)
def test_compared_methods_keep_their_parts_apart(monkeypatch, keys, parts, version):
    options = ["--set=weights.max='95%'", *(f"--set=estimator.{key}" for key in keys)]
    interrupt(monkeypatch, parts, *options)
    if version == "earlier":
        as_an_earlier_versions()
    result = finish(RUN, *options)
    assert result.run["resumed_parts"] == parts
    assert_as_if_never_stopped(result, *options)


def test_a_checkpoint_serves_no_other_study_or_data(monkeypatch):
    interrupt(monkeypatch, 3)
    assert finish(RUN, "--set=estimator.seed=2").run["resumed_parts"] == 0
    interrupt(monkeypatch, 3)
    rows = pd.read_csv("visits.csv")
    rows.assign(L=1 - rows["L"]).to_csv("visits.csv", index=False)
    assert finish(RUN).run["resumed_parts"] == 0


def test_a_damaged_part_is_done_again(monkeypatch):
    interrupt(monkeypatch, 3)
    part = next(Path("out").rglob("*.npz"))
    part.write_bytes(part.read_bytes()[:500])
    result = finish(RUN)
    assert result.run["resumed_parts"] == 2
    assert_as_if_never_stopped(result)


def test_a_checkpoint_of_format_1_is_taken_up_whole():
    shutil.copytree(FIXTURE, ".", dirs_exist_ok=True)
    parts = len(list(Path("out").rglob("*.npz")))
    result = finish(RUN)
    assert result.run["resumed_parts"] == parts == 5
    assert_as_if_never_stopped(result)


def as_an_earlier_versions():
    next(Path("out").rglob("version.txt")).write_text("0.1.5")


@pytest.mark.parametrize(("method", "parts"), [("nice", 4), ("ice", 3), ("baseline", 1)])
def test_another_versions_checkpoint_resumes_if_its_numbers_stand(monkeypatch, method, parts):
    option = f"--set=estimator.method={method}"
    interrupt(monkeypatch, parts, option)
    as_an_earlier_versions()
    result = finish(RUN, option)
    assert result.run["resumed_parts"] == parts
    assert_as_if_never_stopped(result, option)


@pytest.mark.parametrize("stem", ["fit", "simulated-estimate"])
def test_another_versions_checkpoint_starts_afresh_if_any_differs(monkeypatch, stem):
    interrupt(monkeypatch, 4)
    as_an_earlier_versions()
    part = next(Path("out").rglob(f"{stem}*.npz"))
    with np.load(part) as stored:
        arrays = {x: y * 1.001 if x in ("sums", "coefficients") else y for x, y in stored.items()}
    np.savez(part, **arrays)
    result = finish(RUN)
    assert result.run["resumed_parts"] == 0
    assert sum("starts afresh" in warning for warning in result.warnings) == 1
    pd.testing.assert_frame_equal(result.estimates, finish(RUN).estimates)


def test_the_note_is_given_where_a_corrected_reader_finds_other_data(monkeypatch):
    interrupt(monkeypatch, 3)
    as_an_earlier_versions()
    cohort(301).to_csv("visits.csv", index=False)
    assert "starts afresh" in finish(RUN).warnings[0]


def test_a_checkpoint_of_a_sample_that_had_no_floor_is_not_resumed(monkeypatch):
    """An earlier version drew no floor, and gave the study the same fingerprint."""
    options = ["--set=estimator.method=ice", "--set=sampling.controls_per_case=1"]
    with monkeypatch.context() as earlier:
        earlier.setattr(estimation, "sampled_fits", lambda *arguments: [])
        interrupt(earlier, 3, *options)
    as_an_earlier_versions()
    result = finish(RUN, *options)
    assert result.run["resumed_parts"] == 0
    assert sum("starts afresh" in warning for warning in result.warnings) == 1
    pd.testing.assert_frame_equal(result.estimates, finish(RUN, *options).estimates)
