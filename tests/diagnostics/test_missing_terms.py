"""An estimate answers the study's question, or the run says why it does not."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from small_studies import assert_close, assert_same_estimates, cohort, curves, pick, run
from tiny_cohorts import build, write_table

from sqlgcomp import DataError, StudyError

NICE = {"method": "nice", "simulations": 4000}
RIGHT = {
    "L": {"family": "binary", "model": "lag(L) + lag(A) + V"},
    "A": {"family": "binary", "model": "L + lag(A)"},
}


def only_warning(result):
    (warning,) = result.warnings
    return warning


@pytest.fixture(scope="module")
def fixed():
    """`A` and `dose` never change within a person."""
    frame = cohort(1500)
    return frame.assign(A=frame.groupby("id")["A"].transform("first"), dose=frame["w"] * 2)


@pytest.mark.parametrize("rule", [1, {"set": 1, "when": "t = 0"}])
@pytest.mark.parametrize("family", ["binary", "categorical", "absorbing"])
def test_a_variable_that_never_changes_is_held_at_what_a_rule_gave_it(fixed, rule, family):
    result = run(
        fixed,
        variables={"A": {"family": family, "model": "V"}},
        outcome={"model": "A + lag(A)"},
        interventions={"always": {"A": rule}},
        estimator=NICE,
    )
    lagged = fixed.assign(before=fixed["A"] * (fixed["t"] > 0))
    hazard = smf.logit("Y ~ A + before", lagged).fit(disp=False)
    hazards = hazard.predict(pd.DataFrame({"A": 1, "before": [0, 1, 1]}))
    assert_close(curves(result, "always")[0], 1 - np.cumprod(1 - hazards))
    assert set(result.coefficients["model"]) == {"Y"}
    assert not result.warnings


def test_it_is_drawn_once_if_its_first_value_is_modelled(fixed):
    variables = {"A": {"family": "binary", "model": "V", "first": "model"}}
    result = run(fixed, variables=variables, outcome={"model": "A"}, estimator=NICE)
    share = pick(result.trajectories, "mean", intervention="natural", variable="A")[0]
    mixture = share * curves(result, "always") + (1 - share) * curves(result, "never")
    assert_close(curves(result, "natural"), mixture)
    assert pick(result.models, "rows", model="A") == [1500]


@pytest.mark.parametrize("method", ["nice", "ice"])
def test_a_shift_of_it_is_made_once(fixed, method):
    keys = {
        "outcome": {"model": "dose"},
        "interventions": {"less": {"dose": "dose * 0.5"}},
        "estimator": NICE | {"method": method},
    }
    declared = run(fixed, variables={"dose": {"family": "normal", "model": "V"}}, **keys)
    assert_same_estimates(declared, run(fixed, **keys))


def test_so_is_one_that_starts_later(fixed):
    result = run(
        fixed,
        variables={"dose": {"family": "normal", "model": "V"}},
        outcome={"model": "1", "when": "dose > 0"},
        interventions={"less": {"dose": {"set": "dose * 0.5", "when": "t >= 1"}}},
        estimator=NICE,
    )
    doses = pick(result.trajectories, "mean", intervention="less")
    assert_close(doses / doses[0], [1, 0.5, 0.5])


def test_stratify_refuses_a_shift_but_not_a_product_that_has_followers():
    def stratified(rule):
        return run(cohort(600), interventions={"x": {"A": rule}}, estimator={"stratify": True})

    for shift in ("A * 0.9", "1 - A", {"set": "A + 1", "when": "L = 1"}):
        with pytest.raises(StudyError, match=r"\[interventions.x\] shifts `A`.*stratify"):
            stratified(shift)
    assert_same_estimates(stratified("A * L"), stratified({"set": 0, "when": "L = 0"}))


@pytest.mark.parametrize("method", ["ice", "nice", "baseline"])
@pytest.mark.parametrize("model", ["A + B + V", "B + V + A"])
def test_two_drugs_that_are_each_others_complement(fixed, method, model):
    keys = {
        "estimator": {"method": method} | (NICE if method == "nice" else {}),
        "inference": {"method": "bootstrap", "replicates": 4},
    }
    frame, both = fixed.assign(B=1 - fixed["A"]), {"outcome": {"model": model}, **keys}
    rules = {"never": {"A": 0, "B": 1}, "always": {"A": 1, "B": 0}}
    found = run(frame, interventions=rules, **both)
    expected = run(frame, outcome={"model": "A + V"}, **keys)
    for column in ("estimate", "se"):
        assert_same_estimates(found, expected, column, 1e-6)
    assert found.warnings == expected.warnings
    for rule in ({"A": 1}, {"B": 1}, {"A": 1, "B": 1}):
        with pytest.raises(DataError, match=r"not estimable|cannot tell its effect"):
            run(frame, interventions={"x": rule}, **both)


@pytest.mark.parametrize(
    ("when", "term"),
    [
        ("cummax(L) = 1", "cummax(L)"),
        ("L = 1 AND ever = 1", "ever"),
        ("CASE WHEN X > 0 THEN L ELSE 1 END = 1", "X"),
        ("rollmean(L, 2) > 0.4 AND t >= 0", "rollmean(L, 2)"),
    ],
)
def test_a_rule_under_ice_that_reads_what_the_regressions_lack(when, term):
    rules = {x: {"A": {"set": 1, "when": when, "otherwise": 0}} for x in ("one", "two")}
    keys = {"interventions": rules, "derive": {"ever": "cummax(L)"}}
    assert f"Add `{term}` to `outcome.model`" in only_warning(run(cohort(900), **keys))
    assert not run(cohort(900), outcome={"model": f"A + L + {term}"}, **keys).warnings
    assert not run(cohort(900), estimator={"horizon": 1}, **keys).warnings


@pytest.mark.parametrize(
    ("rule", "model"),
    [
        ("greatest(A, L)", "A + L"),
        ("greatest(L, lag(A))", "A + L"),
        ("cummax(L)", "A + L + lag(L)"),
    ],
)
def test_a_rule_that_the_regressions_can_follow_draws_no_warning(rule, model):
    assert not run(cohort(900), interventions={"x": {"A": rule}}, outcome={"model": model}).warnings


def test_groups_whose_effects_no_model_lets_differ():
    def warnings(model, by="V", **estimator):
        keys = {"outcome": {"model": model}, "estimator": {"by": by, **estimator}}
        return run(cohort(1500), **keys).warnings

    (warning,) = warnings("A + L * V")
    assert "`A * V`" in warning
    assert "`A * C(X > 0)`" in warnings("A + X", "X > 0")[0]
    assert not warnings("A * V + L") and not warnings("A * X + L", "X > 0")
    assert not warnings("L + V", stratify=True)


def test_censoring_on_what_the_estimate_does_not_adjust_for():
    def result(outcome, censoring, method="ice"):
        return run(
            cohort(1500, leaving=["during"]),
            outcome={"model": outcome},
            censoring={"column": "C", "model": censoring},
            estimator={"method": method},
        )

    assert '`method = "ice"`' in only_warning(result("A + L", "L + t", "baseline"))
    assert "add `X + lag(L)`" in only_warning(result("A + L", "L + X + lag(L) + C(t)"))
    assert not result("A + L + X", "A + L * X + t").warnings
    assert not result("A + X + t", "X + baseline(A) + t", "baseline").warnings


def test_a_later_variable_that_reads_the_natural_value_of_a_treatment():
    def result(variables, **timing):
        model = {"model": "A + L + X"}
        return run(cohort(600), variables=variables, outcome=model, estimator=NICE | timing)

    after = {"A": {"family": "binary", "model": "lag(A) + lag(L)"}}
    after["L"] = {"family": "binary", "model": "A + lag(L)"}
    assert "(`L`) read the natural value of `A`" in only_warning(result(after))
    assert not result(RIGHT).warnings
    assert not any(result(after, timing=x).warnings for x in ("end", "immediate"))


@pytest.mark.parametrize(
    "rule",
    [
        "trigger",
        "greatest(A, trigger)",
        {"set": 1, "when": "trigger = 1", "otherwise": 0},
        {"set": 1, "unless": "trigger = 0"},
    ],
)
def test_followers_whom_a_rule_never_asks_to_act(rule):
    def result(starters):
        frame = cohort(1000).assign(trigger=lambda x: (x["id"] < 200) * (x["t"] == 0) * 1)
        frame["A"] = (frame["id"] < starters) * frame["trigger"] | (frame["id"] > 950)
        keys = {"outcome": {"model": "A + trigger", "by_period": False}}
        return run(frame.astype({"A": int}), interventions={"x": {"A": rule}}, **keys)

    def about_support(starters):
        return [warning for warning in result(starters).warnings if "support" in warning]

    (warning,) = about_support(3)
    assert "`x` mostly because it never asks them to act: 3 of the 200 people" in warning
    assert not about_support(60)


def test_a_few_weights_that_dominate():
    frame = cohort(600)
    heavy = frame.assign(w=np.where(frame["id"] < 2, 299, 1))
    # (2 * 299 + 598)² / (2 * 299² + 598) = 7.97
    assert "effective size is 8 of 600" in only_warning(run(heavy, data={"weight": "w"}))
    assert not run(frame, data={"weight": "exp(X)"}).warnings


@pytest.mark.parametrize("value", [999, 9999, -9, -99, 888, 123456])
@pytest.mark.parametrize("term", ["age", "log(age + 100)", "rcs(age, 3)", "I(age > 60)"])
def test_a_placeholder_far_from_the_other_values(value, term):
    frame = cohort(600).assign(age=lambda x: np.where(x["id"] < 12, value, 45 + x["id"] % 40))
    found = [x for x in run(frame, outcome={"model": f"A + {term}"}).warnings if "far from" in x]
    assert len(found) == 1 and "`age` holds" in found[0]
    assert f"{(frame['id'] < 12).sum()} rows" in found[0]
    for mended in (f"coalesce(nullif(age, {value}), 60)", f"age + I(age = {value})"):
        assert "far from" not in str(run(frame, outcome={"model": f"A + {mended}"}).warnings)


def test_skewed_values_and_real_nineties_are_no_placeholders():
    random, frame = np.random.default_rng(1), cohort(600)
    columns = {f"cost{i}": random.lognormal(7, 2, len(frame)) for i in range(20)}
    columns |= {
        "age": 60 + frame["id"] % 40,
        "oxygen": 94 + frame["id"] % 6,
        "visits": random.poisson(2, len(frame)),
    }
    result = run(frame.assign(**columns), outcome={"model": " + ".join(["A", *columns])})
    assert not [warning for warning in result.warnings if "far from" in warning]


PEOPLE = """
    id first      last       operated
    1  2020-01-01 2020-06-30 2019-05-01
    2  2020-01-01 2020-06-30 2020-01-01
    3  2020-01-01 2020-06-30 2020-03-01
    4  2020-01-01 2020-06-30 _
    """


@pytest.mark.parametrize(
    ("treated", "immortal"),
    [
        ("operated IS NOT NULL", True),
        ("recorded IS NOT NULL", True),
        ("coalesce(operated - first < 90, false)", True),
        ("operated - first", True),
        ("operated IS NOT NULL OR recorded IS NOT NULL", True),
        ("coalesce(operated <= last, false)", True),
        ("coalesce(operated <= first, false)", False),
        ("operated <= first + 30 * t", False),
        ("last >= first AND year(first) > 2000", False),
    ],
)
def test_a_first_period_value_that_depends_on_a_later_date(tmp_path, treated, immortal):
    source = write_table(tmp_path / "operations.csv", PEOPLE)
    records = {"source": source, "date": "operated", "where": "id <> 4", "summary": "first_date"}
    built = build(
        PEOPLE,
        {"layout": "persons", "entry": "first", "exit": "last", "period": "1 month"},
        {"model": "A + I(2 * A)"},
        derive={"A": treated, "Y": "operated > last"},
        records={"recorded": records},
    )
    found = [warning for warning in built.warnings if "immortal time" in warning]
    assert len(found) == immortal
    assert all("after entry for 1 person" in warning for warning in found)


@pytest.mark.parametrize(
    ("where", "immortal"),
    [
        ("operated IS NULL", True),
        ("last - first >= 60", True),
        ("last > first", False),
        ("first + 365 <= closes", False),
        ("coalesce(operated > first, true)", False),
    ],
)
def test_eligibility_that_depends_on_a_later_date(where, immortal):
    table = """
        id first      last       operated   closes     Y
        1  2020-01-01 2020-06-30 2019-05-01 2021-03-01 0
        2  2020-01-01 2020-01-31 2020-01-20 2021-03-01 1
        3  2020-04-01 2020-04-01 _          2021-03-01 0
        4  2020-01-01 2020-06-30 _          2021-03-01 0
        """
    data = {"layout": "persons", "entry": "first", "exit": "last", "period": "1 month"}
    assert build(table, data | {"where": where}).warned("immortal time") == immortal


def test_so_does_a_least_follow_up_in_numbers():
    table, data = "id days Y\n 1 0 0\n 2 50 1\n 3 200 0", {"layout": "persons", "follow_up": "days"}
    assert build(table, data | {"where": "days >= 90"}).warned("immortal time")
    assert not build(table, data | {"where": "days > 0"}).warned("immortal time")


def test_a_threshold_written_with_when_asks_nobody_to_act():
    rules = {"x": {"X": {"set": 1, "when": "X > 1 AND V = 1"}}}
    assert not run(cohort(900), outcome={"model": "X + V + L"}, interventions=rules).warnings


def test_the_default_timing_matters_for_a_held_treatment_only_where_it_is_read_too_soon(fixed):
    def warned(first, rule):
        later = {"family": "binary", "model": "A + lag(L)", "first": first}
        variables = {"A": {"family": "binary", "model": "V"}, "L": later}
        result = run(fixed, variables=variables, interventions={"x": {"A": rule}}, estimator=NICE)
        return any("timing" in warning for warning in result.warnings)

    assert warned("model", 1) and warned("data", {"set": 1, "when": "t >= 1"})
    assert not warned("data", 1)


@pytest.mark.parametrize("model", ["A + B + L + lag(A) + lag(B)", "B + A + L + lag(A) + lag(B)"])
def test_tied_drugs_that_are_simulated(model):
    frame = cohort(900).assign(B=lambda x: 1 - x["A"])
    variables = RIGHT | {"B": {"family": "binary", "model": "L + lag(A)"}}
    keys = {"variables": variables, "outcome": {"model": model}, "estimator": NICE}
    both = {"x": {"A": {"set": 1, "when": "L = 1", "otherwise": 0, "grace": 1}, "B": "1 - A"}}
    assert not [x for x in run(frame, interventions=both, **keys).warnings if "Dropped" in x]
    with pytest.raises(DataError, match=r"\[interventions.alone\] parts them"):
        run(frame, interventions=both | {"alone": {"A": 1}}, **keys)


def test_a_needless_term_for_censoring_does_not_hide_a_misfit():
    frame = cohort(3000, leaving=["during"])
    result = run(
        frame.assign(Y=frame["Y"] * ((frame["t"] == 0) | (frame["id"] % 4 == 0)))[
            lambda x: x["t"] < 2
        ],
        censoring={"column": "C", "model": "w"},
        estimator={"method": "baseline"},
    )
    assert ["drifts" in warning for warning in result.warnings] == [False, True]
