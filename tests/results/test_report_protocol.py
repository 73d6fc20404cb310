"""The protocol table and the methods say what is true of each study, and nothing else."""

import re

import pytest
from small_studies import MULTISTATE, cohort, run, study

from sqlgcomp.results.report.causal_contrast import is_at_time_zero
from sqlgcomp.results.report.design import LACKS_NATURAL, TRIAL_NUMBERS
from sqlgcomp.results.report.disclosure import Disclosure
from sqlgcomp.results.report.methods import methods
from sqlgcomp.results.report.protocol import protocol

TREATMENT = {"A": {"family": "binary", "model": "V + lag(A)"}}
ONCE = {"A": {"set": 1, "when": "t = 0"}}
CODES = {"column": "code", "file": "private/codes.csv"}
FILLS = {"source": "private/fills.csv", "date": "day", "summary": "first_date", "codes": CODES}
DATED = {"layout": "persons", "entry": "start", "exit": "end", "period": "30 days"}
NEW_USERS = {
    "data": DATED,
    "records": {"start": FILLS | {"washout": "1 year", "codes": CODES | {"ancestors": "tree.csv"}}},
}


def record(start=0, periods=3, added=(), **sections):
    keys = study(**sections).with_grids().model_dump(mode="json")
    keys["estimator"]["folds"] = 1
    counts = {"people": 100, "periods": periods, "censored": 10}
    run = {"versions": {"sqlgcomp": "1"}, "seed": 1, "failed_replicates": 0}
    run |= {TRIAL_NUMBERS: [0, 1, 2], **dict(added)}
    return run | {"study": keys, "cohort": counts, "flow": {"start": start}}


def test_it_has_the_guidelines_items():
    items = [row[0] for row in protocol(record())[1:]]
    assert " / ".join(items) == (
        "Eligibility / Strategies / Assignment / Follow-up / Outcome / Causal contrast / "
        "Assumptions / Analysis"
    )


@pytest.mark.parametrize(
    ("item", "sections", "said", "unsaid"),
    [
        ("Eligibility", {}, "no criterion", "trial|washout"),
        (
            "Eligibility",
            {"data": {"where": {"Adult": "age > 17", "Well": "L = 0"}}},
            r"at time zero:\n• Adult \(`age > 17`\)\n• Well",
            "first period",
        ),
        (
            "Eligibility",
            {"data": {"where": ["V = 1"]}, "trials": {"eligible": "L = 0", "every": 2, "last": 8}},
            "in their first period:\n• `V = 1`.*every 2 from period 0.*`L = 0`",
            "time zero|period 8",
        ),
        (
            "Eligibility",
            NEW_USERS,
            "needed a record.*washout of 1 year.*`start` were matched.*descendants",
            "private|csv",
        ),
        ("Eligibility", {"data": DATED, "records": {"start": FILLS}}, "a record", "wash|descend"),
        (
            "Strategies",
            {"grids": {"g": {"parameter": "k", "values": [1, 2], "rules": {"A": "X > k"}}}},
            "`g`, a strategy for each `k` of 1 and 2: Set `A` to `X > k`.*natural course",
            "g_1|once",
        ),
        (
            "Strategies",
            {"estimator": {"method": "baseline"}, "added": {LACKS_NATURAL: True}},
            "once, at time zero",
            "natural",
        ),
        ("Assignment", {"variables": TREATMENT}, r"predicted.*of `Y`, `A \+ L`", "weighted|lag"),
        (
            "Assignment",
            {"variables": TREATMENT, "estimator": {"method": "ipw"}},
            r"weighted.*of `A`, `V \+ lag",
            "predicted|`Y`",
        ),
        (
            "Assignment",
            {"variables": TREATMENT, "estimator": {"method": "tmle"}},
            "weighted.*predicted.*of `A`.*of `Y`",
            "regressions",
        ),
        (
            "Assignment",
            {"variables": TREATMENT, "estimator": {"method": "nice"}},
            "predicted.*of `A`.*of `Y`",
            "weighted",
        ),
        ("Follow-up", {"start": 4}, "period 4 of `t`.*3 periods.*at `Y` or the end", "loss"),
        ("Follow-up", {"data": DATED}, r"was `start`.*90 days \(3 periods of 30 days\)", "first"),
        ("Follow-up", {"data": DATED | {"layout": "intervals"}}, "person's first `start`", "trial"),
        ("Follow-up", {"data": DATED, "trials": {}}, "the start of each trial", "`start`"),
        ("Follow-up", {"outcome": {"type": "binary"}}, "sooner at the end", "`Y`"),
        (
            "Follow-up",
            {"outcome": MULTISTATE, "censoring": {"column": "C"}},
            r"terminal state, loss to follow-up \(`C`\)",
            "`Y`",
        ),
        ("Outcome", {"labels": {"Y": "stroke"}}, r"risk of stroke \(`Y`\)", "competing"),
        ("Causal contrast", {}, "per-protocol.*all the eligible people", "intention|total|direct"),
        ("Causal contrast", {"estimator": {"method": "baseline"}}, "intention", "per-protocol"),
        ("Causal contrast", {"estimator": {"compare": "baseline"}}, "`baseline` applies", "intent"),
        (
            "Causal contrast",
            {"interventions": {"start": ONCE, "stay": {"A": 1}}},
            "For `start`, .*intention-to-treat.*the rest.*per-protocol",
            "`stay`",
        ),
        ("Causal contrast", {"periods": 1}, "coincide", "analogue"),
        ("Causal contrast", {"interventions": {}}, "None", "effect"),
        (
            "Causal contrast",
            {"interventions": {"stay": {"A": 1}}, "added": {LACKS_NATURAL: True}},
            "None",
            "compared",
        ),
        ("Causal contrast", {"competing": {"column": "D"}}, "total effect", "direct"),
        ("Causal contrast", {"competing": {"column": "D", "eliminate": True}}, "direct", "total"),
        (
            "Causal contrast",
            {"target": {"where": "A = 1"}, "trials": {}, "data": {"weight": "w"}},
            "eligible person-trials that met `A = 1` at time zero, weighted by `w`",
            "external|all the",
        ),
        (
            "Causal contrast",
            {"target": {"source": "private/x.csv", "weight": "s"}, "data": {"weight": "w"}},
            "is an external target population, weighted by `s`",
            "private|`w`",
        ),
        ("Assumptions", {"target": {"source": "x.csv"}}, "exchangeability.*transport", "imput"),
        ("Assumptions", {"target": {"where": "V = 1"}}, "exchangeability", "transport"),
        ("Analysis", {"estimator": {"by": "V"}}, "ICE.*level of `V`.*same fitted", "own|in turn"),
        (
            "Analysis",
            {"estimator": {"by": ["V", "X > 0"], "fit_by_group": True}},
            "`V` and `X > 0`, in turn.*models of its own",
            "same",
        ),
        (
            "Analysis",
            {"inference": {"method": "bootstrap"}, "added": {"imputations": {"copies": 5}}},
            "5 imputed copies.*Rubin's rules.*Wald.*between the imputed",
            "Percentile",
        ),
    ],
)
def test_each_item_follows_the_study(item, sections, said, unsaid):
    text = dict(protocol(record(**sections)))[item]
    assert re.search(said, text, re.DOTALL) and not re.search(unsaid, text), text


@pytest.mark.parametrize(
    ("rule", "start", "expected"),
    [
        ({"when": "t = 0"}, 0, True),
        ({"when": "T <= 1 AND L = 1"}, 1, True),
        ({"when": "NOT 0 < t"}, 0, True),
        ({"when": "t IN (0, 7)"}, 0, True),
        ({"unless": "t > 0 OR L = 1"}, 0, True),
        ({"when": "t = 1"}, 0, False),
        ({"when": "t BETWEEN 0 AND 1"}, 0, False),
        ({"when": "t = 0 OR L = 1"}, 0, False),
        ({"when": "L = 0"}, 0, False),
        ({"when": "t = 0", "otherwise": 0}, 0, False),
        ({"when": "t = 0", "grace": 1}, 0, False),
        ({"unless": "t > 0 AND L = 1"}, 0, False),
    ],
)
def test_a_rule_is_intention_to_treat_only_if_it_leaves_later_periods_alone(rule, start, expected):
    run = record(start, interventions={"x": {"A": {"set": 1} | rule}})
    assert is_at_time_zero(run, "x") is expected


def test_a_trials_periods_count_from_zero():
    assert is_at_time_zero(record(5, interventions={"x": ONCE}, trials={}), "x")


@pytest.mark.parametrize(
    ("sections", "said", "unsaid"),
    [
        ({}, "100 people", "trial|target|imput|ubgroup|washout|descendants|variant"),
        (NEW_USERS, "washout of 1 year.*descendants", "private"),
        (
            {"trials": {}, "inference": {"method": "sandwich"}},
            "nested trial began.*pooled.*trials of one person were kept together",
            "criteria",
        ),
        (
            {
                "target": {"source": "x.csv"},
                "estimator": {"method": "baseline"},
                "inference": {"method": "sandwich"},
            },
            "standardised to an external.*over the target.*sampling of the target.*transport",
            "over the cohort",
        ),
        ({"added": {"imputations": {"copies": 3}}}, "3 imputed copies", "between the imputed"),
        ({"estimator": {"by": "V", "fit_by_group": True}}, "models of its own", "same fitted"),
    ],
)
def test_the_methods_cover_the_design(sections, said, unsaid):
    text = methods(record(**sections), Disclosure(None))
    assert re.search(said, text, re.DOTALL) and not re.search(unsaid, text), text


def test_the_protocol_has_the_trials_that_ran():
    def eligibility(numbers):
        return protocol(record(added={TRIAL_NUMBERS: numbers}, trials={"last": 23}))[1][1]

    assert "from period 0 up to period 4." in eligibility([0, 4])
    assert "One trial began, in period 2." in eligibility([2])


def test_a_treatment_that_is_fixed_from_time_zero_gives_the_intention_to_treat_effect():
    rules = {"arm": {"arm": 1}, "listed": {"A": [1, "A", "A"]}, "sustained": {"A": 1}}
    sections = {"derive": {"arm": "V"}, "outcome": {"model": "A + arm"}}
    result = run(cohort(), interventions=rules, **sections)
    assert [is_at_time_zero(result.run, name) for name in rules] == [True, True, False]
