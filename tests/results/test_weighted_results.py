"""What a reader is shown of IPW, AIPW and TMLE: in the summary, figures, report and files."""

import re
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from reading_pages import figure_words, line, page_of, panel, texts, words
from sklearn.linear_model import LogisticRegression
from small_studies import MULTISTATE, assert_close, cohort, pick, run, study

from sqlgcomp import Result, StudyError, load_result
from sqlgcomp.results.report.disclosure import Disclosure
from sqlgcomp.results.report.methods import methods
from sqlgcomp.results.report.models import fitted_models, models

pytestmark = pytest.mark.filterwarnings("error")
TREATMENT = {"A": {"family": "binary", "model": "L + X + lag(A)"}}
LEARNED = {"A": TREATMENT["A"] | {"fitter": LogisticRegression()}}
SANDWICH = {"method": "sandwich"}


@pytest.fixture(scope="module")
def compared():
    return run(
        cohort(900, leaving=["during"]),
        variables=TREATMENT,
        censoring={"model": "L"},
        estimator={"compare": ["ipw", "tmle"]},
        weights={"max": "99%"},
        inference=SANDWICH,
    )


@pytest.fixture(scope="module")
def ended():
    """Where `V` is 1, nobody is treated in all three periods."""
    frame = cohort(600)
    so_far = frame.groupby("id")["A"].cummin()
    frame.loc[(frame["t"] == 2) & (so_far == 1) & (frame["V"] == 1), "A"] = 0
    estimator = {"method": "aipw", "by": "V", "compare": "ice", "time_in_state": True}
    return run(frame, variables=TREATMENT, estimator=estimator, inference=SANDWICH)


@pytest.fixture(scope="module")
def structural():
    """Everyone who is censored has the competing event."""
    return run(
        cohort(600, competing=True),
        variables=TREATMENT | {"L": {"family": "binary", "model": "V"}},
        outcome={"model": None},
        competing={"column": "D", "eliminate": True},
        censoring={"model": "L + V"},
        estimator={"method": "ipw", "msm": "intervention * t", "order": ["L", "A"]},
        weights={"max": 20, "numerator": "lag(A)"},
    )


@pytest.fixture(scope="module")
def learned():
    return run(cohort(300), variables=LEARNED, estimator={"method": "tmle", "compare": "ipw"})


def changed(result, **tables):
    return Result({**result.tables, **tables}, result.run)


def printed(result, title):
    """The cells of the summary's grid under a title, by row."""
    grid = repr(result).split(f"\n{title}\n")[1].split("\n\n")[0]
    return [re.split(r"\s{3,}", row.strip()) for row in grid.splitlines()]


def numbers(text):
    return [float(x) for x in re.findall(r"-?\d+\.\d+", text)]


def test_the_summary_names_the_method_and_its_choices(structural, learned, compared):
    assert repr(structural).splitlines()[1] == (
        "Inverse probability weighting (IPW), marginal structural model `intervention * t`, "
        "stabilised weights, weights capped at 20."
    )
    assert repr(learned).splitlines()[1:3] == [
        "Targeted maximum likelihood estimation (TMLE), cross-fitted in 5 folds.",
        "Compared with inverse probability weighting (IPW).",
    ]
    assert set(learned.models["fold"]) == {1, 2, 3, 4, 5}
    assert "(IPW), weights capped at their 99% quantile." in repr(compared)
    assert "from the sandwich (for tmle, the influence function)." in repr(compared)
    alone = run(cohort(), variables=TREATMENT, estimator={"method": "aipw"}, inference=SANDWICH)
    assert repr(alone).splitlines()[1:3] == [
        "Augmented inverse probability weighting (AIPW).",
        "In brackets: 95% confidence intervals from the influence function.",
    ]


def test_the_summary_sets_the_methods_side_by_side(compared, learned):
    head, *rows = printed(compared, "Risk of Y after 3 periods, by method")
    assert head == ["intervention", "method", "difference from natural", "gap from ice"]
    assert [row[:2] for row in rows] == [
        [name, method] for name in ("never", "always") for method in ("ice", "ipw", "tmle")
    ]
    for name, method, *rest in rows:
        columns = ["estimate", "lower", "upper"] + ["gap", "gap_se"] * (method != "ice")
        labels = {"intervention": name, "method": method, "time": 3, "measure": "difference"}
        wanted = [pick(compared.comparison, column, **labels)[0] for column in columns]
        assert_close(numbers(" ".join(rest)), wanted, 5e-4)
    assert "<th>gap from ice</th>" in compared._repr_html_()
    assert printed(learned, "Risk of Y after 3 periods, by method")[2][3].endswith("(not tested)")


def test_a_curve_that_has_ended_says_so(ended):
    assert "`always` where `V` is 1 ended after 2 periods: nobody follows" in repr(ended)
    title = "Risk of Y after 3 periods, where `V` is"
    assert printed(ended, f"{title} 1")[-1][:3] == ["always", "ended", "ended"]
    assert "ended" not in str(printed(ended, f"{title} 0"))
    robust, plain = printed(ended, f"{title} 1, by method")[-2:]
    assert robust == ["always", "aipw", "ended"] and len(numbers(plain[2])) == 3
    assert printed(ended, "Mean periods in each state, of 3, where `V` is 1")[-1][1] == "ended"


def test_a_contrast_ends_with_its_reference(ended):
    swapped = ended.contrasts.rename(
        columns={"intervention": "reference", "reference": "intervention"}
    )
    grids = repr(changed(ended, contrasts=swapped)).split("where `V` is 1\n")[1]
    assert re.search(r"natural +ended\n +never\n +always +reference", grids)


@pytest.mark.parametrize("format", ["csv", "parquet"])
def test_every_table_comes_back_exactly(compared, ended, structural, learned, tmp_path, format):
    bare = run(cohort(), interventions={}, estimator={"method": "ipw"})
    assert bare.balance.empty and bare.overlap.empty
    for result in (compared, ended, structural, learned, bare):
        result.save(tmp_path, format)
        loaded = load_result(tmp_path)
        assert list(loaded.tables) == list(result.tables)
        for name, table in result.tables.items():
            pd.testing.assert_frame_equal(loaded.tables[name], table, check_exact=True)
        assert loaded.run == result.run and repr(loaded) == repr(result)


def test_the_figure_of_weights_holds_their_table(compared):
    figure = compared.plot("weights", interventions="always")
    rows = compared.weights.query("intervention == 'always'")
    for title, name, column in (
        ("Weights", "mean", "mean"),
        ("Weights", "largest", "max"),
        ("Followers", "rows", "rows"),
        ("Followers", "effective size", "effective_size"),
    ):
        axes = panel(figure, f"{title} of always")
        assert_close(line(axes, name).get_xydata(), rows[["time", column]])
        assert axes.get_ylim()[0] < rows[column].min() < rows[column].max() < axes.get_ylim()[1]
    rings = panel(figure, "Weights of always").lines[-1]
    assert list(rings.get_xdata()) == list(rows.query("capped > 0")["time"]) != []


def test_the_love_plot_has_each_difference_beside_its_term(ended):
    labels = {"intervention": "never", "group": "0"}
    first, later = ended.plot("balance", interventions="never", group=0).axes
    (second,) = ended.plot("balance", interventions="never", group=0, time=2).axes
    for column in ("unweighted", "weighted"):
        for place, term in enumerate(x.get_text() for x in first.get_yticklabels()):
            one, two, three = pick(ended.balance, column, term=term, **labels)
            found = [line(axes, column).get_xdata()[place] for axes in (first, later)]
            assert_close(found, [one, (two + three) / 2])
            ends = later.collections[column == "weighted"].get_segments()[place][:, 0]
            assert_close(ends, sorted([two, three]))
        terms = [x.get_text() for x in second.get_yticklabels()]
        wanted = [pick(ended.balance, column, term=x, time=2, **labels)[0] for x in terms]
        assert_close(line(second, column).get_xdata(), wanted)
    assert sorted(terms) == ["L", "X"]
    assert sorted(x.get_xdata()[0] for x in second.lines[2:]) == [-0.1, 0, 0.1]


def test_a_love_plot_of_many_terms_and_periods_keeps_the_worst_and_nothing_overlaps(compared):
    names = [f"a_rather_long_name_of_term_{number}" for number in range(90)]
    axes = {"intervention": ["never", "always"], "time": range(1, 41), "term": names}
    table = pd.MultiIndex.from_product(axes.values(), names=list(axes)).to_frame(index=False)
    table = table.assign(unweighted=0.3, weighted=0.01)
    table.loc[(table["term"] == names[70]) & (table["time"] == 1), "unweighted"] = -4
    table.loc[table["term"] == names[80], ["unweighted", "weighted"]] = [0, -0.2]
    figure = changed(compared, balance=table).plot("balance")
    figure.draw_without_rendering()
    axes = panel(figure, "never (20 least balanced of 90 terms) first period")
    shown = [x.get_text() for x in axes.get_yticklabels()]
    assert (shown[0], shown[-1], len(shown)) == (names[70], names[80], 20)
    assert axes.get_xlim()[0] < -4
    boxes = [x.get_window_extent() for x in (*axes.get_yticklabels(), *figure.axes)]
    assert not any(one.overlaps(other) for one, other in combinations(boxes, 2))


def test_overlap_mirrors_the_share_of_each_side(compared):
    rows = [(1, True, 0.525, 1), (1, True, 0.725, 3), (1, False, 0.225, 9)]
    rows += [(2, True, 0.525, 2), (3, True, 0.525, 4), (3, True, 0.975, 4)]
    table = pd.DataFrame(rows, columns=["time", "received", "chance", "rows"])
    result = changed(compared, overlap=table.assign(variable="A", response_level="1"))

    def bars(span, **choices):
        axes = panel(result.plot("overlap", **choices), f"A = 1, {span}")
        return [(x.get_center()[0], x.get_height()) for x in axes.patches]

    assert_close(bars("first period"), [(0.525, 25), (0.725, 75), (0.225, -100)])
    assert_close(bars("later periods"), [(0.525, 60), (0.975, 40)])
    assert_close(bars("time 3", time=3), [(0.525, 50), (0.975, 50)])


@pytest.mark.parametrize(("measure", "time"), [("difference", None), ("ratio", 2)])
def test_the_comparison_has_a_row_for_each_method(compared, measure, time):
    figure = compared.plot("comparison", measure=measure, time=time)
    axes = panel(figure, "always: Risk of Y, against natural")
    assert [x.get_text() for x in axes.get_yticklabels()] == ["ice", "ipw", "tmle"]
    labels = {"intervention": "always", "measure": measure, "time": time or 3}
    estimate, lower, upper, gap, error = (
        pick(compared.comparison, column, **labels)
        for column in ("estimate", "lower", "upper", "gap", "gap_se")
    )
    assert_close(axes.lines[0].get_xdata(), estimate)
    assert_close([x[:, 0] for x in axes.collections[0].get_segments()], np.c_[lower, upper])
    assert_close(axes.lines[1].get_xdata()[0], estimate[0])
    assert_close(numbers(axes.texts[2].get_text())[3:], [gap[2], error[2]], 5e-4)


@pytest.mark.parametrize("kind", ["forest", "comparison", "states"])
def test_a_figure_says_that_a_curve_has_ended(ended, kind):
    assert texts(ended.plot(kind, group=1)).count("ended") == 1
    assert "ended" not in texts(ended.plot(kind, group=0))


@pytest.mark.parametrize(("kind", "table"), [("curves", "estimates"), ("contrasts", "contrasts")])
def test_a_line_that_ends_has_a_ring(ended, kind, table):
    figure = ended.plot(kind, group=1, interventions="always")
    last = pick(ended.tables[table], intervention="always", group="1", time=2)[0]
    assert_close(figure.axes[0].lines[1].get_xydata(), [[2, last]])
    assert "no followers left" in texts(figure)
    assert "no followers left" not in texts(ended.plot(kind, group=0))


@pytest.mark.parametrize("kind", ["curves", "states"])
def test_a_risk_below_zero_is_in_view(ended, kind):
    assert ended.plot(kind).axes[0].get_ylim()[0] == 0
    lowered = ended.estimates.assign(estimate=ended.estimates["estimate"] - 0.5)
    bottom = changed(ended, estimates=lowered).plot(kind).axes[0].get_ylim()[0]
    assert bottom <= lowered["estimate"].min() + 1e-8 < 0


def test_a_rule_that_nobody_ever_follows_can_be_shown():
    result = run(
        cohort().assign(A=0), variables=TREATMENT, estimator={"method": "ipw", "times": [3]}
    )
    assert "`always` ended before the first period's end" in repr(result)
    assert "ended" in figure_words(page_of(result))
    assert "ended" in texts(result.plot("states"))
    assert "rows" in texts(result.plot("weights", interventions="always"))


@pytest.mark.parametrize("kind", ["weights", "balance", "overlap", "comparison"])
def test_a_figure_without_its_table_says_what_to_set(kind):
    with pytest.raises(StudyError, match=f"no rows of `{kind}`.*`estimator.compare"):
        run(cohort(100)).plot(kind)


@pytest.mark.parametrize(
    ("kind", "choices", "message"),
    [
        ("weights", {"time": 1}, "takes no `time`"),
        ("overlap", {"group": 1}, "have no `group`"),
        ("overlap", {"time": 4}, "Choose from `1`, `2`, `3`"),
        ("balance", {"interventions": "natural"}, "no `intervention` that this plot can show"),
        ("comparison", {"measure": "estimate"}, "is no `measure`"),
    ],
)
def test_a_wrong_choice_is_refused(compared, kind, choices, message):
    with pytest.raises(StudyError, match=message):
        compared.plot(kind, **choices)


def test_the_page_has_a_section_for_each_table(compared):
    whole = page_of(compared)
    sections = ["diagnostics", "comparison", "weights", "balance", "overlap", "models"]
    assert re.findall(r'<section id="(\w+)"', whole)[4:-1] == sections
    by_method = " ".join(
        map(" ".join, printed(compared, "Risk of Y after 3 periods, by method")[1:])
    )
    assert " ".join(by_method.split()).replace("-", "−") in words(whole, "comparison")
    (row,) = compared.weights.query("intervention == 'never' and time == 2").to_dict("records")
    cells = f"never 2 {row['rows']} {row['mean']:.4g} {row['max']:.4g} {row['effective_size']:.0f}"
    assert cells in words(whole, "weights")
    assert "A + L ice, tmle A binary regression, logit link L + X + lag(A) ipw, tmle" in words(
        whole, "models"
    )


def test_the_page_lists_the_models_that_were_fitted_and_no_others(structural, learned):
    listed = {x.name: x.formulas for x in fitted_models(structural.tables, structural.run)}
    assert set(listed) == set(structural.models["model"])
    assert listed == {
        "A": ("L + X + lag(A)",),
        "D": ("L + V",),
        "A (numerator)": ("lag(A)",),
        "Y": ("intervention * t",),
    }
    whole = page_of(structural)
    assert "<h1>IPW estimates for Y" in whole and "natural course against" not in whole
    assert "period fold term estimate se" in words(page_of(learned, drawn=False), "models")


def record(result, **sections):
    """As if the result were of another study."""
    keys = study(**({"variables": TREATMENT} | sections))
    dumped = keys.model_dump(mode="json")
    dumped["estimator"]["folds"] = keys.under("tmle").folds
    return dict(result.run) | {"study": dumped}


def test_an_outcomes_model_is_not_listed_under_ipw(compared):
    assert [x.name for x in models(record(compared, estimator={"method": "ipw"}))] == ["A"]


IPW, AIPW, TMLE = ({"method": method} for method in ("ipw", "aipw", "tmle"))
GRACE = {"soon": {"A": {"set": 1, "when": "L = 1", "grace": 1}}}
SAMPLING = {"controls_per_case": 5}


@pytest.mark.parametrize(
    ("sections", "said", "unsaid"),
    [
        (
            {"estimator": IPW, "sampling": SAMPLING, "inference": SANDWICH},
            "weighted Kaplan-Meier.*score for `A`.*All censoring had no model.*not capped.*"
            "allows for the estimation of the weights",
            "structural|controls|terms of the models|influence|stabilised",
        ),
        (
            {"estimator": IPW, "competing": {"column": "D"}, "censoring": {"model": "L"}},
            "Aalen-Johansen.*which was not eliminated.*chance of remaining uncensored",
            "independent|free of",
        ),
        (
            {
                "estimator": IPW | {"msm": "intervention + t"},
                "weights": {"max": "95%", "numerator": "t"},
                "sampling": SAMPLING,
            },
            r"logistic hazard marginal structural model, `intervention \+ t`.*stabilised.*`t`.*"
            "their 95% quantile.*5 controls.*used all the rows",
            "Kaplan|not capped",
        ),
        (
            {
                "estimator": AIPW,
                "censoring": {"column": "C", "model": "L"},
                "competing": {"column": "D", "eliminate": True},
                "inference": SANDWICH,
            },
            "AIPW.*not constrained.*`C`.*free of `D`.*Any other censoring.*efficient influence.*"
            "either the models.*intervals assume both",
            "cross-fitted|sandwich|correct models",
        ),
        (
            {"estimator": TMLE, "variables": LEARNED, "outcome": {"type": "continuous"}},
            "logistic intercept.*scaled.*`A` with scikit-learn.*in 5 random folds of people",
            "constrained",
        ),
        (
            {"estimator": TMLE | {"folds": 1}, "variables": LEARNED, "outcome": MULTISTATE},
            "multinomial intercept.*were not cross-fitted",
            "scaled|folds",
        ),
        (
            {
                "estimator": TMLE | {"folds": 3, "compare": "ice"},
                "inference": {"method": "bootstrap", "cluster": "clinic"},
            },
            "We used targeted.*For comparison, we used the g-formula.*TMLE were cross-fitted in 3 "
            "random folds of clusters.*refitted.*paired, and comes from the same replicates",
            "scikit|influence|assume both",
        ),
        (
            {"estimator": TMLE | {"compare": "ipw"}, "variables": LEARNED, "inference": SANDWICH},
            "IPW has no sandwich with a learner",
            "allows for",
        ),
        ({"interventions": GRACE}, "grace period was a rule of the history", "eight"),
        ({"interventions": GRACE, "estimator": IPW}, "clone-censor-weight", "iterated"),
    ],
)
def test_the_methods_follow_the_study(compared, sections, said, unsaid):
    text = methods(record(compared, **sections), Disclosure(None))
    assert re.search(said, text, re.DOTALL) and not re.search(unsaid, text), text


def test_no_weights_for_censoring_are_claimed_if_nobody_was_censored(ended):
    keys = record(ended, estimator=IPW, censoring={"model": "L"})
    assert "uncensored" not in methods(keys, Disclosure(None))
    assert [x.name for x in models(keys)] == ["A"]


def test_suppression_rounds_the_followers_and_withholds_the_weights_and_balance(compared):
    weights = compared.weights.assign(rows=[403, 52, 4] * 3, effective_size=[398.6, 2.2, 3.3] * 3)
    tables = {**compared.tables, "weights": weights}
    shown = Disclosure(5).tables(tables, compared.run)
    assert shown["weights"].query("intervention == 'never'").to_dict("list") == {
        "intervention": ["never"] * 2,
        "time": [1, 2],
        "rows": [405, 50],
        "effective_size": [400, 5],
    }
    whole = page_of(changed(compared, **tables), 5)
    assert "never 1 about 405 about 400" in words(whole, "weights")
    assert 'id="balance"' not in whole and not {"largest", "mean"} & figure_words(whole)


def test_suppression_omits_small_bins_of_the_propensity_score(compared):
    rows = [(1, 0.025, 4), (1, 0.525, 52), (2, 0.025, 3), (3, 0.025, 4), (3, 0.525, 1)]
    table = pd.DataFrame(rows, columns=["time", "chance", "rows"])
    shown = Disclosure(5).tables({**compared.tables, "overlap": table}, compared.run)["overlap"]
    assert shown.to_numpy().tolist() == [[1, 0.525, 50], [2, 0.025, 5]]


def test_suppression_hides_a_weighted_estimate_that_rests_on_few_people(ended):
    counts = ended.weights.set_index(["group", "intervention", "time"])["rows"]
    least = counts["1", "never", 3] + 1
    assert counts.between(1, least - 1).sum() == 1
    shown = Disclosure(least).tables(ended.tables, ended.run)
    cell = "group == '1' and intervention == 'never'"
    for name in ("estimates", "contrasts"):
        assert set(shown[name].query(cell)["time"]) == {1, 2}
    assert shown["time_in_state"].query(cell).empty
    last = shown["comparison"].query(f"{cell} and time == 3")
    assert set(last["method"]) == {"ice"} and last["gap"].isna().all()
    other = "group == '0'"
    pd.testing.assert_frame_equal(shown["comparison"].query(other), ended.comparison.query(other))


def test_suppression_hides_a_rare_events_comparison(compared):
    whole = page_of(compared, compared.run["cohort"]["events"] + 1)
    assert 'id="comparison"' not in whole and not numbers(words(whole, "estimates"))


def test_suppression_keeps_a_warnings_thresholds_and_hides_its_share():
    message = "It is near 0 (below 0.01) under `x` in period 2 (1.3% of its rows)."
    assert Disclosure(5).text(message) == message.replace("1.3%", "[hidden]")
