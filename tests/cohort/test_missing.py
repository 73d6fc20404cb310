"""[missing] and `max_gap`: what is filled, who is censored, and the counts of both."""

import pytest
from tiny_cohorts import build, check

from sqlgcomp import DataError, StudyError

BLANKS = """
    id     t  x Y
    a      0  1 0
    a      1  _ 0
    a      2  _ 0
    a      3  4 1
    b      0  5 0
    b      1  _ 0
    b      2  6 0
    b      3  _ 0
    padded 0  7 0
    padded 1  _ _
    padded 2  _ _
    event  0  8 1
    event  1  _ _
    """


def test_carry_fills_real_rows_and_not_padding():
    built = build(BLANKS, missing={"X": "carry"})
    assert built.by_id("x") == {"a": [1, 1, 1, 4], "b": [5, 5, 6, 6], "padded": [7], "event": [8]}
    assert built.warnings == ["Carried `X` forward into 4 rows of 2 people ([missing])."]


def test_a_limited_carry_then_censors():
    built = build(BLANKS, missing={"x": {"carry": 1}})
    assert built.by_id("x") == {"a": [1, 1], "b": [5, 5, 6, 6], "padded": [7], "event": [8]}
    assert built.risk_sets[:2] == [(4, 1, 0, 0, 1), (2, 0, 0, 0, 1)]
    assert built.warned("into 3 rows of 2 people")
    assert built.warned("Censored 1 person where `x` is missing")


def test_censor_ends_follow_up_where_a_value_is_first_missing():
    built = build(
        BLANKS + "never 0 _ 0\n never 1 1 0\n whole 0 1 0\n whole 1 1 0", missing={"x": "censor"}
    )
    assert built.risk_sets == [(5, 1, 0, 0, 3), (1, 0, 0, 0, 0)]
    assert built.warned("1 of 6 people, who have no `x` in their first period")


def test_the_censored_are_counted_by_column_and_among_the_eligible():
    table = """
        id t x z ok Y
        1  0 1 1 1  0
        1  1 _ 1 1  0
        2  0 1 1 1  0
        2  1 1 _ 1  0
        2  2 _ 1 1  0
        3  0 1 1 0  0
        3  1 _ 1 0  0
        4  0 1 1 1  0
        4  1 1 1 1  0
        """
    assert build(table, {"where": "ok"}, missing={"x": "censor", "z": "censor"}).warnings == [
        "Censored 1 person where `x` is missing ([missing]).",
        "Censored 1 person where `z` is missing ([missing]).",
    ]


def test_derived_variables_and_eligibility_see_the_carried_value():
    built = build(
        "id t x Y\n 1 -1 150 _\n 1 0 _ 0\n 1 1 120 0",
        {"where": "x > 140"},
        missing={"x": "carry"},
        variables={"high": {"observed": "x > 140"}},
    )
    assert built.by_id("high") == {"1": [1, 1, 0]}


def test_a_derived_name_and_text_can_be_carried():
    built = build(
        "id t x s Y\n 1 0 3 a 0\n 1 1 -9 _ 0",
        derive={"clean": "nullif(x, -9)"},
        missing={"clean": "carry", "s": "carry"},
    )
    assert (built.by_id("clean"), built.by_id("s")) == ({"1": [3, 3]}, {"1": ["a", "a"]})


def test_a_question_that_was_not_asked_is_not_missing():
    built = build(
        "id t x Y\n 1 0 1 0\n 1 1 _ 0\n 1 2 2 0\n 1 3 _ 0\n 1 4 _ 0",
        missing={"x": "censor"},
        variables={"x": {"when": "t % 2 = 0"}},
    )
    assert built.by_id("x") == {"1": [1, 1, 2, 2]}


@pytest.mark.parametrize(
    ("missing", "words"),
    [({}, r'under \[missing\]: x = "carry"'), ({"x": "carry"}, "no earlier value to carry")],
)
def test_a_missing_value_says_what_to_do(missing, words):
    with pytest.raises(DataError, match=words):
        check("id t x Y\n 1 0 _ 0\n 2 0 1 1", outcome={"model": "x"}, missing=missing)


@pytest.mark.parametrize(("name", "words"), [("Y", "cannot apply"), ("xx", "Did you mean `x`")])
def test_missing_names_a_covariate(name, words):
    with pytest.raises(StudyError, match=words):
        build(BLANKS, missing={name: "carry"})


GAPS = """
    id    t x Y
    short 0 1 0
    short 2 2 1
    long  0 3 0
    long  3 4 1
    whole 0 5 0
    whole 1 6 0
    """


def test_max_gap_fills_up_to_its_limit_and_then_censors():
    built = build(GAPS, {"max_gap": 1}, {"model": "x"})
    assert built.by_id("x") == {"short": [1, 1, 2], "long": [3, 3], "whole": [5, 6]}
    assert built.risk_sets == [(3, 0, 0, 0, 0), (3, 0, 0, 0, 2), (1, 1, 0, 0, 0)]
    assert built.warned("Filled 2 skipped periods of 2 people")
    assert built.warned("Censored 1 person in a gap of more than 1 period")


def test_a_max_gap_of_zero_censors_at_every_gap():
    assert build(GAPS, {"max_gap": 0}).risk_sets == [(3, 0, 0, 0, 2), (1, 0, 0, 0, 0)]


def test_a_long_gap_in_history_drops_what_lies_before_it():
    built = build("id t x Y\n 1 -9 1 _\n 1 -1 2 _\n 1 1 3 0", {"max_gap": 1}, {"model": "x"})
    assert built.by_id("x") == {"1": [2, 2, 3]}
    assert built.by_id("Y") == {"1": [None, 0, 0]}


def test_an_outcome_measured_at_the_end_is_not_carried():
    table = "id t Y\n 1 0 5\n 1 2 6\n 2 0 7\n 2 1 8"
    built = build(table, {"max_gap": 1}, {"type": "continuous"}, estimator={"horizon": 2})
    assert built.by_id("Y") == {"1": [5, None], "2": [7, 8]}


@pytest.mark.parametrize(
    ("rows", "words"), [("1 0 0\n 1 0 0\n 1 2 0", "Duplicate"), ("1 0 1\n 1 2 0", "after their")]
)
def test_max_gap_hides_no_other_fault(rows, words):
    with pytest.raises(DataError, match=words):
        build("id t Y\n" + rows, {"max_gap": 1})


def test_the_periods_that_fill_a_gap_count_toward_the_limit_of_a_carry():
    rows = "id t X Y\n1 0 5 0\n1 3 _ 0\n1 4 _ 0"
    built = build(rows, {"max_gap": 2}, {"model": "X"}, missing={"X": {"carry": 2}})
    assert built.by_id("t") == {"1": [0, 1, 2]}
