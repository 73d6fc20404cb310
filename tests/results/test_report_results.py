"""The results section: its order, and that its tables and sentences hold the result's numbers."""

import copy
import re

import pandas as pd
import pytest
from reading_pages import everything_in, figure_words, page_of, tables_of, words
from small_studies import MULTISTATE, cohort, pick, run
from whole_trial import HOSTILE, SCRIPT, frame, whole_trial

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(scope="module")
def whole():
    return page_of(whole_trial())


@pytest.fixture(scope="module")
def tables():
    return tables_of(whole_trial())


def cell(grid, column, **labels):
    table = pd.DataFrame(grid[1:], columns=grid[0])
    for name, label in labels.items():
        table = table[table[name].str.strip() == label]
    (text,) = table[column]
    return text


def assert_written(text, table, scale=1, **labels):
    """The text has the row's estimate and interval, to its own last digit."""
    numbers = re.findall(r"-?[\d.]+", text.replace("−", "-"))
    for number, column in zip(numbers, ("estimate", "lower", "upper"), strict=True):
        (value,) = scale * pick(table, column, **labels)
        assert number == f"{value:.{len(number.partition('.')[2])}f}"


def test_the_sections_are_in_a_papers_order_and_numbered_throughout(whole):
    assert " ".join(re.findall(r'<section id="([^"]+)"', whole)) == (
        "protocol warnings flow trials characteristics estimates restricted-means e-values "
        "subgroups grids variants diagnostics models methods"
    )
    for kind in ("Table", "Figure"):
        numbers = re.findall(rf"<b>{kind} (\d+)\.", whole)
        assert numbers == [str(x + 1) for x in range(len(numbers))] and len(numbers) > 10
    for section in ("flow", "characteristics", "estimates", "subgroups", "grids", "variants"):
        assert "Figure" in words(whole, section)
    for section in ("trials", "characteristics", "estimates", "restricted-means", "variants"):
        cited, captioned, *_ = re.findall(r"Table \d+", words(whole, section))
        assert cited == captioned


def test_the_participants_are_counted_as_pandas_counts_them(whole, tables):
    rows = frame().query("id >= 3 and X > -2")
    trials = rows[rows.groupby("id")["A"].cumsum() == rows["A"]]
    people = rows["id"].nunique()
    assert [[x.strip() for x in row] for row in tables["attrition"][1:]] == [
        ["People in the data", "", "600"],
        [HOSTILE[0], "3", "597"],
        ["No low test", str(597 - people), str(people)],
        ["Person-trials assessed", "", f"{len(rows):,}"],
        ["Untreated so far", str(len(rows) - len(trials)), str(len(trials))],
    ]
    assert [int(row[1]) for row in tables["trials"][1:]] == trials.groupby("t").size().tolist()
    assert f"{people} people entered a trial, which gave {len(trials)} person-" in words(
        whole, "flow"
    )
    treated, grid = trials[trials["A"] == 1], tables["characteristics"]
    north = treated["region"] == "north"
    assert [row[3].replace("−", "-") for row in grid[:4]] == [
        "+treated",
        str(len(treated)),
        f"{treated['X'].mean():.2f} ({treated['X'].std():.2f})",
        f"{treated['V'].sum()} ({treated['V'].mean():.1%})",
    ]
    assert cell(grid, "+treated", Characteristic="north") == f"{north.sum()} ({north.mean():.1%})"


def test_each_table_of_effects_holds_the_results_numbers(tables):
    result, row = whole_trial(), {"Strategy": SCRIPT}
    own, by_v = {"intervention": "always", "time": 2}, result.variant("By V")
    difference, ratio = (own | {"measure": x} for x in ("difference", "ratio"))
    assert_written(cell(tables["estimates"], "Risk", **row), result.estimates, **own)
    assert_written(cell(tables["estimates"], "Risk ratio", **row), result.contrasts, **ratio)
    assert cell(tables["estimates"], "Risk difference", Strategy="No drug") == "reference"
    text = cell(tables["subgroups"], "Risk difference", Subgroup="V = 1", **row)
    assert_written(text, by_v.contrasts, group="1", **difference)
    text = cell(tables["group-contrasts"], "Ratio of ratios", **row)
    assert_written(text, by_v.group_contrasts, **ratio)
    text = cell(tables["variant-estimates"], "Risk ratio", Analysis="Few fewer", **row)
    assert_written(text, result.variants, variant="Few fewer", **ratio)
    (limit,) = pick(result.contrasts, "e_value_limit", **ratio)
    assert cell(tables["e-values"], "E-value of the interval", **row) == f"{limit:.2f}"


def test_the_sentences_repeat_the_tables(whole, tables):
    text = cell(tables["estimates"], "Risk difference", Strategy=SCRIPT)
    assert re.search(
        f"Against No drug, the risk difference was .*{re.escape(f'{text} for {SCRIPT}')}",
        words(whole, "estimates"),
    )
    text = cell(tables["estimates"], "Risk", Strategy="above_1")
    assert f"{text} at k = 1" in words(whole, "grids")
    (sentence, *_) = re.findall(r"with the same estimand it was (.*?”)\.", words(whole, "variants"))
    assert HOSTILE[2] in sentence and "Few fewer" not in sentence


def test_times_are_in_the_periods_unit():
    result = copy.deepcopy(whole_trial())
    result.run["study"]["data"]["period"] = "30 days"
    grid = tables_of(result)["restricted-means"]
    text = cell(grid, "Difference, in days", Strategy=SCRIPT, Outcome="Free of events")
    table = result.time_in_state_contrasts
    assert_written(text, table, 30, intervention="always", state="event_free")
    assert "After 60 days, the risk of Stroke" in page_of(result, drawn=False)


def test_a_variant_has_its_warnings_or_its_error_and_no_folder(whole):
    text = words(whole, "variants")
    assert f"Warnings of “{HOSTILE[2]}” Dropped from the model for Y" in text
    assert f"Warnings of “{HOSTILE[3]}” It failed. In [target]: No data file matches absent" in text
    assert f"Warnings of the main analysis also arose in “{HOSTILE[2]}”" in text
    assert "One variant failed" in whole[: whole.index("<section")]
    assert "private" not in everything_in(whole)


def test_labels_are_text_in_the_page_and_its_figures(whole):
    assert "<script" not in whole and {SCRIPT, HOSTILE[0]} <= figure_words(whole)


def test_a_users_backticks_are_kept():
    result = run(
        cohort(200).rename(columns={"X": "test result"}),
        data={"where": {"No Crohn`s disease": "`test result` > -2"}},
        outcome={"model": "A + `test result`"},
        variants={"Yin`s": {"outcome.model": "A * `test result`"}},
        labels={"always": "Doctor`s choice"},
    )
    page = page_of(result, drawn=False)
    assert "No Crohn`s disease (<code>`test result` &gt; -2</code>)" in page
    assert "Doctor`s choice (<code>always</code>)" in page and "\ufdd0" not in page
    assert "Yin`s" in page and "<code>A + `test result`</code>" in page
    assert "No Crohn`s disease (`test result` > -2)" in everything_in(page)


def test_people_in_no_trial_are_accounted_for():
    table = cohort(200)
    result = run(table, trials={"eligible": "L = 1"}, estimator={"horizon": 1})
    never = (table.groupby("id")["L"].max() == 0).sum()
    assert f"also held {never} people eligible for no trial" in page_of(result, drawn=False)


def test_missing_values_have_a_line():
    table = cohort(100).assign(Z=lambda x: x["X"].mask(x["id"] < 30))
    grid = tables_of(run(table, characteristics={"columns": ["Z"]}))["characteristics"]
    assert (
        grid[0] == ["Characteristic", "All"] and cell(grid, "All", Characteristic="Missing") == "30"
    )


@pytest.mark.parametrize(
    ("kind", "sections", "said"),
    [
        ("multistate", {"outcome": MULTISTATE}, "the share with Y = 3 was"),
        ("continuous", {"outcome": {"type": "continuous"}}, "the mean of Y was"),
        ("survival", {"interventions": {}, "variants": {"a": {"outcome.model": "L"}}}, "under nat"),
        ("survival", {"target": {"where": "V = 1"}}, "for the eligible people that met V = 1"),
        ("survival", {"estimator": {"by": ["V", "X > 0"]}}, "in “X &gt; 0: yes”"),
        ("survival", {"estimator": {"hazard_ratio": True}}, "Follow-up: periods 1-3"),
    ],
)
def test_other_kinds_of_study_have_their_words(kind, sections, said):
    result = run(cohort(300, kind), **sections)
    assert said in page_of(result, drawn=False) and said in page_of(result, 5, drawn=False)
