"""Dated records to person-periods, at two sizes.

There are 50 records a person: 25 blood pressures, 15 other tests and 10 fills, in no order, from
a year before entry to two years after. Follow-up is up to two years, in months.
"""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import duckdb

from benchmarks.measure import Measured, sqlgcomp
from benchmarks.performance.bench import Bench, Figure, tenfold, within_memory

RECORDS_A_PERSON = 50
STUDY = """
[data]
source = "people.parquet"
layout = "persons"
id = "id"
time = "month"
entry = "index_date"
exit = "end_date"
period = "1 month"

[records.sbp]
source = "labs.parquet"
date = "taken"
where = "test = 1"
value = "result"
summary = "last"
window = "365 days"
fill = 130

[records.tests]
source = "labs.parquet"
date = "taken"
summary = "count"
window = "90 days"

[records.treated]
source = "fills.parquet"
date = "first_day"
end = "last_day"
extend = "30 days"
summary = "any"
window = "1 day"

[records.adherence]
source = "fills.parquet"
date = "first_day"
end = "last_day"
summary = "covered"
window = "90 days"

[outcome]
column = "event"
model = "treated + sbp + tests + adherence"

[estimator]
method = "ice"
"""
MACROS = """
CREATE MACRO draw(row, stream, count) AS CAST(hash(hash(row) // 8 + stream) % count AS INTEGER);
CREATE MACRO entry(id) AS DATE '2015-01-01' + draw(id, 0, 1500);
CREATE MACRO dated(id, row) AS entry(id) - 365 + draw(row, 1, 1095);
"""
TABLES = {
    "people": """
        SELECT i AS id, entry(i) AS index_date, entry(i) + draw(i, 2, 730) AS end_date,
          draw(i, 3, 10) = 0 AS event
        FROM range($people) AS rows(i)""",
    "labs": """
        SELECT draw(i, 4, $people) AS id, dated(id, i) AS taken,
          greatest(draw(i, 5, 8) - 3, 1) AS test, 100e0 + draw(i, 6, 80) AS result
        FROM range($people * 40) AS rows(i)""",
    "fills": """
        SELECT draw(i, 7, $people) AS id, dated(id, i) AS first_day,
          first_day + 29 + 60 * draw(i, 8, 2) AS last_day
        FROM range($people * 10) AS rows(i)""",
}


def generate(folder: Path, people: int) -> Path:
    with duckdb.connect() as database:
        database.execute(MACROS)
        for name, query in TABLES.items():
            rows = database.sql(query.replace("$people", str(people)))
            rows.write_parquet(str(folder / f"{name}.parquet"))
    (folder / "study.toml").write_text(STUDY, encoding="utf-8")
    return folder / "study.toml"


def _expand(bench: Bench, records: int) -> tuple[Measured, str]:
    with tempfile.TemporaryDirectory(dir=bench.folder) as name:
        people, out = records // RECORDS_A_PERSON, Path(name) / "periods.parquet"
        resources = ("--memory", "2GB", "--threads", bench.threads)
        run = sqlgcomp("periods", generate(Path(name), people), "--out", out, *resources)
        periods = len(duckdb.read_parquet(str(out)))
    return run, f"{records:,} records of {people:,} people, to {periods:,} person-periods"


def records(bench: Bench) -> Iterator[Figure]:
    (small, _), (large, work) = (_expand(bench, bench.scaled(n)) for n in (5_000_000, 50_000_000))
    yield within_memory(work, large)
    yield tenfold("records, up to that run", small, large)
