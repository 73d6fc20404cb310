"""NICE against a plain implementation, feature by feature: its fits, curves and side tables."""

import numpy as np
import pandas as pd
import pytest
from feedback_cohort import cohort, run, study_with
from plain_gformula import PlainGFormula

SIMULATIONS = 40_000
COMPETING = {"column": "D", "model": "A + L"}
MULTISTATE = {"type": "multistate", "terminal": [3, 4], "model": "A + L + lag(Y)"}
HISTORIES = "lag(A) + lag(L, 2) + lag(cummean(L)) + lag(cumsum(A)):V"


def family(name, kind=None, **keys):
    return {"kind": kind or name}, {"L": {"family": name, **keys}}


def asked_on_treatment(table):
    """L is measured only after a treated period, and otherwise keeps its value."""
    skipped = table.groupby("id")["A"].shift() == 0
    return table.assign(L=table["L"].mask(skipped).ffill())


def still_while_treated(table):
    before = table.groupby("id")["Y"].shift().fillna(1)
    return table.assign(A=table["A"].where(table["Y"] == before, 0))


# By name: the keys of the cohort, and the changes to the study.
CASES = {
    "links": (
        {},
        {"L": {"link": "probit"}, "A": {"link": "cloglog"}, "outcome": {"link": "probit"}},
    ),
    "absorbing": family("absorbing", model="lag(A) + V"),
    "categorical": (
        {"kind": "categorical"},
        {
            "L": {"family": "categorical", "model": "lag(A) + C(lag(L)) + V"},
            "outcome": {"model": "A + C(L) + C(t)", "link": "cloglog"},
            "interventions": {"middle": {"L": {"set": 1, "when": "L == 2"}}},
        },
    ),
    "normal, clipped": family("normal", "bounded"),
    "normal, not clipped": family("normal", "bounded", clip=False),
    "lognormal": family("lognormal"),
    "zero_inflated": family("zero_inflated", link="probit"),
    "truncated on both sides": family("truncated_normal", lower=-0.5, upper=2),
    "truncated above": family("truncated_normal", upper=2, clip=False),
    "count": family("count"),
    "count, large": family("count", "large_count"),
    "when": (
        {"kind": "normal", "edit": asked_on_treatment},
        {
            "L": {"family": "normal", "model": "lag(L) + V", "when": "lag(A) == 1"},
            "A": {"when": "L > -1", "otherwise": 0},
            "outcome": {"when": "L > -1.5", "otherwise": 0.1},
            "interventions": {"early": {"A": [1, 0, 0]}},
        },
    ),
    "first period modelled": ({}, {"L": {"first": "model"}, "A": {"first": "model"}}),
    "by period": (
        {"kind": "normal"},
        {
            "L": {"family": "normal", "by_period": True},
            "A": {"model": ["L", "L + lag(A) + lag(L, 2)"]},
            "outcome": {"model": ["A + L", "A + L + lag(A)", "A:V + cummean(L)"]},
        },
    ),
    "history before the start": (
        {"history": 2},
        {"L": {"model": HISTORIES}, "outcome": {"model": "rollsum(A, 3) + L + baseline(L)"}},
    ),
    "lag_fill": (
        {"kind": "normal", "periods": 4},
        {
            "data": {"lag_fill": "first"},
            "L": {"family": "normal", "model": HISTORIES},
            "outcome": {"model": "A + L + lag(L, 2) + lag(A)"},
        },
    ),
    "order": (
        {},
        {
            "L": {"model": "A + lag(L)"},
            "A": {"model": "lag(L)"},
            "estimator": {"order": ["A", "L"]},
        },
    ),
    "weights": ({"kind": "normal"}, {"data": {"weight": "w"}, "L": {"family": "normal"}}),
    "by": ({}, {"data": {"weight": "w"}, "estimator": {"by": "V"}}),
    "competing": ({"endings": "CD"}, {"competing": COMPETING, "censoring": {"column": "C"}}),
    "competing, eliminated": ({"endings": "D"}, {"competing": {"column": "D", "eliminate": True}}),
    "censoring, simulated": (
        {"endings": "CD"},
        {"competing": COMPETING, "censoring": {"column": "C", "model": "L", "eliminate": False}},
    ),
    "binary outcome": (
        {"outcome": "binary", "endings": "C"},
        {
            "outcome": {"type": "binary", "model": "cumsum(A) + L + V"},
            "censoring": {"column": "C", "model": "L", "eliminate": False},
        },
    ),
    "continuous outcome": (
        {"outcome": "continuous", "endings": "C"},
        {"outcome": {"type": "continuous", "model": "A + L + age"}, "censoring": {"column": "C"}},
    ),
    "multistate": (
        {"outcome": "multistate", "endings": "C"},
        {"outcome": MULTISTATE, "A": {"model": "L + lag(Y)"}, "censoring": {"column": "C"}},
    ),
    "multistate, initial": (
        {"outcome": "multistate"},
        {
            "outcome": MULTISTATE | {"initial": "S"},
            "interventions": {"if ill": {"A": "lag(Y) == 2"}},
        },
    ),
    "multistate, when": (
        {"outcome": "multistate", "edit": still_while_treated},
        {
            "outcome": MULTISTATE | {"model": "L + lag(Y)", "when": "A == 0"},
            "interventions": {"late": {"A": [0, 0, 1]}},
        },
    ),
    "rules": (
        {"kind": "normal"},
        {
            "L": {"family": "normal"},
            "interventions": {
                "threshold": {"L": "least(L, 0)"},
                "joint": {"A": "L > 0.5", "L": "L - 0.5"},
                "dynamic": {
                    "A": {"set": 1, "when": "cummax(L > 1) == 1 AND V == 1", "otherwise": 0}
                },
                "stochastic": {"A": {"set": 1, "when": "random() < 0.4"}},
                "excused": {"A": {"set": 1, "unless": "cummax(L < -1) == 1"}},
                "baseline": {"V": {"set": 0, "when": "L > 0"}},
            },
        },
    ),
    "grace": (
        {"periods": 5},
        {
            "interventions": {
                kind + name: {
                    "A": {"set": 1, "when": "L == 1", "grace": 2, "grace_type": kind, **keys}
                }
                for kind, name, keys in (
                    ("natural", ", not before", {"otherwise": 0}),
                    ("natural", ", free before", {}),
                    ("uniform", "", {"otherwise": 0}),
                )
            }
        },
    ),
    **{
        f"timing {timing}": (
            {},
            {"interventions": {"well": {"L": 0}}, "estimator": {"timing": timing}},
        )
        for timing in ("end", "immediate")
    },
}


def prepare(name, **inference):
    keys, changes = CASES[name]
    keys, study = dict(keys), study_with(**changes, inference={"method": "bootstrap", **inference})
    edit = keys.pop("edit", lambda table: table)
    study["estimator"]["simulations"] = SIMULATIONS
    return study, edit(cohort(**keys))


def figures_of(result, intervention, group):
    def own(table):
        table = table[table["group"] == group] if group else table
        return table[table["intervention"] == intervention]

    figures = {
        ("estimate", x.state, x.time): x.estimate for x in own(result.estimates).itertuples()
    }
    figures |= {("mean", x.variable, x.time): x.mean for x in own(result.trajectories).itertuples()}
    for name in ("average_percent", "cumulative_percent"):
        figures["intervened", name, 0] = own(result.intervened)[name].item()
    return pd.Series(figures)


def distances(found, expected, simulations, plain):
    """In standard errors of the difference between two independent simulations."""
    errors = expected["sd"] * np.sqrt(1 / simulations + 1 / plain.people)
    return (found - expected["value"]).abs() / (errors + 1e-9)


@pytest.mark.parametrize("name", CASES)
def test_nice_agrees_with_the_plain_g_formula(name):
    study, table = prepare(name, replicates=3, simulations=1000)
    result, plain = run(study, table), PlainGFormula(study, table, people=60_000)

    assert set(result.coefficients["model"]) == set(plain.coefficients)
    for model, found in result.coefficients.groupby("model")["estimate"]:
        assert sorted(found) == pytest.approx(sorted(plain.coefficients[model]), abs=1e-6), model

    for group in ("0", "1") if "by" in study["estimator"] else [None]:
        among = f"V == {group}" if group else 1
        share = np.average(plain.value(among, plain.data)[:, plain.start], weights=plain.weight)
        for intervention in ["natural", *study["interventions"]]:
            found, expected = (
                figures_of(result, intervention, group),
                plain.simulate(intervention, among),
            )
            assert set(found.index) == set(expected.index)
            apart = distances(found, expected, SIMULATIONS * share, plain)
            assert (apart < 4).all(), (intervention, apart.nlargest(3))

    last = result.estimates.query("time == time.max() and intervention != 'observed'")
    assert result.run["failed_replicates"] == 0
    assert ((last["se"] > 0) & (last["se"] < 0.25)).all()


@pytest.mark.parametrize("name", ["competing", "normal, not clipped", "multistate, initial"])
def test_a_replicate_is_the_analysis_of_its_resample(name):
    """Of two clinics, a resample holds the first, the second or both."""
    study, table = prepare(
        name, replicates=8, simulations=20_000, cluster="clinic", resampling="multinomial"
    )
    study["estimator"]["simulations"] = 100
    table["clinic"] = 1 * (table["age"] + table["V"] > 0.5 + table["id"] % 3 - 1)
    (intervention,) = study["interventions"]
    replicates = run(study, table).replicates.query("intervention == @intervention")
    found = replicates.pivot(index=["state", "time"], columns="replicate", values="estimate")

    matches = []
    for clinics in ([0], [1], [0, 1]):
        plain = PlainGFormula(study, table[table["clinic"].isin(clinics)], people=40_000)
        expected = plain.simulate(intervention).loc["estimate"].rename_axis(found.index.names)
        matches.append([(distances(found[r], expected, 20_000, plain) < 4).all() for r in found])
    assert np.sum(matches, axis=0).tolist() == [1] * 8
    assert np.any(matches, axis=1).all()
