"""Saving a result, loading it again, and printing it."""

import csv
import json
import pickle
import signal
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from feedback_cohort import cohort, run, study_with

from sqlgcomp import Result, StudyError, load_result
from sqlgcomp.results.cells import cells

SAVED = Path(__file__).parents[2] / "fixtures" / "saved_results"
FORMATS = ["csv", "parquet"]
LABELS = ["=1+1", "'=1+1", "+a", "-a", "@a", "\ta", "-1", "007", "1e3", "NA", "nan", "None", "true"]
LABELS += ['a,"b"', "two\nlines", "back\rto start", " padded ", "治療", "", "'"]


@pytest.fixture(scope="module")
def result():
    """With every optional column, and labels that a reader or a spreadsheet could mistake."""
    table = cohort("categorical", people=300)
    study = study_with(
        L={"family": "categorical"},
        A={"by_period": True},
        interventions={label: {"A": index % 2} for index, label in enumerate(LABELS)},
        estimator={"simulations": 300, "by": "V", "hazard_ratio": [1], "time_in_state": True},
        inference={"method": "bootstrap", "replicates": 3, "bands": True},
    )
    return run(study, table)


@pytest.fixture(scope="module")
def plain():
    return run(study_with(), cohort(people=300))


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.parametrize("format", FORMATS)
def test_a_result_comes_back_exactly(result, tmp_path, format):
    result.save(tmp_path / "new" / "out", format)
    loaded = load_result(tmp_path / "new" / "out")
    assert list(loaded.tables) == list(result.tables)
    for name, table in result.tables.items():
        pd.testing.assert_frame_equal(loaded.tables[name], table, check_exact=True)
    assert loaded.run == result.run
    assert repr(loaded) == repr(result)


@pytest.mark.parametrize("format", FORMATS)
def test_empty_tables_come_back_with_their_types(tmp_path, format):
    result = run(study_with(interventions={}, estimator={"method": "ice"}), cohort(people=300))
    assert result.contrasts.empty and result.intervened.empty
    result.save(tmp_path, format)
    for name, table in load_result(tmp_path).tables.items():
        pd.testing.assert_frame_equal(table, result.tables[name])


def test_a_loaded_table_can_be_edited(plain, tmp_path):
    plain.save(tmp_path)
    estimates = load_result(tmp_path).estimates
    estimates.loc[0, "estimate"] = 7.0
    assert estimates["estimate"][0] == 7


def test_no_label_is_a_formula_to_a_spreadsheet(result, tmp_path):
    result.save(tmp_path)
    with (tmp_path / "estimates.csv").open(newline="", encoding="utf-8") as file:
        written = {row["intervention"] for row in csv.DictReader(file)}
    changed = {"'=1+1", "''=1+1", "'+a", "'-a", "'@a", "'\ta", "'", "''"}
    assert written == {"natural", "observed", *changed, *LABELS[6:-2]}


def test_saving_again_removes_stale_tables_and_nothing_else(result, plain, tmp_path):
    own = {"notes.txt": b"mine", "time_in_state.parquet": b"mine too"}
    for name, content in own.items():
        (tmp_path / name).write_bytes(content)
    result.save(tmp_path)
    plain.save(tmp_path, "parquet")
    assert own.items() <= contents(tmp_path).items()
    assert set(contents(tmp_path)) == {*own, "run.json", *(f"{x}.parquet" for x in plain.tables)}


@pytest.mark.parametrize("trouble", [KeyboardInterrupt(), OSError(28, "No space left on device")])
def test_a_save_that_fails_leaves_things_as_they_were(
    result, plain, tmp_path, monkeypatch, trouble
):
    def fail(*args, **keys):
        raise trouble

    plain.save(tmp_path)
    before = contents(tmp_path)
    monkeypatch.setattr(Path, "write_text", fail)
    for folder in (tmp_path, tmp_path / "new" / "out"):
        with pytest.raises(StudyError if isinstance(trouble, OSError) else KeyboardInterrupt):
            result.save(folder)
        assert contents(tmp_path) == before


@pytest.mark.usefixtures("ctrl_c_raises")
def test_a_stop_while_files_take_their_places_waits_for_the_last(plain, tmp_path, monkeypatch):
    def interrupted(file, target, replace=Path.replace):
        signal.raise_signal(signal.SIGINT)
        return replace(file, target)

    monkeypatch.setattr(Path, "replace", interrupted)
    with pytest.raises(KeyboardInterrupt):
        plain.save(tmp_path)
    assert repr(load_result(tmp_path)) == repr(plain)


def edit_record(folder, **keys):
    record = json.loads((folder / "run.json").read_text("utf-8"))
    (folder / "run.json").write_text(json.dumps(record | keys))


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda folder: (folder / "run.json").unlink(), "holds no saved result"),
        (lambda folder: (folder / "run.json").write_text("[1"), "run.json is damaged"),
        (lambda folder: (folder / "run.json").write_text("[]"), "run.json is damaged"),
        (lambda folder: (folder / "contrasts.csv").unlink(), "contrasts.csv is missing"),
        (lambda folder: (folder / "estimates.csv").write_text("time\nx\n"), "or damaged"),
        (lambda folder: (folder / "risk_sets.csv").write_text("time,events\n1\n"), "or damaged"),
        (lambda folder: (folder / "risk_sets.csv").write_text("time,x\n1,1\n,2\n"), "or damaged"),
        (lambda folder: edit_record(folder, format_version=99), "Upgrade to open it"),
        (lambda folder: edit_record(folder, tables={"x": "../x.csv"}), "run.json is damaged"),
    ],
)
def test_a_damaged_result_is_refused(plain, tmp_path, damage, message):
    plain.save(tmp_path)
    damage(tmp_path)
    with pytest.raises(StudyError, match=message):
        load_result(tmp_path)


@pytest.mark.parametrize("format", FORMATS)
def test_a_result_of_the_first_format_still_opens(format):
    result = load_result(SAVED / f"format_1_{format}")
    assert set(result.estimates["intervention"]) == {"observed", "natural", "=treated"}
    # Of eight people, one of the four treated dies, and two of the four others.
    risks = result.estimates.set_index("intervention")["estimate"]
    assert risks.to_dict() == pytest.approx(
        {"observed": 3 / 8, "natural": 3 / 8, "=treated": 1 / 4}
    )
    assert result.risk_sets[["at_risk", "events"]].to_numpy().tolist() == [[8, 3]]
    assert result.coefficients["period"].isna().all()
    assert result.warnings == []
    assert "8 people, 8 person-periods, 3 events" in repr(result)


def test_the_printed_table(plain):
    risks = plain.estimates.query("time == 3").set_index("intervention")["estimate"]
    natural, always = risks["natural"], risks["always"]
    lines = repr(plain).split("Risk of Y after 3 periods\n")[1].splitlines()
    assert [line.split() for line in lines] == [
        ["intervention", "estimate", "difference", "ratio", "NNT"],
        ["observed", f"{risks['observed']:.3f}"],
        ["natural", f"{natural:.3f}", "reference"],
        [
            "always",
            *(f"{x:.3f}" for x in (always, always - natural, always / natural)),
            f"{1 / (natural - always):.3g}",
        ],
    ]


def test_a_notebook_shows_what_a_terminal_does_and_labels_stay_text(result):
    tables = {
        name: table.replace({"intervention": {"=1+1": "<script>&amp;"}})
        for name, table in result.tables.items()
    }
    shown = Result(tables, result.run)
    page = ElementTree.fromstring(shown._repr_html_().replace("<br>", "<br/>"))
    assert " ".join(page.itertext()).split() == repr(shown).split()
    assert "<script>&amp;" in [cell.text for cell in page.iter("td")]


def test_time_in_state_is_printed_with_the_horizon_whatever_times_are_reported():
    result = run(study_with(estimator={"times": [2], "time_in_state": True}), cohort(people=300))
    assert "Mean periods in each state, of 3\n" in repr(result)


@pytest.mark.parametrize("value", [np.inf, np.nan, 0.0, 1e-300, 1e300])
def test_any_figure_can_be_printed(plain, value):
    tables = {
        name: plain.tables[name].assign(estimate=value) for name in ("estimates", "contrasts")
    }
    assert "always" in repr(Result(tables, plain.run))


def test_tables_are_attributes_and_a_result_can_be_pickled(plain):
    assert "estimates" in dir(plain)
    with pytest.raises(AttributeError, match=r"no `replicates`\. Its tables are estimates"):
        _ = plain.replicates
    assert pickle.loads(pickle.dumps(plain)).estimates.equals(plain.estimates)


def test_every_table_is_declared_for_type_checkers(result):
    assert len(result.tables) == 14
    for name, table in result.tables.items():
        assert hasattr(Result, name) and getattr(result, name) is table


def test_an_absent_table_is_not_listed_and_an_unknown_one_is_reachable(plain, tmp_path):
    assert not hasattr(plain, "replicates") and "replicates" not in dir(plain)
    Result({**plain.tables, "novel": plain.risk_sets}, plain.run).save(tmp_path)
    later = load_result(tmp_path)
    assert later.novel.equals(plain.risk_sets) and "novel" in dir(later)


def test_the_record_names_the_data_that_were_read(plain, tmp_path):
    assert plain.run["study"]["data"]["source"] is None
    cohort(people=300).to_parquet(tmp_path / "other.parquet")
    result = run(study_with(), tmp_path / "other.parquet")
    assert result.run["study"]["data"]["source"] == str(tmp_path / "other.parquet")


def test_a_mean_is_printed_with_enough_digits_to_show_its_confidence_interval():
    means = {"intervention": ["never"], "estimate": [129.72], "lower": [129.14], "upper": [130.23]}
    assert cells(pd.DataFrame(means)) == {"never": "129.7 (129.1, 130.2)"}
