"""Formulas: which terms they hold, and the columns that each term makes."""

import numpy as np
import pytest
import statsmodels.api as sm
from expression_bench import observed, scope
from feedback_cohort import cohort, run, study_with
from scipy.interpolate import CubicSpline

from sqlgcomp import SqlgcompError, StudyError
from sqlgcomp.language.design import Formula
from sqlgcomp.language.factors import bind_factor
from sqlgcomp.language.formulas import read_formula

GROUPS = {"past": "lag(a) + b", "both": "past + a:c", "none": " ", "loop": "a + loop"}
X = np.linspace(-1, 9, 41)
ROWS = {"x": X, "y": np.arange(41) % 3 * 1.0, "k": ["b", "a", "c", "b"] * 10 + ["a"]}


def terms(text, groups=GROUPS):
    found = read_formula(text, groups, lambda factor: factor.text != "c")
    return [":".join(factor.text for factor in term) for term in found]


def columns(text, rows=ROWS):
    def values(tree):
        return observed([tree], rows)[0]

    def bound(written):
        return bind_factor(written, scope(), lambda x, shares: list(np.quantile(values(x), shares)))

    formula = Formula(tuple(tuple(map(bound, term)) for term in read_formula(text, {}, bool)))
    levels = {f: sorted(set(values(f.value))) for f in formula.factors if f.has_levels}
    return {column.name: np.array(values(column.tree)) for column in formula.design(levels).columns}


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1", []),
        ("a:b + 1 + c", ["c", "a:b"]),
        ("a * b * c", ["a", "b", "c", "a:b", "a:c", "b:c", "a:b:c"]),
        ("a * b:c", ["a", "b:c", "a:b:c"]),
        ("(a + b):(c + a)", ["a", "a:c", "b:c", "b:a"]),
        ("a * b - b:a - z", ["a", "b"]),
        ("a - a + b + a", ["b", "a"]),
        ("a + a + a:a + lag(a) + lag( a )", ["a", "lag(a)"]),
        ("I(a + b * (c - 1)) +\n `odd + name`", ["I(a + b * (c - 1))", "`odd + name`"]),
        ("I(k = ')') + all + bmi.cat", ["I(k = ')')", "all", "bmi.cat"]),
        ("PAST * z + none", ["lag(a)", "b", "z", "lag(a):z", "b:z"]),
        ("both - b", ["lag(a)", "a:c"]),
        ("earlier(both)", ["lag(a)", "b"]),
    ],
)
def test_the_terms_of_a_formula(text, expected):
    assert terms(text) == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("y ~ a", "only the right-hand side"),
        ("a - 1", "has an intercept"),
        ("0 + a", "has an intercept"),
        ("a / b", r"arithmetic inside I\(\)"),
        ("a ^ 2", r"at `\^`"),
        ("a b", "at `b`"),
        ("a +", "at its end"),
        ("earlier(pats)", "Did you mean `past`"),
        ("loop", "`loop` in .terms. contains itself"),
        ("*".join("abcdefghijklmn"), "more than 5,000 terms"),
        ("+".join(f"v{index}" for index in range(5001)), "more than 5,000 terms"),
        (":".join(f"v{index}" for index in range(21)), "more than 20 factors"),
        ("(" * 2000 + "a" + ")" * 2000, "nested too deeply"),
    ],
    ids=lambda text: text[:12],
)
def test_a_wrong_formula_is_refused(text, message):
    with pytest.raises(StudyError, match=message):
        terms(text)


def test_a_group_is_read_once_however_often_it_is_used():
    groups = {f"g{index}": f"g{index + 1} + g{index + 1}" for index in range(60)}
    assert terms("g0", groups | {"g60": "a + b"}) == ["a", "b"]


def test_indicators_and_powers():
    x, y, k = X, ROWS["y"], np.array(ROWS["k"])
    expected = {
        "k[b]": k == "b",
        "k[c]": k == "c",
        "C(y, ref=1)[0]": y == 0,
        "C(y, ref=1)[2]": y == 2,
        "cut(x, [0, 2.5])[0 to 2.5]": (x >= 0) & (x < 2.5),
        "cut(x, [0, 2.5])[2.5 and over]": x >= 2.5,
        "qcut(x, 2)[4 and over]": x >= 4,
        **{f"poly(x, 3)[{power}]": x**power for power in (1, 2, 3)},
        "I(x > y)": x > y,
    }
    found = columns("k + C(y, ref=1) + cut(x, [0, 2.5]) + qcut(x, 2) + poly(x, 3) + I(x > y)")
    assert list(found) == list(expected)
    assert all((found[name] == expected[name]).all() for name in expected)


def test_an_interaction_keeps_the_reference_level_only_without_its_main_effect():
    assert list(columns("x + k:x")) == ["x", "k[b]:x", "k[c]:x"]
    alone = columns("k:x")
    assert list(alone) == ["k[a]:x", "k[b]:x", "k[c]:x"]
    assert sum(alone.values()) == pytest.approx(X)


def test_the_lag_of_a_categorical_begins_at_its_reference():
    found = columns("C(lag(k), ref='c')", {"k": list("abc")})
    assert [list(values) for values in found.values()] == [[0, 1, 0], [0, 0, 1]]


def test_close_cut_points_get_names_of_their_own():
    assert list(columns("cut(x, [20200101, 20200102, 20200103])")) == [
        f"cut(x, [20200101, 20200102, 20200103])[{name}]"
        for name in ("20200101 to 20200102", "20200102 to 20200103", "20200103 and over")
    ]


@pytest.mark.parametrize(
    ("term", "knots"),
    [
        ("rcs(x, [0, 1, 4, 8])", [0, 1, 4, 8]),
        ("rcs(x, 3)", np.quantile(X, [0.1, 0.5, 0.9])),
        ("rcs(x, 5)", np.quantile(X, [0.05, 0.275, 0.5, 0.725, 0.95])),
    ],
)
def test_rcs_spans_the_natural_cubic_splines(term, knots):
    spline = CubicSpline(knots, np.random.default_rng(1).normal(size=len(knots)), bc_type="natural")
    inside = np.clip(X, knots[0], knots[-1])
    curve = spline(inside) + spline(inside, 1) * (X - inside)
    design = sm.add_constant(np.column_stack(list(columns(term).values())))
    assert design.shape[1] == len(knots)
    assert design @ np.linalg.lstsq(design, curve)[0] == pytest.approx(curve, abs=1e-9)


def test_rqs_by_hand():
    found = columns("rqs(x, [0, 2, 3])", {"x": [-1.0, 1.0, 2.5, 4.0, 5.0]})
    expected = [[-1, 1, 2.5, 4, 5], [0, 1, 6.25, 15, 21], [0, 0, 0.25, 3, 5]]
    assert [list(values) for values in found.values()] == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("cut(x, [2, 1])", "increasing numbers"),
        ("cut(x, 3)", "needs a list"),
        ("rcs(x, [1, 2])", "3 or more"),
        ("rcs(x, [1, 2, 1e200])", "increasing numbers"),
        ("rcs(y, 5)", "too many ties"),
        ("poly(k, 2)", "numeric column"),
        ("poly(x, 2.5)", "whole number"),
        ("C(k, 'a')", "ref='level'"),
        ("C(lag(x), ref='a')", "text, where a number is needed"),
        ("I(random())", "belongs in a rule"),
        ("d", "is a date"),
    ],
)
def test_a_wrong_term_is_refused(text, message):
    with pytest.raises(SqlgcompError, match=message):
        columns(text)


def test_knots_come_from_the_data_and_stay_fixed_in_simulation():
    table = cohort("normal", people=300)
    knots, median = table["L"].quantile([0.1, 0.5, 0.9]).tolist(), table["L"].median()
    counted, listed = (
        run(
            study_with(
                L={"family": "normal"},
                outcome={"model": model},
                interventions={"up": {"L": "L + 1"}},
            ),
            table,
        ).estimates["estimate"]
        for model in ("rcs(L, 3) + qcut(L, 2)", f"rcs(L, {knots}) + cut(L, [{median}])")
    )
    assert list(counted) == pytest.approx(list(listed), abs=1e-9)
