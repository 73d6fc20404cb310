"""A warehouse's own types are honoured, and those that a study does not use do no harm."""

import ibis
import numpy as np
import pandas as pd
import pytest
import servers
from small_studies import assert_same_estimates, cohort, run, study

import sqlgcomp

pytestmark = pytest.mark.filterwarnings("ignore::sqlgcomp.SqlgcompWarning")
STAGES = ["none", "mild", "severe", "critical"]


def selected(backend, name, frame, postgres, spark=None):
    """A stored frame, with more columns in the engine's own SQL."""
    servers.table(backend, f"{name}_plain", frame)
    if backend.name == "pyspark":
        backend._session.sql(f"SELECT *, {spark} FROM {name}_plain").createOrReplaceTempView(name)
    else:
        backend.con.execute(f"CREATE TABLE {name} AS SELECT *, {postgres} FROM {name}_plain")
    return backend.table(name)


def in_place_and_streamed(table, **keys):
    yield run(table, **keys)
    yield sqlgcomp.run(study(**keys), table, engine="duckdb://", quiet=True)


def test_nested_columns_matter_only_if_they_are_used_and_an_id_may_be_a_double(backend):
    frame = cohort(100).astype({"id": float})
    postgres = "'{}'::jsonb AS notes, ARRAY[1] AS b, point(1, 2) AS c, '\\x00'::bytea AS d"
    spark = "map('x', 1) AS notes, array(1) AS b, named_struct('x', 1) AS c, X'00' AS d"
    table = selected(backend, "nested", frame, postgres, spark)
    for result in in_place_and_streamed(table):
        assert_same_estimates(result, run(frame))
    with pytest.raises(sqlgcomp.DataError, match="`b` is of type <array>"):
        run(table, outcome={"model": "A + b"})
    with pytest.raises(sqlgcomp.DataError, match="too long to keep all its digits"):
        run(table.mutate(id=table["id"] + 1e17))


def test_durations_records_in_numbers_and_no_id(backend):
    random = np.random.default_rng(1)
    people = pd.DataFrame({x: random.integers(2, size=200) for x in "AY"})
    people = people.assign(id=people.index, days=random.integers(1, 90, 200))
    durations = "make_interval(days => days::int) AS span", "CAST(days AS INTERVAL DAY) AS span"
    table = selected(backend, "timed", people, *durations)
    keys = {"outcome": {"model": "A"}, "estimator": {"method": "baseline"}}
    data = {"layout": "persons", "follow_up": "days", "period": "30 days"}
    expected = run(people, data=data, **keys)
    found = run(table, data=data | {"follow_up": "span", "id": None}, **keys)
    assert_same_estimates(found, expected)


def test_codes_nan_and_rows_after_an_event(backend, tmp_path):
    frame = cohort(200).assign(icd=lambda x: np.array(["250.1", "250.10", "93"])[x["id"] % 3])
    ended = frame[frame["Y"] == 1]
    frame = pd.concat([frame, ended.assign(t=ended["t"] + 1)])
    keys = {
        "data": {"where": "icd <> '250.1' AND V / V >= 0.8", "after_event": "drop"},
        "outcome": {"model": "A + L + icd"},
        "interventions": {"x": {"A": "L"}},
    }
    found, expected = run(servers.table(backend, "coded", frame), **keys), run(frame, **keys)
    assert_same_estimates(found, expected)
    assert found.run["cohort"]["people"] == len(frame.query("t == 0 & icd != '250.1' & V == 1"))


def test_records_in_numbers(backend, tmp_path):
    random = np.random.default_rng(1)
    people = pd.DataFrame({"id": range(200), "Y": random.integers(2, size=200), "years": 3})
    fills = pd.DataFrame({"id": random.integers(200, size=500), "at": random.uniform(-1, 3, 500)})
    fills.to_parquet(tmp_path / "fills.parquet")
    common = {"source": tmp_path / "fills.parquet", "date": "at", "window": 0.75, "fill": 0}
    records = {x: common | {"summary": x} for x in ("count", "days_since")}
    keys = {
        "data": {"layout": "persons", "follow_up": "years"},
        "records": records | {"covered": common | {"summary": "covered", "extend": 0.2}},
        "outcome": {"model": "count + days_since + covered", "by_period": False},
        "interventions": {"none": {"count": 0}},
    }
    found = run(servers.table(backend, "in_years", people), **keys)
    assert_same_estimates(found, run(people, **keys))


@pytest.mark.postgres
def test_enums_citext_and_numeric_nan(postgres_url):
    backend, frame = ibis.connect(postgres_url), cohort(300)
    frame = frame.assign(rank=frame["id"] % 4, sex=np.array(["F", "f", "M"])[frame["id"] % 3])
    backend.con.execute(f"CREATE EXTENSION citext; CREATE TYPE stages AS ENUM {tuple(STAGES)}")
    columns = f"""(ARRAY{STAGES})[rank + 1]::stages AS stage, sex::citext AS gender,
        upper(sex)::citext AS capital, 5.7::real AS hba1c,
        CASE WHEN id < 20 THEN 'NaN' ELSE 0.9 END::numeric(4, 2) AS pdc"""
    table = selected(backend, "declared", frame, columns)
    expected = run(
        frame,
        data={"where": "rank >= 1 AND id >= 20"},
        outcome={"model": "A + lower(sex) + I((sex = 'M') * L)"},
    )
    where = "stage >= 'mild' AND pdc >= 0.8 AND hba1c >= 5.7"
    model = "A + gender + I((capital = 'm') * L)"
    for found in in_place_and_streamed(table, data={"where": where}, outcome={"model": model}):
        assert_same_estimates(found, expected)
    backend.disconnect()


@pytest.mark.postgres
@pytest.mark.parametrize("encoding", ["LATIN1", "WIN1252"])
def test_a_database_that_is_not_in_utf8(postgres_url, encoding):
    owner, name = ibis.connect(postgres_url), encoding.lower()
    owner.con.execute(
        f"CREATE DATABASE {name} ENCODING {encoding} LOCALE 'C' LOCALE_PROVIDER libc "
        "TEMPLATE template0"
    )
    owner.disconnect()
    url = postgres_url.removesuffix("postgres") + name
    frame = cohort(200).assign(site=lambda x: np.array(["Genève", "Bern", "Züri"])[x["id"] % 3])
    backend, keys = ibis.connect(url), {"outcome": {"model": "A + site"}}
    servers.table(backend, "visits", frame)
    backend.disconnect()
    data = {"source": "visits", "where": "site <> 'Genève'"}
    found = sqlgcomp.run(study(data=data, **keys), engine=url, quiet=True)
    assert_same_estimates(found, run(frame, data=data, **keys))
    assert [encoding in warning for warning in found.warnings] == [True]
