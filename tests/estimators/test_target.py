"""Estimates in a target population, against plain numpy ones and exact identities."""

import duckdb
import numpy as np
import pandas as pd
import plain_estimators as plain
import pytest
import servers
from seen_weights import replicate_weights
from small_studies import MULTISTATE, assert_close, cohort, curves, pick, run, study

import sqlgcomp
from sqlgcomp.cohort.replicates import resample
from sqlgcomp.engine.steps import step

RULES = {"always": {"A": 1}, "coin": {"A": "random() < 0.3"}}
ARMS = {"natural": None, "always": 1, "coin": 0.3}
METHODS = {
    "ice": (plain.ice, ("A", "L", "X", "A1"), "A + L + X + lag(A)"),
    "baseline": (plain.baseline, ("A", "L", "X", "t"), "A + L + X + t"),
}
VARIABLES = {
    "L": {"family": "binary", "model": "lag(L) + lag(A) + V"},
    "A": {"family": "binary", "model": "L + lag(A)"},
}
NICE = {"method": "nice", "simulations": 1200}
SANDWICH, BOOTSTRAP = {"method": "sandwich"}, {"method": "bootstrap", "replicates": 4}


def others(size=30):
    """People who are frailer than the cohort's."""
    random = np.random.default_rng(8)
    flags = {name: (random.random(size) < 0.6) * 1 for name in "VLA"}
    columns = {"X": random.normal(0.5, 0.5, size), "w": random.uniform(0.5, 2, size)}
    return pd.DataFrame({"id": np.arange(size), **flags, **columns})


def joined(frame, target):
    """The target as people who are censored at once, and so are in no fit; and which they are."""
    added = target.assign(id=target["id"] + 10_000, t=0, C=1, D=0, Y=np.nan)
    both = pd.concat([frame, added.assign(clinic=added["id"])], ignore_index=True)
    return both, (both["id"] >= 10_000).to_numpy()


@pytest.fixture
def saved(tmp_path):
    def save(frame):
        frame.to_parquet(tmp_path / "target.parquet")
        return tmp_path / "target.parquet"

    return save


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("has_source", [True, False])
def test_the_sandwich_is_the_jackknife_of_both_samples(saved, method, has_source):
    frame = cohort(400, competing=True, leaving=("during", "after"))
    estimate, terms, model = METHODS[method]
    target = {"where": "A = 1", "weight": "w * (1 + L)"}
    result = run(
        frame,
        data={"weight": "w"},
        outcome={"model": model},
        competing={"column": "D", "model": model},
        censoring={"column": "C"},
        interventions=RULES,
        estimator={"method": method, "by": "V"},
        inference=SANDWICH | {"cluster": "clinic"},
        target=target | ({"source": saved(others())} if has_source else {}),
    )
    both, is_target = joined(frame, others()) if has_source else (frame, True)
    chosen = is_target & (both["A"] == 1) & (both["t"] == 0)
    assert result.run["target"] == {"people": chosen.sum()}
    weights, among = plain.nudged(both["clinic"], both["w"]), chosen * (1 + both["L"])
    for name, arm in ARMS.items():
        own = (among * (both["V"] == 1)).to_numpy()
        values = estimate(both, weights, arm, terms=terms, among=own)
        assert_close(curves(result, name, group="1"), values[0])
        assert_close(curves(result, name, "se", group="1"), plain.jackknife(values), 1e-7)


def target_copies(size, resampling):
    """By replicate and person: the draws of a target that has its own table."""
    grid = step("cohort/replicate_grid", first_unit=0, units=size, first=1, stop=5)
    copies = np.zeros((5, size))
    copies[0] = 1
    query = resample(grid, size, 1, resampling, "target").text
    for replicate, unit, times in duckdb.sql(
        f"SELECT replicate, unit, copies FROM ({query})"
    ).fetchall():
        copies[replicate, unit] = times
    return copies


@pytest.mark.parametrize(
    ("method", "resampling", "has_source"),
    [("ice", "poisson", True), ("baseline", "multinomial", True), ("ice", "poisson", False)],
)
def test_each_replicate_resamples_the_target(saved, method, resampling, has_source):
    frame, inference = cohort(400), BOOTSTRAP | {"resampling": resampling}
    estimate, terms, model = METHODS[method]
    target = {"source": saved(others())} if has_source else {"where": "A = 1"}
    sections = {"outcome": {"model": model}, "estimator": {"method": method}}
    result = run(frame, **sections, inference=inference, target=target | {"weight": "w"})
    weights = replicate_weights(frame, inference)
    both, among = joined(frame, others()) if has_source else (frame, frame["A"] == 1)
    if has_source:
        own = target_copies(30, resampling)
        assert (own != weights[:, frame["t"] == 0][:, :30]).mean() > 0.3
        weights = np.hstack([weights, own])
    expected = estimate(both, weights, 1, terms=terms, among=(among * both["w"]).to_numpy())
    # Replicates are fitted in single precision.
    assert_close(pick(result.replicates, intervention="always"), expected[1:].ravel(), 1e-5)


@pytest.mark.parametrize("has_source", [True, False])
def test_a_simulation_without_draws_is_the_plain_mean_in_each_replicate(saved, has_source):
    frame = cohort(300)
    frame["A"] = frame.groupby("id")["A"].transform("first")
    target = {"source": saved(others())} if has_source else {"where": "X > 0.5"}
    sections = {"outcome": {"model": "A + X + t"}, "target": target | {"weight": "w"}}
    inference = BOOTSTRAP | {"simulations": 10_000}
    nice = run(frame, estimator=NICE | {"simulations": 10_000}, inference=inference, **sections)
    exact = run(frame, estimator={"method": "baseline"}, inference=BOOTSTRAP, **sections)
    # Each of under 100 people starts within one path of their share, and risks span under 0.5.
    for table in ("estimates", "replicates"):
        assert_close(nice.tables[table]["estimate"], exact.tables[table]["estimate"], 5e-4)


@pytest.mark.parametrize(
    ("kind", "sections"),
    [
        ("survival", {"variables": VARIABLES, "estimator": NICE}),
        ("survival", {"estimator": {"method": "baseline", "hazard": "cox"}}),
        ("survival", {"estimator": {"variant": "hazard", "stratify": True}}),
        ("continuous", {"outcome": {"type": "continuous"}, "data": {"lag_fill": "first"}}),
        ("multistate", {"outcome": MULTISTATE | {"initial": "1 + V"}}),
        ("multistate", {"outcome": MULTISTATE, "variables": VARIABLES, "estimator": NICE}),
    ],
)
def test_the_cohorts_own_first_rows_give_the_cohorts_estimates(saved, kind, sections):
    frame = cohort(400, kind)
    model = "A + L + rcs(X, 3) + lag(L) + cumsum(A)" if "hazard" not in str(sections) else "A + L"
    model += " + C(lag(Y))" if kind == "multistate" else ""
    sections = sections | {"outcome": {"model": model, **sections.get("outcome", {})}}
    first = frame.query("t == 0")[["id", "V", "X", "L", "A"]].sample(frac=1, random_state=1)
    whole, same = run(frame, **sections), run(frame, **sections, target={"source": saved(first)})
    modelled = whole.estimates.query("intervention != 'observed'")
    assert_close(same.estimates["estimate"], modelled["estimate"])
    assert same.warnings == whole.warnings


@pytest.mark.parametrize("estimator", [NICE, {"method": "ice"}])
def test_the_natural_course_is_checked_in_the_cohort_and_never_in_the_target(saved, estimator):
    frame, frail = cohort(1500), others().assign(X=2.0, L=1)
    sections = {"outcome": {"model": "A + L + X"}, "variables": VARIABLES, "estimator": estimator}
    whole, result = run(frame, **sections), run(frame, **sections, target={"source": saved(frail)})
    assert curves(result, "natural")[0, -1] > curves(whole, "natural")[0, -1] + 0.1
    pd.testing.assert_frame_equal(result.natural_course, whole.natural_course)
    assert result.warnings == whole.warnings
    for table in (result.estimates, result.trajectories):
        assert "observed" not in set(table["intervention"])


@pytest.mark.parametrize("estimator", [NICE, {"method": "ice"}, {"method": "baseline"}])
def test_without_the_treatment_there_is_no_natural_course(saved, estimator, tmp_path):
    rules = {
        "if_sick": {"A": {"set": 1, "when": "L = 1", "otherwise": 0}},
        "at_first": {"A": {"set": 1, "when": "t = 0"}},
    }
    sections = {"variables": VARIABLES, "estimator": estimator, "interventions": rules}
    sections["outcome"] = {"model": "A + L + lag(A)"}
    full = run(cohort(), **sections, target={"source": saved(others())})
    result = run(cohort(), **sections, target={"source": saved(others().drop(columns="A"))})
    assert list(result.estimates["intervention"].unique()) == list(rules)
    assert_close(result.estimates["estimate"], full.estimates["estimate"][3:])
    assert set(result.contrasts["reference"]) == {result.run["study"]["estimator"]["reference"]}
    assert result.run["study"]["estimator"]["reference"] == "if_sick"
    assert result.intervened.empty
    assert "natural" not in repr(result)


def test_without_ids_no_draw_depends_on_the_order_of_rows_or_terms(saved):
    target, found = others().drop(columns="id"), []
    for rows, model in ((target, "A + L + X"), (target[::-1], "X + L + A")):
        sections = {"outcome": {"model": model}, "target": {"source": saved(rows)}}
        found.append(run(cohort(), **sections, estimator={"horizon": 1}, inference=BOOTSTRAP))
    assert_close(*(x.replicates["estimate"] for x in found), 1e-5)


def test_a_group_with_its_own_fits_is_a_study_of_that_group(saved):
    frame, target = cohort(400), {"source": saved(others())}
    sections = {"outcome": {"model": "A + L + X"}, "inference": SANDWICH}
    result = run(frame, estimator={"by": "V", "fit_by_group": True}, target=target, **sections)
    difference = {"intervention": "always", "measure": "difference"}
    errors = []
    for level in "01":
        where = {"where": f"V = {level}"}
        alone = run(frame, data=where, target=target | where, **sections)
        for column in ("estimate", "se"):
            found = curves(result, "always", column, group=level)
            assert_close(found, curves(alone, "always", column))
        errors.append(pick(alone.contrasts, "se", **difference))
    assert_close(pick(result.group_contrasts, "se", **difference), np.hypot(*errors))


@pytest.mark.filterwarnings("ignore::sqlgcomp.SqlgcompWarning")
def test_a_warehouse_agrees_with_duckdb_on_a_table_of_its_own(backend, saved):
    frame, target = cohort(400), others(60).drop(columns=["id", "A"])
    frame["G"], target["G"] = (np.resize(["a", "B", "é"], len(x)) for x in (frame, target))
    sections = {
        "outcome": {"model": "A + L + X + G + lag(A)"},
        "estimator": {"by": "V", "horizon": 1},
        "inference": BOOTSTRAP,
    }
    keys = {"where": "X > 0", "weight": "w"}
    expected = run(frame, **sections, target=keys | {"source": saved(target)})
    servers.table(backend, "target_people", target)
    in_tables = study(**sections, target=keys | {"source": "target_people"})
    found = sqlgcomp.run(in_tables, servers.table(backend, "visits", frame), quiet=True)
    for name in ("estimates", "replicates", "natural_course"):
        pd.testing.assert_frame_equal(found.tables[name], expected.tables[name], atol=1e-6)
