"""A value means what its format says: precision, members, encodings and Arrow's rarer types."""

import sqlite3
import struct
import uuid
from datetime import timedelta

import ibis
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset as ds
import pyreadstat
import pytest
from saved_files import read, saved
from small_studies import assert_same_estimates, run

from sqlgcomp.errors import StudyError


def test_a_stata_float_is_the_number_that_was_typed(tmp_path):
    for name, precision in (("a", "float32"), ("b", "float64")):
        frame = pd.DataFrame({"id": [1, 2], "x": np.array([5.7, np.nan], precision)})
        frame.to_stata(tmp_path / f"{name}.dta", write_index=False)
    assert read(tmp_path / "*.dta", "x")["x"] == [5.7, None] * 2


def test_half_precision_is_too():
    assert read(pd.DataFrame({"id": [1], "x": np.array([5.7], "float16")}), "x")["x"] == [5.7]


def transport(folder, name, version, **columns):
    file = folder / f"{name}.xpt"
    pyreadstat.write_xport(
        pd.DataFrame(columns), file, table_name=name, file_format_version=version
    )
    return file.read_bytes()


def test_a_short_sas_number_is_too(tmp_path):
    whole = transport(tmp_path, "labs", 5, id=[1.0], x=[5.7])
    described = whole.index(b"x       ") - 4
    shortened = whole[:described] + struct.pack(">h", 4) + whole[described + 2 : -68] + b" " * 68
    assert read(saved(tmp_path, shortened, "short.xpt"), "x")["x"] == [5.7]


@pytest.mark.parametrize("version", [5, 8])
@pytest.mark.parametrize("library_header", [0, 240])
def test_an_xpt_file_of_several_members_needs_table(tmp_path, version, library_header):
    first = transport(tmp_path, "DM", version, id=[1.0, 2.0], age=[40.0, 50.0])
    second = transport(tmp_path, "LB", version, id=[3.0], x=[7.0], age=[60.0])
    file = saved(tmp_path, first + second[library_header:], "both.xpt")
    with pytest.raises(StudyError, match="Set `table` to one of `DM`, `LB`"):
        read(file, "age")
    assert read(file, "age", table="dm")["age"] == [40, 50]
    assert read(file, "age", table="LB")["age"] == [60]
    with pytest.raises(StudyError, match="no member `AE`"):
        read(tmp_path / "DM.xpt", table="AE")


@pytest.mark.parametrize("encoding", ["latin-1", "latin_1", "ISO-8859-1", "windows-1252", "L1"])
def test_a_stata_files_encoding_goes_by_pythons_names(tmp_path, encoding):
    file = tmp_path / "data.dta"
    pd.DataFrame({"id": [1], "site": ["Genève"]}).to_stata(file, version=114, write_index=False)
    assert read(file, "site", encoding=encoding)["site"] == ["Genève"]


def test_sqlite_columns_hold_what_they_hold_whatever_they_declare(tmp_path):
    with sqlite3.connect(tmp_path / "data.db") as connection:
        connection.execute("CREATE TABLE t (id INTEGER, x INTEGER, y INTEGER, z DECIMAL(4, 1))")
        connection.execute("INSERT INTO t VALUES (9007199254740993, 5.7, '', 1.25), (2, 6, 3, 2)")
    connection.close()
    found = read(ibis.sqlite.connect(tmp_path / "data.db").table("t"), "x", "y", "z").columns
    assert found == {"id": [2**53 + 1, 2], "x": [5.7, 6], "y": [None, 3], "z": [1.25, 2]}


def test_an_arrow_reader_may_have_uuids():
    ids = [uuid.UUID(int=number) for number in (1, 2**127)]
    table = pa.table({"id": pa.array([x.bytes for x in ids], pa.uuid()), "x": [1, 2]})
    for data in (table, table.to_reader()):
        assert read(data, "x").columns == {"id": list(map(str, ids)), "x": [1, 2]}


def test_polars_integers_of_128_bits():
    wide = pl.Series([2**100, 2**100 + 1], dtype=pl.Int128)
    frame = pl.DataFrame({"id": wide, "x": pl.Series([1, None], dtype=pl.Int128), "unused": wide})
    found = read(frame.with_columns(nested=pl.concat_list("unused")), "x").columns
    assert found == {"id": [str(2**100), str(2**100 + 1)], "x": [1, None]}


@pytest.mark.parametrize("unit", ["ms", "us", "ns"])
def test_a_polars_duration_keeps_its_unit(unit):
    days = [15 + 7 * i for i in range(40)]
    plain = pl.DataFrame({"id": range(40), "days": days, "Y": [0, 1] * 20})
    plain = plain.with_columns(A=pl.col("id") // 3 % 2)
    timed = plain.with_columns(
        days=pl.Series([timedelta(x) for x in days], dtype=pl.Duration(unit))
    )

    def fitted(data, period):
        keys = {"layout": "persons", "follow_up": "days", "period": period}
        return run(data, data=keys, outcome={"model": "A"}, estimator={"method": "baseline"})

    for data in (timed, timed.lazy(), ibis.memtable(timed.to_arrow())):
        assert_same_estimates(fitted(data, "30 days"), fitted(plain, 30))
        with pytest.raises(StudyError, match="needs a unit"):
            fitted(data, 30)


def test_an_arrow_dataset_and_its_scanner(tmp_path):
    table = pa.table({"id": [1, 2], "x": [0.5, 1.5], "site": ["a", "b"], "unused": [[1], []]})
    ds.write_dataset(
        table, tmp_path, format="parquet", partitioning=["site"], partitioning_flavor="hive"
    )
    dataset = ds.dataset(tmp_path, partitioning="hive")
    assert read(dataset, "x", "site").columns == table.drop("unused").to_pydict()
    for some in (dataset.filter(ds.field("id") > 1), dataset.scanner(filter=ds.field("id") > 1)):
        assert read(some, "x")["x"] == [1.5]
