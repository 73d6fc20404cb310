"""The trial example recovers the people, and the effect, that its tables were written from."""

import shutil
import tomllib
from dataclasses import replace
from importlib.resources import files
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner
from doc_examples import blocks_of
from small_studies import pick

import sqlgcomp
from sqlgcomp import cli
from sqlgcomp.examples.trial_tables import Quarter, write_tables

TRIALS, HORIZON = 6, 8


@pytest.fixture(scope="module")
def generated(tmp_path_factory):
    folder = tmp_path_factory.mktemp("trial")
    shutil.copytree(files("sqlgcomp.examples") / "trial", folder, dirs_exist_ok=True)
    return folder, write_tables(folder)


@pytest.fixture(scope="module")
def result(generated):
    """The main analysis alone. The guide runs the variants."""
    study = sqlgcomp.load_study(generated[0] / "study.toml").model_copy(update={"variants": {}})
    return sqlgcomp.run(study, threads=1, quiet=True)


@pytest.fixture(scope="module")
def enrolled(generated):
    """How many remain after each criterion, and the first quarter of every person-trial."""
    people = generated[1]
    criteria = [
        (people.days_observed >= 365) & (people.days_off >= 365),
        ~people.has_gap,
        people.quarters[0].age >= 40,
        ~people.earlier_stroke,
        ~people.earlier_statin,
    ]
    left, quarters = np.logical_and.accumulate(criteria), people.quarters[:TRIALS]
    started = np.logical_or.accumulate([x.statin for x in quarters])
    unused = left[-1] & people.at_risk[:TRIALS] & ~np.pad(started[:-1], [(1, 0), (0, 0)])
    eligible = unused & [x.ldl >= 100 for x in quarters]
    starts = {x: np.array([getattr(q, x) for q in quarters])[eligible] for x in vars(quarters[0])}
    return [*left.sum(axis=1), unused.sum(), eligible.sum()], Quarter(**starts)


def test_the_flow_counts_the_people_who_were_drawn(generated, result, enrolled):
    assert result.attrition["remaining"].tolist() == enrolled[0]
    assert result.warnings == []
    # Some new users had an earlier course, and some with one are not new.
    days_off = generated[1].days_off
    assert (days_off < 365).sum() > 100 < (np.isfinite(days_off) & (days_off >= 365)).sum()


def test_table_1_is_of_each_trials_first_quarter(result, enrolled):
    starts = enrolled[1]
    for name in ("age", "female", "diabetes", "ldl"):
        values = getattr(starts, name)
        expected = [values.mean(), values[~starts.statin].mean(), values[starts.statin].mean()]
        assert pick(result.characteristics, "mean", variable=name) == pytest.approx(expected)


def true_risk(starts, statin):
    """The mechanism itself, on ten copies of each person-trial. Its error is 0.0004 at most."""
    random = np.random.default_rng(3)
    now = Quarter(**{name: np.tile(values, 10) for name, values in vars(starts).items()})
    now, at_risk, risk = replace(now, statin=np.full(len(now.age), statin)), True, 0
    for _ in range(HORIZON):
        stroke, death = now.events(random)
        risk += (at_risk & stroke).mean()
        now, at_risk = now.retested(random), at_risk & ~stroke & ~death
    return risk


def test_the_intervals_hold_the_true_risks_and_their_difference(result, enrolled):
    always, never = (true_risk(enrolled[1], statin) for statin in (True, False))
    # The guide quotes these.
    assert (always, never) == pytest.approx((0.058, 0.105), abs=0.0005)
    differences = result.contrasts.query("measure == 'difference'")
    for table, name, truth in [
        (result.estimates, "always", always),
        (result.estimates, "never", never),
        (differences, "always", always - never),
    ]:
        labels = {"intervention": name, "state": "stroke", "time": HORIZON}
        lower, upper = (pick(table, end, **labels).item() for end in ("lower", "upper"))
        assert lower < truth < upper < lower + 0.03


def leaves(keys, *path):
    for key, value in keys.items():
        yield from leaves(value, *path, key) if isinstance(value, dict) else [(*path, key, value)]


def test_the_guide_quotes_the_study():
    study = (files("sqlgcomp.examples") / "trial" / "study.toml").read_text("utf-8")
    page = (Path(__file__).parents[2] / "docs" / "target-trial.md").read_text("utf-8")
    blocks = [tomllib.loads(block.text) for block in blocks_of(page) if block.language == "toml"]
    quoted, stated = [x for keys in blocks for x in leaves(keys)], [*leaves(tomllib.loads(study))]
    assert len(quoted) > 30
    assert [key for key in quoted if key not in stated] == []


def test_every_variant_passes_the_checks(tmp_path):
    shutil.copytree(files("sqlgcomp.examples") / "trial", tmp_path, dirs_exist_ok=True)
    write_tables(tmp_path, persons=500)
    done = CliRunner().invoke(cli.sqlgcomp, ["check", str(tmp_path / "study.toml"), "--threads=1"])
    assert done.exit_code == 0, done.exception
