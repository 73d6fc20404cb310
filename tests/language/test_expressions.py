"""Expressions mean what they mean in DuckDB, stay inside the person's columns, and have limits."""

import math
from datetime import date

import pytest
from expression_bench import observed, query, scope
from feedback_cohort import cohort, run, study_with

from sqlgcomp import DataError, StudyError
from sqlgcomp.language import size_limits

ROWS = {
    "x": [7.0, -2.5, 0.0, 2.0, None],
    "y": [2.0, 4.0, 3.0, None, 1.0],
    "k": ["ab", "it's", "B{0}", None, "$x"],
    "d": [date(2020, 2, 29), date(2021, 12, 31), None, date(1999, 1, 1), date(2020, 1, 31)],
}


def values(text, *derived, **names):
    return observed([scope(*derived, **names).bind(text)], ROWS)[0]


@pytest.mark.parametrize(
    "text",
    [
        *("1 + x % y", "x % y * 3", "3 * x % y", "x - y - 1", "x / y / 2", "2 * x ^ 2", "x ** 3"),
        *("2 ^ -y", "0 - x ^ 2", "x - -1", "1 / 3", "x / 0", "1e-3 * x + .5", "round(x / 3, 2)"),
        *("NOT x = 7 OR y = 2 AND x > 0", "x IS NULL", "x IS NOT NULL", "x IS DISTINCT FROM y"),
        *("x IS TRUE", "x IS NOT FALSE", "(x > 1) IS NOT TRUE", "x <> y", "x != 0", "x == 2"),
        *("x IN (2, 7)", "x NOT IN (2, NULL)", "x BETWEEN 0 AND y AND y > 1"),
        *("x NOT BETWEEN 0 AND 2", "CASE x WHEN 7 THEN 1 WHEN 0 THEN y END", "if(x > 0, x, y)"),
        *("CASE WHEN x > 0 THEN 'a' WHEN y > 3 THEN k ELSE 'c' END", "greatest(x, y, 1)"),
        *("coalesce(x, y)", "nullif(x, 0)", "CAST(x AS INTEGER)", "TRY_CAST(k AS DOUBLE)"),
        *("k = 'it''s'", "k || '{1}$y'", "k NOT LIKE 'a%'", "k ILIKE 'b%'", "substr(k, 2, 1)"),
        *("substr(k, 2)", "len(k)", "strpos(k, 'b')", "split_part(k, 't', 2)", "sinh(x) + cosh(y)"),
        *("last_day(d)", "isodow(d)", "datepart('year', d)", "day(date_add(d, INTERVAL 1 MONTH))"),
        *("d > '2020-02-01'", "d - DATE '2020-01-01'", "d + 1 + 2", "extract(year FROM d)"),
        *("date_diff('month', d, DATE '2022-01-01')", "d BETWEEN '2020-01-01' AND '2020-12-31'"),
    ],
)
def test_an_expression_has_the_value_that_duckdb_gives_it(text):
    assert values(text) == pytest.approx(query([text], ROWS)[0], nan_ok=True)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("log(x)", [math.log(7), None, None, math.log(2), None]),
        ("sqrt(x)", [math.sqrt(7), None, 0, math.sqrt(2), None]),
        ("(x > 0) + (y > 2)", [1, 1, 1, None, None]),
        ("x AND y", [1, 1, 0, None, None]),
        ("d - date_trunc('months', d)", [28, 30, None, 0, 30]),
        ("x // 2", [3, -1, 0, 1, None]),
        ("CAST(x AS VARCHAR)", ["7", "-2.5", "0", "2", None]),
        ("day(d + INTERVAL 1 MONTH)", [29, 31, None, 1, 29]),
    ],
)
def test_where_the_language_goes_beyond_duckdb(text, expected):
    assert values(text) == pytest.approx(expected)


@pytest.mark.parametrize("name", ["all", "select", "from", "end", "order", "date", "left", "a.b"])
def test_a_bare_word_is_a_column(name):
    assert values(f"1 + {name.upper()} * 2", **{name: "x"}) == values("1 + x * 2")


@pytest.mark.parametrize(
    "name", ["two words", "a'b", 'a"b', "x); DROP TABLE bench; --", "体重", "{0}"]
)
def test_an_odd_name_stays_a_name(name):
    assert values(f"`{name}` + 1", **{name: "y"}) == values("y + 1")


def test_letter_case_matters_only_between_names_that_differ_by_it():
    assert values("X", X="y") == ROWS["y"]
    with pytest.raises(DataError, match="could be any of `Age`, `AGE`"):
        values("age", Age="x", AGE="y")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("18 <= x < 65", "Join them with AND"),
        ("x = y = 1", "chains two tests"),
        ("x > 1 IS NULL", "add the brackets"),
        ("x > 1 IS NOT TRUE", "add the brackets"),
        ("-x ^ 2", "Add the brackets"),
        ("2 ^ x ^ 2", "Add the brackets"),
        ("x IS DISTINCT FROM y IN (1, 2)", "brackets"),
        ("x->1e", "cannot read"),
        ("date_diff('mnth', d, d)", "Did you mean `month`"),
        ("date_part('timezone', d)", "begins with a unit"),
        ("k + 1", r"`\+` takes"),
        ("k = 1", "cannot mix a number and text"),
        ("sqr(x)", "Did you mean `sqrt`"),
        ("xx", "no column `xx`. Did you mean `x`"),
        ("random()", "only in an intervention's rule"),
        ("lag(x, 0)", "whole number from 1 to 1,000"),
        ("rollsum(x, y)", "whole number"),
        ("rollmean(x)", r"written as rollmean\(x, 3\)"),
        ("lagg(x)", "Did you mean `lag`"),
        ("factor(x)", r"Write C\(x\)"),
        ("mean(x)", r"Write cummean\(x\)"),
        ("(x", "Check its brackets"),
        ("'x", "not closed"),
        ("k = 'a\0'", "a character that is not text"),
    ],
)
def test_a_slip_is_refused_with_its_remedy(text, message):
    with pytest.raises(StudyError, match=message):
        scope().bind(text)


@pytest.mark.parametrize(
    "text",
    [
        *("(SELECT 1)", "x IN (SELECT x FROM bench)", "(FROM bench)", "EXISTS (SELECT 1)"),
        *("(VALUES (1))", "(WITH t AS (SELECT 1) SELECT * FROM t)", "x IN bench", "x = ANY (y)"),
        *("read_text('notes.txt')", "(FROM 'notes.csv')", "glob('*')", "query('SELECT 1')"),
        *("current_setting('threads')", "getenv('LANG')", "\"read_csv\"('notes.csv')"),
        *(
            "x; DROP TABLE bench",
            "DROP TABLE bench",
            "COPY bench TO 'notes.csv'",
            "SET threads = 2",
        ),
        *("sum(x)", "sum(x) OVER ()", "COLUMNS('x')", "*", "$1", "#1", "person", "bench.x"),
    ],
)
def test_nothing_but_the_persons_own_columns_can_be_reached(text):
    with pytest.raises(StudyError):
        scope().bind(text)


@pytest.mark.parametrize(
    ("text", "draws"),
    [
        ("random() BETWEEN 0.2 AND 0.4", 1),
        ("CASE floor(3 * random()) WHEN 0 THEN 1 WHEN 1 THEN 5 END", 1),
        ("coin + coin + twice", 1),
        ("random() < random()", 2),
    ],
)
def test_each_written_random_is_one_draw(text, draws):
    tree = scope({"coin": "random() < 0.5", "twice": "2 * coin"}).bind(text, random=True)
    assert sum(node.op == "random" for node in tree.walk()) == draws


def test_a_faulty_definition_gives_the_same_error_each_time():
    known = scope({"a": "b + 1", "b": "z", "c": "c2", "c2": "lag(c)"})
    for _ in range(2):
        with pytest.raises(StudyError, match="definition of `b`: there is no column `z`"):
            known.bind("a")
    with pytest.raises(StudyError, match="`c` is defined in terms of itself"):
        known.bind("c")


def chain(link, length, start="x"):
    """Definitions in which each name uses the one before. The last is `top`."""
    names = [start, *(f"n{index}" for index in range(length - 1)), "top"]
    return {name: link.format(names[index]) for index, name in enumerate(names[1:])}


@pytest.mark.parametrize(
    ("link", "length", "message"),
    [
        ("{0} + {0}", 45, "more than 30,000 parts"),
        ("log({0})", 45, "more than 30,000 parts"),
        ("{0} ^ 3", 45, "more than 30,000 parts"),
        ("cummax({0})", 45, "more than 30,000 parts"),
        ("{0} BETWEEN 0 AND 1", 45, "more than 30,000 parts"),
        ("lag({0})", 17, "nested more than 16 deep"),
        ("{0}", 5000, "more than 100 deep"),
        ("{0} - 1", 5000, "more than 100 deep"),
    ],
)
def test_definitions_that_multiply_are_refused(link, length, message):
    """Written out, each would outlast any test."""
    with pytest.raises(StudyError, match=message) as refusal:
        scope(chain(link, length)).bind("top")
    assert len(str(refusal.value)) < 500


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("abs(" * 26 + "x" + ")" * 26, "brackets nested more than 25"),
        ("CASE WHEN x THEN " * 26 + "x" + " END" * 26, "brackets nested more than 25"),
        ("x" + " - 1" * 101, "more than 100 deep"),
        ("x" + " * y" * 3000, "more than 100 deep"),
        ("NOT " * 3000 + "x", "more than 100 deep"),
        ("log(" * 20 + "x" + ")" * 20, "more than 30,000 parts"),
    ],
    ids=range(6),
)
def test_one_expression_past_a_limit_is_refused(text, message):
    with pytest.raises(StudyError, match=message):
        scope().bind(text)


def test_long_sums_and_lists_are_within_the_limits():
    assert values(" + ".join(["x"] * 1500)) == values("1500 * x")
    tests = " OR ".join(f"x = {code}" for code in range(1, 1500))
    assert values(tests) == values(f"x IN {tuple(range(1, 1500))}") == [1, 0, 0, 1, None]


def test_expressions_at_the_limits_run_in_a_study():
    table, depth = cohort(people=200), size_limits.MOST_DEPTH - 4
    derive = {"deep": "L" + " - 0" * depth, "nested": "abs(" * 25 + "A" + ")" * 25}
    derive |= chain("lag({0})", size_limits.MOST_WINDOWS, "L")
    study = study_with(derive=derive, outcome={"model": "nested + cummax(deep) + top"})
    expected = run(study_with(outcome={"model": "A + cummax(L)"}), table).estimates["estimate"]
    assert list(run(study, table).estimates["estimate"]) == pytest.approx(list(expected))
