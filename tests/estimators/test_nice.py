"""NICE against exact answers: enumeration, identities between studies, and known truth."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from feedback_cohort import cohort, run, study_with
from scipy import stats

import sqlgcomp
from sqlgcomp.engine.local import Local
from sqlgcomp.estimators.nice import simulation
from sqlgcomp.synth import write_cohort

BOOTSTRAP = {"method": "bootstrap", "replicates": 4, "simulations": 500}


def curve(result, intervention, state="Y", column="estimate"):
    found = result.estimates.query("intervention == @intervention and state == @state")
    return found[column].to_numpy()


def assert_same(first, second, tables=("estimates", "intervened", "trajectories")):
    for name in tables:
        # mc_se is a finite difference, which keeps about half of the digits.
        pd.testing.assert_frame_equal(first.tables[name], second.tables[name], rtol=1e-7, atol=1e-9)


def test_saturated_models_give_the_nonparametric_g_formula():
    table = cohort(people=1500, periods=2)
    everything = "L * A * lag(L) * lag(A)"
    study = study_with(
        L={"model": "lag(L) * lag(A)"},
        A={"model": "L * lag(L) * lag(A)"},
        outcome={"model": ["L * A", everything]},
        interventions={"always": {"A": 1}, "if L": {"A": "L"}},
        estimator={"simulations": 150_000},
    )
    result, wide = run(study, table), table.pivot(index="id", columns="t")
    (l0, l1), (a0, a1), (y0, y1) = (wide[name].to_numpy().T for name in "LAY")
    for name, rule in {"always": lambda _: 1, "if L": lambda value: value}.items():
        risks = np.zeros(2)
        for first, second in product((0, 1), repeat=2):
            began = (l0 == first) & (a0 == rule(first))
            share = (l0 == first).mean() * (l1[began & (y0 == 0)] == second).mean()
            later = y1[began & (l1 == second) & (a1 == rule(second))].mean()
            risks += share * (y0[began].mean() + (1 - y0[began].mean()) * np.array([0, later]))
        # Everyone starts equally often, so the first period has no Monte Carlo error at all.
        assert curve(result, name)[0] == pytest.approx(risks[0], abs=1e-9)
        assert abs(curve(result, name)[1] - risks[1]) < 4 * curve(result, name, column="mc_se")[1]
    error = curve(result, "natural", column="mc_se")[1]
    assert abs(curve(result, "natural")[1] - (y0.sum() + np.nansum(y1)) / len(y0)) < 4 * error


def test_groups_of_terms_and_derived_names_are_only_shorthand():
    table = cohort("normal")
    spelled = study_with(
        L={"family": "normal", "model": "lag(A) + lag(L) + V"},
        A={"model": "lag(A) + lag(L) + V + L"},
        outcome={"model": "lag(A) + lag(L) + V + L + A + cumsum(A * L)"},
    )
    short = study_with(
        terms={"past": "lag(A) + lag(L)", "all": "past + V + L + A"},
        derive={"both": "A * L", "dose": "cumsum(both)"},
        L={"family": "normal", "model": "earlier(all)"},
        A={"model": "earlier(all)"},
        outcome={"model": "earlier(all) + dose"},
    )
    assert_same(run(spelled, table), run(short, table))


def test_text_levels_behave_as_their_codes():
    table = cohort("categorical")
    coded = study_with(
        L={"family": "categorical", "model": "C(lag(L)) + lag(A)"},
        A={"model": "C(L)"},
        outcome={"model": "A + C(L) + C(lag(L))"},
        interventions={"low": {"L": {"set": 1, "when": "L = 2"}}},
    )
    named = study_with(
        L={"family": "categorical", "model": "lag(L) + lag(A)"},
        A={"model": "L"},
        outcome={"model": "A + L + lag(L)"},
        interventions={"low": {"L": {"set": "'b''s'", "when": "L = 'c'"}}},
    )
    labelled = table.assign(L=table["L"].map({0: "a", 1: "b's", 2: "c"}))
    assert_same(run(coded, table), run(named, labelled), ["estimates", "intervened"])


def test_a_variable_may_have_its_own_lag_fill():
    table, model = cohort("normal"), {"model": "A + L + lag(L)"}
    own = study_with(L={"family": "normal", "lag_fill": "first"}, outcome=model)
    shared = study_with(
        data={"lag_fill": "first"}, L={"family": "normal"}, A={"lag_fill": "zero"}, outcome=model
    )
    zero, result = run(study_with(L={"family": "normal"}, outcome=model), table), run(own, table)
    assert_same(result, run(shared, table))
    assert abs(curve(result, "natural") - curve(zero, "natural")).max() > 1e-4


def test_two_states_are_survival():
    table = cohort()
    survival = run(study_with(inference=BOOTSTRAP), table)
    states = run(
        study_with(outcome={"type": "multistate", "terminal": [1]}, inference=BOOTSTRAP), table
    )
    for name, column in product(("natural", "always"), ("estimate", "se")):
        expected = curve(survival, name, column=column)
        assert curve(states, name, "1", column) == pytest.approx(expected, abs=1e-7)
    assert curve(states, "always", "0") == pytest.approx(1 - curve(survival, "always"))


def test_interventions_share_their_random_numbers():
    table, coin = cohort(), {"A": {"set": 1, "when": "random() < 0.5"}}
    others = {"idle": {"A": "A"}, "other": {"L": "random() < 0.2"}, "always": {"A": 1}}
    others |= {"at once": {"A": {"set": 1, "when": "true", "grace": 0}}, "coin": coin}
    alone, among = (run(study_with(interventions=x), table) for x in ({"coin": coin}, others))
    assert curve(among, "coin") == pytest.approx(curve(alone, "coin"), abs=1e-12)
    assert curve(among, "idle") == pytest.approx(curve(alone, "natural"), abs=1e-12)
    assert curve(among, "at once") == pytest.approx(curve(among, "always"), abs=1e-12)


def test_threads_and_row_order_change_nothing_and_the_seed_does():
    table = cohort("normal", endings="CD")
    study = study_with(
        L={"family": "normal"},
        competing={"column": "D", "model": "A + L"},
        censoring={"column": "C"},
        interventions={"coin": {"A": "random() < 0.5"}},
        # Enough for the threads to cut the simulation into pieces.
        estimator={"simulations": 30_000},
        sampling={"controls_per_case": 1.5, "min_controls": 0},
        inference=BOOTSTRAP,
    )
    first = run(study, table)
    assert_same(first, run(study, table.sample(frac=1, random_state=1), threads=3), first.tables)
    study["estimator"]["seed"] = 2
    assert (curve(run(study, table), "coin") != curve(first, "coin")).all()


def test_cutting_the_simulation_into_many_queries_changes_nothing(monkeypatch):
    """Large replicates each get a query of their own, where small ones share one."""
    table = cohort("normal")
    study = study_with(L={"family": "normal"}, estimator={"by": "V"}, inference=BOOTSTRAP)
    whole = run(study, table)
    for name in ("_QUERY_WORK", "_PERIOD_ROWS", "_STARTING_VALUES"):
        monkeypatch.setattr(simulation, name, 700)
    assert_same(whole, run(study, table), whole.tables)


def test_a_sample_that_keeps_everyone_changes_nothing():
    table = cohort()
    assert_same(
        run(study_with(), table),
        run(study_with(sampling={"controls_per_case": 99, "min_controls": 0}), table),
    )


def test_the_statsmodels_fitter_gives_the_native_result():
    table = cohort("zero_inflated")
    native, other = (
        run(
            study_with(
                L={"family": "zero_inflated", "fitter": fitter},
                A={"fitter": fitter, "link": "probit"},
                outcome={"fitter": fitter},
                data={"weight": "w"},
            ),
            table,
        )
        for fitter in ("native", "statsmodels")
    )
    for name in ("coefficients", "estimates"):
        pd.testing.assert_frame_equal(native.tables[name], other.tables[name], atol=1e-6)


def test_mc_se_is_the_spread_over_seeds():
    """Each person starts four, two in each half. With an odd number, mc_se is too large."""
    table, seeds = cohort("normal", people=300), 30
    studies = (
        study_with(L={"family": "normal"}, estimator={"simulations": 1200, "seed": seed})
        for seed in range(seeds)
    )
    last = pd.concat(run(study, table).estimates.query("time == 3") for study in studies)
    low, high = stats.chi2.ppf([0.001, 0.999], seeds - 1)
    for name in ("natural", "always"):
        own = last[last["intervention"] == name]
        assert low < (seeds - 1) * own["estimate"].var() / (own["mc_se"] ** 2).mean() < high


@pytest.mark.filterwarnings("ignore::sqlgcomp.SqlgcompWarning")
@pytest.mark.parametrize(
    ("design", "people", "controls"),
    [("multistate", 12_000, 0), ("multistate", 12_000, 1), ("ehr", 30_000, 0), ("ehr", 30_000, 25)],
)
def test_a_drawn_cohort_is_within_four_standard_errors_of_the_truth(
    tmp_path, design, people, controls
):
    """This finds too small an `se`, or a gross bias. test_truth.py bounds bias."""
    keys = ["estimator.method=nice", "estimator.simulations=12000", "inference.method=bootstrap"]
    keys += ["inference.replicates=20", "inference.simulations=1000"]
    keys += [f"sampling.controls_per_case={controls}"] if controls else []
    study = sqlgcomp.load_study(write_cohort(design, people, tmp_path), keys)
    result = sqlgcomp.run(study, threads=1, quiet=True)
    truth = pd.read_csv(tmp_path / "truth.csv", dtype={"state": str})
    both = truth.merge(result.estimates, on=["intervention", "state", "time"])
    assert len(both) == len(truth)
    assert ((both["estimate"] - both["value"]).abs() < 4 * both["se"]).all()
    # A wide confidence interval would cover anything.
    assert (both["se"] < both["value"] / 5).all()
    if controls:
        assert result.risk_sets["fitted"].sum() < 0.8 * result.risk_sets["at_risk"].sum()


def test_a_remembered_random_draw_starts_with_follow_up():
    rule = {"A": {"set": 1, "when": "cummax(random() < 0.3) = 1", "otherwise": 0}}
    study = study_with(interventions={"drawn": rule}, estimator={"simulations": 20_000})
    means = run(study, cohort(history=2)).trajectories
    first = means.query("intervention == 'drawn' and variable == 'A' and time == 1")["mean"]
    assert first.item() == pytest.approx(0.3, abs=4 * (0.21 / 20_000) ** 0.5)


def test_the_lag_of_a_test_of_the_state_reads_the_initial_state():
    table, outcome = cohort(outcome="multistate"), {"type": "multistate", "terminal": [3, 4]}
    inside, outside = (
        run(study_with(outcome=outcome | {"initial": "S", "model": f"A + {term}"}), table)
        for term in ("lag(Y = 2)", "I(lag(Y) = 2)")
    )
    pd.testing.assert_frame_equal(inside.estimates, outside.estimates)


def test_a_shared_past_gives_as_a_list_what_it_gives_term_by_term(monkeypatch):
    past = "lag(L) + lag(A) + lag(L, 2) + lag(A, 2) + lag(L):lag(A) + lag(cumsum(L)):lag(A)"
    past += " + lag(cummean(A)) + I(lag(L) > 0) + I(lag(A) * lag(A))"
    study = study_with(
        L={"family": "normal", "model": past},
        A={"model": f"L + {past}"},
        outcome={"model": f"A + L + {past}"},
        competing={"column": "D", "model": f"V + {past}"},
    )
    table, queries = cohort("normal", history=2, endings="D"), []
    in_parallel = Local.in_parallel

    def noted(self, steps):
        queries.append(list(steps))
        return in_parallel(self, queries[-1])

    monkeypatch.setattr(Local, "in_parallel", noted)
    listed = run(study, table)
    monkeypatch.setattr(Local, "multiplies_lists", False)
    pd.testing.assert_frame_equal(run(study, table).estimates, listed.estimates, rtol=1e-9)
    assert [steps[0].text.count("list_inner_product") for steps in queries] == [4, 0]
