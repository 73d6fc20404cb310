"""Dated records to person-periods: time and peak memory at two sizes.

    python benchmarks/records.py [--records 5000000 50000000] [--memory 2GB] [--write]

There are 50 records a person: 25 blood pressures, 15 other tests and 10 fills, in no order, from
a year before entry to two years after. Follow-up is up to two years, in months.
"""

import argparse
import tempfile
from pathlib import Path

import duckdb
from measure import machine, markdown, sqlgcomp, write_figures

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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--records", type=int, nargs=2, default=[5_000_000, 50_000_000])
    parser.add_argument("--memory", default="2GB")
    parser.add_argument("--write", action="store_true", help="put the figures in docs/records.md")
    options = parser.parse_args()
    rows, seconds = [], []
    for records in options.records:
        with tempfile.TemporaryDirectory() as name:
            people, out = records // RECORDS_A_PERSON, Path(name) / "periods.parquet"
            study = generate(Path(name), people)
            run = sqlgcomp("periods", study, "--out", out, "--memory", options.memory, "--quiet")
            periods = len(duckdb.read_parquet(str(out)))
        seconds.append(run.seconds)
        sizes = [f"{size:,}" for size in (records, people, periods)]
        rows.append([*sizes, f"{run.seconds:.1f}", f"{run.cpu_seconds:.1f}", f"{run.peak_gb:.2f}"])
    headings = ["records", "people", "person-periods", "seconds", "CPU seconds", "peak GB"]
    figures = (
        f"{markdown(headings, rows)}\n\n{options.records[1] / options.records[0]:g} times the "
        f"records take {seconds[1] / seconds[0]:.1f} times as long. Measured with "
        f"`--memory {options.memory}` on {machine()}."
    )
    print(figures)
    if options.write:
        write_figures(Path(__file__).parent.parent / "docs" / "records.md", figures)


if __name__ == "__main__":
    main()
