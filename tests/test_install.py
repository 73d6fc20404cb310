"""The example runs outside the checkout. These need uv and a package index: pytest -m install."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.install
CHECKOUT = Path(__file__).parent.parent


def call(*line, folder):
    hidden = ("PYTHONPATH", "VIRTUAL_ENV", "GIT_DIR", "GIT_INDEX_FILE", "GIT_WORK_TREE")
    environment = {name: value for name, value in os.environ.items() if name not in hidden}
    ended = subprocess.run(line, cwd=folder, env=environment, capture_output=True, text=True)
    assert ended.returncode == 0, ended.stderr
    return ended.stdout


def wheel(folder):
    """Built from the source distribution, so that a file missing from either shows."""
    call("uv", "build", "--out-dir", folder / "dist", folder=CHECKOUT)
    (built,) = (folder / "dist").glob("*.whl")
    return built


def git_url(folder):
    """Of a repository that holds the checkout's files as they are now."""
    repository = folder / "repository"
    listed = call("git", "ls-files", "-coz", "--exclude-standard", folder=CHECKOUT)
    for name in listed.split("\0"):
        if (CHECKOUT / name).is_file():
            (repository / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(CHECKOUT / name, repository / name)
    author = ["-c", "user.name=test", "-c", "user.email=test@example.invalid"]
    for step in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "-m", "All files"]):
        call("git", *author, *step, folder=repository)
    return f"git+{repository.as_uri()}"


@pytest.mark.parametrize("source", [wheel, git_url])
def test_the_example_runs_from_an_installed_package(tmp_path, source):
    call("uv", "venv", "--python", sys.executable, folder=tmp_path)
    call("uv", "pip", "install", source(tmp_path), folder=tmp_path)
    command = tmp_path / ".venv" / ("Scripts" if os.name == "nt" else "bin") / "sqlgcomp"
    fewer = "--set=estimator.simulations=137"
    printed = call(command, "example", "bmt", "--out", "out", fewer, folder=tmp_path)
    assert printed.startswith("137 people, 108,714 person-periods, 80 events")
    assert (tmp_path / "out" / "estimates.csv").is_file()
    assert "137 people" in (tmp_path / "out" / "report.html").read_text("utf-8")
    assert list((tmp_path / ".venv").rglob("site-packages/sqlgcomp/py.typed"))
    # The generated designs have data files of their own.
    call(command, "synth", "lifestyle", "--persons", "10", "--out", "made", folder=tmp_path)
    assert (tmp_path / "made" / "truth.csv").is_file()
