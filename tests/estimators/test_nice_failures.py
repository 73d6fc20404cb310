"""Trouble in a fit or a simulation names the model, the term and the way out."""

import numpy as np
import pytest
from feedback_cohort import cohort, run, study_with

from sqlgcomp import DataError, FitError, StudyError
from sqlgcomp.fitting import solver

NORMAL = {"family": "normal"}


def refusal(error, table, **changes):
    with pytest.raises(error) as raised:
        run(study_with(**changes), table)
    return str(raised.value)


def test_separation_is_a_warning_that_firth_removes():
    table = cohort().eval("rare = (id < 40) * 1")
    table.loc[table["rare"] == 1, "Y"] = 0
    result = run(study_with(outcome={"model": "A + L + rare"}), table)
    (warning,) = result.warnings
    assert "Separation in the model for `Y`: the coefficients of `rare` have" in warning
    assert 'fitter = "firth"' in warning
    assert np.isfinite(result.estimates["estimate"]).all()
    firth = run(study_with(outcome={"model": "A + L + rare", "fitter": "firth"}), table)
    assert not firth.warnings
    assert -6 < firth.coefficients.query("term == 'rare'")["estimate"].item() < -2


def test_a_dropped_column_is_a_warning_unless_the_period_explains_it():
    model = {"model": "A + lag(A) + V + I(1 - V) + t", "by_period": True}
    (warning,) = run(study_with(outcome=model), cohort()).warnings
    assert "the model for `Y` in periods 0, 1, 2" in warning
    assert warning.endswith(": `I(1 - V)`.")


def test_a_fit_that_does_not_converge(monkeypatch):
    monkeypatch.setattr(solver, "_MOST_PASSES", 1)
    message = refusal(FitError, cohort(), L={"by_period": True})
    assert "the model for `L` in period 1 did not converge. Remove" in message


def test_a_level_that_the_fit_never_saw():
    changes = {"outcome": {"model": "C(L) + A"}, "interventions": {"odd": {"L": [0, "L + 2", 0]}}}
    message = refusal(DataError, cohort("categorical"), L={"family": "categorical"}, **changes)
    assert "simulating `odd`, in period 1: `C(L)` in the model for `Y` takes a level" in message
    assert "Group the rare levels" in message


@pytest.mark.parametrize("term", ["log(L)", "rcs(log(L), 3)", "cut(log(L), [0])", "cummax(log(L))"])
def test_a_negative_value_under_a_log_in_simulation(term):
    changes = {"L": NORMAL | {"clip": False}, "outcome": {"model": f"A + {term}"}}
    message = refusal(DataError, cohort("lognormal"), **changes)
    assert (
        f"simulating `natural`, in period 1: `{term}` in the model for `Y` is undefined" in message
    )
    assert "such as lognormal" in message


def test_a_log_that_the_data_leave_undefined():
    table = cohort("normal")
    message = refusal(DataError, table, L=NORMAL, outcome={"model": "A + log(L)"})
    rows = (table["L"] <= 0).sum()
    assert (
        f"`log(L)` is undefined or infinite in {rows} of the rows that the model for `Y`" in message
    )


def test_a_log_matters_only_where_its_model_applies():
    changes = {"L": NORMAL, "outcome": {"model": "A + log(L)", "when": "L > 0", "otherwise": 0.1}}
    assert np.isfinite(run(study_with(**changes), cohort("normal")).estimates["estimate"]).all()


@pytest.mark.parametrize("rule", ["1 / L", "log(L)", {"set": 1, "when": "log(L) > 0"}], ids=str)
def test_an_undefined_rule(rule):
    message = refusal(DataError, cohort(), interventions={"odd": {"A": rule}})
    assert "simulating `odd`, in period 0: the rule for `A` is undefined" in message


def test_a_model_needed_in_a_period_without_rows():
    table = cohort()
    table.loc[table["t"] == 2, "A"] = 0
    changes = {"outcome": {"model": "L", "when": "A = 1", "by_period": True}}
    message = refusal(DataError, table, **changes, L={"model": "lag(A)"})
    assert "period 2: the model for `Y` is needed where it had no rows" in message


@pytest.mark.parametrize(
    ("family", "kind", "allowed"),
    [
        ("binary", "count", "0 or 1"),
        ("absorbing", "binary", "0 or 1, and stay at 1"),
        ("lognormal", "zero_inflated", "above 0"),
        ("zero_inflated", "normal", "0 or more"),
        ("count", "lognormal", "a whole number"),
    ],
)
def test_values_that_the_family_does_not_allow(family, kind, allowed):
    message = refusal(DataError, cohort(kind), L={"family": family})
    assert f"`L` is {family}, so it must be {allowed}" in message


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({"L": {"model": "cumsum(A)"}}, "Write `lag(A)`, or declare `A` before `L`"),
        ({"A": {"model": "cummean(A)"}}, "uses `A` itself"),
        ({"L": {"first": "model", "lag_fill": "first"}}, 'set `lag_fill = "zero"` for `L`'),
        ({"A": {"when": "Y = 0"}}, "uses `Y`, which comes later"),
        ({"interventions": {"x": {"Y": 0}}}, "a rule cannot set how a period ends"),
        ({"interventions": {"x": {"A": [0, 1]}}}, "2 values for 3 periods"),
        ({"interventions": {"x": {"V": [0, 1, 1]}}}, "`V` is set once"),
        ({"outcome": {"model": ["A", "A"]}}, "2 formulas for 3 periods"),
        ({"outcome": {"fitter": "firth", "link": "probit"}}, "needs the logit link"),
        (
            {"interventions": {"x": {"L": "A"}}, "estimator": {"timing": "immediate"}},
            "rule for `L` in [interventions.x] uses `A`, which comes later",
        ),
    ],
)
def test_a_study_that_cannot_be_simulated(changes, expected):
    assert expected in refusal(StudyError, cohort(people=100), **changes)


def test_a_rule_on_a_column_that_no_model_reads():
    message = refusal((StudyError, DataError), cohort(), interventions={"young": {"age": 0}})
    assert "`age`" in message and "no model" in message


def test_a_column_that_changes_and_has_no_model():
    message = refusal(DataError, cohort().eval("X = age * t"), outcome={"model": "A + X"})
    assert "Declare [variables.X], or write baseline(X)" in message
