"""`sqlgcomp check` tells every problem in one go, or else the cohort's flow."""

import re

import pytest
from tiny_cohorts import check

from sqlgcomp import DataError, SqlgcompError, StudyError

SOUND = "id t age L A Y\n 1 0 50 0 0 0\n 1 1 50 1 1 1\n 2 0 60 1 1 0\n 2 1 60 0 0 0"
NICE = {"estimator": {"method": "nice"}}


def problems(*arguments, **sections):
    with pytest.raises(SqlgcompError) as raised:
        check(*arguments, **sections)
    heading, *items = re.split(r"\n ?\d+\. ", str(raised.value))
    assert heading == f"There are {len(items)} problems."
    return items


def assert_says(items, *words):
    assert len(items) == len(words), items
    for item, wanted in zip(items, words, strict=True):
        assert wanted in item


def test_the_flow_accounts_for_everyone():
    table = """
        id      t age Y D
        young   0 17  0 0
        unknown 0 _   0 0
        event   0 50  1 0
        dies    0 50  0 1
        during  0 50  _ _
        after   0 50  0 0
        whole   0 50  0 0
        whole   1 50  0 0
        """
    assert check(table, {"where": "age > 17"}, competing={"column": "D"}).splitlines() == [
        "5 people, 6 person-periods, over 2 periods.",
        "  7  people read",
        "  2  excluded",
        "  1    who have a missing value for `data.where`",
        "  1    who do not meet `data.where`",
        "  5  at risk in period 0",
        "  1  events in `Y`",
        "  1  competing events in `D`",
        "  2  censored",
        "  1    during a period",
        "  1    after a period",
        "  1  at risk in period 1",
    ]


def test_every_unknown_name_is_told():
    items = problems(
        SOUND,
        {"time": "period", "where": "agee > 1"},
        {"model": "AA + C(LL, ref=1) + old"},
        derive={"old": "age > 65", "broken": "age +"},
        interventions={"never": {"B": 0}},
    )
    assert_says(items, "`period`", "`agee`", "derive.broken", "`AA`", "`LL`", "`B`")


def test_faults_of_models_rules_and_data_are_told_together():
    items = problems(
        SOUND + "\n 3 0 _ 0 0 0\n 3 2 _ 0 0 0\n 4 1 70 0 0 0\n 5 0 70 0 0 2",
        outcome={"model": "A + age"},
        variables={
            "L": {"family": "binary", "model": "A"},
            "A": {"family": "binary", "model": "lag(LL)"},
        },
        interventions={"a": {"A": [1]}, "b": {"A": "1 +"}, "c": {"A": "high"}, "d": {"A": 1}},
        **NICE,
    )
    assert_says(
        items,
        "no column `LL`",
        "[interventions.b]",
        "gap for 1 person",
        "Late entry",
        "`Y` must be 0, 1 or missing",
        "comes later in the period",
        "[interventions.a]",
        "no column `high`",
        "`age` is missing in 2",
    )


def test_a_model_that_is_not_fitted_is_not_checked():
    assert "2 people" in check(SOUND, variables={"L": {"model": "absent"}})


def test_an_id_is_no_categorical():
    with pytest.raises(DataError, match="a level for each person"):
        check(SOUND, outcome={"model": "C(ID)"})


def test_too_many_levels_are_refused():
    table = "id t code Y\n" + "\n".join(f"{i} 0 c{i} 0" for i in range(2501))
    with pytest.raises(DataError, match="more than 2,500 levels"):
        check(table, outcome={"model": "code"})


def test_too_many_person_periods_are_refused_before_any_is_made():
    table = "id seconds Y\n" + "\n".join(f"{i} 86400 0" for i in range(25_000))
    with pytest.raises(DataError, match="2,160,000,000 person-periods, and the limit"):
        check(table, {"layout": "persons", "follow_up": "seconds"})


@pytest.mark.parametrize(
    "sections",
    [
        {"data": {"max_gap": 1001}},
        {"data": {"layout": "persons", "follow_up": "age", "history": 1001}},
        {"estimator": {"simulations": 100_000_001}},
        {"inference": {"replicates": 100_001}},
    ],
)
def test_a_setting_past_its_limit_is_refused(sections):
    with pytest.raises(StudyError, match="less than or equal to"):
        check(SOUND, **sections)


@pytest.mark.parametrize("method", ["ice", "baseline"])
def test_a_rule_that_no_model_reads_is_refused_before_any_fit(method):
    sections = {"interventions": {"never": {"A": 0}}, "estimator": {"method": method}}
    with pytest.raises(DataError, match="changes `A`, but no model has a term for it"):
        check(SOUND, outcome={"model": "L"}, **sections)
