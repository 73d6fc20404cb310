"""ICE with Firth's penalty, with statsmodels, and with scikit-learn's learners."""

import numpy as np
import pytest
import sklearn
from enumerated_formula import g_formula
from plain_learners import logistic
from seen_weights import sampling_weights
from sklearn.dummy import DummyClassifier
from sklearn.ensemble import StackingClassifier, StackingRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import LinearSVC
from sklearn.tree import DecisionTreeClassifier, DecisionTreeRegressor
from small_studies import (
    MULTISTATE,
    assert_close,
    assert_same_estimates,
    cohort,
    curves,
    every_course,
    pick,
    run,
)

import sqlgcomp

BOTH_WAYS = ("during", "after")
SAMPLED = {"data": {"weight": "w"}, "sampling": {"controls_per_case": 3, "min_controls": 0}}


def test_firth_adds_a_half_to_each_cell_of_a_saturated_model():
    frame = cohort(200).query("t < 2")
    frame = frame.assign(Y=frame["Y"] * (1 - frame["A"] * frame["t"]))
    result = run(frame, outcome={"model": "A", "fitter": "firth"}, estimator={"variant": "hazard"})
    cells = frame.groupby(["t", "A"])["Y"].agg(["sum", "count"])
    hazards = (cells["sum"] + 0.5) / (cells["count"] + 1)
    assert_close(curves(result, "always")[0, 0], hazards[0, 1])
    odds = np.log(hazards[1] / (1 - hazards[1]))
    assert_close(pick(result.coefficients, period=1).cumsum(), odds, 1e-6)
    assert not any("Separation" in text for text in result.warnings)


@pytest.mark.parametrize("events", [4, 30])
def test_firth_warns_where_its_added_events_are_many(events):
    frame = cohort(398).query("t == 0").eval("A = id % 2").eval(f"Y = 1 * (id < {events})")
    result = run(frame, outcome={"model": "A", "fitter": "firth"})
    assert_close(curves(result, "natural"), (events / 2 + 0.5) / 200)
    assert ["24% more events" in text for text in result.warnings] == [True] * (events == 4)


@pytest.mark.parametrize(
    ("kind", "fitter"),
    [
        ("survival", "statsmodels"),
        ("survival", make_pipeline(StandardScaler(), logistic())),
        ("multistate", logistic()),
        ("continuous", LinearRegression()),
    ],
    ids=["statsmodels", "pipeline", "multinomial", "linear"],
)
def test_the_same_model_from_a_library_gives_the_same_replicates(kind, fitter):
    frame = cohort(600, kind, leaving=BOTH_WAYS, rate=-2)
    outcome = {"model": "A + L + X"} | (MULTISTATE if kind == "multistate" else {"type": kind})
    sections = {"inference": {"method": "bootstrap", "replicates": 2}, **SAMPLED}
    sections |= {"sampling": None} if kind == "continuous" else {}
    sections |= {"interventions": {"always": {"A": 1}}, "estimator": {"times": [3]}}
    native = run(frame, outcome=outcome, **sections)
    library = run(frame, outcome=outcome | {"fitter": fitter}, **sections)
    assert_same_estimates(native, library, tolerance=1e-7)
    # A native replicate stops within 1e-4 standard errors.
    assert_close(native.replicates["estimate"], library.replicates["estimate"], 1e-5)


@pytest.mark.parametrize("tree", [DecisionTreeClassifier(), DecisionTreeRegressor()], ids=str)
@pytest.mark.parametrize("variant", ["classical", "hazard"])
def test_a_full_tree_is_a_saturated_model(tree, variant):
    frame = every_course(2, [1, 2], [3], leaving=BOTH_WAYS)
    outcome = MULTISTATE | {"model": "A + L + lag(A) + lag(L) + lag(Y)", "fitter": tree}
    result = run(frame, data={"weight": "w"}, outcome=outcome, estimator={"variant": variant})
    expected = g_formula(frame, lambda past, now: {"A": 1}, terminal=[3])
    assert_close(curves(result, "always"), [expected[state] for state in (1, 2, 3)])


def test_a_stacked_ensemble_gets_the_sampling_weights_and_fractional_responses():
    frame = cohort(1500, rate=-2.5).query("t < 2")
    learners = [
        ("logistic", logistic()),
        ("tree", DecisionTreeClassifier(max_depth=2, random_state=0)),
    ]
    stack = StackingClassifier(learners, logistic(), cv=3)
    result = run(frame, outcome={"fitter": stack}, estimator={"times": [2]}, **SAMPLED)
    frame = frame.assign(
        w=frame["w"] * sampling_weights(frame, SAMPLED["sampling"]), whole=frame["w"]
    )

    def under_always(rows, y):
        """Each row enters once as a non-case and once as a case, weighted by its shares."""
        shares = np.column_stack([1 - y, y]) * rows[["w"]].to_numpy()
        place, classes = np.nonzero(shares)
        stack.fit(rows[["A", "L"]].to_numpy()[place], classes, sample_weight=shares[place, classes])
        return stack.predict_proba(rows.assign(A=1)[["A", "L"]].to_numpy())[:, 1]

    first, second = (rows.set_index("id") for _, rows in frame.groupby("t"))
    ahead = second.assign(q=under_always(second, second["Y"]))["q"]
    risks = under_always(first, ahead.reindex(first.index).fillna(1))
    assert_close(curves(result, "always"), np.average(risks, weights=first["whole"]), 1e-7)


def test_cross_validation_does_not_depend_on_row_order():
    frame, trees = (
        cohort(),
        [(str(n), DecisionTreeRegressor(max_depth=n, random_state=0)) for n in (1, 2)],
    )
    outcome = {"model": "A + X", "fitter": StackingRegressor(trees, cv=2)}
    sections = {"outcome": outcome, "estimator": {"times": [2]}}
    result = run(frame, **sections)
    assert_same_estimates(result, run(frame.sample(frac=1, random_state=0), 2, **sections))
    assert result.coefficients.empty


def test_a_period_without_events_never_reaches_the_learner():
    frame = cohort(200).query("t < 2").assign(Y=lambda x: x["Y"] * (1 - x["t"]))
    risks = curves(run(frame, outcome={"fitter": logistic()}), "always")[0]
    assert_close(risks[1], risks[0])


@pytest.mark.parametrize(
    ("outcome", "sections", "message"),
    [
        ({"fitter": DummyClassifier()}, {"estimator": {"method": "nice"}}, "cannot run in SQL"),
        (
            {"fitter": DummyClassifier()},
            {"estimator": {"method": "baseline"}},
            'need `method = "ice"`',
        ),
        (
            {},
            {
                "estimator": {"method": "baseline"},
                "censoring": {"model": "L", "fitter": DummyClassifier()},
            },
            r"\[censoring\] has",
        ),
        ({"fitter": DummyClassifier()}, {"inference": {"method": "sandwich"}}, "bootstrap"),
        ({"fitter": KNeighborsClassifier()}, {}, "takes no sample_weight"),
        ({"fitter": LinearSVC()}, {}, "needs predict_proba"),
        ({"fitter": logistic(), "type": "continuous"}, {}, "continuous outcome a regressor"),
        ({"fitter": object()}, {}, "a fitter's name or a scikit-learn estimator"),
        ({"fitter": "firth", "link": "probit"}, {}, "needs the logit link"),
    ],
)
def test_refusals(outcome, sections, message):
    with pytest.raises(sqlgcomp.StudyError, match=message):
        run(cohort(100, outcome.get("type", "survival")), outcome=outcome, **sections)


def test_a_learner_that_fails_is_named_with_its_model_and_period():
    with pytest.raises(sqlgcomp.FitError, match="`Y` in period 0: LogisticRegression failed"):
        run(cohort(100), outcome={"fitter": LogisticRegression(C=-1)})


def test_a_stack_needs_no_final_estimator_of_its_own():
    stacks = [
        StackingClassifier([("logistic", LogisticRegression())], final)
        for final in (None, LogisticRegression())
    ]
    assert_same_estimates(*(run(cohort(200), outcome={"fitter": stack}) for stack in stacks))


@pytest.mark.parametrize("asks", [True, False])
def test_a_pipeline_gets_its_weights_with_metadata_routing_on(asks):
    def risks(pipeline):
        return run(cohort(200), data={"weight": "w"}, outcome={"fitter": pipeline})

    expected = risks(make_pipeline(StandardScaler(), LogisticRegression()))
    with sklearn.config_context(enable_metadata_routing=True):
        scaler, model = StandardScaler(), LogisticRegression()
        if asks:
            scaler.set_fit_request(sample_weight=False)
            model.set_fit_request(sample_weight=True)
        assert_same_estimates(risks(make_pipeline(scaler, model)), expected)


def test_under_ice_a_learner_of_censoring_weights_the_observed_curve():
    frame = cohort(400, leaving=["after"])
    native, learned = (
        curves(run(frame, censoring={"model": "L", "fitter": x}), "observed")
        for x in ("native", logistic())
    )
    assert_close(learned, native, 1e-5)
    assert np.abs(native - curves(run(frame), "observed")).max() > 1e-4
