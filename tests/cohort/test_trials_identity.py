"""[trials] gives what an ordinary clustered study gives on a plain expansion with all history."""

import numpy as np
import pandas as pd
import pytest
from plain_trials import expanded, late_entrants, not_yet_treated
from small_studies import run, study

import sqlgcomp

NEW_USERS = {"eligible": "lag(cummax(A)) = 0"}
SANDWICH, BOOTSTRAP = {"method": "sandwich"}, {"method": "bootstrap", "replicates": 4}
TREATMENT = {"A": {"family": "binary", "model": "L + lag(A)"}}
JOINT = {"L": {"family": "binary", "model": "lag(L) + lag(A) + V"}} | TREATMENT
EVENTS = {"competing": {"column": "D", "model": "A"}, "censoring": {"column": "C", "model": "L"}}
MULTISTATE = {"type": "multistate", "terminal": [3, 4]}
ANALYSES = {
    "nice, with every kind of history": (
        {"endings": "CD"},
        {
            "variables": JOINT,
            "outcome": {"model": "A + L + cummean(L) + since(L) + baseline(L) + t + trial"},
            "estimator": {"method": "nice", "simulations": 300},
            "inference": BOOTSTRAP | {"simulations": 100},
            **EVENTS,
        },
    ),
    "ice, sampled, weighted, by the trial's first marker": (
        {},
        {
            "data": {"weight": "w"},
            "outcome": {"model": "A + L + lag(L, 2) + cumsum(A)"},
            "sampling": {"controls_per_case": 1, "min_controls": 0},
            "estimator": {"by": "baseline(L)", "horizon": 2},
            "inference": SANDWICH,
        },
    ),
    "baseline, clustered by site": (
        {"endings": "D"},
        {
            "outcome": {"model": "A + rollmean(L, 3) + lag(cumsum(L)) + t + C(trial)"},
            "competing": EVENTS["competing"],
            "estimator": {"method": "baseline"},
            "inference": SANDWICH | {"cluster": "site"},
        },
    ),
    "ipw with grace, compared with tmle in folds": (
        {"endings": "CD"},
        {
            "variables": TREATMENT,
            "interventions": {"soon": {"A": {"set": 1, "when": "L = 1", "grace": 1}}},
            "estimator": {"method": "ipw", "compare": ["tmle"], "folds": 2, "horizon": 2},
            **EVENTS,
            "competing": EVENTS["competing"] | {"eliminate": True},
        },
    ),
    "a stabilised msm": (
        {"endings": "C"},
        {
            "variables": TREATMENT,
            "censoring": EVENTS["censoring"],
            "weights": {"numerator": "lag(A) + V"},
            "estimator": {"method": "ipw", "msm": "intervention * t + V + L + trial", "horizon": 3},
            "inference": SANDWICH,
        },
    ),
    "aipw of a binary outcome, by intention to treat": (
        {"outcome": "binary", "endings": "C"},
        {
            "variables": TREATMENT,
            "outcome": {"type": "binary"},
            "censoring": EVENTS["censoring"],
            "interventions": {"starts": {"A": {"set": 1, "when": "t = 0"}}},
            "estimator": {"method": "aipw", "horizon": 2},
            "inference": SANDWICH,
        },
    ),
    "the change in a continuous outcome since the trial began": (
        {"outcome": "continuous"},
        {
            "derive": {"change": "Y - baseline(Y)", "assigned": "baseline(A)"},
            "outcome": {"type": "continuous", "column": "change", "model": "assigned + L"},
            "interventions": {"starts": {"assigned": 1}},
            "estimator": {"horizon": 3},
            "inference": BOOTSTRAP | {"resampling": "multinomial"},
        },
    ),
    "multistate, with a weight for each trial": (
        {"outcome": "multistate"},
        {
            "data": {"weight": "1 + baseline(L)"},
            "outcome": MULTISTATE | {"model": "A + L + C(lag(Y))"},
            "estimator": {"horizon": 2},
            "inference": SANDWICH,
        },
    ),
}
_OWN = {"trials", "attrition"}


def as_ordinary(sections):
    inference = {"cluster": "who"} | sections.get("inference", {})
    return sections | {"inference": inference}


def assert_same_tables(found, expected):
    """The solvers stop within 1e-8 of the answer, and replicates may be in single precision."""
    assert found.tables.keys() - _OWN == expected.tables.keys() - _OWN
    for name in found.tables.keys() - _OWN:
        pd.testing.assert_frame_equal(
            found.tables[name], expected.tables[name], rtol=1e-5, atol=1e-7, obj=name
        )


@pytest.mark.parametrize("name", ANALYSES)
def test_every_table_is_that_of_the_plain_expansion(name):
    keys, sections = ANALYSES[name]
    frame = late_entrants(**keys)
    rows = expanded(frame, not_yet_treated(frame) & (frame["t"] <= 3))
    found = run(frame.sample(frac=1, random_state=1), trials=NEW_USERS | {"last": 3}, **sections)
    assert_same_tables(found, run(rows, **as_ordinary(sections)))
    counts = found.run["cohort"]
    assert (counts["people"], counts["person_trials"]) == tuple(rows[["who", "id"]].nunique())


@pytest.mark.parametrize("seed", range(5))
def test_random_schedules_and_histories_keep_all_the_rows_that_matter(seed):
    random = np.random.default_rng(seed)
    frame = late_entrants(periods=8, people=300, seed=seed)
    frame = frame.assign(t=frame["t"] + 10, X=(frame["id"] * frame["t"] % 5 - 3) * frame["L"])
    first, every = int(random.integers(10, 13)), int(random.integers(1, 3))
    terms = ["lag(X, 3)", "cummax(X)", "lag(cumsum(X), 2)", "rollsum(lag(L), 2)", "cummin(X)"]
    model = " + ".join(["A", terms[seed], "cumsum(A)", "calendar"])
    sections = {
        "data": {"lag_fill": ["zero", "first"][seed % 2]},
        "outcome": {"model": model, "by_period": False},
        "estimator": {"method": ["ice", "baseline"][seed % 2], "horizon": 2},
    }
    trials = {"eligible": ["t <> 13", "baseline(X) < 1"], "first": first, "every": every}
    starts = frame["t"].isin(range(first, 20, every)) & (frame["t"] != 13) & (frame["X"] < 1)
    found = run(frame, trials=trials, derive={"calendar": "day / 7", "day": "t * 30"}, **sections)
    derive = {"calendar": "(t + trial) * 30 / 7"}
    assert_same_tables(found, run(expanded(frame, starts), derive=derive, **as_ordinary(sections)))


def test_initial_is_the_state_before_a_persons_first_row_alone():
    frame = late_entrants("multistate")
    before = frame.groupby("id")["Y"].shift().fillna(frame["S"])
    outcome = MULTISTATE | {"model": "A + L", "initial": "S"}
    found = run(frame, trials={"eligible": "lag(Y) = 2"}, outcome=outcome)
    rows = expanded(frame, before == 2).assign(S=2)
    assert_same_tables(found, run(rows, **as_ordinary({"outcome": outcome})))


def test_the_wide_layout_with_late_entry_gives_the_long_ones_trials():
    frame = late_entrants()
    wide = frame.pivot(index="id", columns="t", values=["L", "A", "Y"])
    wide.columns = [f"{name}{t}" for name, t in wide.columns]
    columns = {name: [f"{name}{t}" for t in range(6)] for name in "LAY"}
    sections = {"trials": NEW_USERS, "outcome": {"model": "A + L + lag(L) + trial"}}
    found = run(wide.reset_index(), data={"layout": "wide", "columns": columns}, **sections)
    assert_same_tables(found, run(frame, **sections))


def people_and_fills():
    """One row a person, their first fill as a record, and the same as person-periods."""
    random, ids = np.random.default_rng(3), np.arange(200)
    months, start = random.integers(1, 9, 200), random.integers(-1, 9, 200)
    people = pd.DataFrame({"id": ids, "months": months, "Y": 1 * (random.random(200) < 0.6)})
    people = people.assign(L=ids % 2, start=start)
    fills = pd.DataFrame({"id": ids, "day": start * 30 - 5})
    long = people.loc[people.index.repeat(months + 1)]
    long = long.assign(t=long.groupby("id").cumcount() - 1).reset_index(drop=True)
    is_last = long["t"] == long["months"] - 1
    return people, fills, long.assign(A=1 * (long["t"] >= long["start"]), Y=long["Y"] * is_last)


@pytest.mark.parametrize("last", [None, 2])
def test_records_give_the_long_layouts_trials(last, tmp_path):
    people, fills, long = people_and_fills()
    fills.to_parquet(tmp_path / "fills.parquet")
    sections = {"trials": NEW_USERS | {"last": last}, "estimator": {"horizon": 3}}
    found = run(
        people,
        data={"layout": "persons", "follow_up": "months * 30", "period": 30, "history": 1},
        records={"A": {"source": tmp_path / "fills.parquet", "date": "day", "summary": "ever"}},
        **sections,
    )
    expected = run(long, **sections)
    assert_same_tables(found, expected)
    pd.testing.assert_frame_equal(found.tables["trials"], expected.tables["trials"])


def test_spells_give_the_long_layouts_trials():
    frame = late_entrants().query("id % 6 <= 3")
    sections = {"trials": NEW_USERS | {"last": 2}, "estimator": {"horizon": 3}}
    spells = frame.rename(columns={"t": "from"}).assign(until=lambda x: x["from"] + 1)
    layout = {"layout": "intervals", "entry": "from", "exit": "until"}
    assert_same_tables(run(spells, data=layout, **sections), run(frame, **sections))


@pytest.mark.filterwarnings("ignore::sqlgcomp.SqlgcompWarning")
def test_a_warehouse_gives_the_same_trials(engine_url, tmp_path):
    frame = late_entrants(people=120, periods=4)
    frame.assign(L=frame["L"].mask(frame.index % 23 == 0)).to_parquet(tmp_path / "rows.parquet")
    described = study(
        data={"source": tmp_path / "rows.parquet", "where": {"Adult": "age > -0.9", "V": "V >= 0"}},
        missing={"L": "censor"},
        trials={"eligible": {"New": "lag(cummax(A)) = 0"}, "every": 2},
        derive={"calendar": "t / 12"},
        variables=TREATMENT,
        estimator={"method": "ipw", "msm": "intervention + calendar + cumsum(V)", "horizon": 2},
        inference=SANDWICH,
    )
    found, expected = (sqlgcomp.run(described, engine=x, quiet=True) for x in (engine_url, None))
    assert_same_tables(found, expected)
    for name in _OWN:
        pd.testing.assert_frame_equal(found.tables[name], expected.tables[name])
