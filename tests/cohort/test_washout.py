"""New users: by hand, and against a reference that looks at each day of the washout."""

from datetime import date, timedelta
from random import Random

import pandas as pd
import pytest
from tiny_cohorts import build, write_table

from sqlgcomp import StudyError

DAY = timedelta(1)
FILLS = """
    id        day        stop
    restarts  2019-12-01 2019-12-05
    restarts  2020-01-02 2020-01-25
    restarts  2020-03-01 2020-03-02
    edge      2019-12-02 2019-12-02
    edge      2020-01-01 2020-01-01
    past_edge 2019-12-01 2019-12-01
    past_edge 2020-01-01 2020-01-01
    twice     2020-01-05 2020-01-05
    twice     2020-01-05 2020-01-20
    ongoing   2019-10-01 2020-01-10
    nested    2019-01-01 2020-02-01
    nested    2019-02-01 2019-02-02
    nested    2020-02-10 2020-02-11
    """


def new_users(folder, fills, people, **keys):
    """Each person's `start`, if they have one, and the warnings."""
    files = {"fills": fills, "people": people}
    for name, rows in files.items():
        rows.to_parquet(folder / f"{name}.parquet")
    section = {"source": folder / "fills.parquet", "date": "day", "summary": "first_date"}
    is_dated = people["seen"].dtype == object
    built = build(
        folder / "people.parquet",
        {
            "layout": "persons",
            "entry": "seen",
            "exit": "seen",
            "period": "1 day" if is_dated else 1,
        },
        records={"start": section | {"after": "seen"} | keys},
        derive={"found": "start"},
    )
    return {row["id"]: row["found"] for row in built.rows if row["found"] is not None}, built


@pytest.fixture
def by_hand(tmp_path):
    fills = pd.read_csv(write_table(tmp_path / "fills.csv", FILLS), parse_dates=["day", "stop"])
    people = pd.DataFrame({"id": fills["id"].unique(), "seen": date(2020, 1, 1), "Y": 0})
    return lambda **keys: new_users(tmp_path, fills, people, **keys)


def test_the_washout_holds_its_first_day_and_not_the_day_of_the_fill(by_hand):
    found, _ = by_hand(washout="30 days")
    assert {name: f"{day:%m-%d}" for name, day in found.items()} == {
        "restarts": "01-02",
        "past_edge": "01-01",
        "twice": "01-05",
        "nested": "02-10",
    }


def test_any_part_of_a_spell_counts_and_one_that_is_under_way_is_no_start(by_hand):
    found, _ = by_hand(washout="30 days", end="stop")
    assert {name: f"{day:%m-%d}" for name, day in found.items()} == {
        "restarts": "03-01",
        "past_edge": "01-01",
        "twice": "01-05",
    }
    assert set(by_hand(washout="30 days", end="stop", extend="6 days")[0]) == {"twice"}


def test_without_after_it_finds_the_first_record_ever_and_says_so(by_hand):
    found, built = by_hand(washout="30 days", after=None)
    assert found == by_hand(after=None)[0]
    assert built.warned("`records.start.washout` changes nothing without `after`")


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"washout": 30}, 'needs a unit: "30 days"'),
        ({"washout": "soon"}, "cannot read the washout"),
        ({"washout": "0 days"}, "cannot read the washout"),
        ({"washout": "1 year", "summary": "last_date"}, "takes no `washout`"),
    ],
)
def test_mistakes_are_refused(by_hand, keys, message):
    with pytest.raises(StudyError, match=message):
        by_hand(**keys)


def moved(day, length, sign=1):
    count, unit = length.split()
    return (pd.Timestamp(day) + sign * pd.DateOffset(**{unit: int(count)})).date()


def reference(spells, after, washout, extend):
    def days(first, last):
        return {first + n * DAY for n in range((last - first).days + 1)}

    used = set().union(*(days(day, moved(stop, extend)) for day, stop in spells))
    starts = (day for day, _ in spells if day >= after)
    return min((x for x in starts if not used & days(moved(x, washout, -1), x - DAY)), default=None)


@pytest.mark.parametrize("seed", range(8))
def test_dates_and_numbers_agree_with_the_reference(tmp_path, seed):
    """Most gaps are within a day of the washout. A number is a day in tenths, which are inexact."""
    random, origin = Random(seed), date(2020, 1, 31)
    washout = ["1 days", "7 days", "30 days", "1 months"][seed % 4]
    extend = random.choice(["0 days", "3 days"])
    rows, afters = [], {}
    for person in range(60):
        day = origin + random.randint(-3, 31) * DAY
        afters[person] = day + random.choice([0, 1, 1, 10, 40]) * DAY
        for _ in range(random.randint(1, 6)):
            stop = day + random.choice([0, 0, 5, 45]) * DAY * (seed > 1)
            rows.append((person, day, stop))
            edge = moved(moved(stop, extend), washout) + random.randint(-1, 2) * DAY
            day = random.choice([edge, edge, edge, day, day + DAY])
    expected = {
        person: start
        for person, after in afters.items()
        if (start := reference([x[1:] for x in rows if x[0] == person], after, washout, extend))
    }
    assert 5 < len(expected) < 60
    fills = pd.DataFrame(random.sample(rows, len(rows)), columns=["id", "day", "stop"])
    people = pd.DataFrame({"id": afters.keys(), "seen": afters.values(), "Y": 0})
    keys = {"washout": washout, "extend": extend}
    assert new_users(tmp_path, fills, people, end="stop", **keys)[0] == expected
    if "days" in washout:

        def tenths(day):
            return (day - origin).days / 10

        fills[["day", "stop"]] = fills[["day", "stop"]].map(tenths)
        keys = {key: int(length.split()[0]) / 10 for key, length in keys.items()}
        people = people.assign(seen=people["seen"].map(tenths))
        found, _ = new_users(tmp_path, fills, people, end="stop", **keys)
        assert found == {person: tenths(day) for person, day in expected.items()}
