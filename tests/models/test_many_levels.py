"""A categorical that stays a column of codes gives what its indicators give."""

import duckdb
import numpy as np
import pandas as pd
import pytest
import small_studies
import statsmodels.formula.api as smf
from sklearn.linear_model import LogisticRegression
from small_studies import MULTISTATE, assert_close, pick, run
from statsmodels.api import families

import sqlgcomp
from sqlgcomp.fitting import absorbed_fitter
from sqlgcomp.fitting.sparse import SparseDesign
from sqlgcomp.language import design
from sqlgcomp.language.compound import place_among
from sqlgcomp.language.tree import literal
from sqlgcomp.models import fitter

SANDWICH = {"inference": {"method": "sandwich"}}
BOOTSTRAP = {"inference": {"method": "bootstrap", "replicates": 4}}
SITES = ["b", "B", "{0}", "it's", "é", "a"]
VARIABLES = {
    "L": {"family": "binary", "model": "lag(L) + site + lag(A)"},
    "A": {"family": "binary", "model": "L + site + C(ward) + lag(A)"},
}
DRAWN = {
    "ward": {"family": "categorical", "model": "C(lag(ward))"},
    "N": {"family": "count", "model": "site + lag(N)"},
    "Z": {"family": "normal", "model": "C(ward) * lag(Z) + site"},
}


def cohort(persons=1500, outcome="survival", **keys):
    """`site` is text, and lies within `region`. `ward` changes over time."""
    frame = small_studies.cohort(persons, outcome, **{"rate": -0.7, **keys})
    random, site = np.random.default_rng(2), frame.clinic % len(SITES)
    return frame.assign(
        site=np.array(SITES)[site],
        region=site // 2,
        ward=random.choice([-1.5, 2, 3, 10], len(frame)),
        N=random.poisson(1 + site),
        Z=1e3 + 50 * random.normal(site),
    )


def analysis(method, model="A + L + site + X", outcome=(), estimator=(), **sections):
    modelled = {"variables": VARIABLES} if method not in ("ice", "baseline") else {}
    estimator = {"method": method, **dict(estimator)}
    if method == "nice":
        modelled["variables"] = {"ward": DRAWN["ward"], **VARIABLES}
        estimator["simulations"] = 400
    return (
        modelled | {"outcome": {"model": model, **dict(outcome)}, "estimator": estimator} | sections
    )


LEAVING = {"competing": True, "leaving": ("during", "after")}
EXITS = {
    "competing": {"column": "D", "model": "site + L"},
    "censoring": {"column": "C", "model": "L + site"},
}
MOVED = {"interventions": {"moved": {"ward": {"set": 3, "when": "L = 1"}}, "all": {"ward": 10}}}
ALL_DRAWN = {"variables": DRAWN | VARIABLES}
ANALYSES = {
    "ice": (LEAVING, analysis("ice", **EXITS, **SANDWICH, data={"weight": "w"})),
    "ice, replicates": ({}, analysis("ice", **BOOTSTRAP)),
    "aliased levels": ({}, analysis("ice", "A + C(region) + site + L", **SANDWICH)),
    "aliased by levels": ({}, analysis("ice", "site + A + region + L", **SANDWICH)),
    "interactions": ({}, analysis("ice", "A * site + poly(X, 2):C(ward):C(V)", **SANDWICH)),
    "no main effect": ({}, analysis("ice", "A + X:site", **SANDWICH)),
    "no main effect, replicates": ({}, analysis("ice", "A + X:site", **BOOTSTRAP)),
    "a rule sets it": ({}, analysis("ice", "C(ward, ref=3) + C(lag(ward))", **MOVED, **SANDWICH)),
    "when": ({}, analysis("ice", outcome={"when": "X > -1"}, **SANDWICH)),
    "probit": ({}, analysis("ice", outcome={"link": "probit"}, **SANDWICH)),
    "probit, replicates": ({}, analysis("ice", outcome={"link": "probit"}, **BOOTSTRAP)),
    "continuous": (
        {"outcome": "continuous"},
        analysis("ice", outcome={"type": "continuous"}, **BOOTSTRAP),
    ),
    "multistate": ({"outcome": "multistate"}, analysis("ice", outcome=MULTISTATE, **SANDWICH)),
    "firth": ({}, analysis("ice", outcome={"fitter": "firth"})),
    "statsmodels": ({}, analysis("ice", outcome={"fitter": "statsmodels"})),
    "learner": ({}, analysis("ice", outcome={"fitter": LogisticRegression(tol=1e-12)})),
    "nice": (LEAVING, analysis("nice", "A + C(ward) + N + Z", **ALL_DRAWN, **EXITS, **SANDWICH)),
    "nice, replicates": ({}, analysis("nice", "A * site + Z", **ALL_DRAWN, **BOOTSTRAP)),
    "nice, a rule sets it": ({}, analysis("nice", "C(ward) * A", **MOVED, **SANDWICH)),
    "nice, by period": ({}, analysis("nice", outcome={"by_period": True}, **SANDWICH)),
    "baseline": ({}, analysis("baseline", **SANDWICH)),
    "baseline, replicates": (LEAVING, analysis("baseline", **EXITS, **BOOTSTRAP)),
    "ipw": (LEAVING, analysis("ipw", **EXITS, **SANDWICH)),
    "ipw, interactions": (
        {},
        analysis("ipw", variables={"A": {"family": "binary", "model": "site * X"}}, **BOOTSTRAP),
    ),
    "tmle": (LEAVING, analysis("tmle", **EXITS, **SANDWICH)),
}


@pytest.fixture
def both_ways(monkeypatch):
    def results(frame, **sections):
        dense, seen, extremes = run(frame, **sections), [], SparseDesign.extremes
        monkeypatch.setattr(design, "FEWEST_CODED", 3)
        monkeypatch.setattr(SparseDesign, "extremes", lambda x: seen.append(x) or extremes(x))
        coded = run(frame, threads=2, **sections)
        assert seen
        return coded, dense

    return results


@pytest.mark.parametrize("name", ANALYSES)
def test_codes_change_no_table_and_no_warning(both_ways, name):
    data, sections = ANALYSES[name]
    coded, dense = both_ways(cohort(**data), **sections)
    assert coded.warnings == dense.warnings
    for table, found in coded.tables.items():
        # A replicate stops within 1e-4 standard errors, which are under 0.1 here.
        is_resampled = sections.get("inference") == BOOTSTRAP["inference"]
        is_rough = is_resampled and table in ("estimates", "contrasts", "replicates")
        tolerance = {"rtol": 1e-4, "atol": 1e-5} if is_rough else {"rtol": 1e-6, "atol": 1e-8}
        pd.testing.assert_frame_equal(found, dense.tables[table], obj=table, **tolerance)


@pytest.mark.parametrize(("site", "value"), [("a", 0), ("B", 0), ("a", 1)])
@pytest.mark.parametrize(
    ("inference", "pilot"), [(SANDWICH, 10**6), (SANDWICH, 50), (BOOTSTRAP, 10**6)]
)
def test_a_level_with_one_outcome_separates_as_before(
    both_ways, monkeypatch, site, value, inference, pilot
):
    """`B` is the reference. `V` separates too, and takes Newton's method many more steps."""
    monkeypatch.setattr(absorbed_fitter, "PILOT_ROWS", pilot)
    frame = cohort()
    frame = frame[(frame.site != site) | (frame.t == 0)].copy() if value else frame
    frame.loc[frame.site == site, "Y"] = value
    frame.loc[(frame.V == 1) & (frame.site != site), "Y"] = 0
    frame = frame.drop(columns="V").assign(V=frame.V * (frame.site != site))
    coded, dense = both_ways(frame, **analysis("ice", "A + L + site + V", **inference))
    assert any("Separation" in x and "site[a]" in x for x in coded.warnings)
    assert coded.warnings == dense.warnings
    small_studies.assert_same_estimates(coded, dense)
    assert_close(coded.estimates.se, dense.estimates.se, 1e-6)


def test_a_rare_flag_whose_holders_all_have_a_rare_event_separates_as_before(both_ways):
    frame = cohort(9000, rate=-5).query("t == 0").assign(V=lambda x: 1 * (x.id < 3))
    frame.loc[frame.V == 1, "Y"] = 1
    coded, dense = both_ways(frame, **analysis("ice", "A + site + V"))
    assert any("coefficients of `V` have" in x for x in coded.warnings)
    assert coded.warnings == dense.warnings


@pytest.mark.parametrize("seed", range(3))
def test_levels_of_a_few_people_beside_a_strong_slope(both_ways, seed):
    random = np.random.default_rng(seed)
    frame = cohort(700).query("t == 0").assign(site=random.zipf(1.3, 700) % 90)
    frame["Y"] = random.logistic(3 * frame.X - frame.A + 2 * np.sin(frame.site)) > 1
    coded, dense = both_ways(frame, **analysis("ice", "A + X + C(site)", **SANDWICH))
    assert coded.warnings == dense.warnings
    small_studies.assert_same_estimates(coded, dense)
    small_studies.assert_same_estimates(coded, dense, "se")


@pytest.mark.parametrize("pilot", [10**6, 450, 60])
def test_many_levels_equal_statsmodels_and_leave_the_database_as_one_column(monkeypatch, pilot):
    """The smaller pilot lacks many of the levels, and has no events in most of the others."""
    monkeypatch.setattr(absorbed_fitter, "PILOT_ROWS", pilot)
    frame = cohort(4000).drop(columns="C").query("t == 0").assign(clinic=lambda x: x.id % 70 * 3)
    widths, read = [], fitter.read
    monkeypatch.setattr(fitter, "read", lambda *x: widths.extend(map(len, x[3:4])) or read(*x))
    found = run(frame, **analysis("ice", "C(clinic) + A + X"), data={"weight": "w"}).coefficients
    model = smf.glm(
        "Y ~ C(clinic) + A + X", frame, family=families.Binomial(), freq_weights=frame.w
    )
    expected = model.fit(tol=1e-13)
    assert widths == [3]
    assert_close(pick(found), expected.params, 1e-7)
    assert_close(pick(found, "se"), expected.bse, 1e-6)


@pytest.mark.filterwarnings("ignore::sqlgcomp.SqlgcompWarning")
@pytest.mark.parametrize("name", ["interactions", "nice, replicates"])
def test_a_warehouse_gives_the_same(engine_url, monkeypatch, name):
    data, sections = ANALYSES[name]
    frame, sections = (
        cohort(**data),
        sections | {"estimator": sections["estimator"] | {"horizon": 2}},
    )
    dense = run(frame, **sections)
    monkeypatch.setattr(design, "FEWEST_CODED", 3)
    coded = sqlgcomp.run(small_studies.study(**sections), frame, engine=engine_url, quiet=True)
    small_studies.assert_same_estimates(coded, dense)
    assert_close(coded.estimates.se, dense.estimates.se, 1e-5)


@pytest.mark.parametrize("in_lists", [True, False])
@pytest.mark.parametrize("levels", [[-1.0, 0.0, 1.0], [1.0, -1.0, 0.0], [0.5, 1.5], [-1.0, 2.0]])
def test_a_code_is_the_place_of_a_level(levels, in_lists):
    for value in (-2.0, -1.0, 0.0, 0.5, 1.0, 1.5, 2.0, np.inf, np.nan, None):
        code = place_among(literal(value), levels, in_lists).to_sql()
        expected = levels.index(value) + 1 if value in levels else None if value is None else 0
        assert duckdb.sql(f"SELECT {code}").fetchall() == [(expected,)]
