"""A rule's choices and their chances in observed rows, against values derived by hand."""

import numpy as np
import pytest
from small_studies import assert_close, cohort, rows_of, run
from tiny_cohorts import analysis_of

from sqlgcomp import DataError
from sqlgcomp.interventions.adherence import departures
from sqlgcomp.interventions.binding import bind_interventions
from sqlgcomp.interventions.strategies import Strategy
from sqlgcomp.language.compound import total
from sqlgcomp.language.tree import PERSON, TIME, TRUE, number

# Person 1 is triggered in period 1 and starts in 2. Person 2 is triggered at once and never starts.
TABLE = rows_of("""
    id t L A X Y
     1 0 0 0 0 0
     1 1 1 0 0 0
     1 2 0 1 0 0
     1 3 0 0 0 0
     2 0 1 0 0 0
     2 1 0 0 1 0
     2 2 0 0 0 0
     2 3 0 0 0 1
""")
GRACE = {"set": 1, "when": "L = 1", "otherwise": 0, "grace": 2}
UNIFORM = GRACE | {"grace_type": "uniform"}
# By rule: each row's chance of being treated under it.
RULES = {
    "static": (1, [1] * 8),
    "dynamic": ({"set": 1, "when": "L = 1"}, [0, 1, 1, 0, 1, 0, 0, 0]),
    "stochastic": ("random() < 0.2 + 0.5 * L", [0.2, 0.7, 0.2, 0.2, 0.7, 0.2, 0.2, 0.2]),
    "two draws": ("random() < 0.5 AND 0.6 < random()", [0.2] * 8),
    "natural grace": (GRACE, [0, 0, 1, 1, 0, 0, 1, 1]),
    "uniform grace": (UNIFORM, [0, 1 / 3, 1 / 2, 1, 1 / 3, 1 / 2, 1, 1]),
    "excused grace": (UNIFORM | {"unless": "X = 1"}, [0, 1 / 3, 1 / 2, 1, 1 / 3, 0, 1, 1]),
}


@pytest.mark.parametrize(("rule", "expected"), RULES.values(), ids=RULES)
def test_the_chance_of_treatment_and_who_departs(tmp_path, rule, expected):
    TABLE.to_parquet(tmp_path / "data.parquet")
    analysis = analysis_of(
        tmp_path,
        tmp_path / "data.parquet",
        variables={"A": {"family": "binary", "model": "1"}},
        interventions={"rule": {"A": rule}},
        estimator={"method": "nice"},
    )
    with analysis.building() as opened:
        built = opened.cohort
        _, intervention = bind_interventions(built)
        choices, treatment = Strategy.of(intervention).choices, built.scope.column("A")
        values = [
            total([choice.chance for choice in choices]),
            total([choice.chance * choice.apply(treatment) for choice in choices]),
            number(departures(intervention, {})),
        ]
        whole, treated, departs = np.array(sorted(built.totals([PERSON, TIME], values, TRUE))).T[2:]
    assert_close(whole, 1)
    assert_close(treated, expected)
    # A row departs exactly where the rule gives its observed treatment no chance.
    assert list(departs) == list(np.where(TABLE["A"], treated, 1 - treated) < 1e-9)


def test_a_trigger_that_is_undefined_while_excused_leaves_the_wait_unknown():
    rule = GRACE | {"when": "L / L > 0", "unless": "L = 0"}
    variables = {name: {"family": "binary", "model": "1"} for name in "LA"}
    with pytest.raises(DataError, match="the rule for `A` is undefined"):
        run(
            cohort(),
            variables=variables,
            interventions={"rule": {"A": rule}},
            estimator={"method": "nice", "simulations": 200},
        )
