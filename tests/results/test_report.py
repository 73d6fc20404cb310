"""What the report says, what it hides, and how long it lasts."""

import copy
import re
import shutil
from pathlib import Path

import pandas as pd
import pytest
from reading_pages import figure_words, page_of, without_figures, words
from small_studies import MULTISTATE, cohort, pick, run, study

from sqlgcomp import StudyError, load_result
from sqlgcomp.results.report import draft
from sqlgcomp.results.report import page as report
from sqlgcomp.results.report.disclosure import Disclosure
from sqlgcomp.results.report.methods import methods
from sqlgcomp.results.report.rules import in_words

SAVED = Path(__file__).parents[2] / "fixtures" / "saved_results"


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    """Of 403 people, 3 are not eligible, 2 have no weight and 4 have the competing event."""
    table, file = cohort(403), tmp_path_factory.mktemp("private") / "visits.parquet"
    lasts = table.query("t == 2 and Y == 0 and id > 9").index[:4]
    table.loc[lasts, "D"] = 1
    table.assign(w=(~table["id"].isin([3, 4])) * 1).to_parquet(file)
    data = {"where": "id >= 3", "weight": "w"}
    return run(file, data=data, competing={"column": "D", "model": "1"})


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(SAVED / "format_1_csv", tmp_path / "result")


@pytest.fixture(scope="module")
def whole(result):
    return page_of(result)


@pytest.fixture(scope="module")
def suppressed(result):
    return page_of(result, 5)


def test_the_page_has_the_protocol_then_the_warnings_then_the_rest(result, whole):
    order = "protocol warnings flow estimates e-values diagnostics models methods"
    assert re.findall(r'<section id="([^"]+)"', whole) == order.split()
    assert whole.index('href="#warnings">Read the') < whole.index("<section")
    assert "Left out: 2 of 403 people, who have a weight of 0." in words(whole, "warnings")
    assert ("People in the data 403 id >= 3 3 400 Has a weight above 0 2 398") in words(
        whole, "flow"
    )
    assert "Competing events: D 4" in words(whole, "flow")
    assert {"observed", "always", "Risk of D"} <= figure_words(whole)
    slope = pick(result.coefficients, model="Y", term="A", period=0)[0]
    assert f"0 A {slope:.4g}" in words(whole, "models")


def test_the_page_names_no_folder(result, whole):
    assert "private" in result.run["study"]["data"]["source"] and "private" not in whole


def test_small_counts_are_hidden_and_the_others_rounded(suppressed):
    flow = words(suppressed, "flow")
    assert "id >= 3 fewer than 5 about 400 Has a weight above 0 fewer than 5 about 400" in flow
    assert "People in the data about 405" in flow and "People at time zero about 400" in flow
    assert "fewer than 5 competing events" in flow
    assert "fewer than 5 of about 405 people" in words(suppressed, "warnings")
    everything = " ".join(words(suppressed, x) for x in ("estimates", "flow", "models", "methods"))
    assert not re.search(r"(?<![\d.])(403|398)\b", everything)
    assert all(int(x) % 5 == 0 for x in re.findall(r"about (\d+)", flow))
    assert not re.search(r"(?<!about )\b\d\d", flow)


def test_no_share_gives_a_small_count_away(suppressed):
    answer, drawn = words(suppressed, "estimates"), figure_words(suppressed)
    assert "Outcome: Y" in answer and "Risk of Y" in drawn
    assert "Outcome: D" not in answer and not any("Risk of D" in text for text in drawn)
    assert "observed" not in drawn and "observed" not in answer
    assert "Intercept" not in suppressed and "predicted" not in words(suppressed, "models")


def test_cohorts_that_differ_in_a_hidden_count_can_have_the_same_flow():
    """So no arithmetic on the totals can tell which it was."""
    for least in (3, 5, 11):
        shown = Disclosure(least).count
        pages = {(shown(300 + few), shown(few), shown(300)) for few in (1, 2)}
        assert len(pages) == 1
        assert [shown(0), shown(least - 1)] == ["0", f"fewer than {least}"]
        assert shown(least) in ("about 5", "about 15")


@pytest.mark.parametrize(
    ("message", "shown"),
    [
        ("Censored 1 person in a gap.", "Censored fewer than 10 people in a gap."),
        ("For 1,996 of 1,999 people.", "For about 2,000 of about 2,000 people."),
        ("In 1 such row, first in period 3.", "In fewer than 10 such rows, first in period 3."),
        ("Dropped in periods -1, 2: `lag(x, 2)`, `I(x > 3)`.", None),
        (
            "`x` at time 2 where `V` is 1 (3 of 44 at risk).",
            "`x` at time 2 where `V` is 1 (fewer than 10 of about 40 at risk).",
        ),
        ("Some fitted probabilities are 0 or 1.", None),
        ("3 of 200 bootstrap replicates failed: a fit did not converge.", None),
        ("At time 2, 0.5% or 7 souls, 1e-3.", "At time 2, [hidden] or [hidden] souls, [hidden]."),
        ("`a`b` has 3 rows in `c`.", "`a`b` has fewer than 10 rows in `c`."),
    ],
)
def test_the_numbers_in_a_warning(message, shown):
    assert Disclosure(10).text(message) == (shown or message)
    assert Disclosure(None).text(message) == message


@pytest.mark.parametrize(
    ("events", "times"),
    [([5, 0, 9], [1, 2, 3]), ([2, 3, 9], [2, 3]), ([9, 2, 9], [1, 3]), ([9, 9, 2], [1, 3])],
)
def test_no_step_of_a_curve_is_a_small_count(result, events, times):
    tables = {**result.tables, "risk_sets": result.risk_sets.assign(events=events)}
    shown = Disclosure(5).tables(tables, result.run)
    assert (
        sorted(set(shown["estimates"]["time"])) == sorted(set(shown["contrasts"]["time"])) == times
    )


def test_a_multistate_outcome_with_few_changes_has_no_estimates_on_the_page():
    found = run(cohort(300, "multistate"), outcome=MULTISTATE, estimator={"time_in_state": True})
    page = page_of(found, found.run["cohort"]["events"] + 1)
    assert "Too few people had Y" in words(page, "estimates")
    assert not re.search(r"\d\.\d", words(page, "estimates")) and "restricted-means" not in page


def test_support_omits_small_cells_and_rounds_the_rest(result):
    support = pd.DataFrame(
        {"at_risk": 101, "following": [0, 4, 52, 97, 101, None], "percent": -1.0}
    )
    shown = Disclosure(5).tables({**result.tables, "support": support}, result.run)["support"]
    assert shown["percent"].fillna(-2).tolist() == [0, -2, 50, -2, 100, -2]
    # Neither 4 followers, nor 4 who do not follow, can be told from 3.
    assert shown["following"].fillna(-2).tolist() == [0, 3, 52, 98, 101, -2]


@pytest.mark.parametrize(
    ("sections", "said", "unsaid"),
    [
        ({}, "iterated conditional expectations: ", "simulated|hazard form|competing|weighted"),
        (
            {"estimator": {"variant": "hazard", "stratify": True}},
            "hazard form.*followed the",
            "Cox",
        ),
        ({"estimator": {"method": "baseline", "hazard": "cox"}}, "Cox model", "iterated"),
        ({"estimator": {"method": "baseline"}}, "discrete-time hazard", "Cox"),
        (
            {
                "estimator": {"method": "nice", "order": ["L", "A"], "timing": "immediate"},
                "variables": {x: {"family": "binary", "model": "1"} for x in "AL"},
                "censoring": {"model": "L", "eliminate": False},
                "inference": {"method": "bootstrap", "resampling": "multinomial"},
            },
            "`L`, `A`, in that.*100,000 people.*as soon.*simulated too.*Percent.*multin.*10,000",
            "nobody been censored|inverse|No confidence",
        ),
        (
            {"censoring": {"model": "L"}},
            "nobody been censored.*observed values were w",
            "simulated",
        ),
        ({"competing": {"column": "D", "eliminate": True}}, "treated as censoring", "not elim"),
        (
            {"competing": {"column": "D"}, "estimator": {"hazard_ratio": True}},
            "not eliminated.*Subdistribution hazard ratios",
            "as censoring",
        ),
        ({"outcome": MULTISTATE}, r"each state of `Y` \(terminal: `3`\)", "cumulative"),
        ({"outcome": {"type": "continuous"}, "interventions": {}}, "mean of `Y`", "Contrasts"),
        (
            {"sampling": {"controls_per_case": 5}},
            "5 controls a case, drawn without.*fewer than 100 for each",
            "by period",
        ),
        ({"sampling": {"controls_per_case": 5, "min_controls": 0}}, "5 controls", "More were"),
        (
            {"inference": {"method": "sandwich", "level": 0.9, "cluster": "clinic", "bands": True}},
            "Wald 90% confidence intervals.*clusters of `clinic`.*bands",
            "bootstrap",
        ),
        ({"inference": {"cluster": "clinic", "bands": True}}, "No confidence", "clinic|bands"),
        (
            {"data": {"max_gap": 2}, "missing": {"L": {"carry": 1}, "A": "censor"}},
            "gaps of up to 2 periods.*`L` took its last value for up to 1 period.*`A` ended",
            "weighted",
        ),
    ],
)
def test_the_methods_follow_the_study(result, sections, said, unsaid):
    record = dict(result.run) | {"study": study(**sections).model_dump(mode="json")}
    text = methods(record, Disclosure(None))
    assert re.search(said, text, re.DOTALL) and not re.search(unsaid, text), text


def test_rules_are_put_in_words():
    rule = {"set": 1, "when": "L = 1", "otherwise": 0, "unless": "V = 1"}
    keys = study(interventions={"mixed": {"A": rule, "B": [0, 0.5]}}).model_dump(mode="json")
    assert in_words(keys, keys["interventions"]["mixed"]) == (
        "Set `A` to `1` when `L = 1`, otherwise to `0`, unless `V = 1`. "
        "Set `B` to `[0, 0.5]` (a value a period)."
    )


@pytest.mark.parametrize("format", ["csv", "parquet"])
def test_a_result_of_the_first_format_has_a_report(tmp_path, format):
    folder = shutil.copytree(SAVED / f"format_1_{format}", tmp_path / "result")
    page = report.write_report(folder).read_text("utf-8")
    assert "People at time zero 8 Events: Y 3" in words(page, "flow")
    assert "=treated" in figure_words(page)
    page = report.write_report(folder, suppress=5).read_text("utf-8")
    assert "fewer than 5 events" in words(page, "flow") and "0.375" not in page


def test_saving_again_removes_the_report(folder):
    with without_figures():
        file = report.write_report(folder)
    load_result(folder).save(folder, "parquet")
    assert not file.exists()


def test_a_page_of_the_users_own_is_left_alone(folder):
    (folder / "report.html").write_text("mine")
    load_result(folder).save(folder)
    with pytest.raises(StudyError, match="would be overwritten"):
        report.write_report(folder)
    assert (folder / "report.html").read_text() == "mine"


def test_no_report_is_left_if_the_result_is_replaced_while_it_is_drawn(folder, monkeypatch):
    other = copy.deepcopy(load_result(folder))
    other.run["seed"] = 2
    monkeypatch.setattr(draft, "images", lambda _: other.save(folder) or {})
    with pytest.raises(StudyError, match="was replaced meanwhile"):
        report.write_report(folder)
    assert not (folder / "report.html").exists()
