"""The OMOP example recovers the mechanism that its tables were written from."""

import shutil
from importlib.resources import files

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import sqlgcomp
from sqlgcomp import cli
from sqlgcomp.examples.omop_tables import DATA_CUT, follow, write_tables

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


def test_the_risks_are_within_four_standard_errors_of_the_truth(trial):
    folder, people, eligible = trial
    settings = ["method=bootstrap", "replicates=30", "simulations=1000"]
    study = sqlgcomp.load_study(folder / "study.toml", [f"inference.{x}" for x in settings])
    estimates = sqlgcomp.run(study, threads=1, quiet=True).estimates.query("time == 24")
    age, female = (np.tile(x[eligible], 25) for x in (people.age, people.female))
    for name, rule in RULES.items():
        months = list(follow(age, female, np.random.default_rng(3), rule))[:24]
        for state in ("stroke", "death"):
            truth = sum(getattr(month, state).mean() for month in months)
            (row,) = estimates.query("intervention == @name and state == @state").itertuples()
            error = np.sqrt(row.se**2 + truth * (1 - truth) / len(age))
            assert abs(row.estimate - truth) < 4 * error, (name, state)


def test_the_example_runs_without_a_warning(tmp_path):
    output = command("example", "omop", "--out", tmp_path, "--set", "estimator.simulations=500")
    assert "Risk of stroke after 24 periods" in output
    assert sqlgcomp.load_result(tmp_path).run["warnings"] == []
