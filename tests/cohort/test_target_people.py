"""How a target's table is read, and what is said of one that the models cannot predict for."""

import json
from pathlib import Path

import duckdb
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from small_studies import assert_close, cohort, curves, run, study

from sqlgcomp import DataError, SqlgcompError, StudyError, cli

PEOPLE = "id,V,L,A,X,site,w\n1,0,0,0,0.1,1,1\n2,1,1,0,0.2,2,2\n3,1,0,1,0.3,2,1\n"
VARIABLES = {
    "L": {"family": "binary", "model": "lag(L) + lag(A) + V"},
    "A": {"family": "binary", "model": "L + lag(A)"},
}
NICE = {"variables": VARIABLES, "estimator": {"method": "nice", "simulations": 300}}
STUDY = """
data = { source = "visits.csv", id = "id", time = "t" }
outcome = { column = "Y", model = "A + L + X" }
interventions = { never = { A = 0 }, always = { A = 1 } }
estimator = { method = "ice", horizon = 1 }
target = { source = "target.csv" }
"""
VISITS = cohort(200).assign(site=lambda x: np.array(["1", "2", "rest"])[x["clinic"] % 3])


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def standardised(text=PEOPLE, frame=VISITS, model="A + L + X + C(site)", target=(), **sections):
    Path("target.csv").write_text(text)
    target = {"source": "target.csv", **dict(target)}
    return run(frame, outcome={"model": model}, target=target, **sections)


def without(name):
    rows = [line.split(",") for line in PEOPLE.splitlines()]
    place = rows[0].index(name)
    return "\n".join(",".join(row[:place] + row[place + 1 :]) for row in rows)


def test_risks_by_hand_with_the_cohorts_cut_points_levels_and_derived_names():
    # The median age, 55, is the cohort's: by its own, the target would be half young.
    cells = [(40, 0, 1), (40, 1, 2), (70, 0, 3), (70, 1, 1)]
    rows = [(age, dose, int(i < events)) for age, dose, events in cells for i in range(4)]
    frame = pd.DataFrame(rows, columns=["age", "dose", "Y"]).assign(t=0, id=range(16))
    text = "AGE;Dose;share\n45;0;1,0\n60;0;0,5\n65;3;2,5\n70;1;0\n"
    result = standardised(
        text, frame, "A * qcut(age, 2)", {"weight": "share"}, derive={"A": "dose > 0"}
    )
    expected = {"never": [1, 3, 3], "always": [2, 1, 1], "natural": [1, 3, 1]}
    for name, events in expected.items():
        assert_close(curves(result, name), np.dot(events, [1, 0.5, 2.5]) / 16)
    assert result.run["target"] == {"people": 3}
    assert "In [target]: Left out: 1 of 4 people, who have a weight of 0." in result.warnings


def test_a_text_column_stays_text_and_the_order_of_its_levels_is_the_cohorts():
    order = pd.CategoricalDtype(["rest", "1", "2"], ordered=True)
    ordered = VISITS.astype({"site": order})
    ranked = standardised(
        frame=ordered, model="A + I(site > '1')", target={"where": "site > 'rest'"}
    )
    pd.read_csv("target.csv").to_parquet("numbers.parquet")
    listed = standardised(model="A + I(site = '2')", target={"source": "numbers.parquet"})
    assert_close(ranked.estimates["estimate"], listed.estimates["estimate"])


def test_a_long_table_serves_once_where_picks_a_period_and_no_id_is_needed():
    plain = standardised(without("id"))
    rows = pd.read_csv("target.csv").assign(id=[7, 8, 9])
    long = pd.concat([rows.assign(t=1, X=0), rows.assign(t=0)]).to_csv(index=False)
    picked = standardised(long, target={"where": "t = 0"})
    assert_close(picked.estimates["estimate"], plain.estimates["estimate"])


def test_a_variable_is_filled_where_its_when_is_false():
    frame = VISITS.assign(L=VISITS["L"].where(VISITS["V"] == 1))
    variables = VARIABLES | {"L": VARIABLES["L"] | {"when": "V = 1", "otherwise": 0}}
    texts = (PEOPLE, PEOPLE.replace("1,0,0,0,0.1", "1,0,,0,0.1"))
    filled, blank = (standardised(x, frame, **NICE | {"variables": variables}) for x in texts)
    assert_close(blank.estimates["estimate"], filled.estimates["estimate"])


@pytest.mark.parametrize(
    ("text", "sections", "message"),
    [
        (without("X"), {}, "there is no column `X`"),
        (without("V"), NICE, "there is no column `V`"),
        (without("V"), {"estimator": {"by": "V"}}, "there is no column `V`"),
        (without("V"), {"target": {"where": "nope = 1"}}, "`where`: there is no column `nope`"),
        (without("X"), {"derive": {"Z": "coalesce(X, 0)"}, "model": "A + Z"}, "no column `X`"),
        (PEOPLE.replace("0.2", ""), {}, "`X` is missing for 1 person"),
        (PEOPLE.replace("0.2", "-5"), {"model": "A + ln(X + 5)"}, "undefined .* for 1 person"),
        (PEOPLE.replace("2,1,1", "2,,1"), NICE, "`V` is missing for 1 person"),
        (PEOPLE.replace("2,1,1", "2,1,2"), NICE, "`L` must be 0 or 1, and is not for 1 person"),
        (PEOPLE.replace("0.2", "high"), {}, "`X` holds numbers, but 1 row has text"),
        ("L,A,X,site\n0,no,0,1", {}, "`A` is text here, and a number in the cohort"),
        (PEOPLE.replace(",2,", ",Oslo,"), {}, ".site.` takes a level .* lacks for 2 people"),
        (PEOPLE.replace("\n3,", "\n2,"), {}, "`id` is duplicated in 1 row"),
        (PEOPLE, {"target": {"id": "key"}}, "a column `key`"),
        (PEOPLE.splitlines()[0], {}, "no rows"),
        (PEOPLE, {"target": {"where": "X > 9"}}, "none of the 3 people meets `where`"),
        (PEOPLE, {"target": {"weight": "w - 2"}}, "out of range for 2 people"),
        (PEOPLE, {"target": {"weight": "nullif(w, 2)"}}, "out of range for 1 person"),
        (PEOPLE, {"estimator": {"by": "X > 0"}}, "nobody is in the group where `X > 0` is `0`"),
        (PEOPLE, {"target": {"source": None, "where": "Y = 1"}}, "`Y` is not known until"),
        (PEOPLE, {"target": {"where": "lag(L) = 0"}}, "no history to read"),
        (PEOPLE.replace("2,1,1", "2,4,1"), {"estimator": {"by": "V"}}, "lacks for 1 person"),
        (without("A"), {"estimator": {"reference": "natural"}}, "no `natural` course"),
        *(
            (without("A"), {"interventions": {"x": rule}, **method}, "natural value of `A`")
            for rule in (
                {"A": {"set": 1, "when": "L = 1"}},
                {"A": "greatest(A, L)"},
                {"A": {"set": 1, "grace": 1}},
            )
            for method in ({}, NICE)
        ),
        (without("A"), {"interventions": {"x": {"A": 1}, "y": {"L": 0}}}, "y. needs the natural"),
    ],
)
def test_a_faulty_target_is_refused_without_its_values(text, sections, message):
    with pytest.raises(SqlgcompError, match=r"(?s)In \[target\]: .*" + message) as caught:
        standardised(text, **sections)
    assert "Oslo" not in str(caught.value)


def test_history_is_refused_only_where_a_fill_would_differ_from_the_cohorts():
    # Everyone has an untreated period before time zero.
    before = VISITS.query("t == 0").assign(t=-1, A=0, Y=0, L=lambda x: x["V"])
    frame, model = pd.concat([before, VISITS]), "A + L + lag(A)"
    same = [standardised(frame=x, model=model).estimates["estimate"] for x in (frame, VISITS)]
    assert_close(*same)
    with pytest.raises(DataError, match=r"`lag\(L\)` reads periods before the first"):
        standardised(frame=frame, model="A + lag(L)")
    # In a simulation's second period, one lag is of the first, and two reach before it.
    assert len(standardised(frame=frame, model=model, **NICE).estimates) == 9
    further = {"variables": VARIABLES | {"A": {"family": "binary", "model": "lag(L, 2)"}}}
    with pytest.raises(DataError, match="function of `L` reads periods before the first"):
        standardised(frame=frame, model=model, **NICE | further)
    assert len(run(frame, outcome={"model": "A + lag(L)"}, target={"where": "A = 1"}).estimates)


@pytest.mark.parametrize("sections", [{}, NICE])
def test_a_target_may_hold_a_derived_name_in_place_of_its_inputs(sections):
    sections = sections | {"trials": {"eligible": "lag(cummax(A)) = 0"}}
    sections["estimator"] = sections.get("estimator", {}) | {"by": "age > 50"}
    derive = {"age": "50 + 10 * X", "now": "age + t", "before": "baseline(lag(V))"}
    text, model = "L,A,V,age,before,trial\n0,0,1,45,1,1\n1,0,1,60,0,0\n", "A + L + now + before"
    derived = standardised(text, model=model, derive=derive, **sections)
    frame = VISITS.assign(age=50 + 10 * VISITS["X"])
    keys = {"now": "age + t", "before": "V * (trial > 0)"}
    held = standardised(text, frame, model, derive=keys, **sections)
    assert_close(derived.estimates["estimate"], held.estimates["estimate"])


def test_a_target_beyond_the_cohort_gets_a_warning_with_counts():
    text = PEOPLE.replace("0.2", "77.7").replace("0.3,2", "-88,Oslo")
    (warning,) = (
        x for x in standardised(text, model="A + X + I(site = '1')").warnings if "outside" in x
    )
    assert "`X` for 2 people" in warning and "`site` for 1 person" in warning
    assert not any(value in warning for value in ("77", "88", "Oslo"))
    assert not [x for x in standardised().warnings if "outside" in x]


def test_a_drawn_variable_is_not_read():
    drawn = {"variables": VARIABLES | {"L": VARIABLES["L"] | {"first": "model"}}}
    given, absent = (standardised(text, **NICE | drawn) for text in (PEOPLE, without("L")))
    assert_close(given.estimates["estimate"], absent.estimates["estimate"])
    (extra,) = set(given.warnings) - set(absent.warnings)
    assert "own values of `L` are not used" in extra


@pytest.mark.parametrize(
    ("estimator", "target", "message"),
    [
        ({"method": "tmle"}, {"where": "A = 1"}, "`tmle` weights .* use `nice`, `ice`"),
        ({"compare": "ipw"}, {"where": "A = 1"}, "To compare with `ipw`: .* takes no .target"),
        ({}, {}, "name the population"),
        ({}, {"where": "A = 1", "table": "x"}, "`table` says how to read a `source`"),
    ],
)
def test_a_study_that_cannot_have_its_target_is_refused(estimator, target, message):
    with pytest.raises(StudyError, match=message):
        study(estimator=estimator, target=target)


def command(*arguments):
    return CliRunner().invoke(cli.sqlgcomp, [*arguments, "study.toml"])


def test_check_sql_and_refresh_see_the_target():
    VISITS.to_csv("visits.csv", index=False)
    Path("study.toml").write_text(STUDY)
    Path("target.csv").write_text(without("X"))
    assert "no column `X`" in str(command("check").exception)
    assert "not to a [target]" in str(command("sql").exception)

    def status(*options):
        return json.loads(command("refresh", "--store=store", *options).stdout)["status"]

    for text in (PEOPLE, PEOPLE.replace("0.2", "0.4")):
        Path("target.csv").write_text(text)
        assert [status(), status()] == ["updated", "unchanged"]
    for value in (0, 1):
        with duckdb.connect("target.duckdb") as connection:
            connection.sql(f"CREATE OR REPLACE TABLE people AS SELECT 1 AS L, {value} AS X")
        in_a_table = "--set=target.source=target.duckdb"
        assert [status(in_a_table), status(in_a_table)] == ["updated", "unchanged"]
