"""`when` and `otherwise` on the models of how a period ends."""

import pytest
from small_studies import MULTISTATE, assert_same_estimates, cohort, run

from sqlgcomp import DataError, StudyError

VARIABLES = {name: {"family": "binary", "model": "lag(A) + lag(L)"} for name in "LA"}
ESTIMATORS = [{"method": "nice", "simulations": 300}, {"method": "ice"}, {"method": "baseline"}]


def restricted(frame, estimator, **keys):
    outcome = {"model": "A", "when": "V = 1", **keys}
    return run(frame, outcome=outcome, estimator=estimator, variables=VARIABLES)


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("otherwise", [2, "X"])
def test_otherwise_must_be_a_probability(estimator, otherwise):
    with pytest.raises(StudyError, match=r"`outcome\.otherwise` must be from 0 to 1"):
        restricted(cohort(100), estimator, otherwise=otherwise)


def test_otherwise_must_be_a_probability_in_simulation_too():
    frame = cohort(100)
    frame.loc[frame["V"] == 0, "A"] = 0
    with pytest.raises(DataError, match=r"`otherwise` .* no probability"):
        restricted(frame, ESTIMATORS[0], otherwise="2 * A")


def test_otherwise_must_be_a_state():
    with pytest.raises(StudyError, match="must be one of the states"):
        restricted(cohort(100, "multistate"), ESTIMATORS[1], otherwise=7, **MULTISTATE)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_events_that_the_model_rules_out_are_counted(estimator):
    frame = cohort(100)
    ignored = int(frame.query("V == 0")["Y"].sum())

    def warnings(frame, **keys):
        return " ".join(restricted(frame, estimator, **keys).warnings)

    assert f"the data differ in {ignored} such rows" in warnings(frame)
    assert "differ" not in warnings(frame, otherwise=0.3)
    assert "differ" not in warnings(frame.assign(Y=frame["Y"] * frame["V"]))


def test_a_probability_cannot_fill_a_blank():
    frame = cohort(100)
    frame["Y"] = frame["Y"].where(frame["V"] == 1)
    with pytest.raises(DataError, match=r"A blank takes the value of `outcome\.otherwise`"):
        restricted(frame, ESTIMATORS[1], otherwise=0.3)


@pytest.mark.parametrize("when", ["t = 1", "lag(Y) = 1"])
@pytest.mark.parametrize("initial", [None, "start"])
def test_a_blank_state_stays_as_it_was_where_it_is_not_modelled(when, initial):
    frame = cohort(200, "multistate").assign(start=lambda x: 1 + x["V"] * bool(initial))
    asked, state = [], None
    for row in frame.itertuples():
        state = row.start if row.t == 0 else state
        asked.append(row.t == 1 if when == "t = 1" else state == 1)
        state = frame.loc[row.Index, "Y"] = row.Y if asked[-1] else state
    alive = frame.groupby("id")["Y"].shift() != 3
    outcome = MULTISTATE | {"when": when, "initial": initial}
    blanked = frame.assign(Y=frame["Y"].where(asked))
    assert_same_estimates(run(blanked[alive], outcome=outcome), run(frame[alive], outcome=outcome))
