"""The baseline estimator against statsmodels' fits, carried forward by hand."""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from seen_weights import sampling_weights
from small_studies import assert_close, assert_same_estimates, cohort, curves, pick, run

import sqlgcomp

BOTH_WAYS = ("during", "after")
LOGISTIC, COX = {"method": "baseline"}, {"method": "baseline", "hazard": "cox"}
RULES = {
    "always": ({"A": 1}, lambda x: [(1, {"A": 1})]),
    "capped": ({"X": "least(X, 0.5 - L)"}, lambda x: [(1, {"X": x["X"].clip(upper=0.5 - x["L"])})]),
    "some": (
        {"A": {"set": 0, "when": "random() < 0.2 + 0.5 * L"}, "X": "X - 1"},
        lambda x: [
            (0.2 + 0.5 * x["L"], {"A": 0, "X": x["X"] - 1}),
            (0.8 - 0.5 * x["L"], {"X": x["X"] - 1}),
        ],
    ),
    "natural": (None, lambda x: [(1, {})]),
}
WRITTEN = {name: written for name, (written, _) in RULES.items() if written}


def frozen(frame):
    """The uncensored rows, with their person's first values."""
    first = {name: frame.groupby("id")[name].transform("first") for name in "AL"}
    return frame.assign(**first)[frame["C"] == 0]


def check_curves(result, frame, h, d=None):
    """Each hazard is a function of the first rows, with `t` advanced."""
    first = frame[frame["t"] == 0]
    for name, (_, rule) in RULES.items():
        expected = np.zeros((2, 3))
        for alive, changes in rule(first):
            for t in range(3):
                now = first.assign(t=t, **changes)
                dying = d(now) if d else 0 * first["t"]
                expected[:, t] += [(alive * (1 - dying) * h(now)).mean(), (alive * dying).mean()]
                alive = alive * (1 - dying) * (1 - h(now))
        assert_close(curves(result, name), expected.cumsum(axis=1)[: 1 + bool(d)])


def logistic(formula, rows):
    return smf.glm(formula, rows, family=sm.families.Binomial()).fit(tol=1e-13)


def test_logistic_hazards_with_time_terms_and_a_competing_event():
    frame = cohort(400, competing=True, leaving=BOTH_WAYS).assign(lost=lambda x: x["C"])
    result = run(
        frame,
        outcome={"model": "A * t + L + poly(X, 2)"},
        competing={"column": "D", "model": "L + X + C(t)"},
        interventions=WRITTEN,
        estimator=LOGISTIC,
    )
    rows = frozen(frame)
    h = logistic("Y ~ A * t + L + X + I(X**2)", rows[rows["D"] == 0])
    d = logistic("D ~ L + X + I(1 * (t == 1)) + I(1 * (t == 2))", rows)
    check_curves(result, frame, h.predict, d.predict)
    for column, expected in (("estimate", h.params), ("se", h.bse)):
        assert_close(
            pick(result.coefficients, column, model="Y", term="A:t"), expected["A:t"], 1e-6
        )


def test_a_fit_for_each_period():
    frame, formulas = cohort(400, leaving=BOTH_WAYS), ["A + X", "A + L", "A * L + X"]
    result = run(frame, outcome={"model": formulas}, interventions=WRITTEN, estimator=LOGISTIC)
    fits = [logistic("Y ~ " + formulas[t], rows) for t, rows in frozen(frame).groupby("t")]
    check_curves(result, frame, lambda now: fits[now["t"].iloc[0]].predict(now))


def test_when_and_otherwise_follow_the_rule_and_the_time():
    frame = cohort(400, leaving=["after"])
    outcome = {"model": "L + X + t", "when": "A = 0 OR t > 0", "otherwise": 0.02}
    result = run(frame, outcome=outcome, interventions=WRITTEN, estimator=LOGISTIC)
    fit = logistic("Y ~ L + X + t", frozen(frame).query("A == 0 or t > 0"))
    check_curves(
        result, frame, lambda now: fit.predict(now).where(now.eval("A == 0 or t > 0"), 0.02)
    )


def cox(rows, event, terms):
    """statsmodels' coefficients, and the hazard that Breslow's baseline then gives."""

    def design(frame):
        return np.column_stack([frame.eval(term) for term in terms])

    model = sm.PHReg(
        rows["t"] + 1, design(rows), rows[event], entry=rows["t"] + 0.5, ties="breslow"
    )
    fit = model.fit()
    at_risk = np.bincount(rows["t"], np.exp(design(rows) @ fit.params))
    steps = np.bincount(rows["t"], rows[event]) / at_risk
    return fit, lambda now: -np.expm1(-steps[now["t"]] * np.exp(design(now) @ fit.params))


@pytest.mark.parametrize("terms", [["A", "L", "X"], ["A", "X", "A * t"]], ids=str)
@pytest.mark.parametrize("competing", [False, True])
def test_cox(terms, competing):
    frame = cohort(300, competing=competing, leaving=BOTH_WAYS)
    result = run(
        frame,
        outcome={"model": " + ".join(terms).replace(" * ", ":")},
        competing={"column": "D"} if competing else None,
        interventions=WRITTEN,
        estimator=COX,
    )
    rows = frozen(frame)
    fit, h = cox(rows[rows["D"] == 0], "Y", terms)
    check_curves(result, frame, h, cox(rows, "D", terms)[1] if competing else None)
    assert_close(pick(result.coefficients, model="Y"), fit.params)
    assert_close(pick(result.coefficients, "se", model="Y"), fit.bse, 1e-6)


def test_cox_on_a_sample_solves_the_weighted_score():
    frame, sampling = (
        cohort(800, leaving=BOTH_WAYS, rate=-3),
        {"controls_per_case": 3, "min_controls": 0},
    )
    outcome = {"model": "A + X"}
    result = run(frame, outcome=outcome, interventions=WRITTEN, estimator=COX, sampling=sampling)
    rows = frozen(frame.assign(w=sampling_weights(frame, sampling)))
    beta, x, t = pick(result.coefficients), rows[["A", "X"]].to_numpy(), rows["t"].to_numpy()
    risk = rows["w"].to_numpy() * np.exp(x @ beta)
    steps = np.bincount(t, rows["Y"]) / np.bincount(t, risk)
    assert_close((rows["Y"].to_numpy() - risk * steps[t]) @ x, 0)
    check_curves(
        result, frame, lambda now: -np.expm1(-steps[now["t"]] * np.exp(now[["A", "X"]] @ beta))
    )


def test_cox_without_terms_is_nelson_aalen():
    frame = cohort(200, leaving=BOTH_WAYS)
    result = run(frame, outcome={"model": "1"}, interventions={}, estimator=COX)
    assert_close(curves(result, "natural")[0], -np.expm1(-frame.groupby("t")["Y"].mean().cumsum()))


def test_cox_has_no_hazard_in_a_period_without_events():
    frame = cohort(200)
    frame = frame[~frame["id"].isin(frame.query("t == 1 and Y == 1")["id"])]
    result = run(frame, outcome={"model": "A + X"}, interventions=WRITTEN, estimator=COX)
    check_curves(result, frame, cox(frozen(frame), "Y", ["A", "X"])[1])


@pytest.mark.parametrize("estimator", [LOGISTIC, COX], ids=str)
def test_later_values_play_no_part(estimator):
    frame, outcome = cohort(200), {"model": "cummean(A) + L"}
    blanked = frame.assign(**{name: frame[name].where(frame["t"] == 0) for name in "AL"})
    assert_same_estimates(
        run(blanked, outcome=outcome, estimator=estimator), run(frame, estimator=estimator)
    )


def test_history_before_the_start_is_read_and_never_set():
    frame = cohort(500)
    later = frame.assign(before=frame.groupby("id")["A"].transform("first")).query("t > 0")
    lagged = run(
        frame[frame["id"].isin(later["id"])],
        data={"start": 1},
        outcome={"model": "A + lag(A)"},
        estimator=LOGISTIC,
    )
    assert_same_estimates(lagged, run(later, outcome={"model": "A + before"}, estimator=LOGISTIC))


def test_the_share_whom_a_rule_changes():
    frame = cohort(200)
    rules = {"always": {"A": 1}, "half": {"A": {"set": 1, "when": "random() < 0.5"}}}
    result, first = run(frame, interventions=rules, estimator=LOGISTIC), frame.query("t == 0")
    untreated = 100 * (1 - first["A"].mean())
    assert_close(result.intervened["cumulative_percent"], [0, untreated, untreated / 2])
    h = logistic("Y ~ A + L", frozen(frame)).predict(first.assign(A=1))
    shares = [np.average(1 - first["A"], weights=(1 - h) ** t) for t in range(3)]
    found = pick(result.intervened, "average_percent", intervention="always")
    assert_close(found, 100 * np.mean(shares))


@pytest.mark.parametrize(
    ("sections", "message"),
    [
        ({"outcome": {"model": "A + t"}, "estimator": COX}, "takes no term `t`"),
        ({"outcome": {"by_period": True}, "estimator": COX}, "takes no `by_period`"),
        ({"outcome": {"link": "probit"}, "estimator": COX}, "takes no `link`"),
        ({"outcome": {"type": "binary"}}, "models a hazard"),
        ({"interventions": {"x": {"A": [0, 1, 1]}}}, "set once.*no list"),
        ({"interventions": {"x": {"A": {"set": 1, "grace": 1}}}}, "grace period"),
        ({"interventions": {"x": {"X": 0}}}, "changes `X`, but no model has a term"),
        ({"interventions": {"x": {"A": 2}}, "outcome": {"model": "C(A)"}}, "takes a level"),
        ({"interventions": {"x": {"w": 0}}, "outcome": {"model": "log(w)"}}, "is undefined"),
    ],
)
def test_refusals(sections, message):
    with pytest.raises(sqlgcomp.SqlgcompError, match=message):
        run(cohort(100), **({"estimator": LOGISTIC} | sections))


def test_a_cox_hazard_takes_by_period_false():
    frame, cox = cohort(100), {"method": "baseline", "hazard": "cox"}
    stated = run(frame, estimator=cox, outcome={"by_period": False})
    assert_close(curves(stated, "always"), curves(run(frame, estimator=cox), "always"))
