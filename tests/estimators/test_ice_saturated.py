"""With saturated models, every form of ICE is the enumerated g-formula, to rounding."""

import numpy as np
import pytest
from enumerated_formula import g_formula, natural, saturated
from small_studies import STATIC, assert_close, assert_same_estimates, curves, every_course, run

FORMS = {
    "classical": {},
    "hazard": {"variant": "hazard"},
    "stratified": {"stratify": True},
    "stratified hazard": {"variant": "hazard", "stratify": True},
}
every_form = pytest.mark.parametrize("form", FORMS)
both_variants = pytest.mark.parametrize("form", ["classical", "hazard"])
BOTH_WAYS = ("during", "after")
PLAIN = {
    "never": ({"A": 0}, lambda past, now: {"A": 0}),
    "always": ({"A": 1}, lambda past, now: {"A": 1}),
    "if_sick": ({"A": "L"}, lambda past, now: {"A": now["L"]}),
}


def lottery(chance, won, lost=None):
    return [(chance, won), (1 - chance, lost or {})]


def compare(frame, rules, model, states=(1,), form="classical", columns=("L", "A"), **sections):
    """`rules` gives each intervention as a study writes it and as a Python function."""
    outcome = {"model": model} | sections.pop("outcome", {})
    result = run(
        frame,
        data={"weight": "w"},
        outcome=outcome,
        estimator=FORMS[form],
        interventions={name: written for name, (written, _) in rules.items()},
        **sections,
    )
    terminal = outcome.get("terminal", (1, "D"))
    for name, (_, rule) in (rules | {"natural": (None, natural)}).items():
        expected = g_formula(frame, rule, columns, terminal)
        assert_close(curves(result, name), [expected[state] for state in states])
    return result


@both_variants
def test_survival(form):
    result = compare(every_course(3, [0], [1]), PLAIN, saturated(3), form=form)
    assert_close(curves(result, "natural"), curves(result, "observed"))


@every_form
def test_competing_events_and_both_ways_of_leaving(form):
    frame = every_course(3, [0], [1, "D"], leaving=BOTH_WAYS)
    compare(frame, PLAIN, saturated(3), (1, "D"), form, competing={"column": "D"})


@both_variants
def test_an_eliminated_competing_event_is_censoring(form):
    frame = every_course(2, [0], [1, "D"], leaving=BOTH_WAYS)
    result = run(
        frame,
        data={"weight": "w"},
        outcome={"model": saturated(2)},
        competing={"column": "D", "eliminate": True},
        estimator=FORMS[form],
    )
    censored = frame.assign(C=frame["C"] | frame["D"], D=0)
    assert_close(curves(result, "always")[0], g_formula(censored, PLAIN["always"][1])[1])


@pytest.mark.parametrize("form", ["classical", "stratified hazard"])
@pytest.mark.parametrize(("kind", "values"), [("binary", [0, 1]), ("continuous", [-4, 2.5, 30])])
def test_an_outcome_read_at_the_end(kind, values, form):
    frame = every_course(3, {0: [None], 1: [None], 2: values}, [], leaving=BOTH_WAYS)
    result = run(
        frame,
        data={"weight": "w"},
        outcome={"type": kind, "model": saturated(3)},
        censoring={"column": "C"},
        estimator=FORMS[form],
        interventions={name: written for name, (written, _) in PLAIN.items()},
    )
    assert set(result.estimates["time"]) == {3}
    for name, (_, rule) in PLAIN.items():
        shares = g_formula(frame, rule, terminal=())
        assert_close(curves(result, name), [[sum(y * shares[y][-1] for y in values)]])


DETERMINISTIC = {
    "by_period": ({"A": [1, 0, 1]}, lambda past, now: {"A": [1, 0, 1][len(past)]}),
    "once_sick": (
        {"A": {"set": 1, "when": "cummax(L) = 1", "otherwise": 0}},
        lambda past, now: {"A": max(row["L"] for row in [*past, now])},
    ),
    "natural_if_well": (
        {"A": {"set": 1, "when": "L = 1"}},
        lambda past, now: {"A": 1} if now["L"] else {},
    ),
    "excused": (
        {"A": {"set": 0, "unless": "lag(L) = 1"}},
        lambda past, now: {} if past and past[-1]["L"] else {"A": 0},
    ),
    "never_stop": (
        {"A": "cummax(A)"},
        lambda past, now: {"A": max(row["A"] for row in [*past, now])},
    ),
    "alternate": (
        {"A": "1 - lag(A)"},
        lambda past, now: {"A": 1 - (past[-1]["A"] if past else 0)},
    ),
    "one_dose": (
        {"A": {"set": 0, "when": "cumsum(A) > 1"}},
        lambda past, now: {"A": 0} if any(row["A"] for row in past) else {},
    ),
    "late": ({"A": {"set": 1, "when": "t >= 1"}}, lambda past, now: {"A": 1} if past else {}),
}
STOCHASTIC = {
    "coin": (
        {"A": {"set": 1, "when": "random() < 0.3", "otherwise": 0}},
        lambda past, now: lottery(0.3, {"A": 1}, {"A": 0}),
    ),
    "some_quit": (
        {"A": {"set": 0, "when": "random() > 0.9 - 0.5 * L"}},
        lambda past, now: lottery(0.1 + 0.5 * now["L"], {"A": 0}),
    ),
    "sticky": (
        {"A": "0.2 + 0.6 * lag(A) >= random()"},
        lambda past, now: lottery(0.8 if past and past[-1]["A"] else 0.2, {"A": 1}, {"A": 0}),
    ),
    "two_draws": (
        {"A": {"set": 1, "when": "random() < 0.5 AND random() < 0.4"}},
        lambda past, now: lottery(0.2, {"A": 1}),
    ),
    "one_draw": (
        {"A": {"set": 1, "when": "draw < 0.5 AND draw > 0.4"}},
        lambda past, now: lottery(0.1, {"A": 1}),
    ),
    "beyond_certain": (
        {"A": {"set": 1, "when": "random() < 2 * L - 0.5"}},
        lambda past, now: {"A": 1} if now["L"] else {},
    ),
    "contrary": ({"A": "1 - A"}, lambda past, now: {"A": 1 - now["A"]}),
}


@pytest.mark.parametrize("form", ["classical", "hazard", "stratified"])
def test_dynamic_rules(form):
    compare(every_course(3, [0], [1], leaving=BOTH_WAYS), DETERMINISTIC, saturated(3), form=form)


@both_variants
def test_stochastic_rules(form):
    frame = every_course(3, [0], [1], leaving=BOTH_WAYS)
    compare(frame, STOCHASTIC, saturated(3), form=form, derive={"draw": "random()"})


@pytest.mark.parametrize("form", ["classical", "stratified"])
def test_a_threshold_on_a_dose(form):
    frame = every_course(2, [0], [1], variables={"L": (0, 1), "A": (0, 1, 2)}, leaving=BOTH_WAYS)
    rules = {
        "floor": ({"A": "greatest(A, 1)"}, lambda past, now: {"A": max(now["A"], 1)}),
        "cap": ({"A": "least(A, 1 + L)"}, lambda past, now: {"A": min(now["A"], 1 + now["L"])}),
    }
    compare(frame, rules, saturated(2, ("L", "C(A)")), form=form)


def test_joint_rules_see_what_earlier_ones_set():
    frame = every_course(2, [0], [1], variables=dict.fromkeys("LAB", (0, 1)), leaving=BOTH_WAYS)
    rules = {
        "static": ({"A": 1, "B": 0}, lambda past, now: {"A": 1, "B": 0}),
        "chained": ({"B": "A", "A": "L"}, lambda past, now: {"A": now["L"], "B": now["L"]}),
        "after_natural": (
            {"A": "1 - A", "B": "A"},
            lambda past, now: {"A": 1 - now["A"], "B": 1 - now["A"]},
        ),
        "reads_later": ({"A": "B", "B": 1}, lambda past, now: {"A": now["B"], "B": 1}),
        "reads_lag": (
            {"A": "lag(B)", "B": 1},
            lambda past, now: {"A": past[-1]["B"] if past else 0, "B": 1},
        ),
        "follows_coin": (
            {"A": "random() < 0.3", "B": "1 - A"},
            lambda past, now: lottery(0.3, {"A": 1, "B": 0}, {"A": 0, "B": 1}),
        ),
        "two_coins": (
            {"A": "random() < 0.5", "B": "random() < 0.5"},
            lambda past, now: [(0.25, {"A": a, "B": b}) for a in (0, 1) for b in (0, 1)],
        ),
    }
    variables = {"L": {}, "A": {}, "B": {}}
    compare(frame, rules, saturated(2, tuple("LAB")), columns=tuple("LAB"), variables=variables)


@both_variants
def test_a_rule_on_a_baseline_column_acts_once(form):
    def once(rule):
        return lambda past, now: {} if past else rule(now)

    rules = {
        "static": ({"V": 1}, once(lambda now: {"V": 1})),
        "flipped": ({"V": "1 - V"}, once(lambda now: {"V": 1 - now["V"]})),
        "from_first": ({"V": "L"}, once(lambda now: {"V": now["L"]})),
        "some": (
            {"V": {"set": 1, "when": "random() < 0.4"}},
            once(lambda now: lottery(0.4, {"V": 1})),
        ),
        "joint": (
            {"A": "V", "V": "1 - V"},
            lambda past, now: {"A": now["V"]} if past else dict.fromkeys("AV", 1 - now["V"]),
        ),
    }
    frame = every_course(2, [0], [1], fixed={"V": (0, 1)}, leaving=BOTH_WAYS)
    compare(frame, rules, saturated(2, fixed=["V"]), form=form, columns=tuple("VLA"))


def test_by_gives_each_groups_own_formula():
    frame = every_course(2, [0], [1], fixed={"V": ("f", "m")}, leaving=BOTH_WAYS)
    result = run(
        frame,
        data={"weight": "w"},
        outcome={"model": saturated(2, fixed=["V"])},
        estimator={"by": "V"},
    )
    for level, own in frame.groupby("V"):
        for name in STATIC:
            expected = g_formula(own, PLAIN[name][1])[1]
            assert_close(curves(result, name, group=level)[0], expected)


def treat_the_ill(ill):
    return lambda past, now: {"A": int(bool(past) and past[-1]["Y"] == ill)}


@every_form
def test_multistate_with_two_terminal_states(form):
    frame = every_course(2, [1, 2], [3, 4], leaving=["during"])
    rules = PLAIN | {"if_ill": ({"A": "lag(Y) = 2"}, treat_the_ill(2))}
    outcome = {"type": "multistate", "terminal": [3, 4]}
    result = compare(frame, rules, saturated(2, state=True), (1, 2, 3, 4), form, outcome=outcome)
    assert_close(result.estimates.groupby(["intervention", "time"])["estimate"].sum(), 1, 1e-12)


@both_variants
def test_multistate_moves_back_and_forth_for_three_periods(form):
    frame = every_course(3, [1, 2], [3], variables={"A": (0, 1)}, leaving=["during"])
    rules = {"if_ill": ({"A": "lag(Y) = 2"}, treat_the_ill(2)), "coin": STOCHASTIC["coin"]}
    model, outcome = saturated(3, ["A"], state=True), {"type": "multistate", "terminal": [3]}
    compare(frame, rules, model, (1, 2, 3), form, ["A"], outcome=outcome)


@both_variants
def test_text_states_with_an_initial_column_and_a_terminal_state_that_sorts_first(form):
    living = ["ill", "well"]
    frame = every_course(
        2, living, ["dead"], variables={"A": (0, 1)}, fixed={"start": living}, leaving=["during"]
    )
    rules = {
        "if_ill": (
            {"A": "lag(Y) = 'ill'"},
            lambda past, now: {"A": int((past[-1]["Y"] if past else now["start"]) == "ill")},
        )
    }
    model = ["A * lag(Y)", "A * lag(A) * lag(Y) * lag(Y, 2)"]
    outcome = {"type": "multistate", "terminal": ["dead"], "initial": "start"}
    compare(frame, rules, model, ["dead", *living], form, ["start", "A"], outcome=outcome)


@both_variants
def test_a_state_stays_as_it_was_where_when_is_false(form):
    frame = every_course(2, [1, 2], [3], leaving=["after"])
    moves = frame["Y"] != frame.groupby("id")["Y"].shift(fill_value=1)
    frame = frame[~frame["id"].isin(frame.loc[moves & (frame["L"] == 0), "id"])]
    outcome = {"type": "multistate", "terminal": [3], "when": "L = 1"}
    compare(frame, PLAIN, saturated(2, state=True), (1, 2, 3), form, outcome=outcome)


def test_nice_agrees_on_a_multistate_outcome_within_monte_carlo_error():
    frame, simulations = every_course(2, [1, 2], [3, 4], leaving=BOTH_WAYS), 100_000
    sections = {
        "data": {"weight": "w"},
        "outcome": {"type": "multistate", "terminal": [3, 4], "model": saturated(2, state=True)},
        "interventions": {"some_quit": STOCHASTIC["some_quit"][0], "if_ill": {"A": "lag(Y) = 2"}},
    }
    past = "lag(L) * lag(A) * C(lag(Y))"
    models = {"L": past, "A": f"L * {past}"}
    nice = run(
        frame,
        variables={name: {"family": "binary", "model": model} for name, model in models.items()},
        estimator={"method": "nice", "simulations": simulations},
        **sections,
    )
    assert_same_estimates(nice, run(frame, **sections), tolerance=4 * 0.5 / np.sqrt(simulations))


def test_a_treatment_written_as_text():
    frame = every_course(2, [0], [1], variables={"L": (0, 1), "A": ("high", "low", "none")})
    rules = {
        "low": ({"A": "'low'"}, lambda past, now: {"A": "low"}),
        "step_down": (
            {"A": {"set": "'low'", "when": "A = 'high' AND random() < 0.7"}},
            lambda past, now: lottery(0.7 * (now["A"] == "high"), {"A": "low"}),
        ),
    }
    compare(frame, rules, saturated(2))


def test_multistate_without_a_terminal_state():
    frame = every_course(2, [1, 2], [], leaving=["during"])
    outcome = {"type": "multistate", "terminal": []}
    compare(frame, PLAIN, saturated(2, state=True), (1, 2), outcome=outcome)


@pytest.mark.parametrize("form", ["classical", "hazard", "stratified"])
def test_someone_who_leaves_after_a_period_takes_their_new_state_with_them(form):
    frame = every_course(2, [1, 2], [3], leaving=BOTH_WAYS)
    outcome = {"type": "multistate", "terminal": [3]}
    compare(frame, PLAIN, saturated(2, state=True), (1, 2, 3), form, outcome=outcome)


def test_leaving_in_a_state_that_cannot_be_undone():
    frame = every_course(3, ["ill", "well"], ["dead"], variables={"A": (0, 1)}, leaving=["after"])
    recovers = (frame["Y"] == "well") & (frame.groupby("id")["Y"].shift() == "ill")
    frame = frame[~frame["id"].isin(frame.loc[recovers, "id"])].assign(start="well")
    outcome = {"type": "multistate", "terminal": ["dead"], "initial": "start"}
    model, states = saturated(3, ["A"], state=True), ["dead", "ill", "well"]
    rules = {"always": PLAIN["always"]}
    result = compare(frame, rules, model, states, columns=["A"], outcome=outcome)
    assert not any("was not fitted on" in text for text in result.warnings)


@both_variants
def test_when_and_otherwise_on_the_outcome(form):
    frame = every_course(2, [0], [1], leaving=BOTH_WAYS)
    impossible = frame.loc[(frame["Y"] == 1) & (frame["L"] == 0) & (frame["A"] == 1), "id"]
    outcome = {"when": "L = 1 OR A = 0", "otherwise": 0}
    compare(frame[~frame["id"].isin(impossible)], PLAIN, saturated(2), form=form, outcome=outcome)


@pytest.mark.parametrize(("form", "quiet"), [("classical", 2), ("hazard", 0), ("stratified", 1)])
def test_a_period_with_no_events_has_hazard_zero(form, quiet):
    ending = {t: [] if t == quiet else [1] for t in range(3)}
    frame = every_course(3, [0], ending, leaving=BOTH_WAYS)
    result = compare(frame, PLAIN, saturated(3), form=form)
    assert_close(np.diff(curves(result, "always")[0], prepend=0)[quiet], 0)
    assert not any("Separation" in text for text in result.warnings)
