"""Small cohorts, and a short way to run a study on one and read its result.

Every cohort is long, with `id`, a period `t` from 0, a confounder `L`, a treatment `A` and an
outcome `Y`. Where there is a competing event it is `D`.
"""

import warnings
from itertools import product

import numpy as np
import pandas as pd
from scipy.special import expit

import sqlgcomp
from sqlgcomp.analysis import Analysis
from sqlgcomp.engine.limits import Limits
from sqlgcomp.engine.monitor import Monitor

STATIC = {"never": {"A": 0}, "always": {"A": 1}}
MULTISTATE = {"type": "multistate", "terminal": [3]}


def study(**sections):
    """ICE for never and always treating. Each section adds to its defaults; rules replace them."""
    defaults = {
        "data": {"id": "id", "time": "t"},
        "outcome": {"column": "Y", "model": "A + L"},
        "estimator": {"method": "ice"},
    }
    merged = {name: keys | sections.get(name, {}) for name, keys in defaults.items()}
    return sqlgcomp.Study(**({"interventions": STATIC} | sections | merged))


def run(frame, threads=1, **sections):
    """The result of `study(**sections)`. Its warnings are in `result.warnings` alone."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sqlgcomp.SqlgcompWarning)
        return sqlgcomp.run(study(**sections), data=frame, threads=threads, quiet=True)


def analysis(study, frame=None):
    """What the commands call, for `check`, `periods`, `sql` and `refresh`."""
    return Analysis(study, frame, Limits.of(None, 1, None), Monitor(lambda message: None, False))


def pick(table, column="estimate", **labels):
    """A column's values in the rows with these labels, of which there must be some."""
    for name, label in labels.items():
        table = table[table[name] == label]
    assert len(table), f"no row has {labels}"
    return table[column].to_numpy(float)


def curves(result, intervention, column="estimate", **labels):
    """By state and time."""
    values = pick(result.estimates, column, intervention=intervention, **labels)
    return values.reshape(result.estimates["state"].nunique(), -1)


def assert_close(found, expected, tolerance=1e-8):
    """The default is far above rounding, and above what the solvers leave on convergence."""
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance, equal_nan=False)


def assert_same_estimates(one, other, column="estimate", tolerance=1e-8):
    labels = ["intervention", "state", "time"]
    pd.testing.assert_frame_equal(one.estimates[labels], other.estimates[labels])
    assert_close(one.estimates[column], other.estimates[column], tolerance)


def cohort(persons=300, outcome="survival", *, competing=False, leaving=(), rate=-1.3, seed=1):
    """Three periods, in which treatment and its confounder affect each other.

    `leaving` may hold "during" and "after". `rate` is the event's log odds at A = L = 0. Each
    person also has a binary `V`, a normal `X`, a weight `w` and one of 40 values of `clinic`.
    """
    random = np.random.default_rng(seed)

    def happens(log_odds):
        return random.random(persons) < expit(log_odds)

    fixed = {
        "id": np.arange(persons),
        "V": happens(0) * 1,
        "X": random.normal(size=persons),
        "w": random.uniform(0.5, 2, persons),
        "clinic": random.integers(40, size=persons),
    }
    here, sick, treated, state, periods = np.ones(persons, bool), 0, 0, np.ones(persons), []
    for t in range(3):
        sick = happens(-0.3 + 0.9 * sick - 0.6 * treated + 0.4 * fixed["V"]) * 1
        treated = happens(-0.7 + 0.8 * sick + 0.9 * treated) * 1
        harm = 0.7 * sick - 0.6 * treated + 0.3 * fixed["X"]
        lost = happens(-2.6 + 0.7 * sick) & ("during" in leaving)
        dies = happens(-2 + 0.4 * sick) & competing & ~lost
        ends = happens(rate + harm) & (outcome in ("survival", "multistate"))
        state = np.where(ends, 3, 1 + happens(-0.5 + harm + (state == 2)))
        y = {
            "survival": ends & ~dies,
            "multistate": state,
            "binary": np.where(t == 2, happens(rate + harm), np.nan),
            "continuous": np.where(t == 2, 10 + harm + random.normal(size=persons), np.nan),
        }[outcome]
        columns = {"t": t, "L": sick, "A": treated, "D": dies * 1, "C": lost * 1}
        periods.append(pd.DataFrame(fixed | columns | {"Y": np.where(lost, np.nan, y)})[here])
        here = here & ~(lost | dies | ends | happens(-2.2 + 0.7 * sick) & ("after" in leaving))
    return pd.concat(periods).sort_values(["id", "t"], ignore_index=True)


def every_course(periods, living, ending, *, variables=None, fixed=None, leaving=()):
    """One person for each course that follow-up can take, each with an arbitrary weight `w`.

    No cell of a saturated model is then empty. `living` and `ending` list the values of `Y` after
    which follow-up goes on and stops, or give such a list for each period in a dict. An ending
    "D" is the competing event. `variables` and `fixed` give each column's levels.
    """

    def combinations(levels):
        return [dict(zip(levels, values, strict=True)) for values in product(*levels.values())]

    def of_period(values, t):
        return values[t] if isinstance(values, dict) else values

    def courses(t):
        later = list(courses(t + 1)) if t + 1 < periods else []
        for values in combinations(variables or {"L": (0, 1), "A": (0, 1)}):
            row = {"t": t, **values, "D": 0, "C": 0}
            for y in of_period(ending, t):
                yield [row | ({"Y": 0, "D": 1} if y == "D" else {"Y": y})]
            if "during" in leaving:
                yield [row | {"Y": None, "C": 1}]
            for y in of_period(living, t):
                if "after" in leaving or not later:
                    yield [row | {"Y": y}]
                yield from ([row | {"Y": y}, *rest] for rest in later)

    people = list(product(combinations(fixed or {}), courses(0)))
    weights = np.random.default_rng(5).uniform(0.2, 3, len(people))
    return pd.DataFrame(
        {"id": person, "w": weights[person], **constant, **row}
        for person, (constant, course) in enumerate(people)
        for row in course
    )


def rows_of(text):
    """A table written as words, with a header, and `.` where a value is missing."""
    header, *lines = (line.split() for line in text.strip().splitlines())
    values = [[np.nan if word == "." else float(word) for word in line] for line in lines]
    return pd.DataFrame(values, columns=header).astype({"id": int, "t": int})
