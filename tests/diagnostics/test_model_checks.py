"""The `models` and `calibration` tables, against statsmodels and sums by hand."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from sklearn.linear_model import LinearRegression, LogisticRegression
from small_studies import MULTISTATE, assert_close, cohort, pick, rows_of, run
from statsmodels.genmod.families import Binomial

import sqlgcomp

POOLED = {"by_period": False}


def test_a_small_linear_model_by_hand():
    # Means of 1, 5 and 3 at A = 0, 1 and 2, through which the line is 2 + A.
    frame = rows_of("id t A Y\n1 0 0 0\n2 0 0 2\n3 0 1 4\n4 0 1 6\n5 0 2 2\n6 0 2 4")
    result = run(frame, outcome={"type": "continuous", "model": "A + I(2 * A)"})
    (row,) = result.models.to_dict("records")
    assert (row["rows"], row["dropped"], row["converged"]) == (6, 1, True)
    assert pd.isna(row["events"])
    assert pd.isna(row["separated"])
    assert_close([row["observed"], row["predicted"], row["calibration_error"]], [3, 3, 4 / 3])
    bins = result.calibration[["bin", "rows", "predicted", "observed"]]
    assert_close(bins, [[1, 2, 2, 1], [2, 2, 3, 5], [3, 2, 4, 3]])


@pytest.mark.parametrize("by_period", [False, True])
def test_bins_are_weighted_tenths_of_the_predictions(by_period):
    frame = cohort(1500)
    result = run(
        frame, data={"weight": "w"}, outcome={"model": "A + L + X", "by_period": by_period}
    )
    parts = [rows for _, rows in frame.groupby("t")] if by_period else [frame]
    frame["p"] = pd.concat(
        smf.glm("Y ~ A + L + X", x, family=Binomial(), var_weights=x["w"]).fit().fittedvalues
        for x in parts
    )
    bins, ordered = result.calibration, frame.sort_values("p")
    assert list(bins["bin"]) == list(range(1, 11))
    assert list(result.models["events"]) == [x["Y"].sum() for x in parts]
    assert list(result.models["rows"]) == list(map(len, parts))
    sums = ordered[["p", "Y"]].assign(one=1).mul(ordered["w"], axis=0)
    sums = sums.groupby(np.repeat(bins["bin"].to_numpy(), bins["rows"])).sum()
    # A cell holds about 1% of the rows, and is never split.
    assert_close(sums["one"] / sums["one"].sum(), 0.1, 0.015)
    # The cells of different periods overlap, by at most a cell's width of 1/64 in log odds.
    assert_close(bins["predicted"], sums["p"] / sums["one"], 1 / 256 if by_period else 1e-8)
    if not by_period:
        assert_close(bins["observed"], sums["Y"] / sums["one"])
        error = (sums["Y"] - sums["p"]).abs().sum() / sums["one"].sum()
        assert_close(result.models["calibration_error"], error)


def test_sampled_rows_stand_for_the_cohort():
    frame = cohort(2000, rate=-3.5)
    models = run(frame, sampling={"controls_per_case": 2, "min_controls": 0}).models
    events = frame.groupby("t")["Y"].sum()
    assert list(models["rows"]) == list(3 * events)
    assert_close(models["observed"], frame.groupby("t")["Y"].mean())
    assert_close(models["predicted"], models["observed"])


def test_a_multinomial_fit_has_a_row_for_each_level():
    frame = cohort(600, "multistate")
    result = run(frame, outcome=MULTISTATE | POOLED | {"model": "A * L"})
    for level in (2, 3):
        shares = (frame["Y"] == level).groupby([frame["A"], frame["L"]]).mean()
        own = {"response_level": str(level)}
        assert list(pick(result.models, "events", **own)) == [(frame["Y"] == level).sum()]
        assert_close(pick(result.calibration, "predicted", **own), sorted(shares))
        assert_close(pick(result.calibration, "observed", **own), sorted(shares))


@pytest.mark.parametrize("model", ["C(kind) + A", "C(kind) + A + I(0 * t * A)"])
def test_a_cox_model_expects_breslows_events_whether_or_not_its_rows_are_merged(model):
    frame = cohort(800, leaving=("after",))
    frame = frame.assign(A=frame.groupby("id")["A"].transform("first"), kind=1 * (frame["X"] > 0))
    estimator = {"method": "baseline", "hazard": "cox"}
    result = run(frame, outcome={"model": model}, estimator=estimator)
    last = frame.groupby("id").last()
    cox = smf.phreg("I(t + 1) ~ kind + A", last, status=last["Y"].to_numpy(), ties="breslow").fit()
    risk = np.exp(frame[["kind", "A"]] @ cox.params)
    baseline = frame.groupby("t")["Y"].transform("sum") / risk.groupby(frame["t"]).transform("sum")
    cells = frame.assign(expected=risk * baseline).groupby(risk)
    assert list(result.calibration["rows"]) == list(cells.size())
    assert_close(result.calibration["predicted"], cells["expected"].mean(), 1e-6)
    assert_close(result.calibration["observed"], cells["Y"].mean())
    assert result.models[["rows", "events"]].to_numpy().tolist() == [[len(frame), frame["Y"].sum()]]


@pytest.mark.parametrize(
    ("kind", "learner"),
    [("binary", LogisticRegression(C=1e12, tol=1e-12)), ("continuous", LinearRegression())],
)
def test_a_learner_is_calibrated_like_the_model_that_it_equals(kind, learner):
    frame, outcome = cohort(400, kind), {"type": kind}
    native, learned = run(frame, outcome=outcome), run(frame, outcome=outcome | {"fitter": learner})
    columns = ["rows", "predicted", "observed"]
    assert_close(learned.calibration[columns], native.calibration[columns], 1e-6)
    assert learned.models[["converged", "separated"]].isna().all(axis=None)


def test_every_fit_of_a_simulation_is_listed():
    frame, random = cohort(400, leaving=("during",)), np.random.default_rng(3)
    draws = {
        "count": random.poisson(2, len(frame)),
        "zero_inflated": random.exponential(size=len(frame)) * frame["L"],
        "truncated_normal": abs(random.normal(1, size=len(frame))),
    }
    variables = {name: {"family": name, "model": "X"} for name in draws}
    variables["truncated_normal"]["lower"] = 0
    frame = frame.assign(**draws)
    result = run(
        frame,
        variables=variables,
        outcome={"model": "V + count"},
        censoring={"column": "C", "model": "L"},
        interventions={},
        estimator={"method": "nice", "simulations": 64},
    )
    labels = ["model", "period", "response_level"]
    listed = result.coefficients[labels].drop_duplicates(ignore_index=True)
    pd.testing.assert_frame_equal(result.models[labels], listed)
    assert_close(result.models["predicted"], result.models["observed"], 1e-6)
    later = frame.query("t > 0")
    assert_close(pick(result.models, "observed", model="count"), later["count"].mean())
    assert list(result.models["events"].isna()) == [True, False, True, True, False, False]


def test_separation_is_marked_in_the_period_that_has_it():
    frame = cohort()
    frame.loc[(frame["t"] == 2) & (frame["A"] == 1), "Y"] = 0
    assert list(run(frame).models["separated"]) == [False, False, True]


@pytest.mark.parametrize("format", ["csv", "parquet"])
def test_empty_cells_survive_saving(tmp_path, format):
    outcome = {"type": "continuous", "fitter": LinearRegression()}
    result = run(cohort(100, "continuous"), outcome=outcome)
    result.save(tmp_path, format)
    for name, table in sqlgcomp.load_result(tmp_path).tables.items():
        pd.testing.assert_frame_equal(table, result.tables[name])
