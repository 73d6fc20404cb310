"""Imputed copies, against Rubin's rules applied by hand to a run of each."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from small_studies import analysis, assert_close, cohort, pick, run, study

from sqlgcomp import DataError, StudyError, load_result

FRAME = cohort(400)
MODEL = {"model": "A + L + X"}
IMPUTED = {"imputation": "m"}
TREATMENT = {"A": {"family": "binary", "model": "L + X + lag(A)"}}


def copy(number):
    """Half of the people have another X in each copy."""
    drawn = np.random.default_rng(number).normal(size=400)[FRAME.id] + FRAME.Y.max() * FRAME.V
    return FRAME.assign(m=number, X=FRAME.X.where(FRAME.id % 2 == 0, drawn))


COPIES = [copy(number) for number in (1, 2, 3)]
STACKED = pd.concat(COPIES, ignore_index=True)


def by_hand(estimates, errors):
    """The estimate, its standard error and its confidence interval."""
    estimates, copies = np.array(estimates), len(estimates)
    within, between = np.mean(np.square(errors), axis=0), estimates.var(axis=0, ddof=1)
    error = np.sqrt(within + (1 + 1 / copies) * between)
    degrees = (copies - 1) * (1 + within / ((1 + 1 / copies) * between)) ** 2
    centre = estimates.mean(axis=0)
    return np.array([centre, error, *stats.t.interval(0.95, degrees, centre, error)])


def figures(table, **labels):
    return np.array([pick(table, x, **labels) for x in ("estimate", "se", "lower", "upper")])


def test_every_estimate_is_pooled_by_rubins_rules_and_ratios_on_the_log_scale():
    sections = {
        "outcome": MODEL,
        "variables": TREATMENT,
        "estimator": {"by": "V", "time_in_state": True, "hazard_ratio": True, "compare": "ipw"},
        "inference": {"method": "sandwich"},
    }
    pooled, each = run(STACKED, data=IMPUTED, **sections), [run(x, **sections) for x in COPIES]
    always = {"intervention": "always"}
    for name, labels in {
        "estimates": always,
        "time_in_state": always,
        "time_in_state_contrasts": always,
        **{x: {"measure": "difference"} for x in ("contrasts", "group_contrasts", "comparison")},
    }.items():
        own = np.array([figures(x.tables[name], **labels) for x in each])
        assert_close(figures(pooled.tables[name], **labels), by_hand(own[:, 0], own[:, 1]))
    for measure in ("ratio", "hazard_ratio"):
        own = np.array([figures(x.contrasts, measure=measure) for x in each])
        logs = by_hand(np.log(own[:, 0]), own[:, 1] / own[:, 0])
        found = figures(pooled.contrasts, measure=measure)
        assert_close(found[[0, 2, 3]], np.exp(logs[[0, 2, 3]]), 1e-5)
        assert_close(found[1] / found[0], logs[1], 1e-5)
    difference, ratio, needed = (
        pick(pooled.contrasts, measure=x, **always) for x in ("difference", "ratio", "nnt")
    )
    assert_close(needed, -1 / difference)
    e_values = pick(pooled.contrasts, "e_value", measure="ratio", **always)
    assert_close(e_values, (1 + np.sqrt(1 - ratio)) / ratio)
    ice, ipw = (pick(pooled.comparison, method=x, measure="ratio") for x in ("ice", "ipw"))
    assert_close(pick(pooled.comparison, "gap", method="ipw", measure="ratio"), ipw - ice)
    fits = by_hand(*([x.coefficients[name] for x in each] for name in ("estimate", "se")))
    assert_close(pooled.coefficients[["estimate", "se"]].T, fits[:2])
    assert pooled.run["cohort"] == each[0].run["cohort"]
    assert "3 imputed copies are pooled by Rubin's rules" in str(pooled)


def test_identical_copies_give_the_wald_interval_of_one():
    twice = pd.concat([FRAME.assign(m="a"), FRAME.assign(m="b")])
    inference = {"method": "bootstrap", "replicates": 10}
    pooled = run(twice, data=IMPUTED, inference=inference)
    one = run(FRAME, inference=inference | {"interval": "wald"})
    pd.testing.assert_frame_equal(pooled.estimates, one.estimates)
    pd.testing.assert_frame_equal(
        pooled.contrasts.drop(columns="se"), one.contrasts.drop(columns="se")
    )
    assert "replicates" not in pooled.tables


def test_a_file_in_any_order_is_pooled_and_saved(tmp_path):
    STACKED.sample(frac=1, random_state=1).to_csv(tmp_path / "copies.csv", index=False)
    pooled = run(tmp_path / "copies.csv", data=IMPUTED, outcome=MODEL)
    mean = np.mean([run(x, outcome=MODEL).estimates.estimate for x in COPIES], axis=0)
    assert_close(pooled.estimates.estimate, mean)
    assert pooled.estimates.se.isna().all()
    pooled.save(tmp_path / "out")
    assert str(load_result(tmp_path / "out")) == str(pooled)


def test_eligibility_may_differ_and_table_one_is_the_mean_of_the_copies():
    frames = [x.assign(town=np.where((x.id == 0) & (x.m == 2), "far", "near")) for x in COPIES]
    sections = {"outcome": MODEL, "characteristics": {"columns": ["town", "X"], "by": "A"}}
    where = {"where": "X > -1 OR id = 0"}
    pooled = run(pd.concat(frames), data=IMPUTED | where, **sections)
    first_rows = [x[(x.t == 0) & ((x.X > -1) | (x.id == 0))] for x in frames]
    assert pooled.run["imputations"] == {"copies": 3, "people": list(map(len, first_rows))}
    assert any(x.startswith("Who is eligible differs") for x in pooled.warnings)
    table = pooled.characteristics
    treated = np.mean([x.X[x.A == 1].mean() for x in first_rows])
    assert_close(pick(table, "mean", variable="X", group="1"), treated)
    assert_close(table[table.group.isna() & (table.variable == "town")]["mean"].sum(), 1)
    assert list(table.variable) == sorted(table.variable, reverse=True)
    (rare,) = pooled.run["characteristics"]["rare"]
    assert table.level[rare["row"]] == "far"


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (STACKED[(STACKED.id != 7) | (STACKED.m != 2)], "differ in their people.*lacks 1 person"),
        (STACKED.assign(id=STACKED.id + 1000 * STACKED.m), "differ in their people"),
        (COPIES[0], "`m` takes 1 value"),
        (STACKED.assign(m=STACKED.m.where(STACKED.m > 1)), "`m` is missing in"),
        (
            pd.concat([FRAME.assign(m=0, X=FRAME.X.where(FRAME.id % 2 == 0)), STACKED]),
            "Copy 0 of `m` has blanks in `X`",
        ),
        (
            STACKED.assign(X=STACKED.X.mask((STACKED.m == 3) & (STACKED.id == 1))),
            "In the imputed copy 3: .*`X` is missing",
        ),
        (
            STACKED[(STACKED.m != 2) | (STACKED.t < 2)],
            "imputed copy 2: Its times differ",
        ),
    ],
)
def test_copies_that_cannot_be_pooled_are_refused(frame, message):
    with pytest.raises(DataError, match=message):
        run(frame, data=IMPUTED, outcome=MODEL)


def test_what_rubins_rules_do_not_give_is_refused(tmp_path):
    for key, value in (("bands", True), ("interval", "percentile")):
        with pytest.raises(StudyError, match=f"Remove `inference.{key}`"):
            study(data=IMPUTED, inference={"method": "bootstrap", key: value})
    imputed = analysis(study(data=IMPUTED), STACKED)
    assert imputed.check().startswith("The first of 3 imputed copies: 400 people")
    for command in (imputed.script, lambda: imputed.write_periods(tmp_path / "rows.parquet")):
        with pytest.raises(StudyError, match=r"`data.imputation` makes several analyses"):
            command()


def test_a_group_that_one_copy_lacks_has_the_mean_of_the_others():
    frame = STACKED.assign(age=60, W=((STACKED.id < 8) & (STACKED.m != 2)) * 1)
    table = run(
        frame, data=IMPUTED, characteristics={"columns": ["age"], "by": "W"}
    ).characteristics
    assert list(table["mean"]) == [60, 60, 60]
    assert list(table.n) == [400, 395, 5]


def test_copies_must_estimate_and_describe_the_same_things(tmp_path):
    other_level = STACKED.assign(Z=STACKED.id % 4, W=(STACKED.id < 8) * STACKED.m)
    STACKED[STACKED.t == 0].drop(columns="id").to_csv(target := tmp_path / "t.csv", index=False)
    for frame, sections, message in (
        (other_level, {"estimator": {"by": ["Z", "W"]}}, "Its groups differ"),
        (
            STACKED[(STACKED.m == 1) | (STACKED.t < 2)],
            {"estimator": {"times": [1], "time_in_state": True}},
            "Its times differ",
        ),
        (STACKED, {"characteristics": {"columns": ["qcut(X, 2)"]}}, "Choose the cut points"),
        (STACKED, {"target": {"source": target}}, "`m` is a column of t.csv too"),
        (STACKED.assign(m=pd.to_datetime(STACKED.m, unit="D")), {}, "Number the imputed copies"),
    ):
        with pytest.raises(DataError, match=message):
            run(frame, data=IMPUTED, **sections)
