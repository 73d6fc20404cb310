"""The script of `ipw` makes its weights in SQL, and gives what Python gives."""

import re
from dataclasses import replace

import feedback_cohort
import numpy as np
import pytest
from duckdb_shell import table_of
from exported import analysis_of, assert_agrees, assert_equals_run
from sklearn.linear_model import LogisticRegression
from small_studies import MULTISTATE, STATIC, cohort, pick, study

from sqlgcomp import Study, StudyError

TREATMENT = {"family": "binary", "model": "L + lag(A) + X"}
GRACE = {"set": 1, "when": "L = 1", "otherwise": 0, "grace": 1}
RULES = STATIC | {
    "listed": {"A": [0, 1, 1]},
    "dynamic": {"A": {"set": 1, "when": "cummax(L) = 1", "otherwise": 0, "unless": "X > 1"}},
    "threshold": {"A": "greatest(A, L)"},
    "stochastic": {"A": {"set": 1, "when": "random() < 0.3 + 0.2 * L"}},
    "natural_grace": {"A": GRACE},
    "uniform_grace": {"A": GRACE | {"grace_type": "uniform"}},
}
SURVIVAL = cohort(competing=True, leaving=("during", "after"))


def ipw(estimator=(), treatment=(), **others):
    return {
        "variables": {"A": TREATMENT | dict(treatment)},
        "estimator": {"method": "ipw", **dict(estimator)},
        **others,
    }


@pytest.mark.parametrize("cap", [None, 3, "90%"])
def test_every_kind_of_rule_with_competing_events_groups_and_caps(cap, analysis):
    keys = ipw(
        {"by": "V", "times": [1, 3]},
        data={"weight": "w"},
        competing={"column": "D"},
        censoring={"model": "L + A"},
        interventions=RULES,
        weights={"max": cap},
    )
    assert ("-- CAP" in assert_agrees(analysis(SURVIVAL, keys))) == bool(cap)


@pytest.mark.parametrize(
    "keys",
    [
        ipw(competing={"column": "D", "eliminate": True, "model": "L + X"}),
        ipw(
            treatment={"by_period": True, "link": "probit"},
            competing={"column": "D", "eliminate": True},
            censoring={"column": "C", "model": "L", "by_period": True},
        ),
        ipw(
            treatment={"first": "model", "fitter": "firth", "model": "L * t + rcs(X, 3)"},
            censoring={"model": "L", "when": "X < 1", "otherwise": 0.1, "link": "cloglog"},
            inference={"method": "bootstrap", "replicates": 5},
        ),
    ],
)
def test_other_models_of_treatment_and_leaving(keys, analysis):
    assert_agrees(analysis(SURVIVAL, keys))


@pytest.mark.parametrize("treatment", [{"family": "absorbing"}, {"when": "lag(A) = 0"}])
def test_a_treatment_that_is_certain_once_started(treatment, analysis):
    frame = cohort().assign(A=lambda x: x.groupby("id")["A"].cummax())
    keys = ipw(treatment={"model": "L + X", **treatment}, interventions=RULES)
    assert_agrees(analysis(frame, keys))


def test_categorical_several_and_time_fixed_treatments(analysis):
    frame = cohort(600)
    frame["B"] = np.random.default_rng(2).choice(["none", "low", "it's high"], len(frame))
    variables = {
        "V": {"family": "binary", "model": "X"},
        "A": TREATMENT,
        "B": {"family": "categorical", "model": "A + L"},
    }
    rules = {
        "all": {"V": 1, "A": 0, "B": "'low'"},
        "first": {"A": 1},
        "natural_values": {"A": "greatest(A, L)", "B": {"set": "'low'", "when": "B = 'none'"}},
    }
    assert_agrees(analysis(frame, ipw(variables=variables, interventions=rules)))


def test_history_before_time_zero(tmp_path):
    feedback_cohort.cohort(people=300, history=1).to_parquet(tmp_path / "visits.parquet")
    keys = feedback_cohort.study_with() | ipw(treatment={"model": "cummean(L) + lag(A, 2)"})
    assert_agrees(analysis_of(Study(**keys), tmp_path / "visits.parquet"))


@pytest.mark.parametrize(
    ("kind", "others"),
    [
        (
            "survival",
            {"competing": {"column": "D"}, "sampling": {"controls_per_case": 1, "min_controls": 0}},
        ),
        ("survival", {"weights": {"numerator": "lag(A) + V", "max": "95%"}}),
        ("binary", {}),
        ("continuous", {"weights": {"numerator": "lag(A)"}}),
    ],
)
def test_a_marginal_structural_model(kind, others, analysis):
    frame = cohort(outcome=kind, competing="competing" in others, leaving=("during", "after"))
    msm = "intervention * V + L + X" + " + intervention:t + C(t)" * (kind == "survival")
    keys = ipw(
        {"msm": msm, "by": "V"},
        outcome={"type": kind},
        data={"weight": "w"},
        censoring={"column": "C", "model": "L"},
        **others,
    )
    assert "Do not change a rule or a cap here" in assert_agrees(analysis(frame, keys))


@pytest.mark.parametrize(
    ("kind", "msm"),
    [("survival", None), ("survival", "intervention + V"), ("multistate", None), ("binary", None)],
)
def test_a_curve_ends_where_nobody_in_its_group_follows(kind, msm, analysis):
    frame = cohort(outcome=kind)
    frame.loc[(frame["V"] == 1) & (frame["t"] == 1), "A"] = 0
    outcome = MULTISTATE if kind == "multistate" else {"type": kind}
    script = assert_agrees(analysis(frame, ipw({"by": "V", "msm": msm}, outcome=outcome)))
    found = table_of(script)
    ended = (found["group"] == "1") & (found["intervention"] == "always") & (found["time"] > 1)
    assert ended.any() and found["estimate"].isna().equals(ended)
    assert "--   Nobody who is uncensored follows `always`" in script


def test_a_rule_that_reads_the_natural_value_is_changed_once_for_each(analysis):
    before, after = (
        analysis(cohort(), ipw(interventions={"rule": {"A": {"set": 1, "when": f"X > {x}"}}}))
        for x in (0.25, -0.5)
    )
    script, changed = re.subn(r"(?s)(-- RULE for `A`.*?)0\.25e0", r"\1-0.5e0", before.script())
    assert changed == 2
    assert_equals_run(script, after)


def test_changing_a_rule_leaves_a_term_that_looks_the_same(analysis):
    before, after = (
        analysis(cohort(), ipw(interventions={"rule": {"A": x}})) for x in ("lag(A)", 1)
    )
    pattern = r"(-- RULE for `A`.*\n.*?)history_\d+"
    assert_equals_run(re.sub(pattern, r"\g<1>1", before.script()), after)


def test_a_cap_changed_in_the_script(analysis):
    before, after = (analysis(cohort(), ipw(weights={"max": x})) for x in (7.25, 3))
    assert_equals_run(before.script().replace("7.25e0", "3"), after)
    assert not np.allclose(*(pick(x.run().estimates, time=3) for x in (before, after)))


@pytest.mark.parametrize("method", ["aipw", "tmle"])
def test_doubly_robust_methods_are_refused_before_the_data_are_read(method, tmp_path):
    absent = analysis_of(study(**ipw({"method": method, "folds": 2})), tmp_path / "absent.csv")
    way_out = f"--set estimator.method=ipw --set estimator.compare={method}"
    with pytest.raises(StudyError, match=f"`{method}` has no SQL script.*{way_out}"):
        absent.script()


def test_only_the_main_method_is_written_and_only_its_learners_are_refused(analysis):
    learner = {"fitter": LogisticRegression()}
    compared = analysis(cohort(), ipw({"compare": ["tmle"], "folds": 2}, outcome=learner))
    script = compared.script()
    assert_equals_run(script, replace(compared, study=study(**ipw())))
    assert "holds `ipw` alone, and not the comparison with `tmle`" in compared.monitor.warnings[0]
    assert_agrees(analysis(cohort(), ipw({"method": "ice", "compare": "ipw"}, learner)))
    for place, keys in {
        "variables.A": ipw(treatment=learner),
        "censoring": ipw({"method": "ice"}, censoring={"model": "L", **learner}),
        "competing": ipw(competing={"column": "D", "eliminate": True, "model": "L", **learner}),
    }.items():
        with pytest.raises(StudyError, match=f"`{place}.fitter` is a learner"):
            analysis(SURVIVAL, keys).script()
