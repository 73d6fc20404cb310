"""Lists of groupings, each group's own fits, and the contrasts between groups."""

import numpy as np
import pandas as pd
import pytest
from small_studies import analysis, assert_close, cohort, pick, run, study

from sqlgcomp import DataError, StudyError
from sqlgcomp.results.rare_labels import without_rare_labels

FRAME = cohort(900, leaving=["during"])
MODELS = {
    "variables": {
        "L": {"family": "binary", "model": "lag(L) + lag(A)"},
        "A": {"family": "binary", "model": "L + lag(A)"},
    },
    "outcome": {"model": "A + L + X"},
}
SANDWICH = {"method": "sandwich"}
EFFECT = {"intervention": "always", "reference": "natural", "time": 3}


def own_fits(method="ice", by="V", **keys):
    return {"method": method, "by": by, "fit_by_group": True, **keys}


@pytest.mark.parametrize("method", ["ice", "baseline", "ipw", "aipw", "tmle"])
def test_a_groups_own_fits_are_those_of_a_study_of_that_group_alone(method):
    together = run(FRAME, estimator=own_fits(method), inference=SANDWICH, **MODELS)
    alone = [
        run(FRAME[v == FRAME.V], estimator={"method": method}, inference=SANDWICH, **MODELS)
        for v in (0, 1)
    ]
    for name in ("estimates", "contrasts", "coefficients", "models", "support"):
        for group, expected in zip("01", alone, strict=True):
            table = together.tables[name]
            found = table[table.group == group].drop(columns="group").reset_index(drop=True)
            pd.testing.assert_frame_equal(found, expected.tables[name], atol=1e-7)
    for column in ("at_risk", "events", "fitted"):
        assert_close(together.risk_sets[column], sum(x.risk_sets[column] for x in alone))
    # The groups are independent, so variances add: of differences, and of log ratios.
    low, high = (
        {m: [pick(x.contrasts, c, measure=m, **EFFECT)[0] for c in ("estimate", "se")]
         for m in ("difference", "ratio")}
        for x in alone
    )  # fmt: skip
    ratio = high["ratio"][0] / low["ratio"][0]
    relative = np.hypot(*(x["ratio"][1] / x["ratio"][0] for x in (low, high)))
    expected = {
        "difference": [
            high["difference"][0] - low["difference"][0],
            np.hypot(high["difference"][1], low["difference"][1]),
        ],
        "ratio": [ratio, ratio * relative],
    }
    for measure, values in expected.items():
        labels = {"measure": measure, "group": "1", "reference_group": "0", **EFFECT}
        found = [pick(together.group_contrasts, x, **labels)[0] for x in ("estimate", "se")]
        assert_close(found, values, 1e-5)


def test_nice_simulates_each_group_from_its_own_fits():
    keys = {"method": "nice", "simulations": 20_000, "timing": "end"}
    together = run(FRAME, estimator=own_fits(**keys), **MODELS)
    alone = run(FRAME[FRAME.V == 1], estimator=keys, **MODELS)
    assert_close(pick(together.coefficients, group="1"), alone.coefficients.estimate)
    noise = np.sqrt(2) * pick(alone.estimates, "mc_se", intervention="always")
    ours = pick(together.estimates, group="1", intervention="always")
    assert (abs(ours - pick(alone.estimates, intervention="always")) <= 4 * noise + 1e-9).all()


@pytest.mark.parametrize("errors", ["sandwich", "bootstrap"])
def test_own_fits_equal_a_full_interaction_even_where_clusters_span_the_groups(errors):
    inference = {"method": errors, "cluster": "clinic"}
    inference |= {"replicates": 20} if errors == "bootstrap" else {}
    keys = {"hazard_ratio": True}
    apart = run(FRAME, estimator=own_fits(**keys), inference=inference)
    shared = run(
        FRAME, estimator={"by": "V", **keys}, outcome={"model": "V * (A + L)"}, inference=inference
    )
    assert set(apart.group_contrasts.measure) == {"difference", "ratio", "hazard_ratio"}
    pd.testing.assert_frame_equal(apart.group_contrasts, shared.group_contrasts, atol=1e-4)
    assert apart.group_contrasts[["se", "lower", "upper"]].notna().all(axis=None)


@pytest.mark.parametrize("fit_by_group", [False, True])
def test_a_list_gives_the_groups_of_each_entry_in_turn(fit_by_group):
    def grouped(by):
        estimator = {
            "by": by,
            "fit_by_group": fit_by_group,
            "compare": "ipw",
            "time_in_state": True,
        }
        return run(FRAME, estimator=estimator, inference=SANDWICH, **MODELS)

    both = grouped(["V", "X > 0.5"])
    for by in ("V", "X > 0.5"):
        for name, expected in grouped(by).tables.items():
            found = both.tables[name]
            assert ("by" in found) == ("group" in expected)
            if "by" in found:
                assert list(found).index("by") + 1 == list(found).index("group")
                found = found[found.by == by].drop(columns="by").reset_index(drop=True)
            pd.testing.assert_frame_equal(found, expected, atol=1e-9)
    assert "where `X > 0.5` is 1" in str(both)
    assert "less that where `V` is 0" in str(both)
    assert any("No model lets the effect differ" in x for x in both.warnings) != fit_by_group


def test_each_group_draws_its_own_controls():
    frame, sampling = cohort(3000, rate=-3), {"controls_per_case": 2, "min_controls": 0}
    result = run(frame, estimator=own_fits(), sampling=sampling)
    assert list(result.risk_sets.fitted) == list(3 * result.risk_sets.events)
    assert list(result.models.rows) == list(3 * result.models.events)


def test_a_warning_or_an_error_names_its_group():
    frame = FRAME.assign(X=FRAME.X * FRAME.V)
    result = run(frame, estimator=own_fits(), outcome={"model": "A + L + X"})
    assert [
        x for x in result.warnings if "`X`" in x and x.startswith("In the group where `V` is 0")
    ]
    with pytest.raises(DataError, match="In the group where `V` is 1: Nobody is followed for more"):
        run(FRAME[(FRAME.V == 0) | (FRAME.t < 2)], estimator=own_fits())
    with pytest.raises(DataError, match=r"`estimator.by`: `L` changes over time"):
        run(FRAME, estimator={"by": ["V", "L"]})
    with pytest.raises(StudyError, match="is a term of a model"):
        run(FRAME, estimator={"by": "cut(X, [0])"})
    with pytest.raises(StudyError, match="`fit_by_group` needs a `by`"):
        run(FRAME, estimator={"fit_by_group": True})


@pytest.mark.parametrize("by", ["V", "X > 0.5"])
def test_only_terms_of_the_grouping_are_dropped_without_a_warning(by):
    frame, outcome = FRAME.assign(same=1), {"model": f"A * I({by}) + L + same"}
    result = run(frame, estimator=own_fits(by=by), outcome=outcome)
    dropped = [x for x in result.warnings if "Dropped" in x]
    assert dropped and all(x.endswith("earlier terms: `same`.") for x in dropped)
    plain = run(frame, estimator=own_fits(by=by), outcome={"model": "A + L"})
    assert_close(result.estimates.estimate, plain.estimates.estimate)


def test_a_rare_group_is_hidden_under_its_own_entry_alone():
    frame = FRAME.assign(few=(FRAME.id > 2) * 1)
    variants = {"Few": {"estimator.by": "few"}, "Many": {"estimator.by": "V"}}
    result = run(frame, estimator={"by": ["V", "few"]}, variants=variants)
    shown = without_rare_labels(result.tables, result.run)
    for name in ("estimates", "support", "variants"):
        groups = shown[name].groupby("by").group.agg(set)
        assert dict(groups) == {"V": {"0", "1"}, "few": {"rare level 1", "1"}}
    assert set(shown["group_contrasts"].reference_group) == {"0", "rare level 1"}


@pytest.mark.parametrize("fit_by_group", [False, True])
def test_a_group_of_one_cluster_has_no_intervals_and_one_of_few_warns(fit_by_group):
    frame = FRAME.assign(site=np.select([FRAME.clinic == 0, FRAME.clinic < 5], [2, 1]))
    estimator = {"by": "site", "fit_by_group": fit_by_group, "horizon": 1}
    result = run(frame, estimator=estimator, inference=SANDWICH | {"cluster": "clinic"})
    for table in (result.estimates, result.group_contrasts):
        assert list(table.se.isna()) == list(table.group == "2")
    assert sum("has only" in x for x in result.warnings) == 2


def test_groups_are_compared_with_the_lowest_of_an_ordered_categorical():
    levels = ["low", "mid", "high"]
    frame = FRAME.assign(E=pd.Categorical.from_codes(FRAME.id % 3, levels, ordered=True))
    apart = run(frame, estimator=own_fits(by="E"), outcome={"model": "A"})
    shared = run(frame, estimator={"by": "E"}, outcome={"model": "A * E"})
    for result in (apart, shared):
        effects = pick(result.contrasts, measure="difference", **EFFECT)
        found = pick(result.group_contrasts, reference_group="low", measure="difference", **EFFECT)
        assert_close(found, effects[[0, 2]] - effects[1])
        assert list(result.group_contrasts.group.unique()) == ["high", "mid"]


def test_check_binds_each_group_and_an_msm_need_not_name_it():
    keys = own_fits("ipw", msm="intervention * t")
    checked = analysis(study(estimator=keys, **MODELS), FRAME)
    checked.check()
    assert checked.monitor.warnings == []
    frame = FRAME.assign(S=np.where((FRAME.V == 0) & (FRAME.X > 0), "a", "b"))
    keys = study(estimator=own_fits(), outcome={"model": "A + C(S, ref='a')"})
    with pytest.raises(DataError, match="In the group where `V` is 1"):
        analysis(keys, frame).check()
