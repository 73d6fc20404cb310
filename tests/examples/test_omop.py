"""The OMOP example recovers the mechanism that its tables were written from."""

import re
import shutil
from importlib.resources import files

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy.special import expit

import sqlgcomp
from sqlgcomp import cli
from sqlgcomp.examples.omop_cdm import DATA_CUT
from sqlgcomp.examples.omop_tables import follow, write_tables

RULES = {
    "natural": None,
    "sustained": lambda month, angioedema, treated: treated | ~angioedema,
    "stop": lambda month, angioedema, treated: treated & False,
}


def command(*arguments):
    done = CliRunner().invoke(cli.sqlgcomp, [*map(str, arguments), "--threads", "1", "--quiet"])
    assert done.exit_code == 0, done.exception
    return done.output


@pytest.fixture(scope="module")
def trial(tmp_path_factory):
    folder = tmp_path_factory.mktemp("omop")
    shutil.copytree(files("sqlgcomp.examples") / "omop", folder, dirs_exist_ok=True)
    people = write_tables(folder, persons=6000, seed=2)
    eligible = (people.age >= 40) & (people.days_observed >= 365) & ~people.earlier_stroke
    return folder, people, eligible & people.user


def test_the_periods_are_the_months_that_were_drawn(trial):
    folder, people, eligible = trial
    command("periods", folder / "study.toml", "--out", folder / "periods.parquet")
    periods = pd.read_parquet(folder / "periods.parquet")
    assert set(periods["person_id"] - 1) == set(np.flatnonzero(eligible))
    for number, rows in periods.groupby("month"):
        who, month = rows["person_id"].to_numpy() - 1, people.months[number]
        assert month.at_risk[who].all()
        for name in ("visit", "sbp", "angioedema", "treated"):
            assert (rows[name] == getattr(month, name)[who]).all(), (name, number)
        ended = rows["stroke"].notna().to_numpy()
        assert not ended[people.first_day(number + 1)[who] > DATA_CUT + 1].any()
        for name in ("stroke", "death"):
            assert (rows[name] == getattr(month, name)[who])[ended].all(), (name, number)


def test_without_their_descendants_the_listed_concepts_miss_most_strokes(trial):
    """With them, the test above finds every one."""
    folder, strokes = trial[0], []
    text = (folder / "study.toml").read_text()
    (folder / "bare.toml").write_text(re.sub(r'("stroke.csv"), ancestors = ".*"', r"\1", text))
    for study in ("study.toml", "bare.toml"):
        command("periods", folder / study, "--out", folder / "periods.parquet")
        strokes.append(pd.read_parquet(folder / "periods.parquet")["stroke"].sum())
    assert 0 < strokes[1] < strokes[0] / 4


@pytest.fixture(scope="module")
def result(trial):
    settings = ["method=bootstrap", "replicates=30", "simulations=1000"]
    study = sqlgcomp.load_study(trial[0] / "study.toml", [f"inference.{x}" for x in settings])
    return sqlgcomp.run(study, threads=1, quiet=True)


@pytest.fixture(scope="module")
def under_rules(trial):
    """The age and sex of 25 copies of each eligible person, and their months under each rule."""
    _, people, eligible = trial
    age, female = (np.tile(x[eligible], 25) for x in (people.age, people.female))
    months = {
        name: list(follow(age, female, np.random.default_rng(3), rule))[:24]
        for name, rule in RULES.items()
    }
    return age, female, months


def test_the_risks_are_within_four_standard_errors_of_the_truth(result, under_rules):
    """Strokes are too few for this to find a bias smaller than the effect. The next test does."""
    estimates, (age, _, months) = result.estimates.query("time == 24"), under_rules
    for name in RULES:
        for state in ("stroke", "death"):
            truth = sum(getattr(month, state).mean() for month in months[name])
            (row,) = estimates.query("intervention == @name and state == @state").itertuples()
            error = np.sqrt(row.se**2 + truth * (1 - truth) / len(age))
            assert abs(row.estimate - truth) < 4 * error, (name, state)


def test_given_the_fitted_hazards_the_effects_are_within_a_tenth_of_the_truth(result, under_rules):
    """Nearly all the noise is in those two fits, so the true mechanism is run with them."""
    age, female, months = under_rules

    def hazard(model, month):
        values = {"Intercept": 1, "age": age, "female": female} | vars(month)
        fit = result.coefficients[result.coefficients["model"] == model]
        return expit(sum(row.estimate * values[row.term] for row in fit.itertuples()))

    def risk(name):
        event_free, strokes = 1, 0
        for month in months[name]:
            alive, stroke = event_free * (1 - hazard("death", month)), hazard("stroke", month)
            event_free, strokes = alive * (1 - stroke), strokes + alive * stroke
        return strokes.mean()

    found = result.contrasts.query("time == 24 and state == 'stroke' and measure == 'difference'")
    effects = {name: risk(name) - risk("stop") for name in ("natural", "sustained")}
    assert dict(found[["intervention", "estimate"]].values) == pytest.approx(effects, rel=0.1)


def test_the_example_runs_without_a_warning(tmp_path):
    output = command("example", "omop", "--out", tmp_path, "--set", "estimator.simulations=500")
    assert "Risk of stroke after 24 periods" in output
    assert sqlgcomp.load_result(tmp_path).run["warnings"] == []
