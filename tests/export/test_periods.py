"""`periods --weights` writes the weights that the estimate uses."""

from dataclasses import replace

import feedback_cohort
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from exported import analysis_of
from sklearn.tree import DecisionTreeClassifier
from small_studies import STATIC, assert_close, cohort, pick, study

from sqlgcomp import Study, StudyError
from sqlgcomp.engine.database import Database
from sqlgcomp.engine.limits import Limits

TREATMENT = {"family": "binary", "model": "L + lag(A)"}
LEARNER = {"fitter": DecisionTreeClassifier(min_samples_leaf=40, random_state=0)}
FRAME = cohort(leaving=("during", "after"))
STOCHASTIC = {"A": {"set": 1, "when": "random() < 0.3 + 0.2 * L"}}


def weighted(estimator=(), treatment=(), **others):
    keys = {
        "variables": {"A": TREATMENT | dict(treatment)},
        "censoring": {"model": "L"},
        "estimator": {"method": "ipw", **dict(estimator)},
    }
    return study(**keys | others)


@pytest.fixture
def periods(tmp_path):
    def write(analysis, with_weights=True):
        analysis.write_periods(tmp_path / "periods.parquet", with_weights)
        return pd.read_parquet(tmp_path / "periods.parquet")

    return write


def kaplan_meier(rows, weight):
    hazards = (weight * rows["Y"]).groupby(rows["t"]).sum() / weight.groupby(rows["t"]).sum()
    return 1 - (1 - hazards).cumprod()


@pytest.mark.parametrize(("cap", "treatment"), [(None, {}), ("90%", {}), (4, LEARNER)])
def test_a_weighted_kaplan_meier_of_the_file_is_the_estimate(cap, treatment, periods):
    rules = STATIC | {"stochastic": STOCHASTIC}
    keys = {"weights": {"max": cap}, "data": {"weight": "w"}, "interventions": rules}
    analysis = analysis_of(weighted(treatment=treatment, **keys), FRAME)
    rows, estimates = periods(analysis), analysis.run().estimates
    for name in ["natural", *rules]:
        risks = kaplan_meier(rows, FRAME["w"] * rows[f"weight_{name}"])
        assert_close(risks, pick(estimates, intervention=name))


def test_stabilised_weights_by_hand(periods):
    frame = cohort(leaving=["during"])
    keys = {"weights": {"numerator": "before"}, "derive": {"before": "lag(A)"}}
    described = weighted({"msm": "intervention + t"}, {"first": "model"}, **keys)
    rows = periods(analysis_of(described, frame))
    frame["before"] = frame.groupby("id")["A"].shift(fill_value=0)
    treated, numerator, lost = (
        smf.logit(x, frame).fit(disp=0).predict() for x in ("A ~ L + before", "A ~ before", "C ~ L")
    )
    ratios = {
        "natural": 1,
        "always": frame["A"] * numerator / treated,
        "never": (1 - frame["A"]) * (1 - numerator) / (1 - treated),
    }
    for name, ratio in ratios.items():
        expected = (ratio * (1 - frame["C"]) / (1 - lost)).groupby(frame["id"]).cumprod()
        assert_close(rows[f"weight_{name}"], expected, 1e-6)


@pytest.mark.parametrize(
    "estimator", [{"method": "tmle"}, {"method": "ice", "compare": ["aipw", "ipw"]}]
)
def test_cross_fitted_weights_are_those_of_the_weights_table(estimator, periods):
    inference = {"method": "bootstrap", "replicates": 2, "cluster": "clinic"}
    described = weighted(estimator | {"folds": 2}, inference=inference, censoring=None)
    analysis, stages = analysis_of(described, FRAME), []
    analysis.monitor.on_stage = stages.append
    rows = periods(analysis)
    assert "Fitting the weights" in stages and not {"Resampling", "Fitting"} & set(stages)
    table = analysis.run().weights
    for name in ["natural", *STATIC]:
        own = rows[rows[f"weight_{name}"] > 0].groupby("t")[f"weight_{name}"]
        for column, summary in {"rows": "size", "mean": "mean", "max": "max"}.items():
            assert_close(own.agg(summary), pick(table, column, intervention=name))


@pytest.mark.parametrize("method", ["nice", "ice", "baseline"])
def test_a_method_without_weights_gets_those_of_ipw(method, periods):
    others = {"sampling": {"controls_per_case": 1, "min_controls": 0}}
    found = periods(analysis_of(weighted({"method": method}, **others), FRAME))
    pd.testing.assert_frame_equal(found, periods(analysis_of(weighted(), FRAME)))


def test_a_study_without_the_treatments_model_is_refused_before_it_is_read(periods, tmp_path):
    with pytest.raises(StudyError, match=r"(?s)--weights.*Give \[variables.A\] a `family`"):
        periods(analysis_of(study(), tmp_path / "absent.csv"))
    assert not list(tmp_path.iterdir())


def test_the_other_columns_stay_and_history_has_no_weight(periods):
    keys = feedback_cohort.study_with() | {"derive": {"mean": "cummean(L)"}}
    analysis = analysis_of(Study(**keys), feedback_cohort.cohort(people=200, history=2))
    plain, rows = periods(analysis, False), periods(analysis)
    added = [f"weight_{name}" for name in ["natural", *keys["interventions"]]]
    assert list(rows) == [*plain, *added]
    pd.testing.assert_frame_equal(rows[list(plain)], plain)
    assert (rows["t"] < 0).any() and all(rows[x].isna().equals(rows["t"] < 0) for x in added)


def test_names_stay_apart_in_any_letter_case(periods):
    rules = {"On": {"A": 1}, "on_2": {"A": 0}, "ON_2": {"A": 1}, 'x" {0} $a': {"A": 0}}
    described = weighted(interventions=rules, derive={"WEIGHT_ON": "X", "person": "V"})
    analysis = analysis_of(described, FRAME)
    rows, expected = periods(analysis), periods(analysis_of(weighted(), FRAME))
    names = ["weight_On_3", "weight_on_2", "weight_ON_2_2", 'weight_x" {0} $a']
    assert list(rows)[-4:] == names and rows["WEIGHT_ON"].equals(FRAME["X"])
    assert_close(rows[names], expected[["weight_always", "weight_never"] * 2])
    assert "the weights of `On` are in `weight_On_3`" in " ".join(analysis.monitor.warnings)


def test_positivity_is_warned_of(periods):
    analysis = analysis_of(weighted(), FRAME.assign(A=FRAME["A"] * (FRAME["t"] < 2)))
    assert not periods(analysis).query("t == 2")["weight_always"].any()
    assert "follows `always` in period 2" in " ".join(analysis.monitor.warnings)


def test_small_batches_on_disk_and_several_threads_change_nothing(periods, monkeypatch):
    analysis = analysis_of(weighted(), FRAME)
    expected = periods(analysis)
    monkeypatch.setattr(Database, "batch_rows", lambda self, width: 50)
    monkeypatch.setattr(Limits, "spool_memory", 0)
    found = periods(replace(analysis, limits=Limits.of(None, 2, None)))
    pd.testing.assert_frame_equal(found, expected, rtol=1e-8)


def test_a_warehouse_writes_the_same_weights(engine_url, periods):
    frame = FRAME.assign(t=FRAME["t"] - 1, Y=FRAME["Y"].where(FRAME["t"] > 0, 0))
    rules = {"never": {"A": 0}, "Drawn, or not": STOCHASTIC}
    keys = {"interventions": rules, "weights": {"max": "95%"}, "derive": {"sick": "cumsum(L)"}}
    analysis = analysis_of(weighted(**keys), frame[frame.groupby("id")["t"].transform("max") >= 0])
    found, expected = periods(replace(analysis, engine=engine_url)), periods(analysis)
    assert np.isnan(expected["weight_never"]).any()
    pd.testing.assert_frame_equal(found, expected, rtol=1e-8)
