"""Each history function's window, its recurrence and a plain reference agree, however nested."""

import math

import pyarrow as pa
import pytest
from expression_bench import observed, query, scope
from hypothesis import given, settings
from hypothesis import strategies as st

from sqlgcomp.language import history
from sqlgcomp.language.tree import column

NAN = math.nan


def summary(function, rows=math.inf):
    def over(x, *_):
        windows = [x[max(end - rows, 0) : end] for end in range(1, len(x) + 1)]
        return [NAN if any(map(math.isnan, w)) else function(w) for w in windows]

    return over


def mean(window):
    return sum(window) / len(window)


def since(window):
    return next((back for back, x in enumerate(reversed(window)) if x > 0), len(window))


def lag(periods):
    return lambda x, start, fill: ([x[0] if fill == "first" else 0] * periods + x)[: len(x)]


# From how each is written to its plain form, which takes one person's values, the place of the
# first period among them, and `lag_fill`.
PLAIN = {
    "lag({})": lag(1),
    "lag({}, 3)": lag(3),
    "cumsum({})": summary(sum),
    "cummean({})": summary(mean),
    "cummax({})": summary(max),
    "cummin({})": summary(min),
    "rollsum({}, 1)": summary(sum, 1),
    "rollsum({}, 2)": summary(sum, 2),
    "rollmean({}, 3)": summary(mean, 3),
    # The margin keeps rounding from deciding the test.
    "since({} > 0.0123)": summary(lambda window: since([x - 0.0123 for x in window])),
    "baseline({})": lambda x, start, fill: [x[start]] * len(x),
    "(1 - 2 * {})": lambda x, *_: [1 - 2 * value for value in x],
}
VALUES = st.lists(
    st.sampled_from([0.0, 1.0, -2.0, 0.5, 3.0, 1.0, 0.0, None]), min_size=3, max_size=6
)


def by_recurrence(tree, rows, x):
    """As in simulation: the first period reads the data, and later ones only what is carried."""
    carried, found = [], []

    def on_carried(tree, first):
        def change(node):
            if not history.is_previous(node):
                return None
            if node.args[0] not in carried:
                carried.append(node.args[0])
            return node if first else column(f"last_{carried.index(node.args[0])}")

        return history.as_recurrence(tree, first).rewrite(change)

    later = [on_carried(tree, False)]
    while len(later) <= len(carried):
        later.append(on_carried(carried[len(later) - 1], False))
    opening = [on_carried(part, True) for part in [tree, *carried]]
    found.append([values[-1] for values in observed(opening, rows)])
    for time, value in enumerate(x, 2):
        last = {f"last_{index}": [old] for index, old in enumerate(found[-1][1:])}
        row = {name: doubles(values) for name, values in {"x": [value], **last}.items()}
        now = query([part.to_sql() for part in later], row | {"time": [time]})
        found.append([values[0] for values in now])
    return [values[0] for values in found]


def doubles(values):
    return pa.array(values, pa.float64())


def check(functions, people, start, fill):
    text, expected = "x", [[NAN if x is None else x for x in person] for person in people]
    for function in functions:
        text, expected = function.format(text), [PLAIN[function](x, start, fill) for x in expected]
    expected = [[None if math.isnan(x) else x for x in person] for person in expected]
    tree = scope(lag_fill=fill).bind(text)
    rows = [(p, t, x) for p, person in enumerate(people) for t, x in enumerate(person, 1 - start)]
    person, time, x = zip(*reversed(rows), strict=True)
    (windows,) = observed([tree], {"person": person, "time": time, "x": doubles(x)})
    assert windows == pytest.approx([x for person in expected for x in person]), text

    opening = {"time": range(1 - start, 2), "x": doubles(people[0][: start + 1])}
    carried = by_recurrence(tree, opening, people[0][start + 1 :])
    assert carried == pytest.approx(expected[0][start:]), text


@pytest.mark.parametrize("function", PLAIN)
@pytest.mark.parametrize(("start", "fill"), [(0, "zero"), (1, "first")])
def test_each_function_alone(function, start, fill):
    check([function], [[2.0, 0.0, -1.0, 5.0, None, 1.0], [0.0, 0.0, 4.0]], start, fill)


@settings(derandomize=True, max_examples=60, deadline=None, database=None)
@given(
    st.lists(st.sampled_from(list(PLAIN)), min_size=2, max_size=3),
    st.lists(VALUES, min_size=1, max_size=2),
    st.integers(0, 2),
    st.sampled_from(["zero", "first"]),
)
def test_nested_functions(functions, people, start, fill):
    check(functions, people, start, fill)


def test_a_lag_of_text_begins_at_the_lowest_level():
    assert observed([scope().bind("lag(k, 2)")], {"k": list("cbcb")}) == [list("aacb")]


@pytest.mark.parametrize(
    ("text", "now"),
    [
        ("lag(x) + y", "y"),
        ("lag(cumsum(x))", ""),
        ("cummean(x * lag(y))", "x"),
        ("baseline(x)", ""),
    ],
)
def test_what_an_expression_reads_of_the_current_period(text, now):
    assert history.read_now(scope().bind(text)) == set(map(column, now))


def test_replacing_the_current_value_leaves_the_history_alone():
    tree = history.with_current(
        scope().bind("cumsum(x) + 100 * lag(x)"), {column("x"): column("y")}
    )
    assert observed([tree], {"x": [1.0, 2.0, 3.0], "y": [10.0, 20.0, 30.0]}) == [[10, 121, 233]]
