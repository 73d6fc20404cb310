"""A folder gives all its rows, and only those."""

import json
import os
import subprocess
import sys
from datetime import UTC, date, datetime
from pathlib import Path

import duckdb
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.parquet as pq
import pytest
from saved_files import read, saved
from small_studies import assert_same_estimates, cohort, run, study

from sqlgcomp.analysis import Analysis
from sqlgcomp.engine.limits import Limits
from sqlgcomp.engine.monitor import Monitor
from sqlgcomp.errors import DataError


def part(file, person, **columns):
    file.parent.mkdir(parents=True, exist_ok=True)
    pq.write_table(pa.table({"id": [person], **columns}), file)
    return file


@pytest.fixture(params=["", "**/*.parquet"])
def ids(request):
    """Those of a folder, named as such and by a pattern."""
    return lambda folder: sorted(read(folder / request.param)["id"])


def test_linked_folders_are_read_and_a_file_reached_twice_counts_once(tmp_path, ids):
    source, first = tmp_path / "source", part(tmp_path / "source/a/1.parquet", 1)
    (source / "far").symlink_to(part(tmp_path / "elsewhere/2.parquet", 2).parent)
    (source / "again").symlink_to(first.parent)
    (source / "a/loop").symlink_to(source)
    (source / "soft.parquet").symlink_to(first)
    os.link(first, source / "hard.parquet")
    assert ids(source) == [1, 2]


def test_a_link_to_a_partition_does_not_hide_its_value(tmp_path):
    (tmp_path / "latest").symlink_to(part(tmp_path / "year=2020/a.parquet", 1).parent)
    assert read(tmp_path, "year").columns == {"id": [1], "year": [2020]}


def test_a_broken_link_is_an_error(tmp_path, ids):
    part(tmp_path / "a.parquet", 1)
    (tmp_path / "mounted").symlink_to(tmp_path / "nowhere")
    with pytest.raises(DataError, match="mounted: cannot read it"):
        ids(tmp_path)


def test_an_unreadable_folder_is_an_error_unless_it_is_lost_and_found(tmp_path, ids, monkeypatch):
    def scandir(folder, real=os.scandir):
        # Permissions do not bind root, who may be running the tests.
        if Path(str(folder)).name in ("locked", "lost+found"):
            raise PermissionError(13, "Permission denied")
        return real(folder)

    monkeypatch.setattr(os, "scandir", scandir)
    part(tmp_path / "a.parquet", 1), part(tmp_path / "lost+found/b.parquet", 2)
    assert ids(tmp_path) == [1]
    part(tmp_path / "locked/c.parquet", 3)
    with pytest.raises(DataError, match="locked: cannot read it: Permission denied"):
        ids(tmp_path)


def test_parquet_is_known_by_its_content_and_a_backup_is_pointed_out(tmp_path):
    names = ["a.parquet", "000000_0", "part-1.c000", "b.parquet.gzip", "a.parquet.bak", "_temp"]
    for person, name in enumerate(names):
        part(tmp_path / name, person)
    saved(tmp_path, "notes", "README"), saved(tmp_path, b"", "000001_0")
    found = read(tmp_path)
    assert sorted(found["id"]) == [0, 1, 2, 3]
    assert len(found.warnings) == 1 and found.warned("`a.parquet.bak`")


def test_a_folder_above_a_partitioned_source_replaces_no_column(tmp_path):
    source = tmp_path / "age=1/site=0/run=7"
    part(source / "site=a%2Fb/day=2020-01-31/x.parquet", 1, age=[40])
    found = read(source, "age", "site", "day", "run").columns
    assert found == {
        "id": [1],
        "age": [40],
        "site": ["a/b"],
        "day": [date(2020, 1, 31)],
        "run": [7],
    }


def test_a_file_outside_the_partitions_has_no_value_for_them(tmp_path):
    part(tmp_path / "site=1/a.parquet", 1), part(tmp_path / "b.parquet", 2)
    assert sorted(read(tmp_path)["id"]) == [1, 2]
    with pytest.raises(DataError, match="is in no folder `site="):
        read(tmp_path, "site")


@pytest.mark.parametrize(
    ("mark", "kind"), [("_delta_log/0.json", "Delta"), ("metadata/v1.metadata.json", "Iceberg")]
)
@pytest.mark.parametrize("source", ["", "table", "table/data", "table/data/year=2020", "link"])
def test_no_part_of_a_managed_table_is_read_as_files(tmp_path, ids, mark, kind, source):
    (tmp_path / "link").symlink_to(part(tmp_path / "table/data/year=2020/a.parquet", 1).parent)
    saved(tmp_path, "{}", f"table/{mark}")
    with pytest.raises(DataError, match=f"{kind} table"):
        ids(tmp_path / source)


def test_only_what_a_databricks_job_has_committed_is_read(tmp_path, ids):
    old, new = (part(tmp_path / f"y=1/part-0-tid-{job}-c000.parquet", job) for job in (1, 2))
    for name in ("_started_1", "_committed_1", "_started_2", "_started_3"):
        saved(old.parent, "", name)
    with pytest.raises(DataError, match="_started_2 and no _committed_2"):
        ids(tmp_path)
    saved(old.parent, json.dumps({"added": [new.name], "removed": [old.name]}), "_committed_2")
    assert ids(tmp_path) == [2]


@pytest.mark.parametrize("other", [pa.array([5.7]), pa.array([6]), pa.array(["5.7"])])
def test_single_precision_stays_as_typed_among_other_types(tmp_path, other):
    part(tmp_path / "a.parquet", 1, x=pa.array([5.7], pa.float32()))
    part(tmp_path / "b.parquet", 2, x=other)
    assert read(tmp_path, "x")["x"] == [5.7, float(other[0].as_py())]


@pytest.mark.parametrize("zone", ["Asia/Tokyo", "America/Los_Angeles"])
def test_dates_among_instants_do_not_move_with_the_machines_zone(tmp_path, zone):
    part(tmp_path / "a.parquet", 1, day=[date(2020, 3, 1)])
    part(tmp_path / "b.parquet", 2, day=[datetime(2020, 3, 1, 23, tzinfo=UTC)])
    part(tmp_path / "c.parquet", 3, day=[datetime(2020, 3, 1, 1)])
    code = "import pathlib, saved_files, sys\n"
    code += "print(saved_files.read(pathlib.Path(sys.argv[1]), 'day')['day'])"
    paths = os.pathsep.join(sys.path)
    settings = os.environ | {"TZ": zone, "LC_ALL": "th_TH.UTF-8", "PYTHONPATH": paths}
    said = subprocess.check_output([sys.executable, "-c", code, tmp_path], env=settings, text=True)
    assert said.strip() == str([date(2020, 3, 1)] * 3)


def test_durations_in_parquet_are_counts_of_one_unit_and_say_so(tmp_path):
    for person, unit in enumerate(["s", "ns"]):
        wait = pa.array([pd.Timedelta(hours=36)], pa.duration(unit))
        part(tmp_path / f"{person}.parquet", person, wait=wait)
    found = read(tmp_path, "wait")
    assert found["wait"] == [1.5 * 86_400e9] * 2
    assert found.warned("wait / 86400000000000")


def test_half_precision_in_parquet_is_as_typed(tmp_path):
    typed = [5.7, 0, -0.1, 123.4, 0.003, 2048]
    pd.DataFrame({"id": range(6), "x": np.array(typed, "float16")}).to_parquet(tmp_path / "a.pq")
    assert read(tmp_path, "x")["x"] == typed


def test_an_arrow_dataset_that_would_widen_single_precision_is_refused(tmp_path):
    part(tmp_path / "a.parquet", 1, x=[5.7])
    part(tmp_path / "b.parquet", 2, x=pa.array([5.7], pa.float32()))
    with pytest.raises(DataError, match="Pass the folder's path"):
        read(ds.dataset(tmp_path), "x")


def test_what_only_looks_amiss_is_read(tmp_path, ids):
    saved(tmp_path, "{}", "metadata/visits.metadata.json")
    part(tmp_path / "day=2020-01-31/a.parquet", 1), part(tmp_path / "day=0000-00-00/a.parquet", 2)
    (tmp_path / "notes.txt").symlink_to(tmp_path / "nowhere")
    assert ids(tmp_path) == [1, 2]
    assert read(tmp_path, "day")["day"] == [None, date(2020, 1, 31)]


def test_many_small_files_give_the_rows_of_one_in_a_run_and_in_its_script(tmp_path):
    frame, folder = cohort(1100), tmp_path / "it's [all]"
    for person, rows in frame.groupby("id"):
        file = folder / f"V={rows['V'].iloc[0] if person < 50 else 2}" / f"{person}.parquet"
        file.parent.mkdir(parents=True, exist_ok=True)
        rows.drop(columns="V").to_parquet(file, index=False)
    keys = {"outcome": {"model": "A + L + V"}}
    expected = run(frame.assign(V=frame["V"].where(frame["id"] < 50, 2)), **keys)
    assert_same_estimates(run(folder, **keys), expected)
    analysis = Analysis(study(**keys), folder, Limits.of("1GB", 1, None), Monitor(print, False))
    with duckdb.connect() as connection:
        found = connection.execute(analysis.script()).df()
    assert sorted(found["estimate"]) == pytest.approx(sorted(expected.estimates["estimate"]))
