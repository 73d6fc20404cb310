"""The generated designs: their truth, their cohorts, and whether their studies describe them."""

import csv
import re
import tomllib

import duckdb
import numpy as np
import pyarrow.parquet as pq
import pytest

from sqlgcomp.synth import DESIGNS, design, ehr, lifestyle, write_cohort


def study_of(name):
    return tomllib.loads(DESIGNS[name].study_text())


def query(cohort, sql):
    with duckdb.connect() as connection:
        connection.register("cohort", cohort)
        return connection.sql(sql).fetchall()


def terms_of(formula, groups):
    """The terms of a formula of plain sums and differences, reading earlier(x) as x."""
    terms = set()
    for sign, term in re.findall(r"([+-]) ([^+-]+)", "+ " + " ".join(formula.split())):
        term = re.sub(r"earlier\((\w+)\)", r"\1", term.strip())
        named = terms_of(groups[term], groups) if term in groups else {term}
        terms = terms | named if sign == "+" else terms - named
    return terms


def terms_read_by(equation):
    """The terms that a model needs to hold this equation of the mechanism."""
    for spelling, effects in (
        ("{}", equation.now),
        ("lag({})", equation.lag1),
        ("lag({}, 2)", equation.lag2),
    ):
        for name, effect in effects.items():
            column = spelling.format(name)
            if not isinstance(effect, tuple):
                yield column
            elif name in lifestyle.AMOUNTS:
                yield f"cut({column}, {list(lifestyle.AMOUNTS[name].cuts)})"
            else:
                yield f"C({column})"


@pytest.mark.parametrize(
    ("intervention", "shares"),
    [("always", [0.4689, 0.4006, 0.1305]), ("never", [0.3839, 0.4762, 0.1399])],
)
def test_multistate_truth_matches_an_independent_enumeration(intervention, shares):
    truth = DESIGNS["multistate"].truth()
    assert [truth[intervention, state, 3] for state in "123"] == pytest.approx(shares, abs=5e-5)


def test_multistate_cohort_weighted_for_censoring_follows_the_natural_truth():
    persons = 60_000
    shares = query(
        DESIGNS["multistate"].cohort(persons),
        f"""
        SELECT period + 1, Y, sum(weight) / {persons}
        FROM (SELECT *, product(1 + exp(-3 - 0.5 * A)) OVER (PARTITION BY id ORDER BY period) weight
              FROM cohort)
        WHERE Y < 3 GROUP BY ALL
        """,
    )
    truth = DESIGNS["multistate"].truth()
    assert len(shares) == 6
    for time, state, share in shares:
        assert share == pytest.approx(truth["natural", str(state), time], abs=0.007)


@pytest.mark.parametrize(
    ("intervention", "treatment"),
    [("natural", ehr.TREATMENT), ("never", ehr.Linear(-50.0)), ("always", ehr.Linear(50.0))],
)
def test_ehr_recursion_agrees_with_people_drawn_under_the_rule(
    intervention, treatment, monkeypatch
):
    exact = list(ehr._risks(ehr.INTERVENTIONS[intervention]))
    monkeypatch.setitem(ehr.VARIABLES, "treatment", treatment)
    event_free, risks = 1.0, []
    for period in ehr.follow(50_000, np.random.default_rng(1)):
        hazard = ehr.EVENT.probability(ehr.History(period.columns, {}, {}))
        event_free = event_free * (1 - hazard)
        risks.append(1 - event_free.mean())
    assert risks == pytest.approx(exact, rel=0.012)


def test_ehr_has_a_rare_outcome_and_confounding_that_shrinks_the_benefit():
    cohort = DESIGNS["ehr"].cohort(200_000)
    [(events, crude_ratio)] = query(
        cohort,
        """SELECT sum(event), avg(event) FILTER (treatment = 1) / avg(event) FILTER (treatment = 0)
           FROM cohort""",
    )
    assert 1600 < events < 2400
    assert crude_ratio > 1.1 * np.exp(ehr.EVENT.now["treatment"])


def test_stored_lifestyle_truth_matches_a_smaller_simulation():
    simulated, stored = lifestyle.simulate_truth(10_000), lifestyle.truth()
    assert simulated == pytest.approx(stored, rel=0.03)
    # Interventions share their random numbers, so an effect is far more precise than a risk.
    for name in lifestyle.INTERVENTIONS:
        found, true = (x[name, "chd", 10] - x["natural", "chd", 10] for x in (simulated, stored))
        assert found == pytest.approx(true, rel=0.1)


def test_lifestyle_cohort_follows_the_natural_truth():
    persons = 40_000
    [risks] = query(
        DESIGNS["lifestyle"].cohort(persons),
        f"SELECT sum(chd) / {persons}, sum(death) / {persons} FROM cohort",
    )
    truth = lifestyle.truth()
    expected = truth["natural", "chd", 10], truth["natural", "death", 10]
    assert risks == pytest.approx(expected, abs=0.006)


def test_lifestyle_leaves_blank_only_what_was_not_asked():
    cohort = DESIGNS["lifestyle"].cohort(500)
    blank = {name for name in cohort.column_names if cohort[name].null_count}
    assert blank == {"diet", "alcohol"}
    periods = query(cohort, "SELECT DISTINCT period FROM cohort WHERE diet IS NULL ORDER BY 1")
    assert [period for (period,) in periods] == [-1, 1, 3, 5, 7, 9]


def test_lifestyle_rules_in_the_study_are_those_of_the_truth():
    study = study_of("lifestyle")
    people = lifestyle.People(300, np.random.default_rng(1))
    people.advance(-2, lifestyle.INTERVENTIONS["natural"])
    connection = duckdb.connect()
    connection.register("people", {name: 1.0 * value for name, value in people.values.items()})
    rows = connection.sql(f"SELECT *, {study['derive']['diagnosed']} AS diagnosed FROM people")
    for name, rules in study["interventions"].items():
        changes = lifestyle.INTERVENTIONS[name].changes(people.values)
        assert changes.keys() == rules.keys()
        for column, rule in rules.items():
            if isinstance(rule, dict):
                rule = f"CASE WHEN {rule['when']} THEN {rule['set']} ELSE {column} END"
            values = rows.project(f"({rule})::DOUBLE AS value").fetchnumpy()["value"]
            np.testing.assert_allclose(values, changes[column], rtol=1e-6)


def test_ehr_models_hold_every_term_of_the_mechanism():
    study = study_of("ehr")
    assert list(study["variables"]) == list(ehr.VARIABLES)
    models = [*study["variables"].values(), study["censoring"], study["outcome"]]
    equations = [*ehr.VARIABLES.values(), ehr.CENSORING, ehr.EVENT]
    for model, equation in zip(models, equations, strict=True):
        assert set(terms_read_by(equation)) <= terms_of(model["model"], study["terms"])


def test_lifestyle_models_hold_every_term_of_the_mechanism():
    study = study_of("lifestyle")
    order = list(study["variables"])
    assert order == list(lifestyle.VARIABLES)
    pairs = [(study["outcome"], lifestyle.CHD), (study["competing"], lifestyle.DEATH)]
    for name, variable in lifestyle.VARIABLES.items():
        for equation in vars(variable).values():
            if isinstance(equation, lifestyle.Linear):
                assert equation.now.keys().isdisjoint(order[order.index(name) :])
                pairs.append((study["variables"][name], equation))
    assert len(pairs) == 22
    for model, equation in pairs:
        assert set(terms_read_by(equation)) <= terms_of(model["model"], study["terms"])


@pytest.mark.parametrize(
    ("name", "ends", "first", "last"),
    [
        ("multistate", "C = 1 OR Y = 3", 0, 2),
        ("ehr", "censored = 1 OR event = 1", 0, 5),
        ("lifestyle", "death = 1 OR chd = 1", -2, 9),
    ],
)
def test_rows_run_without_gaps_until_follow_up_ends(name, ends, first, last, monkeypatch):
    monkeypatch.setattr(design, "CHUNK_PERSONS", 400)
    people = query(
        DESIGNS[name].cohort(1000),
        f"""SELECT id, list(period ORDER BY period), min(period) FILTER ({ends})
            FROM cohort GROUP BY id ORDER BY id""",
    )
    assert [person for person, _, _ in people] == list(range(1, 1001))
    for _, periods, end in people:
        assert periods == list(range(first, (last if end is None else end) + 1))


@pytest.mark.parametrize("name", DESIGNS)
def test_written_files_agree_with_each_other(name, tmp_path):
    path = write_cohort(name, 200, tmp_path / "new", seed=3)
    study = tomllib.loads(path.read_text())
    cohort = pq.read_table(path.parent / study["data"]["source"])
    assert cohort.equals(DESIGNS[name].cohort(200, seed=3))
    assert {*study["variables"], study["outcome"]["column"]} <= set(cohort.column_names)
    truth = list(csv.DictReader((path.parent / "truth.csv").read_text().splitlines()))
    assert list(truth[0]) == ["intervention", "state", "time", "value"]
    assert {row["intervention"] for row in truth} == {"natural", *study["interventions"]}


def test_the_seed_decides_the_file_and_chunks_differ(tmp_path, monkeypatch):
    monkeypatch.setattr(design, "CHUNK_PERSONS", 100)
    for folder, seed in ("first", 1), ("again", 1), ("other", 2):
        write_cohort("multistate", 200, tmp_path / folder, seed)
    first, again, other = (tmp_path / f / "cohort.parquet" for f in ("first", "again", "other"))
    assert first.read_bytes() == again.read_bytes() != other.read_bytes()
    file = pq.ParquetFile(first)
    assert not file.read_row_group(0)["L"].equals(file.read_row_group(1)["L"])


@pytest.mark.parametrize(
    ("name", "persons", "seed", "message"),
    [("her", 10, 1, "Choose from"), ("ehr", 0, 1, "not 0"), ("ehr", 10, -1, "not -1")],
)
def test_a_bad_request_writes_nothing(name, persons, seed, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        write_cohort(name, persons, tmp_path / "new", seed)
    assert not (tmp_path / "new").exists()
