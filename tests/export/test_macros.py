"""The macros of `sqlgcomp macros`, run in the DuckDB CLI, give the rows that a study uses."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from duckdb_shell import error_of, execute, table_of
from plain_trials import expanded, late_entrants
from seen_weights import replicate_weights, sampling_weights
from small_studies import assert_close, cohort, curves, run
from tiny_cohorts import build

from sqlgcomp.export.macros import write_macros

macros = cache(write_macros)
COMPETING = {"column": "D", "model": "A"}
FRAME = cohort(competing=True, leaving=("during", "after"), rate=-2.5)
# Neither the order of the rows nor that of the ids as text may matter.
FRAME = FRAME.assign(id=FRAME["id"] * 7, t=FRAME["t"] + 3).sample(frac=1, random_state=1)


@pytest.fixture
def query(tmp_path):
    def call(text, frame=FRAME):
        frame.to_parquet(tmp_path / "visits.parquet", index=False)
        return table_of(f"{macros()} CREATE VIEW visits AS FROM '{tmp_path}/*.parquet'; {text}")

    return call


def test_person_periods_are_a_studys(query):
    people = "id days Y D\n" + "\n".join(
        ["a 30 0 0", "b 31 0 0", "c 31 1 0", "d 45 0 1", "e 0.5 0 0", "f 90 _ 0", "g 60 1 0"]
    )
    header, *rows = (line.replace("_", "nan").split() for line in people.splitlines())
    frame = pd.DataFrame(rows, columns=header).astype(dict.fromkeys(header[1:], float))
    found = query(
        "FROM gcomp_person_periods('visits', id, days, Y, competing := D, period_length := 30) "
        "ORDER BY ALL",
        frame,
    )
    layout = {"layout": "persons", "follow_up": "days", "period": 30}
    built = build(people, layout, competing={"column": "D"})
    assert list(found) == ["id", "period", "outcome", "competing"]
    found = found.astype(object).where(found.notna(), None)
    for name, own in {"period": "t", "outcome": "Y", "competing": "D"}.items():
        assert found.groupby("id")[name].agg(list).to_dict() == built.by_id(own)
    assert built.by_id("Y")["b"] == [0, None]


def test_risk_sets_are_a_studys(query):
    found = query(
        "SELECT time, count(*) AS at_risk, count_if(event) AS events, count_if(competes) AS "
        "competing, count_if(censored OR leaves) AS censored, min(period) AS period "
        "FROM gcomp_risk_sets('visits', id, t, coalesce(Y, 0), competing := D, censoring := C) "
        "GROUP BY time ORDER BY time"
    )
    assert found.pop("period").tolist() == [3, 4, 5]
    expected = run(FRAME, competing=COMPETING).risk_sets[list(found)]
    assert found.to_numpy().tolist() == expected.to_numpy().tolist()


@pytest.mark.parametrize(
    ("settings", "keys", "horizon"),
    [
        ("", {}, 99),
        (", every := 2, first_trial := 1, last_trial := 4, horizon := 2", {"trial": [1, 3]}, 2),
    ],
)
def test_trials_are_a_plain_expansion(settings, keys, horizon, query):
    frame = late_entrants(endings="CD")
    # A window may be written in the call.
    new = "coalesce(lag(A) OVER (PARTITION BY id ORDER BY t), 0) = 0"
    found = query(
        f"FROM gcomp_trials('visits', id, t, coalesce(Y, 0), {new}, competing := D, "
        f"censoring := C{settings})",
        frame,
    )
    starts = frame.groupby("id")["A"].shift(fill_value=0) == 0
    starts &= frame["t"].isin(keys.get("trial", frame["t"]))
    rows = expanded(frame, starts).query("0 <= t < @horizon")
    expected = [rows["who"], rows["trial"], rows["period"], rows["t"] + 1, rows["Y"] == 1]
    expected += [rows["D"] == 1, rows["C"] == 1]
    assert found.iloc[:, :7].astype(int).to_numpy().tolist() == np.transpose(expected).tolist()
    is_last = rows.groupby("id")["t"].transform("max") == rows["t"]
    leaves = is_last & (rows["Y"] == 0) & (rows["t"] < rows["t"].max())
    assert found["leaves"].tolist() == leaves.tolist()


@pytest.mark.parametrize(("replace", "seed"), [(False, 1), (False, 2**40), (True, 0)])
def test_the_sample_is_a_studys(replace, seed, query):
    frame = FRAME.assign(Y=FRAME["Y"].where(FRAME["D"] == 0, 1))
    found = query(
        f"FROM gcomp_case_control('visits', id, t, Y, 1.5, seed := {seed}, "
        f"with_replacement := {replace})",
        frame,
    ).astype({"id": int})
    weights = frame.merge(found, "left", left_on=["id", "t"], right_on=["id", "period"])
    weights = weights["sampling_weight"].fillna(0).to_numpy()
    expected = sampling_weights(
        frame, {"controls_per_case": 1.5, "min_controls": 0, "replace": replace}, seed
    )
    censored = frame["Y"].isna().to_numpy()
    assert (weights[censored] == 1).all()
    assert (expected[~censored] == 0).any()
    assert_close(weights[~censored], expected[~censored])


def test_a_competing_event_is_a_case(query):
    found = query("FROM gcomp_case_control('visits', id, t, Y, 1, competing := D)")
    result = run(FRAME, competing=COMPETING, sampling={"controls_per_case": 1, "min_controls": 0})
    sets = result.risk_sets
    assert_close(found.groupby("period")["sampling_weight"].sum(), sets["at_risk"])
    controls = found[found["sampling_weight"] > 1].groupby("period").size()
    assert controls.tolist() == (sets["events"] + sets["competing"]).tolist()


@pytest.mark.parametrize(
    ("resampling", "unit"), [("poisson", "id"), ("multinomial", "id"), ("poisson", "clinic")]
)
def test_bootstrap_weights_are_a_studys(resampling, unit, query):
    frame = FRAME.sort_values(["id", "t"])
    found = query(
        f"FROM gcomp_bootstrap_weights('visits', {unit}, 3, seed := 5, "
        f"resampling := '{resampling}')"
    ).astype({"id": int})
    by_id = found.pivot(index="replicate", columns="id", values="weight")
    inference = {"method": "bootstrap", "replicates": 3, "resampling": resampling}
    inference |= {"cluster": unit} if unit != "id" else {}
    expected = replicate_weights(frame, inference, seed=5)[1:]
    assert_close(by_id.reindex(columns=frame[unit]).fillna(0), expected)


def test_the_observed_curve_is_a_studys(query):
    frame = FRAME.assign(w=FRAME["w"] * (FRAME["id"] % 5 > 0))
    found = query(
        "FROM gcomp_observed_curve('visits', id, t, Y, competing := D, person_weight := w)", frame
    )
    assert list(found) == ["time", "risk", "competing_risk"]
    expected = curves(run(frame, competing=COMPETING, data={"weight": "w"}), "observed")
    assert_close(found[["risk", "competing_risk"]].T, expected)


def test_macros_compose_whatever_the_names():
    """Of 4, one dies and one is censored in the first period; of the other 2, one dies."""
    found = table_of(
        f"""{macros()}
        CREATE TABLE people AS FROM (VALUES
          ('a', 1, true), ('b', 0.5, false), ('c', 2, true), ('d', 3, false)
        ) AS given(person, time, event);
        CREATE VIEW periods AS FROM gcomp_person_periods('people', person, time, event);
        CREATE VIEW source AS FROM periods UNION ALL VALUES ('a', -1, NULL, 0), ('a', 1, NULL, 0);
        FROM gcomp_observed_curve('source', id, period, outcome, competing := competing)"""
    )
    assert_close(found["risk"], [1 / 3, 2 / 3, 2 / 3])
    assert not np.any(found["competing_risk"])


REFUSALS = [
    ("risk_sets(id, t, Y)", "(1, 0, 0), (NULL, 0, 0)", "`person_id` is missing"),
    ("risk_sets(id, t, Y)", "(1, 0, 0), (1, 0, 0)", "`period` repeats"),
    ("risk_sets(id, t, Y)", "(1, 0, 0), (1, 2, 0)", "has a gap. Add the missing rows. The number"),
    ("risk_sets(id, t, Y)", "(1, 0, 0), (2, 1, 0)", "after follow-up starts"),
    ("risk_sets(id, t, Y)", "(1, 0.5, 0)", "not a whole number"),
    ("risk_sets(id, t, Y)", "(1, 0, 2), (2, 0, 2)", "and is not. The number of such rows is 2."),
    ("risk_sets(id, t, Y)", "(1, 0, 'yes')", "`outcome` must be 0, 1 or missing"),
    ("risk_sets(id, t, Y)", "(1, 0, 1), (1, 1, 0)", "rows after the outcome"),
    ("risk_sets(id, t, Y)", "(1, 0, NULL), (1, 1, 0)", "rows after censoring"),
    ("risk_sets(id, t, Y)", "(1, -1, 1), (1, 0, NULL)", "ends before period 0"),
    ("risk_sets(id, t, 0, competing := Y)", "(1, 0, 1), (1, 1, 0)", "after the competing event"),
    ("risk_sets(id, t, Y, competing := Y)", "(1, 0, 1)", "are both 1"),
    ("risk_sets(id, t, 0, competing := Y)", "(1, 0, NULL)", "`competing` is missing"),
    ("observed_curve(id, t, Y, person_weight := -1)", "(1, 0, 0)", "missing or negative"),
    ("observed_curve(id, t, Y, person_weight := t)", "(1, 0, 0), (1, 1, 0)", "changes within"),
    ("case_control(id, t, Y, 0)", "(1, 0, 0)", "`controls_per_case` must be"),
    ("case_control(id, t, Y, 1, seed := 0.5)", "(1, 0, 1), (2, 0, 0), (3, 0, 0)", "`seed` must"),
    ("case_control(id, t, Y, 1, with_replacement := 'x')", "(1, 0, 0)", "true or false"),
    ("bootstrap_weights(id, 0)", "(1, 0, 0)", "`replicates` must be"),
    ("bootstrap_weights(id, 2, resampling := 'wild')", "(1, 0, 0)", "`resampling` must be"),
    ("person_periods(id, t, Y)", "(1, -1, 0)", "missing or negative"),
    ("person_periods(id, t, Y)", "(1, 1e12, 0)", "is over 100,000 periods"),
    ("person_periods(id, t, Y)", "(1, 1, 0), (1, 2, 0)", "`person_id` repeats"),
    ("person_periods(id, t, Y, period_length := 0)", "(1, 1, 0)", "`period_length` must be"),
]


def statements(call, rows):
    table = f"CREATE OR REPLACE TABLE visits AS FROM (VALUES {rows}) AS given(id, t, Y);"
    name, _, arguments = call.partition("(")
    return f"{table}\nFROM gcomp_{name}('visits', {arguments};\n"


def test_bad_input_stops_with_its_own_message():
    done = execute(".bail off\n" + macros() + "".join(statements(*x[:2]) for x in REFUSALS))
    errors = [line for line in done.stderr.splitlines() if "Error" in line]
    # A header may come before the error, but no row.
    assert not any(map(str.isdigit, done.stdout))
    assert len(errors) == len(REFUSALS), done.stderr
    for (call, _, words), error in zip(REFUSALS, errors, strict=True):
        assert f"gcomp_{call.partition('(')[0]}: " in error
        assert words in error


def test_an_unknown_column_is_named():
    assert '"death"' in error_of(macros() + statements("risk_sets(id, t, death)", "(1, 0, 0)"))
