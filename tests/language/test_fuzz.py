"""Random text ends in a result or in our own error, and a result is the one that DuckDB gives."""

import random
from contextlib import contextmanager, suppress
from datetime import date

import duckdb
import pyarrow as pa
import pytest
from expression_bench import query, scope

from sqlgcomp import SqlgcompError
from sqlgcomp.engine.connecting import connect
from sqlgcomp.engine.limits import Limits
from sqlgcomp.engine.monitor import Monitor
from sqlgcomp.engine.steps import Step
from sqlgcomp.language import functions, history
from sqlgcomp.language.design import Formula
from sqlgcomp.language.factors import bind_factor
from sqlgcomp.language.formulas import read_formula
from sqlgcomp.language.layers import Layers
from sqlgcomp.language.tree import Sql

TRIALS = 2000
ROWS = {
    "person": [1] * 5,
    "time": range(1, 6),
    "x": [7.0, -2.5, 0.0, 2.0, None],
    "y": [2.0, 4.0, 3.0, 1e300, 1.0],
    "k": ["a", "b", "3", None, "a"],
    "d": [date(2020, 2, 29), date(2021, 12, 31), None, date(1999, 1, 1), date(2020, 1, 31)],
}
FUNCTIONS = [name for name in (*functions._SIGNATURES, *functions._SPECIAL) if name.isidentifier()]
FUNCTIONS += ["lag", "baseline", *history.SUMMARIES, *history.ROLLING] * 3
LEAVES = ["x", "y", "k", "d"] * 4 + ["0", "1", "2", "-1", "0.5", "1e400", "NULL", "NULL", "true"]
LEAVES += ["'a'", "''", "'year'", "'2020-01-01'", "'('", "'\0'", "INTERVAL 2 DAY", "[1, 2, 3]", "z"]
OPERATORS = [
    "+",
    "-",
    "*",
    "/",
    "//",
    "%",
    "^",
    "||",
    "=",
    "<>",
    "<",
    ">=",
    "AND",
    "OR",
    "LIKE",
    "IS",
]
CLAUSES = ["NOT {}", "- {}", "{} IN ({}, {})", "{} BETWEEN {} AND {}", "{} IS NULL"]
CLAUSES += ["CASE WHEN {} THEN {} END", "CASE {} WHEN {} THEN {} ELSE {} END", "{} IS NOT TRUE"]
CLAUSES += [
    f"CAST({{}} AS {name})" for name in ("INT", "DOUBLE", "TEXT", "DATE", "BOOLEAN", "BLOB")
]
DEBRIS = [*"()[]{},.;:'\"`\\$?#@~!&|*é\n\0", "--", "/*", "::", "->", ":=", "1e", "0x", "\ud800"]
DEBRIS += [
    "SELECT",
    "FROM",
    "AS",
    "CASE",
    "WHEN",
    "END",
    "DISTINCT",
    "INTERVAL",
    "OVER",
    "FILTER",
    "NOT",
    "IN",
    "DATE",
    "EXTRACT(",
]
TERMS = ["{}", "I({})", "C({})", "C({}, ref={})", "cut({}, [0, 2])", "qcut({}, 2)", "poly({}, {})"]
TERMS += ["rcs({}, 3)", "rqs({}, {})", "earlier({})", "g", "earlier(g)", "1", "C(lag({}), ref={})"]


def expression(draw, depth):
    if not depth or draw.random() < 0.2:
        return draw.choice(LEAVES)
    call = f"{draw.choice(FUNCTIONS)}({', '.join(['{}'] * draw.choice([0, 1, 1, 1, 2, 2, 3]))})"
    form = draw.choice([call, call, f"({{}} {draw.choice(OPERATORS)} {{}})", draw.choice(CLAUSES)])
    return form.format(*(expression(draw, depth - 1) for _ in range(form.count("{}"))))


def formula(draw, depth):
    if not depth or draw.random() < 0.3:
        return draw.choice(TERMS).format(expression(draw, draw.randrange(2)), draw.choice(LEAVES))
    return f"({formula(draw, depth - 1)} {draw.choice('++-:*')} {formula(draw, depth - 1)})"


def damaged(draw, text):
    for _ in range(draw.choice([0, 0, 0, 1, 3])):
        place = draw.randrange(len(text) + 1)
        text = text[:place] + draw.choice(["", *DEBRIS]) + text[place + draw.randrange(3) :]
    return text


def trees_of_expression(text, run):
    return [scope().bind(text)]


def trees_of_formula(text, run):
    def bound(written):
        return bind_factor(written, scope(), lambda tree, shares: list(shares))

    terms = read_formula(text, {"g": "x + lag(k)"}, lambda factor: True)
    model = Formula(tuple(tuple(map(bound, term)) for term in terms))
    levels = {f: sorted(set(run([f.value])[0]) - {None}) for f in model.factors if f.has_levels}
    return model.design(levels).trees


@contextmanager
def runner():
    """Yields a function from trees to their values, a tuple each."""

    def run(trees):
        layers = Layers("window_")
        values = ", ".join([*(history.as_windows(tree, layers).to_sql() for tree in trees), "1"])
        query = Step("fuzz", Sql(f"SELECT {values} FROM {layers.over(table)}"))
        return list(zip(*database.rows(query), strict=True))

    with connect(Limits.of("500MB", 1, None), Monitor(print, False)) as database:
        table = database.load("bench", pa.table(ROWS))
        yield run


@pytest.mark.parametrize(
    ("write", "bind"), [(expression, trees_of_expression), (formula, trees_of_formula)]
)
def test_any_text_ends_in_a_result_or_in_our_own_error(write, bind):
    draw, results, crashes = random.Random(1), 0, {}
    with runner() as run:
        for _ in range(TRIALS):
            text = damaged(draw, write(draw, draw.randrange(1, 4)))
            try:
                with suppress(SqlgcompError):
                    run(bind(text, run))
                    results += 1
            except Exception as error:
                crashes[text] = error
    assert not crashes
    assert TRIALS / 20 < results < TRIALS / 2


def test_every_function_takes_missing_values():
    with runner() as run:
        for name, signatures in functions._SIGNATURES.items():
            for count in {len(signature.takes) for signature in signatures} - {0}:
                assert set(run([functions.call(name, *[None] * count)])[0]) == {None}, name


def test_operators_without_brackets_bind_as_in_duckdb():
    draw, compared = random.Random(2), 0
    joints = [*"+-*/%^=<", "<>", ">=", "AND", "OR", "AND NOT", "* -", "IS DISTINCT FROM"]
    joints += ["BETWEEN 0 AND", "IS NULL OR", "IS TRUE AND", "IN (2, 3) OR", "IS NOT NULL +"]
    rows = {"x": [7.0, -2.0, 0.0, 2.0, None], "y": [2.0, 5.0, 3.0, 1.0, 1.0]}
    for _ in range(600):
        parts = [f"{draw.choice('xyy')} {draw.choice(joints)}" for _ in range(draw.randint(2, 3))]
        text = " ".join([*parts, "3e0"])
        with suppress(SqlgcompError, duckdb.ParserException, duckdb.BinderException):
            ours, theirs = query([scope().bind(text).to_sql(), text], rows)
            # DuckDB ranks x % 0 above every number, and to us it is missing.
            kept = [i for i, x in enumerate(ours) if x is not None or not {"%", "/", "^"} & {*text}]
            ours, theirs = ([values[i] for i in kept] for values in (ours, theirs))
            assert ours == pytest.approx(theirs, nan_ok=True), text
            compared += 1
    assert compared > 300
