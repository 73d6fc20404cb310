"""The script of `sqlgcomp sql`, run in the DuckDB CLI, gives what Python gives."""

import re
from dataclasses import replace

import duckdb
import feedback_cohort
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from duckdb_shell import error_of, execute, table_of
from exported import analysis_of, assert_agrees, assert_equals_run
from sklearn.linear_model import LogisticRegression
from small_studies import MULTISTATE, assert_close, cohort, pick, study

from sqlgcomp import DataError, Study, StudyError, cli
from sqlgcomp.engine.database import Database
from sqlgcomp.export.text import laid_out, words

VARIABLES = {
    "L": {"family": "binary", "model": "lag(A) + lag(L) + V"},
    "A": {"family": "binary", "model": "L + lag(A)"},
}
RULES = {
    "never": {"A": 0},
    "dynamic": {"A": {"set": 1, "when": "cummax(L) = 1", "otherwise": 0, "unless": "X > 1"}},
    "joint": {"A": "greatest(A, L)", "V": 1},
    "lottery": {"A": {"set": 1, "when": "random() < 0.3 + 0.2 * L"}},
}
GRACE = {"set": 1, "when": "L = 1", "otherwise": 0, "grace": 1}
MODEL = "A + L + lag(A) + V + X"
SURVIVAL = cohort(competing=True, leaving=("during", "after"))


def sections(method, outcome=(), estimator=(), **others):
    nice = {"simulations": 500} if method == "nice" else {}
    model = "A + L + V + X" if method == "baseline" else MODEL
    return {
        **({"variables": VARIABLES} if method in ("nice", "ipw") else {}),
        "outcome": {"model": model, **dict(outcome)},
        "estimator": {"method": method, **nice, **dict(estimator)},
        **others,
    }


@pytest.mark.parametrize(
    ("method", "estimator"),
    [
        ("nice", {}),
        ("ice", {}),
        ("ice", {"variant": "hazard", "times": [1, 3]}),
        ("baseline", {}),
        ("baseline", {"hazard": "cox"}),
    ],
)
def test_competing_events_groups_weights_sampling_and_rules(method, estimator, analysis):
    over_time = {"listed": {"A": [0, 1, 1]}} if method != "baseline" else {}
    if method != "baseline":
        over_time |= {x: {"A": GRACE | {"grace_type": x[:-1]}} for x in ("natural_", "uniform_")}
    keys = sections(
        method,
        estimator={"by": "site", "seed": 7, **estimator},
        data={"weight": "w"},
        competing={"column": "D", "model": "A + L"},
        censoring={"model": "L + A"},
        sampling={"controls_per_case": 1, "min_controls": 0},
        interventions=RULES | over_time,
    )
    assert_agrees(analysis(SURVIVAL.assign(site=np.where(SURVIVAL["V"], "north", "south")), keys))


@pytest.mark.parametrize(
    ("method", "estimator"),
    [("nice", {}), ("ice", {}), ("ice", {"variant": "hazard"}), ("ipw", {})],
)
def test_multistate(method, estimator, analysis):
    keys = sections(
        method,
        MULTISTATE | {"model": "A + L + C(lag(Y))"},
        {"by": "V", **estimator},
        censoring={"column": "C", "model": "L", "by_period": True},
        data={"weight": "w"},
    )
    assert_agrees(analysis(cohort(outcome="multistate", leaving=("during",)), keys))


@pytest.mark.parametrize("method", ["nice", "ice", "ipw"])
@pytest.mark.parametrize("kind", ["binary", "continuous"])
def test_an_outcome_at_the_end(method, kind, analysis):
    frame = cohort(outcome=kind, leaving=("after",))
    assert_agrees(analysis(frame, sections(method, {"type": kind}), "visits.csv"))


@pytest.mark.parametrize(
    "keys",
    [
        sections("ice", {"link": "probit", "model": "L + rcs(X, 3)"}, {"stratify": True}),
        sections("ice", {"fitter": "firth", "by_period": False}, inference={"method": "sandwich"}),
        sections("baseline", {"link": "cloglog", "by_period": True, "when": "X < 1"}),
        sections(
            "baseline",
            {"model": "A * t + cut(X, [0])", "when": "t > 0 OR C = 1", "otherwise": 0.1},
            inference={"method": "bootstrap", "replicates": 5},
        ),
        sections("nice", censoring={"model": "L", "eliminate": False}),
        sections("nice", {"by_period": True}, {"timing": "immediate", "horizon": 2}),
    ],
)
def test_other_models(keys, analysis):
    assert_agrees(analysis(cohort(leaving=("during", "after")), keys))


@pytest.mark.parametrize(
    "family", ["categorical", "normal", "zero_inflated", "truncated_normal", "count"]
)
def test_families_of_variables_with_history(family, tmp_path):
    feedback_cohort.cohort(family, people=200, history=1).to_parquet(tmp_path / "visits.parquet")
    bounds = {"lower": -0.5, "upper": 2} if family == "truncated_normal" else {}
    keys = feedback_cohort.study_with(
        L={"family": family, "model": "lag(A, 2) + lag(cummean(L)) + V", **bounds},
        estimator={"simulations": 300},
    )
    assert_agrees(analysis_of(Study(**keys), tmp_path / "visits.parquet"))


@pytest.mark.parametrize("method", ["nice", "ice", "baseline", "ipw"])
def test_a_group_whose_follow_up_ends_early(method, analysis):
    frame = cohort().query("V == 0 or t == 0")
    assert_agrees(analysis(frame, sections(method, {"model": "A + L"}, {"by": "V"})))


def test_records_a_code_list_and_a_duckdb_file(tmp_path):
    random, start = np.random.default_rng(1), pd.Timestamp("2020-01-01")

    def days(count, most):
        return start + pd.to_timedelta(random.integers(-20, most, count), "D")

    people = pd.DataFrame({"id": range(200), "first": start, "last": start + pd.Timedelta(29, "D")})
    events = pd.DataFrame({"id": random.integers(200, size=900), "day": days(900, 30)})
    events["code"] = random.choice(["a", "b", "c", "mi"], 900)
    events.assign(value=random.normal(size=900)).to_csv(tmp_path / "events.csv", index=False)
    (tmp_path / "codes.csv").write_text("code\na\nb\n")
    oldest = {"storage_compatibility_version": "v1.2.0"}
    with duckdb.connect(tmp_path / "people.duckdb", config=oldest) as connection:
        connection.from_df(people).create("people")
    source = {"source": tmp_path / "events.csv", "date": "day"}
    codes = {"column": "code", "file": tmp_path / "codes.csv"}
    described = study(
        data={"layout": "persons", "entry": "first", "exit": "last", "period": "10 days"},
        outcome={"date": "mi"},
        records={
            "A": source | {"summary": "any", "window": "10 days", "codes": codes},
            "L": source | {"summary": "mean", "value": "value", "fill": 0},
            "mi": source | {"summary": "first_date", "where": "code = 'mi'", "after": "entry"},
        },
    )
    assert_agrees(analysis_of(described, tmp_path / "people.duckdb"))


def test_the_wide_and_intervals_layouts(analysis):
    long = cohort()
    wide = long.pivot(index="id", columns="t", values=["A", "L", "Y"])
    wide.columns = [f"{name}{t}" for name, t in wide.columns]
    lists = {name: [f"{name}{t}" for t in range(3)] for name in "ALY"}
    assert_agrees(analysis(wide.reset_index(), {"data": {"layout": "wide", "columns": lists}}))
    spells = long.assign(opens=long["t"], closes=long["t"] + 1).drop(columns="t")
    layout = {"layout": "intervals", "entry": "opens", "exit": "closes", "period": 1}
    assert_agrees(analysis(spells, {"data": layout}))


def test_tables_too_large_for_memory_and_filled_gaps(analysis, monkeypatch):
    monkeypatch.setattr(Database, "is_large", lambda self, values: True)
    frame = cohort().query("t != 1 or id % 5 > 0 or Y == 1")
    frame = frame.assign(L=frame["L"].mask((frame["t"] == 2) & (frame["id"] % 3 == 0)))
    keys = sections("nice", data={"max_gap": 1, "where": "X < 1"}, missing={"L": "carry"})
    assert_agrees(analysis(frame, keys))


@pytest.mark.parametrize(
    ("method", "places"), [("nice", 2), ("baseline", 1), ("ice", 1), ("ipw", 1)]
)
def test_a_rule_changed_in_the_script(method, places, analysis):
    before, after = (
        analysis(cohort(), sections(method, interventions={"rule": {"A": value}}))
        for value in (0, 1)
    )
    script, changed = re.subn(r"(-- RULE for `A`.*\n.*?THEN )0\.0e0", r"\g<1>1e0", before.script())
    assert changed == places
    if method != "ice":
        assert_equals_run(script, after)
        return
    assert "Do not change a rule here" in script
    found, true = (pick(x, intervention="rule") for x in (table_of(script), after.run().estimates))
    assert_close(found[0], true[0])
    assert abs(found[2] - true[2]) > 0.01


@pytest.mark.parametrize("method", ["nice", "ipw"])
def test_coefficients_stand_beside_their_terms(method, analysis):
    fitted = analysis(cohort(), sections(method))
    script = fitted.script()
    for row in fitted.run().coefficients.itertuples():
        note = f"Intercept for `{row.model}`" if row.term == "Intercept" else row.term
        assert re.search(rf"{row.estimate!r}.*  -- {re.escape(note)}\n", script)
    assert re.search(r"--   c\d: `L`\n", script)
    assert method != "nice" or re.search(r"--   last_\d: A\n", script)


@pytest.mark.parametrize("method", ["nice", "ice", "baseline", "ipw"])
def test_odd_names_stay_in_their_comments_and_no_id_is_written(method, analysis):
    odd = "x'\" */ {0} $a ;\r\nSELECT 1;\n.print é --"
    name = " ".join(odd.split())
    frame = cohort().rename(columns={"X": name})
    frame = frame.assign(
        id=frame["id"] + 7_654_000, kind=np.where(frame["V"], odd + "z", "-- a  b")
    )
    keys = sections(
        method, {"model": f"A + `{name}` + kind"}, {"by": "kind"}, interventions={odd: {"A": 1}}
    )
    script = assert_agrees(analysis(frame, keys))
    assert not re.search(r"\b7654\d\d\d\b", script)
    assert "print" not in words(script)


def test_breaking_lines_leaves_quoted_text_alone():
    text = "a  -- b\n\n " * 30
    query = f"SELECT '{text}' AS \"{text}\", (2 -- it's two\n * 3.0e-0) + 1 AS n"
    result = duckdb.sql(laid_out(query))
    assert (result.columns, result.fetchall()) == ([text, "n"], [(text, 7)])


def test_changed_data_and_an_undefined_rule_stop_the_script(analysis):
    fitted = analysis(cohort(), sections("nice"))
    script = fitted.script()
    broken = re.sub(r"(-- RULE for `A`.*\n.*?THEN )0\.0e0", r"\1NULL", script)
    assert "A rule or a model is undefined" in error_of(broken)
    # Even where the shell goes on after an error, a second run cannot show the first's answer.
    assert execute(f".bail off\n{script}\n{broken}").stdout.count("estimate") == 1
    cohort(persons=299).to_parquet(fitted.data)
    assert "not the data that the models were fitted on" in error_of(script)


def test_what_cannot_be_sql_is_refused(analysis):
    fitted = analysis(cohort(), sections("ice"), "visits.csv")
    learned = study(outcome={"fitter": LogisticRegression()})
    with pytest.raises(StudyError, match=r"`outcome\.fitter` is a learner"):
        replace(fitted, study=learned).script()
    with pytest.raises(DataError, match="cannot read a table from Python"):
        replace(fitted, data=cohort()).script()
    fitted.data.write_text(fitted.data.read_text(), encoding="utf-16")
    with pytest.raises(DataError, match=r"cannot read .*visits\.csv"):
        fitted.script()


def test_the_commands_print_sql_and_nothing_else(tmp_path):
    cohort().to_csv(tmp_path / "visits.csv", index=False)
    (tmp_path / "study.toml").write_text(
        'data = { source = "visits.csv", id = "id", time = "t" }\n'
        'outcome = { column = "Y", model = "A + L + I(2 * L)" }\n'
        'interventions."traité".A = 1\nestimator.method = "ice"\n',
        encoding="utf-8",
    )
    script, macros = (
        CliRunner(charset="latin-1").invoke(cli.sqlgcomp, arguments).stdout_bytes.decode()
        for arguments in (["sql", str(tmp_path / "study.toml"), "--threads=1"], ["macros"])
    )
    found = table_of(script)
    assert found["intervention"].unique().tolist() == ["observed", "natural", "traité"]
    curve = table_of(f"{macros} FROM gcomp_observed_curve('{tmp_path}/visits.csv', id, t, Y)")
    assert_close(curve["risk"], pick(found, intervention="observed"))


@pytest.mark.parametrize("method", ["nice", "ice", "baseline", "ipw"])
def test_a_categorical_that_is_fitted_as_codes(method, analysis, monkeypatch):
    monkeypatch.setattr("sqlgcomp.language.design.FEWEST_CODED", 3)
    keys = sections(method, {"model": "A * site + L"}, censoring={"column": "C", "model": "site"})
    sites = np.array(["{0}", "it's", "-- b", "a"])[SURVIVAL["clinic"] % 4]
    assert_agrees(analysis(SURVIVAL.assign(site=sites), keys))
