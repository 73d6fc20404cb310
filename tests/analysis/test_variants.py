"""A variant gives what its own run would, and one that fails loses nothing else."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LogisticRegression
from small_studies import analysis, cohort, run, study

from sqlgcomp import FitError, Study, StudyError, load_result, load_study
from sqlgcomp.analysis import single
from sqlgcomp.engine.checkpoint import Checkpoint
from sqlgcomp.study.overrides import merge, undotted
from sqlgcomp.study.variants import variant_keys

FRAME = cohort(400, leaving=["after"])
MAIN = {
    "variables": {
        "L": {"family": "binary", "model": "lag(L) + lag(A)"},
        "A": {"family": "binary", "model": "L + lag(A)"},
    },
    "outcome": {"model": "A + L + X + lag(A)"},
    "interventions": {"always": {"A": 1}, "half": {"A": "random() < 0.5"}},
    "estimator": {"method": "nice", "simulations": 500, "timing": "end"},
}
STUDY = """
data = { source = "visits.csv", id = "id", time = "t" }
outcome = { column = "Y", model = "A + L" }
interventions.always.A = 1
estimator.method = "ice"
variants."../Crude".outcome.model = "A"
variants.Other."data.source" = "other.csv"
"""


@pytest.fixture
def builds(monkeypatch):
    """The studies whose cohorts were built."""
    studies, build = [], single.build_cohort
    monkeypatch.setattr(single, "build_cohort", lambda *x: (studies.append(x[2]), build(*x))[1])
    return studies


def alone(frame, main, changes):
    keys = {}
    merge(keys, main)
    merge(keys, undotted(changes))
    return run(frame, **keys)


def assert_same(found, expected):
    assert set(found.tables) - {"variants"} == set(expected.tables)
    for name, table in expected.tables.items():
        pd.testing.assert_frame_equal(found.tables[name], table, atol=1e-9)


def test_each_variant_is_its_own_run_and_shares_the_cohort_where_it_can(builds):
    variants = {
        "Crude": {"outcome": {"model": "A"}},
        "Women": {"data.where": "V = 1"},
        "Seeded": {
            "estimator.seed": 5,
            "sampling.controls_per_case": 2,
            "sampling.min_controls": 0,
        },
        "Sampled": {
            "sampling.controls_per_case": 1,
            "sampling.min_controls": 0,
            "outcome.model": "A + lag(L, 2)",
        },
        "Crude women": {"data.where": "V = 1", "outcome.model": "A"},
        "Adjusted": {"outcome.model": "A + L + V"},
    }
    result = run(FRAME, **MAIN, variants=variants)
    assert [x.data.where for x in builds] == [None, "V = 1", None]
    assert_same(result, run(FRAME, **MAIN))
    assert list(result.variants.variant.unique()) == ["main", *variants]
    for name, changes in variants.items():
        expected = alone(FRAME, MAIN, changes)
        assert_same(result.variant(name), expected)
        assert result.variant(name).warnings == expected.warnings
        rows = result.variants[result.variants.variant == name].drop(columns="variant")
        pd.testing.assert_frame_equal(rows.reset_index(drop=True), expected.contrasts)
    assert result.variant("main") is result


def test_a_cohort_is_not_shared_where_fewer_columns_would_make_a_row_padding():
    last = FRAME.groupby("id").t.transform("max").eq(FRAME.t) & (FRAME.t > 0) & (FRAME.Y == 0)
    frame = FRAME.assign(**{x: FRAME[x].mask(last & (FRAME.id % 3 == 0)) for x in "AY"})
    changes = {"outcome.model": "A"}
    main = {"missing": {"A": "carry"}}
    result = run(frame, **main, variants={"Crude": changes})
    assert_same(result.variant("Crude"), alone(frame, main, changes))
    assert list(result.risk_sets.at_risk) != list(result.variant("Crude").risk_sets.at_risk)


def test_trials_are_not_shared_with_a_variant_that_reads_further_back():
    main = {"trials": {"eligible": "L = 0"}, "estimator": {"horizon": 2}}
    changes = {"outcome.model": "A + L + lag(L) + cumsum(A)"}
    result = run(FRAME, **main, variants={"History": changes})
    assert_same(result.variant("History"), alone(FRAME, main, changes))


def test_a_variant_gives_its_own_warning_of_immortal_time():
    people = FRAME[FRAME.t == 0].assign(start=pd.Timestamp("2020-01-01"))
    people["end"] = people.start + pd.Timedelta(days=59)
    people["surgery"] = (people.start + pd.Timedelta(days=20)).where(people.V == 1)
    main = {
        "data": {"layout": "persons", "entry": "start", "exit": "end", "period": "30 days"},
        "derive": {"operated": "surgery IS NOT NULL"},
        "characteristics": {"columns": ["operated"]},
    }
    changes = {"outcome.model": "A + L + operated"}
    frame = people.drop(columns="t")
    result = run(frame, **main, variants={"Adjusted": changes})
    assert result.variant("Adjusted").warnings == alone(frame, main, changes).warnings
    assert any(
        x.startswith("In the variant `Adjusted`") and "immortal" in x for x in result.warnings
    )


def test_a_variant_reads_its_own_columns_of_a_target(tmp_path):
    FRAME[FRAME.t == 0][["X", "L", "A"]].to_csv(tmp_path / "target.csv", index=False)
    main, changes = (
        MAIN | {"target": {"source": tmp_path / "target.csv"}},
        {"outcome.model": "A + L"},
    )
    result = run(FRAME, **main, variants={"Crude": changes})
    assert_same(result.variant("Crude"), alone(FRAME, main, changes))


def test_a_variant_that_ends_a_comparison_sets_aside_its_keys():
    estimator, variants = {"compare": "tmle", "folds": 2}, {"Alone": {"estimator.compare": []}}
    keys = study(variables=MAIN["variables"], estimator=estimator, variants=variants)
    assert Study(**variant_keys(keys, "Alone")).estimator.folds is None


def test_another_method_sets_aside_the_keys_of_the_old_one():
    main = MAIN | {"estimator": {"method": "ipw", "msm": "intervention * t"}}
    main |= {"weights": {"max": 9, "numerator": "t"}, "interventions": {"always": {"A": 1}}}
    result = run(FRAME, **main, variants={"ICE": {"estimator.method": "ice"}})
    expected = run(FRAME, **main | {"estimator": {}, "weights": {}})
    assert_same(result.variant("ICE"), expected)
    assert result.variant("ICE").warnings == expected.warnings


def test_a_variant_that_loses_the_sandwich_says_so():
    main = MAIN | {"estimator": {"method": "tmle"}, "inference": {"method": "sandwich"}}
    main["outcome"] = MAIN["outcome"] | {"fitter": LogisticRegression()}
    result = run(FRAME, **main, variants={"ICE": {"estimator": {"method": "ice"}}})
    assert result.variant("ICE").estimates.se.isna().all()
    assert any(x.startswith("In the variant `ICE`: The sandwich does not") for x in result.warnings)


def test_failures_are_reported_and_the_rest_is_kept(monkeypatch):
    real = single.result_of

    def result_of(cohort, *rest):
        if cohort.study.estimator.seed > 1:
            raise {2: FitError("No fit."), 3: KeyError("a patient")}[cohort.study.estimator.seed]
        return real(cohort, *rest)

    monkeypatch.setattr(single, "result_of", result_of)
    variants = {
        "Unfit": {"estimator.seed": 2},
        "Bug": {"estimator.seed": 3},
        "Unknown": {"outcome.model": "A + Z"},
        "Invalid": {"estimator.method": "ipw"},
        "Crude": {"outcome.model": "A"},
    }
    result = run(FRAME, variants=variants)
    assert [x["status"] for x in result.run["variants"].values()] == [3, 1, 2, 2, 0]
    assert list(result.variants.variant.unique()) == ["main", "Crude"]
    assert sum("failed." in x for x in result.warnings) == str(result).count("failed") == 4
    assert "a patient" not in json.dumps(result.run)
    with pytest.raises(FitError, match=r"The variant `Unfit` failed. No fit."):
        result.variant("Unfit")
    with pytest.raises(StudyError, match="Did you mean `Crude`"):
        result.variant("crud")


@pytest.mark.parametrize(
    ("variants", "message"),
    [
        ({"Main": {"estimator.seed": 2}}, "cannot be called `Main`"),
        ({"A": {}}, "changes nothing"),
        ({"A": {"outcome.modle": "A"}}, r"In \[variants.A\]: `outcome.modle` is not a known key"),
        ({"A": {"variants.B.estimator.seed": 2}}, "has variants of its own"),
        ({str(x): {"estimator.seed": x} for x in range(101)}, "the limit is 100"),
    ],
)
def test_slips_are_refused_before_anything_runs(variants, message):
    with pytest.raises(StudyError, match=message):
        study(variants=variants)


def test_check_finds_the_faults_of_every_variant():
    variants = {"One": {"outcome.model": "A + Z"}, "Two": {"data.where": "X > 99"}}
    with pytest.raises(StudyError, match=r"(?s)variant `One`.*`Z`.*variant `Two`: Nobody is left"):
        analysis(study(variants=variants), FRAME).check()


def test_variants_are_saved_loaded_and_replaced_and_a_users_files_stay(tmp_path):
    (tmp_path / "study.toml").write_text(STUDY)
    FRAME.to_csv(tmp_path / "visits.csv", index=False)
    FRAME[FRAME.V == 0].to_csv(tmp_path / "other.csv", index=False)
    result, out = analysis(load_study(tmp_path / "study.toml")).run(), tmp_path / "out"
    assert result.variant("Other").run["cohort"]["people"] == FRAME[FRAME.V == 0].id.nunique()
    for format in ("parquet", "csv"):
        result.save(out, format)
        for name in ("main", "../Crude", "Other"):
            loaded = load_result(out).variant(name)
            assert str(loaded) == str(result.variant(name))
            pd.testing.assert_frame_equal(loaded.contrasts, result.variant(name).contrasts)
    assert not list(out.rglob("*.parquet"))
    (out / "variants/1-crude/notes.txt").write_text("mine")
    result.variant("Other").save(out)
    left = [x.relative_to(out) for x in out.glob("*/**/*")]
    assert sorted(left) == [Path("variants/1-crude"), Path("variants/1-crude/notes.txt")]


def test_a_refresh_sees_a_file_that_only_a_variant_reads(tmp_path):
    main, other = tmp_path / "main.csv", tmp_path / "other.csv"
    for file in (main, other):
        FRAME.to_csv(file, index=False)
    keys = study(data={"source": main}, variants={"Other": {"data.source": other}})
    record = analysis(keys).run_if_changed({}).run
    assert analysis(keys).run_if_changed(record) is None
    FRAME[FRAME.V == 1].to_csv(other, index=False)
    assert analysis(keys).run_if_changed(record)


def test_every_part_of_a_bootstrap_resumes_from_its_own_checkpoint(tmp_path):
    groups = {"estimator.by": ["V", "X > 0"], "estimator.fit_by_group": True}
    main = MAIN | {"estimator": MAIN["estimator"] | {"horizon": 2}, "interventions": {}}
    inference = {"method": "bootstrap", "replicates": 2}
    keys = study(**main, inference=inference, variants={"Groups": groups})
    first, second = (
        replace(analysis(keys, FRAME), checkpoint=Checkpoint(tmp_path)).run().variant("Groups")
        for _ in range(2)
    )
    assert first.run["resumed_parts"] == 0 < second.run["resumed_parts"]
    assert_same(second, first)


def test_a_refresh_sees_a_column_of_a_table_that_only_a_variant_reads():
    keys = study(variants={"Adjusted": {"outcome.model": "A + L + X"}})
    record = analysis(keys, FRAME).run_if_changed({}).run
    assert analysis(keys, FRAME.assign(w=0)).run_if_changed(record) is None
    assert analysis(keys, FRAME.assign(X=np.abs(FRAME.X))).run_if_changed(record)
