"""The study's [labels] and its unit of time, as figures and the report word them."""

import pytest
from small_studies import MULTISTATE, study

from sqlgcomp.results.labels import Labels

GRID = {"above": {"parameter": "k", "values": [0.5, 2], "rules": {"A": "X > k"}}}


def labels(given=(), **sections):
    return Labels(study(labels=dict(given), **sections).with_grids().model_dump(mode="json"))


def test_a_name_matches_as_it_does_in_a_formula():
    found = labels({"Sex": "Gender", "C(region)": "Area", "age>=65": "Older", "never": "None"})
    names = ["sex", "C(sex)", "region", "age >= 65", "age", "Never"]
    assert list(map(found.name, names)) == ["Gender", "Gender", "Area", "Older", "age", "Never"]


@pytest.mark.parametrize(
    ("variable", "level", "under_its_name", "alone"),
    [
        ("sex", "1", "Women", "Women"),
        ("C(sex)", "1", "Women", "Women"),
        ("sex", "10", "10", "Sex = 10"),
        ("drug", "a", "Apixaban", "Apixaban"),
        ("drug", "A", "A", "drug = A"),
        ("age >= 65", "1", "Older", "Older"),
        ("age >= 65", "0", "no", "age >= 65: no"),
        ("(a > 1) + b", "0", "0", "(a > 1) + b = 0"),
        ("odd (name", "0", "0", "odd (name = 0"),
    ],
)
def test_a_level_has_its_own_label_or_its_variables(variable, level, under_its_name, alone):
    given = {"sex": "Sex", "sex=1": "Women", "drug = 'a'": "Apixaban", "age >= 65 = 1": "Older"}
    found = labels(given)
    assert (found.level(variable, level), found.group(variable, level)) == (under_its_name, alone)


def test_a_state_is_labelled_as_a_level_or_by_its_value():
    found = labels({"Y": "Health", "Y = 3": "Dead", "2": "Ill"}, outcome=MULTISTATE)
    assert list(map(found.state, "123")) == ["Health = 1", "Ill", "Dead"]
    assert [found.variable(f"Y[{x}]") for x in "123"] == ["Health[1]", "Ill", "Dead"]
    assert labels({"Y": "stroke"}).state("Y") == "stroke"


def test_a_grids_member_takes_the_labels_of_its_grid():
    assert labels(grids=GRID).intervention("above_2") == "above_2"
    found = labels({"above": "Treat", "k": "LDL", "above_2": "Late"}, grids=GRID)
    names = ["above_0.5", "above_2", "never"]
    assert list(map(found.intervention, names)) == ["Treat (LDL = 0.5)", "Late", "never"]


@pytest.mark.parametrize(
    ("period", "title", "axis", "elapsed", "span"),
    [
        (None, None, "Periods elapsed", "3 periods", "periods 2-3"),
        (None, "Visit", "Visit", "3 periods", "periods 2-3"),
        (7, "Days", "Days (in periods of 7)", "3 periods", "periods 2-3"),
        ("30 days", None, "Days elapsed", "90 days", "days 31-90"),
        ("2 Weeks", "Follow-up", "Follow-up (weeks)", "6 weeks", "weeks 3-6"),
        ("1 month", "Months since entry", "Months since entry", "3 months", "months 2-3"),
    ],
)
def test_time_is_in_the_unit_that_the_period_was_written_in(period, title, axis, elapsed, span):
    data = {"layout": "persons", "follow_up": "days", "period": period}
    found = labels({"t": title} if title else {}, data=data)
    assert (found.time_axis, found.elapsed(3), found.span(1, 3)) == (axis, elapsed, span)


def test_labels_that_are_alike_say_what_they_stand_for():
    given = {"V": "Diabetes", "V = 1": "Yes", "L = 1": "High", "X = 1": "High"}
    found = labels(given | {"never": "Care", "always": "Care"})
    assert [found.group(x, "1") for x in "VLX"] == ["Diabetes: Yes", "L: High", "X: High"]
    assert found.intervention("never") == "Care (never)"
