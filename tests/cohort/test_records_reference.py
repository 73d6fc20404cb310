"""Every summary of records against a reference that walks through the days one by one."""

import calendar
import tempfile
from datetime import date, timedelta
from pathlib import Path
from statistics import mean

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st
from tiny_cohorts import build

DAY = timedelta(1)
SUMMARIES = ["last", "mean", "min", "max", "sum", "count", "any", "ever", "covered", "days_since"]
PEOPLE = 4


def moved(day, written, times=1):
    count, unit = written.split()
    if unit == "days":
        return day + int(count) * times * DAY
    year, month = divmod(day.year * 12 + day.month - 1 + int(count) * times, 12)
    return date(year, month + 1, min(day.day, calendar.monthrange(year, month + 1)[1]))


def days(first, last):
    return {first + n * DAY for n in range((last - first).days + 1)}


def reference(keys, records, entry, step, period):
    first_day = moved(entry, step, period)
    summary, today = keys["summary"], keys["include_first_day"]
    opens = moved(first_day, keys["window"], -1) if keys["window"] else date(2019, 1, 1)
    if "months" in step and "months" in (keys["window"] or ""):
        months = period * int(step.split()[0]) - int(keys["window"].split()[0])
        opens = moved(entry, "1 months", months)
    window = days(opens + DAY, first_day) if today else days(opens, first_day - DAY)
    seen = []
    for start, end, value in records:
        end = end if keys["end"] else start
        lasts = days(start, moved(end, keys["extend"]) if keys["extend"] else end)
        lasts = {day for day in lasts if not keys["after"] or day >= entry}
        if lasts & window and (value is not None or not keys["value"]):
            seen.append((min(lasts), lasts & window, value))
    if not seen:
        return 0 if summary in ("count", "sum", "any", "ever", "covered") else None
    values, touched = [value for *_, value in seen], set().union(*(x for _, x, _ in seen))
    latest = max(start for start, *_ in seen)
    return {
        "last": lambda: mean(value for start, _, value in seen if start == latest),
        "mean": lambda: mean(values),
        "min": lambda: min(values),
        "max": lambda: max(values),
        "sum": lambda: sum(values),
        "count": lambda: len(seen),
        "any": lambda: 1,
        "ever": lambda: 1,
        "covered": lambda: len(touched) / len(window),
        "days_since": lambda: (first_day - max(touched)).days,
    }[summary]()


def periods_of(people, records, data, sections):
    with tempfile.TemporaryDirectory() as folder:
        files = Path(folder) / "people.parquet", Path(folder) / "records.parquet"
        rows = [{"id": i, "a": a, "b": b, "Y": 0} for i, (a, b) in enumerate(people)]
        pq.write_table(pa.Table.from_pylist(rows), files[0])
        types = {"id": pa.int32(), "start": pa.date32(), "stop": pa.date32(), "x": pa.float64()}
        rows = [dict(zip(types, record, strict=True)) for record in records]
        pq.write_table(pa.Table.from_pylist(rows, pa.schema(types)), files[1])
        return build(
            files[0],
            {"layout": "persons", "entry": "a", "exit": "b", **data},
            records={
                name: {"source": files[1], "date": "start", **keys}
                for name, keys in sections.items()
            },
        ).rows


@st.composite
def studies(draw):
    """Most entries are at the end of a month, and most records near the edge of a window."""
    random = draw(st.randoms(use_true_random=True))
    period = draw(st.sampled_from(["1 months", "7 days", "1 days", "30 days", "2 months"]))
    windows = ["1 days", "7 days", "10 days", "45 days", "1 months", "3 months"]
    people, records = [], []
    for person in range(PEOPLE):
        entry = (
            date(2020, random.choice([2, 3, 4, 13 - person - 1]), 1) - random.randint(0, 4) * DAY
        )
        people.append(
            (entry, moved(entry, period, random.randint(0, 4)) + random.randint(0, 3) * DAY)
        )
        for _ in range(random.randint(0, 25)):
            edge = moved(entry, period, random.randint(-3, 5))
            edge = random.choice([edge, moved(edge, random.choice(windows), -1)])
            start = edge + random.randint(-2, 2) * DAY
            end = start + random.choice([0, 0, 1, 6, 29, 70]) * DAY
            records.append((person, start, end, random.choice([None, *range(-3, 9)])))
    sections = {
        summary: {
            "summary": summary,
            "value": "x" if summary in SUMMARIES[:5] else None,
            "end": random.choice([None, "stop"]),
            "extend": random.choice([None, None, None, "3 days", "1 months"]),
            "after": random.choice([None, None, None, "entry"]),
            "include_first_day": random.random() < 0.5,
            "window": None
            if summary == "ever" or (summary != "covered" and random.random() < 0.25)
            else random.choice(windows),
        }
        for summary in SUMMARIES
    }
    return people, records, {"period": period, "history": draw(st.integers(0, 2))}, sections


def examples(count):
    return settings(
        max_examples=count,
        derandomize=True,
        deadline=None,
        suppress_health_check=list(HealthCheck),
        phases=[Phase.generate],
    )


@examples(25)
@given(studies())
def test_summaries_equal_the_reference(study):
    people, records, data, sections = study
    expected = []
    for person, (entry, exit_) in enumerate(people):
        own, period = [record[1:] for record in records if record[0] == person], -data["history"]
        while moved(entry, data["period"], period) <= exit_:
            row = {
                name: reference(keys, own, entry, data["period"], period)
                for name, keys in sections.items()
            }
            expected.append({"id": person, "t": period, **row})
            period += 1
    found = periods_of(*study)
    assert len(found) == len(expected)
    for row, wanted in zip(found, expected, strict=True):
        assert {name: row[name] for name in wanted} == pytest.approx(wanted, abs=1e-12)


@examples(5)
@given(studies(), st.integers(0, 2))
def test_a_record_dated_after_a_periods_first_day_never_enters_it(study, period):
    people, records, data, sections = study
    first_days = [moved(entry, data["period"], period) for entry, _ in people]
    known = [record for record in records if record[1] <= first_days[record[0]]]
    next_day = [(i, day + DAY, day + 9 * DAY, 1000) for i, day in enumerate(first_days)]
    without, with_later = (
        [row for row in periods_of(people, chosen, data, sections) if row["t"] <= period]
        for chosen in (known, records + next_day)
    )
    assert without == with_later
