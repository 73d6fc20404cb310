"""Little memory, tiny batches and a full disk change no number, and leave nothing behind."""

import errno
import os
import stat
import tomllib
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
import small_studies

import sqlgcomp
from sqlgcomp.analysis import Analysis
from sqlgcomp.engine import local
from sqlgcomp.engine.limits import Limits
from sqlgcomp.engine.monitor import Monitor
from sqlgcomp.fitting import native
from sqlgcomp.fitting.rows import Rows
from sqlgcomp.fitting.workspace import Spool
from sqlgcomp.synth import DESIGNS

pytestmark = pytest.mark.filterwarnings("ignore::sqlgcomp.SqlgcompWarning")
BOOTSTRAP = {"method": "bootstrap", "replicates": 6}
ANALYSES = {
    "ice, sandwich": {"inference": {"method": "sandwich"}},
    "ice, sampled": {
        "inference": BOOTSTRAP,
        "sampling": {"controls_per_case": 1, "min_controls": 0},
    },
    "ice, multinomial": {"inference": BOOTSTRAP | {"resampling": "multinomial"}},
    "nice": {"estimator": {"method": "nice", "simulations": 3000}, "inference": BOOTSTRAP},
    **{
        f"baseline, {hazard}": {
            "derive": {"died": "Y = 3"},
            "outcome": {"column": "died", "model": "A + L"},
            "estimator": {"method": "baseline", "hazard": hazard},
            "inference": inference,
        }
        for hazard, inference in (("logistic", {"method": "sandwich"}), ("cox", BOOTSTRAP))
    },
}


@dataclass(frozen=True)
class NoRoom(Limits):
    """Every design, weight and influence goes to disk, and a join by person is made in parts."""

    spool_memory = 0
    join_rows = 400


def study_of(design="multistate", **keys):
    return sqlgcomp.Study(**tomllib.loads(DESIGNS[design].study_text()) | keys)


def run_cramped(study, cohort, folder):
    limits = NoRoom(2 * 10**9, threads=2, temp_dir=folder, batch_values=1500)
    return Analysis(study, cohort, limits, Monitor(lambda message: None, False)).run()


@pytest.fixture
def every_table_large(monkeypatch):
    monkeypatch.setattr(local.Local, "is_large", lambda self, values: True)


@pytest.mark.parametrize("name", ANALYSES)
def test_tiny_batches_and_spooling_give_the_same_numbers(name, tmp_path, request, monkeypatch):
    study, cohort = study_of(**ANALYSES[name]), DESIGNS["multistate"].cohort(1500)
    roomy = sqlgcomp.run(study, cohort, threads=1, quiet=True)
    request.getfixturevalue("every_table_large")
    spooled, append = [], Spool.append
    monkeypatch.setattr(Spool, "append", lambda *args: spooled.append(append(*args)))
    cramped = run_cramped(study, cohort, tmp_path)
    assert len(spooled) > 2
    for table in ("estimates", "contrasts", "risk_sets", "trajectories"):
        pd.testing.assert_frame_equal(cramped.tables[table], roomy.tables[table], rtol=1e-6)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("ids", ["numbers", "text"])
def test_a_join_in_parts_keeps_every_row_once(ids, tmp_path, every_table_large):
    frame = small_studies.cohort(1001).sample(frac=1, random_state=1)
    frame["id"] = frame["id"] * 7 if ids == "numbers" else "p" + frame["id"].astype(str)
    study = small_studies.study(sampling={"controls_per_case": 1, "min_controls": 0})
    monitor, written = Monitor(lambda message: None, False), []
    monitor.on_query = lambda query, _, purpose: written.append((query.name, "file" in purpose))
    found = Analysis(study, frame, NoRoom(2 * 10**9, 1, tmp_path), monitor).run().risk_sets
    assert written.count(("cohort/risk_sets", True)) == 3
    assert written.count(("cohort/sampled_rows", True)) > 1
    assert list(found["at_risk"]) == list(frame.groupby("t").size())
    assert list(found["fitted"]) == list(2 * frame.groupby("t")["Y"].sum())


def test_a_pilot_fit_changes_no_coefficient(monkeypatch):
    study, cohort = study_of(), DESIGNS["multistate"].cohort(6000)
    plain = sqlgcomp.run(study, cohort, quiet=True)
    monkeypatch.setattr(native, "PILOT_ROWS", 800)
    piloted = sqlgcomp.run(study, cohort, quiet=True)
    pd.testing.assert_frame_equal(piloted.coefficients, plain.coefficients, rtol=1e-6)
    pd.testing.assert_frame_equal(piloted.estimates, plain.estimates, rtol=1e-9)


def test_single_precision_stays_within_a_replicates_tolerance(monkeypatch):
    estimator = {"method": "ice", "horizon": 2}
    study = study_of("ehr", estimator=estimator, inference=BOOTSTRAP)
    cohort = DESIGNS["ehr"].cohort(25_000)
    single = sqlgcomp.run(study, cohort, threads=1, quiet=True)
    shuffled = cohort.take(np.random.default_rng(0).permutation(len(cohort)))
    reordered = sqlgcomp.run(study, shuffled, threads=2, quiet=True)
    pd.testing.assert_frame_equal(reordered.replicates, single.replicates, rtol=1e-11, atol=0)
    for module in ("native", "logistic"):
        monkeypatch.setattr(f"sqlgcomp.fitting.{module}.WORTH_SINGLE", 10**9)
    double = sqlgcomp.run(study, cohort, threads=1, quiet=True)
    gaps = (single.replicates.estimate - double.replicates.estimate).abs()
    assert 0 < gaps.max() < 1e-4 * double.estimates.se.min()
    np.testing.assert_allclose(single.estimates.estimate, double.estimates.estimate, rtol=1e-12)


def test_a_column_that_first_changes_late_in_a_large_table_is_noticed(monkeypatch):
    for module in ("table", "cohort", "follow_up"):
        monkeypatch.setattr(f"sqlgcomp.cohort.{module}.PREVIEW_ROWS", 50)
    cohort = DESIGNS["multistate"].cohort(500).to_pandas().assign(age=50)
    cohort.loc[cohort.index[cohort.period == 1][-1], "age"] = 51
    outcome = {"column": "Y", "type": "multistate", "terminal": [3], "model": "A + age"}
    with pytest.raises(sqlgcomp.DataError, match=r"`age` is not constant.* 1 person"):
        sqlgcomp.run(study_of(outcome=outcome, estimator={"method": "nice"}), cohort, quiet=True)


def test_spill_files_are_in_a_private_folder(tmp_path, every_table_large, monkeypatch):
    modes, append = set(), Spool.append

    def watched(*args):
        modes.update(stat.S_IMODE(path.stat().st_mode) for path in tmp_path.iterdir())
        append(*args)

    monkeypatch.setattr(Spool, "append", watched)
    run_cramped(study_of(), DESIGNS["multistate"].cohort(500), tmp_path)
    assert modes == {0o700}


@pytest.mark.parametrize("writer", ["numpy.save", "sqlgcomp.fitting.workspace._claim"])
def test_a_full_disk_is_explained_and_leaves_nothing(writer, tmp_path, monkeypatch):
    def full(*args):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(writer, full)
    with pytest.raises(sqlgcomp.StudyError, match=r"No space left.*--temp-dir"):
        run_cramped(study_of(inference=BOOTSTRAP), DESIGNS["multistate"].cohort(500), tmp_path)
    assert not list(tmp_path.iterdir())


def test_a_limit_too_small_to_work_in_is_refused():
    with pytest.raises(sqlgcomp.StudyError, match="too small to work in"):
        sqlgcomp.run(study_of(), DESIGNS["multistate"].cohort(50), memory="20MB")


def test_the_default_memory_respects_a_container(tmp_path, monkeypatch):
    (tmp_path / "memory.max").write_text("1600000000\n")
    monkeypatch.setattr("sqlgcomp.engine.limits._CONTAINER_LIMITS", [tmp_path / "memory.max"])
    assert Limits.of(None, None, None).memory == 800_000_000


def test_a_run_leaves_no_table_for_the_next(tmp_path):
    limits, monitor = Limits.of("1GB", 1, tmp_path), Monitor(print, False)
    for _ in range(2):
        with local.start(limits, monitor) as db:
            assert db._connection.execute("SELECT count(*) FROM duckdb_tables()").fetchall() == [
                (0,)
            ]
            db.load("patients", DESIGNS["multistate"].cohort(5))


def test_a_kept_batch_holds_none_of_arrows_memory(monkeypatch):
    """One view of a column would keep every column alive, and double what a fit takes."""
    owned, append = [], Rows._append

    def watched(rows, batch):
        owned.extend([batch.weight.flags.owndata, batch.unit.flags.owndata])
        append(rows, batch)

    monkeypatch.setattr(Rows, "_append", watched)
    small_studies.run(small_studies.cohort(), estimator={"horizon": 1})
    assert owned == [True, True]
