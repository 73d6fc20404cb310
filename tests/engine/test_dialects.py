"""An expression means on every engine what it means in DuckDB, or else it is refused."""

import math
import re
from datetime import date
from itertools import product

import pyarrow as pa
import pytest
from expression_bench import scope

from sqlgcomp import StudyError
from sqlgcomp.engine.connecting import connect
from sqlgcomp.engine.limits import Limits
from sqlgcomp.engine.monitor import Monitor
from sqlgcomp.engine.steps import step
from sqlgcomp.language import functions, history
from sqlgcomp.language.layers import Layers
from sqlgcomp.language.tree import TIME, TRUE

NUMBERS = [None, 0.0, 0.5, 2.5, -2.5, -1.0, 3.0, 12_345_678.0, -800.0]
TEXTS = [None, "", "a", "B", " É x\u00a0", "12.5", "a_b\\c'", "2020-02-30", "true"]
DAYS = [None, date(2020, 1, 31), date(2019, 12, 29), date(2021, 1, 3)]
PAIRS = list(product(NUMBERS, NUMBERS[:-2]))
ROWS = pa.table(
    {
        "person": [place // 7 for place in range(len(PAIRS))],
        "time": range(len(PAIRS)),
        "x": [x for x, _ in PAIRS],
        "y": [y for _, y in PAIRS],
        "k": (TEXTS * len(PAIRS))[: len(PAIRS)],
        "d": (DAYS * len(PAIRS))[: len(PAIRS)],
    }
)
EXPRESSIONS = [
    *(f"{name}(x)" for name in ("abs", "cbrt", "ceil", "ceiling", "floor", "trunc", "sign", "exp")),
    *(f"{name}(x)" for name in ("sin", "cos", "tan", "atan", "tanh", "asin", "acos", "round")),
    *(f"{name}(x)" for name in ("log", "ln", "log2", "log10", "sqrt")),
    *(f"{name}(x / y)" for name in ("isnan", "isinf", "isfinite", "floor")),
    *(f"{name}(x, y)" for name in ("pow", "power", "atan2", "mod", "greatest", "least", "nullif")),
    *(f"x {sign} y" for sign in ("+", "-", "*", "/", "//", "%", "<", "is distinct from")),
    *(
        "greatest(x)",
        "sinh(y)",
        "cosh(y)",
        "pi() * -x",
        "round(x / 3, 2)",
        "ifnull(x, y)",
        "x % 2 * 3 + 1",
    ),
    *("(x > y) + 1", "x in (0, 3)", "not x and y or x between y and 3", "if(x, k, 'z')"),
    *(f"{name}(k)" for name in ("lower", "upper", "trim", "ltrim", "rtrim", "length", "len")),
    *(f"{name}(k, 'a')" for name in ("contains", "starts_with", "ends_with", "strpos", "instr")),
    *(f"{name}(k, 2)" for name in ("left", "right", "substr", "substring")),
    *("substr(k, -2)", "substr(k, 0, 2)", "left(k, -1)", "right(k, -1)", "k ilike '%é%'"),
    *(r"k like '%\c%'", "split_part(k, '_', -1)"),
    *("substr(k, 2, 1)", "split_part(k, '_', 2)", "replace(k, 'a', 'b')", "k || '!'", "k < 'a'"),
    *("k like 'a_b%'", "k ilike 'b%'", r"regexp_matches(k, '\d')", "k = 'a_b\\c'''"),
    *(f"cast(x as {kind})" for kind in ("integer", "varchar", "boolean", "double")),
    *(f"try_cast(k as {kind})" for kind in ("double", "integer", "date", "boolean")),
    *("cast(x > 0 as integer)", "cast(d as varchar)", "cast(x > 0 as varchar)"),
    *(f"{name}(d)" for name in ("year", "quarter", "month", "week", "day", "dayofweek", "isodow")),
    *("dayofyear(d)", "last_day(d)", "d + 3", "d - 3", "d - DATE '2020-01-01'", "d > '2020-01-01'"),
    *("d + interval 1 month", "d - interval 10 day", "date_add(d, interval 1 year)"),
    *(f"date_diff('{unit}', DATE '2019-06-15', d)" for unit in ("day", "months", "year")),
    *(f"date_trunc('{unit}', d)" for unit in ("day", "week", "month", "quarter", "year")),
    *(
        "datediff('day', d, d)",
        "date_part('dow', d)",
        "datepart('doy', d)",
        "make_date(2020, 2, 1)",
    ),
    *(
        "lag(x)",
        "lag(k, 2)",
        "lag(x > 0)",
        "cumsum(y)",
        "cummin(x)",
        "rollmean(x, 2)",
        "since(y > 0)",
    ),
]
REFUSED = ["date_sub('month', d, d)", "date_part('epoch', d)"]


def values(engine, texts):
    layers = Layers("window_")
    trees = [history.as_windows(scope().bind(text), layers) for text in texts]
    with connect(Limits(10**9, 1), Monitor(print, False), engine) as database:
        relation = layers.over(database.load("bench", ROWS))
        query = step("engine/select", values=[TIME, *trees], relation=relation, condition=TRUE)
        _, *columns = zip(*sorted(database.rows(query), key=lambda row: row[0]), strict=True)
    return dict(zip(texts, columns, strict=True))


def same(found, expected):
    if not isinstance(expected, float) or not isinstance(found, float):
        return found == expected
    return math.isclose(found, expected, rel_tol=1e-12, abs_tol=1e-15) or (
        math.isnan(found) and math.isnan(expected)
    )


def test_every_function_is_tried():
    tried = set(re.findall(r"\w+", " ".join(EXPRESSIONS + REFUSED)))
    untried = set(filter(str.isidentifier, functions._SIGNATURES)) - tried
    assert untried == {"negative", "regexp_replace"}


def test_each_expression_has_the_values_that_duckdb_gives(engine_url):
    found, expected = values(engine_url, EXPRESSIONS), values(None, EXPRESSIONS)
    wrong = {
        text: (PAIRS[place], ROWS["k"][place].as_py(), one, other)
        for text in EXPRESSIONS
        for place, (one, other) in enumerate(zip(found[text], expected[text], strict=True))
        if not same(one, other)
    }
    assert not wrong, wrong


@pytest.mark.parametrize("text", REFUSED)
def test_what_an_engine_cannot_match_is_refused(engine_url, text):
    with pytest.raises(StudyError, match="cannot run on"):
        values(engine_url, [text])
