"""A message quotes a cell only if it is short and like a number."""

from datetime import date

import pytest

from sqlgcomp.errors import shown


@pytest.mark.parametrize(
    "cell", [">89", "<0.01", ">= 90", "0.32-", "(0.32)", "43,4", "1,234.5", "5%", "10 mg", "?"]
)
def test_a_short_value_like_a_number_is_quoted(cell):
    assert shown(cell) == f"`{cell}`"


@pytest.mark.parametrize(
    ("cell", "words"),
    [
        (2.0, "`2`"),
        (0.1 + 0.2, "`0.3`"),
        (99999.0, "`99999`"),
        ("Smith", "a word of 5 characters"),
        ("12 Elm", "text of 6 characters"),
        ("seen at home by her son", "text of 23 characters"),
        ("555-0100", "text of 8 characters"),
        ("555.0100", "a number of 7 digits"),
        ("02139", "a number of 5 digits"),
        (19540302.0, "a number of 8 digits"),
        (9434765919, "a number of 10 digits"),
        ("2.3.54", "a value written like a date"),
        (date(1954, 3, 2), "a value written like a date"),
        (" ", "a blank"),
    ],
)
def test_anything_that_could_tell_who_someone_is_is_described(cell, words):
    assert shown(cell) == words
