"""The report's tables and figures as files: what they hold, and whose they are."""

import base64
import csv
import io
import json
import re
import shutil
from pathlib import Path

import pytest
from click.testing import CliRunner
from reading_pages import tables_of, without_figures
from small_studies import cohort
from whole_trial import HOSTILE, SCRIPT, whole_trial

from sqlgcomp import StudyError, load_result
from sqlgcomp.cli import sqlgcomp
from sqlgcomp.results.report.page import write_report

SAVED = Path(__file__).parents[2] / "fixtures" / "saved_results" / "format_1_csv"
STUDY = """
data = { source = "data.csv", id = "id", time = "t" }
outcome = { column = "Y", model = "A" }
interventions = { always = { A = 1 } }
estimator = { method = "ice", horizon = 1 }
variants.Broken.outcome.model = "absent"
"""


@pytest.fixture
def folder(tmp_path):
    with without_figures():
        yield shutil.copytree(SAVED, tmp_path / "result")


def files_in(folder):
    return {x.name: x.read_bytes() for x in (folder / "report-files").glob("[!.]*")}


def cells(data):
    return list(csv.reader(io.StringIO(data.decode("utf-8-sig"), newline="")))


def test_one_command_gives_the_page_and_its_files_though_a_variant_fails(tmp_path):
    cohort(100).to_csv(tmp_path / "data.csv")
    (study := tmp_path / "study.toml").write_text(STUDY)
    command = ["run", str(study), "--report", "--threads=1"]
    assert "--report needs --out" in CliRunner().invoke(sqlgcomp, command).output
    ended = CliRunner().invoke(sqlgcomp, [*command, "--out", str(tmp_path / "out")])
    assert isinstance(ended.exception, StudyError) and "`Broken` failed" in str(ended.exception)
    page, files = (tmp_path / "out" / "report.html").read_text("utf-8"), files_in(tmp_path / "out")
    links = re.findall(r'<a download="([^"]+)" href="data:[^,]+,([^"]+)"', page)
    assert {name: base64.b64decode(data) for name, data in links} == files
    images = [base64.b64decode(x) for x in re.findall(r'<img src="[^,]+,([^"]+)', page)]
    assert images == [data for name, data in sorted(files.items()) if name.endswith(".svg")]
    pdf = files["figure-01-flow.pdf"]
    assert pdf.startswith(b"%PDF") and b"/Type3" not in pdf and b"CreationDate" not in pdf


def test_users_text_is_in_no_files_name_and_is_no_formula(tmp_path):
    whole_trial().save(tmp_path)
    with without_figures():
        write_report(tmp_path, with_files=True)
    files, shown = files_in(tmp_path), tables_of(whole_trial())
    assert all(re.fullmatch(r"table-\d\d-[a-z-]+\.csv", name) for name in files)
    saved = {name[9:-4]: cells(data) for name, data in files.items()}
    every = {cell for rows in saved.values() for row in rows for cell in row}
    assert {SCRIPT, HOSTILE[2], "'" + HOSTILE[3]} <= every
    assert saved["characteristics"][0][3] == "'+treated"
    for cell in every:
        assert not cell.startswith(("=", "@", "+", "-")) or float(cell) < 0
    assert saved["estimates"] == shown["estimates"] and saved["attrition"] == shown["attrition"]


def test_a_rerun_leaves_none_of_our_earlier_files(folder):
    command = ["report", str(folder), "--files"]
    assert CliRunner().invoke(sqlgcomp, command).exit_code == 0
    exact = files_in(folder)
    assert b"0.375" in exact["table-03-estimates.csv"]
    assert CliRunner().invoke(sqlgcomp, [*command, "--suppress", "5"]).exit_code == 0
    hidden = files_in(folder)
    assert ["Events in Y", "fewer than 5"] in cells(hidden["table-02-follow-up.csv"])
    assert not [name for name in hidden if "estimates" in name or "coefficients" in name]
    write_report(folder, suppress=5)
    assert not (folder / "report-files").exists()


def test_saving_another_result_removes_our_files_alone(folder):
    write_report(folder, with_files=True)
    (folder / "report-files" / "notes.txt").write_text("mine")
    (folder / "report-files" / "table-01-protocol.csv").write_text("edited")
    load_result(folder).save(folder)
    assert files_in(folder) == {"notes.txt": b"mine", "table-01-protocol.csv": b"edited"}


@pytest.mark.parametrize("was_ours", [False, True])
def test_a_users_file_is_never_overwritten(folder, was_ours):
    write_report(folder, with_files=was_ours)
    (folder / "report-files").mkdir(exist_ok=True)
    (folder / "report-files" / "table-02-follow-up.csv").write_text("mine")
    before = files_in(folder), (folder / "report.html").read_bytes()
    with pytest.raises(StudyError, match=r"follow-up\.csv is not as sqlgcomp wrote it"):
        write_report(folder, suppress=5, with_files=True)
    assert (files_in(folder), (folder / "report.html").read_bytes()) == before


def test_a_file_in_the_folders_place_is_left_alone(folder):
    (folder / "report-files").write_text("mine")
    write_report(folder)
    with pytest.raises(StudyError, match="would be overwritten"):
        write_report(folder, with_files=True)
    assert (folder / "report-files").read_text() == "mine"


@pytest.mark.parametrize("listed", ["[1", "3", json.dumps({"../estimates.csv": "x"})])
def test_a_damaged_list_of_our_files_removes_nothing(folder, listed):
    (folder / "report-files").mkdir()
    (folder / "report-files" / "notes.txt").write_text("mine")
    (folder / "report-files" / ".sqlgcomp.json").write_text(listed)
    write_report(folder)
    assert files_in(folder) == {"notes.txt": b"mine"} and (folder / "estimates.csv").exists()
