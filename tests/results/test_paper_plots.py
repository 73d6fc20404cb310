"""The figures of a manuscript: numbers at risk, flow, subgroups, variants, grids and Table 1."""

import copy
import re
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from matplotlib.text import Text
from reading_pages import line, panel, texts
from small_studies import STATIC, assert_close, cohort, pick, run

from sqlgcomp import Result, StudyError
from sqlgcomp.results.labels import Labels
from sqlgcomp.results.plots.kinds import KINDS, plot
from sqlgcomp.results.plots.lettering import wrapped
from sqlgcomp.results.plots.time_axis import time_axis
from sqlgcomp.results.plots.view import NothingToDraw

pytestmark = pytest.mark.filterwarnings("error")
PEOPLE = cohort(500, leaving=["after"])
ELIGIBLE = PEOPLE.query("X > -1.5 and clinic < 36")
BY = ["V", "clinic >= 20"]


@pytest.fixture(scope="module")
def result():
    return run(
        PEOPLE,
        data={"where": {"Not low": "X > -1.5", "In a study clinic": "clinic < 36"}},
        estimator={"reference": "never"},
        inference={"method": "sandwich"},
        characteristics={"columns": ["X", "C(V)"], "by": "A"},
        labels={"always": "Treat", "Y": "stroke", "V": "Sex", "V = 1": "Women", "A = 0": "others"},
        variants={
            "Crude": {"outcome.model": "A"},
            "Groups": {"estimator.by": BY, "estimator.fit_by_group": True},
            "Shorter": {"estimator.horizon": 2, "inference.level": 0.9},
            "Broken": {"outcome.model": "nothing"},
            "Narrow": {"data.where": "V = 1", "interventions.always.A": "L", "estimator.by": "V"},
            "Natural": {"estimator.reference": "natural"},
        },
    )


@pytest.fixture(scope="module")
def grid():
    values = [1, -1, 0.5, 0, -0.5]
    return run(
        PEOPLE,
        grids={"above": {"parameter": "k", "values": values, "rules": {"A": "X > k"}}},
        estimator={"reference": "above_0"},
        inference={"method": "sandwich"},
        labels={"k": "Threshold"},
    )


def changed(result, tables=(), **study):
    record = copy.deepcopy(result.run)
    for section, keys in study.items():
        record["study"][section] |= keys
    return Result(dict(result.tables) | dict(tables), record)


def beneath(axes):
    """The numbers at risk: by their title, the text at each time."""
    found = {}
    for text in axes.texts:
        if text.xycoords == "axes fraction":
            numbers = found[text.get_text()] = {}
        else:
            numbers[text.xy[0]] = text.get_text()
    return found


def listed(axes):
    """Each row of a forest but its header: its label, its point and interval, and its cells."""
    rows = zip(axes.get_yticklabels(), axes.get_yticks(), axes.lines[0].get_xdata(), strict=True)
    bars = {x[0, 1]: list(x[:, 0]) for x in axes.collections[0].get_segments() if len(x)}
    return [
        (
            label.get_text(),
            [estimate, *bars.get(place, [])],
            [x.get_text().replace("\n", " ") for x in axes.texts if x.xy[1] == place],
        )
        for label, place, estimate in rows
    ][1:]


def point(table, **labels):
    labels = {"intervention": "always", "measure": "difference", "time": 3} | labels
    return [pick(table, column, **labels).item() for column in ("estimate", "lower", "upper")]


def numbers(text):
    return list(map(float, re.findall(r"-?[\d.]+", text)))


def assert_tidy(figure):
    """No text overlaps another, or leaves the figure."""
    figure.draw_without_rendering()
    shown = [*figure.texts, *(x for legend in figure.legends for x in legend.get_texts())]
    for axes in figure.axes:
        ticks = {id(x) for axis in (axes.xaxis, axes.yaxis) for x in axis.findobj(Text)}
        shown += [x for x in axes.findobj(Text) if id(x) not in ticks]
        shown += axes.get_yticklabels() if not axes.spines["left"].get_visible() else []
    boxes = [(x.get_text(), x.get_window_extent().padded(-1)) for x in shown if x.get_text()]
    assert [(a, b) for (a, x), (b, y) in combinations(boxes, 2) if x.overlaps(y)] == []
    assert [a for a, box in boxes if figure.bbox.count_contains(box.corners()) < 4] == []


def counts_of(rows):
    """Those at risk and those still following each rule, from the person-periods themselves."""
    since = rows.groupby("id")["A"]
    kept = {"": rows, "never": rows[since.cummax() == 0], "Treat": rows[since.cummin() == 1]}
    return {
        f"Following: {name}" if name else "Number at risk": dict(x["t"].value_counts().map(str))
        for name, x in kept.items()
    }


def test_the_numbers_at_risk_count_those_who_begin_each_period(result):
    figure = result.plot()
    (axes,) = figure.axes
    assert beneath(axes) == counts_of(ELIGIBLE)
    assert_tidy(figure)
    for text in (x for x in axes.texts if x.xycoords != "axes fraction"):
        box = text.get_window_extent()
        assert_close((box.x0 + box.x1) / 2, axes.transData.transform(text.xy)[0], 0.5)
        assert box.y1 < axes.bbox.y0
    assert not result.plot(at_risk=False).axes[0].texts


def test_a_group_of_one_name_under_two_entries_has_its_own_curves_and_numbers(result):
    figure, table = result.plot(variant="Groups", group=0), result.variant("Groups").estimates
    for title, by, own in (("Sex = 0", "V", "V == 0"), (f"{BY[1]}: no", BY[1], "clinic < 20")):
        axes = panel(figure, f"Risk of stroke, {title}")
        assert beneath(axes) == counts_of(ELIGIBLE.query(own))
        wanted = pick(table, intervention="always", by=by, group="0")
        assert_close(line(axes, "always").get_ydata()[1:], wanted)
    assert len(result.plot(variant="Groups", by="V", group=0).axes) == 1


def test_every_count_is_written_by_the_function_given_and_a_hidden_one_is_a_dash(result):
    support = result.support.assign(following=result.support["following"].mask(lambda x: x < 100))
    tables = {"estimates": result.estimates, "support": support}
    found = beneath(plot(tables, result.run, "curves", count=lambda n: "~").axes[0])
    assert list(found) == ["Following: never", "Following: Treat"]
    assert found["Following: never"][0] == "~" and found["Following: never"][2] == "–"
    words = texts(plot(result.tables, result.run, "flow", count=lambda n: "some"))
    assert [x for x in words if re.search(r"\d", x) and " " in x] == [
        "Followed for up to 3 periods"
    ]


def test_a_long_follow_up_has_real_units_and_the_last_periods_numbers(result):
    times = np.arange(1, 61)
    tables = {
        "estimates": result.estimates.iloc[[0] * 60].assign(time=times),
        "risk_sets": pd.DataFrame({"time": times, "at_risk": 9000 - times}),
    }
    long = changed(result, tables, data={"period": "1 month"}, labels={"t": "Follow-up"})
    figure = long.plot()
    wanted = {time: f"{8999 - time:,}" for time in (0, 12, 24, 36, 48, 59)}
    assert beneath(figure.axes[0]) == {"Number at risk": wanted}
    title, notes = figure.get_supxlabel().split("\n")
    assert title == "Follow-up (months)" and notes.endswith("The last counts are after 59 months.")
    in_days = changed(result, data={"period": "30 days"})
    assert {"30", "60", "90", "Days elapsed"} <= set(texts(in_days.plot("support")))
    assert "after 90 days" in in_days.plot("forest").get_supxlabel()


def test_ticks_fall_on_whole_periods_and_leave_room_for_their_numbers(result):
    random, axes = np.random.default_rng(3), result.plot("support").axes[0]
    for period in (None, "1 day", "30 days", "1 month", "3 months", "5 months", "2 years"):
        labels = Labels(changed(result, data={"period": period}).run["study"])
        for last in (1, 2, *random.integers(3, 4000, 20).tolist()):
            letters, widest = random.choice([29, 44, 88]), random.integers(1, 10)
            ticks = time_axis(axes, labels, (0, last), letters, widest)
            assert list(ticks) == [x for x in axes.get_xticks() if 0 <= x <= last]
            assert ticks.step / last * letters >= widest + 2


def test_the_flow_has_each_criterion_in_turn(result):
    first = PEOPLE.query("t == 0")
    high, last = len(first.query("X > -1.5")), ELIGIBLE["id"].nunique()
    figure = result.plot("flow")
    assert [x.get_text() for x in figure.axes[0].texts][:-1] == [
        "500 people in the data",
        *(f"{500 - high} excluded, not meeting:", "Not low", f"{high} people"),
        *(f"{high - last} excluded, not meeting:", "In a study clinic", f"{last} people analysed"),
        *("Followed for up to 3 periods", f"{ELIGIBLE['Y'].sum():.0f} events: stroke"),
    ]
    assert_tidy(figure)
    from_record = texts(Result({}, result.run).plot("flow"))
    assert {f"{500 - last} excluded", f"{last} people analysed"} <= set(from_record)


def test_the_flow_of_trials_goes_from_people_to_person_trials():
    found = run(PEOPLE, trials={"eligible": {"Well": "L = 0"}})
    well = PEOPLE.query("L == 0")
    assert [x.get_text() for x in found.plot("flow").axes[0].texts if x.get_text()[0] != "o"][
        :5
    ] == [
        *("500 people in the data", f"{len(PEOPLE):,} person-trials assessed"),
        *(f"{len(PEOPLE) - len(well)} excluded, not meeting:", "Well"),
        f"{len(well)} person-trials analysed",
    ]
    assert f"of {well['id'].nunique()} people, in 3 trials" in texts(found.plot("flow"))
    assert beneath(found.plot().axes[0])["Person-trials at risk"][0] == str(len(well))


@pytest.mark.parametrize("measure", ["difference", "ratio"])
def test_subgroups_stand_under_their_headings_and_the_overall_effect(result, measure):
    groups = result.variant("Groups")
    figure = result.plot("subgroups", variant="Groups", measure=measure, time=2)
    rows = listed(panel(figure, "Treat: Risk of stroke, against never"))
    assert [row[0] for row in rows] == ["Overall", "Sex", "0", "Women", BY[1], "no", "yes"]
    labels = {"measure": measure, "time": 2}
    assert_close(rows[0][1], point(result.contrasts, **labels))
    for by, (_, lowest, other) in zip(BY, (rows[1:4], rows[4:]), strict=True):
        assert_close(lowest[1], point(groups.contrasts, by=by, group="0", **labels))
        assert_close(other[1], point(groups.contrasts, by=by, group="1", **labels))
        assert lowest[2][1] == "reference"
        assert_close(numbers(other[2][1]), point(groups.group_contrasts, by=by, **labels), 0.006)
    assert_tidy(figure)
    assert "Overall" not in texts(groups.plot("subgroups"))


def test_an_overall_effect_of_something_else_says_so(result):
    figure = result.plot("subgroups", variant="Narrow", interventions="always")
    assert (
        listed(figure.axes[0])[0][0].replace("\n", " ") == "Overall (other population; other rule)"
    )


def test_a_variant_is_drawn_at_its_own_time_and_says_how_it_differs(result):
    figure = result.plot("variants", interventions="always")
    rows = {x[0]: x[1:] for x in listed(panel(figure, "Treat: Risk of stroke, against never"))}
    assert_close(rows["Main analysis"][0], point(result.contrasts))
    assert_close(rows["Crude"][0], point(result.variant("Crude").contrasts))
    assert_close(rows["Shorter"][0], point(result.variant("Shorter").contrasts, time=2))
    assert_close(rows["Sex = 0"][0], point(result.variant("Groups").contrasts, by="V", group="0"))
    notes = {name: rows[name][1][-1] for name in ("Crude", "Shorter", "Narrow", "Broken")}
    assert list(notes.values()) == [
        *("", "after 2 periods; 90% CI", "other population; other rule", "failed"),
    ]
    assert figure.get_supxlabel() == "Difference after 3 periods, unless noted"
    ((name, found, _),) = listed(panel(figure, "Treat: Risk of stroke, against natural"))
    assert name == "Natural" and name not in rows
    assert_close(found, point(result.variant("Natural").contrasts))
    assert_tidy(figure)


def test_a_variant_without_the_chosen_time_is_listed_and_not_drawn(result):
    (axes,) = result.plot("variants", interventions="always", reference="never", time=3).axes
    rows = {name: (np.isnan(found[0]), cells) for name, found, cells in listed(axes)}
    assert rows["Shorter"] == rows["Natural"] == (True, ["not estimated"])


def test_a_variant_of_another_kind_of_outcome_has_its_own_scale(result):
    table = result.variants.query("variant in ('main', 'Crude') and intervention == 'always'")
    other = changed(
        result, {"variants": table}, variants={"Crude": {"outcome": {"type": "continuous"}}}
    )
    risk, mean = other.plot("variants").axes
    assert mean.get_title("left") == "Treat: Mean of stroke, against never"
    assert not risk.get_shared_x_axes().joined(risk, mean)


def test_a_dose_response_runs_in_the_order_of_the_parameter(grid):
    values = [-1, -0.5, 0, 0.5, 1]
    figure = grid.plot("dose_response", time=2)
    (axes,) = figure.axes
    estimate, lower, upper = (
        [pick(grid.estimates, column, intervention=f"above_{x}", time=2).item() for x in values]
        for column in ("estimate", "lower", "upper")
    )
    assert_close(axes.lines[0].get_xydata().T, [values, estimate])
    assert_close([x[:, 1] for x in axes.collections[0].get_segments()], np.c_[lower, upper])
    assert_close(axes.lines[1].get_ydata()[0], pick(grid.estimates, intervention="natural", time=2))
    assert figure.get_supxlabel().startswith("Threshold\n")
    ratios = grid.plot("dose_response", measure="ratio", time=2).axes[0]
    assert_close(ratios.lines[0].get_ydata(), np.array(estimate) / estimate[2])
    assert ratios.get_yscale() == "log"


def test_a_large_grid_has_one_panel_of_curves(grid):
    figure = grid.plot()
    family, others = figure.axes
    assert {x.get_label() for x in others.lines} == {"observed", "natural", *STATIC}
    assert len({x.get_color() for x in family.lines}) == len(family.lines) == 7
    wanted = pick(grid.estimates, intervention="above_0.5")
    assert_close(line(family, "above_0.5").get_ydata()[1:], wanted)
    assert_tidy(figure)


def test_characteristics_have_each_standardised_difference_beside_its_name(result):
    figure, first = result.plot("characteristics"), ELIGIBLE.query("t == 0").groupby("A")["X"]
    (axes,) = figure.axes
    assert [x.get_text() for x in axes.get_yticklabels()] == ["X", "Sex", "0", "Women"]
    number, heading, *levels = line(axes, "1").get_xdata()
    assert_close(number, first.mean().diff()[1] / np.sqrt(first.var().mean()))
    assert_close(levels, pick(result.characteristics, "smd", variable="V", group="1"))
    assert np.isnan(heading) and figure.get_supxlabel() == "Standardised difference from others"


@pytest.mark.parametrize("kind", ["curves", "subgroups", "variants", "characteristics"])
def test_long_labels_stay_text_and_overlap_nothing(result, kind):
    label = r"_A $\nothing{$ <b>label</b> that goes on for a good deal longer than it should: "
    keys = ("always", "never", "Y", "V", "X", "V = 1")
    drawn = result.variant("Groups") if kind in ("curves", "subgroups") else result
    figure = changed(drawn, labels={key: label + key for key in keys}).plot(kind)
    assert_tidy(figure)
    assert any(r"_A $\nothing{$" in text.get_text() for text in figure.findobj(Text))


def test_a_label_too_long_for_its_lines_keeps_its_end():
    assert wrapped("one two six ten = 1", 4, 3) == "one\ntwo…\n= 1"


def test_every_kind_draws_by_a_list_of_own_fits_and_without_the_natural_course():
    found = run(
        PEOPLE,
        variables={"A": {"family": "binary", "model": "L + X"}},
        estimator={"method": "ipw", "compare": "ice", "by": BY, "fit_by_group": True},
    )
    tables = {
        name: x[x["intervention"].isin(STATIC)] if "intervention" in x else x
        for name, x in found.tables.items()
    }
    for kind in (x for x, (_, taken) in KINDS.items() if "group" in taken):
        if kind in ("variants", "dose_response"):
            with pytest.raises(NothingToDraw):
                found.plot(kind)
            continue
        figure = Result(tables, found.run).plot(kind, group=1)
        titles = " ".join(x.get_title("left") for x in figure.axes).replace("\n", " ")
        assert "V = 1" in titles and f"{BY[1]}: yes" in titles and "V = 0" not in titles, kind


@pytest.mark.parametrize(
    ("kind", "choices", "message"),
    [
        ("subgroups", {}, "Set `estimator.by`"),
        ("variants", {}, r"Add \[variants.NAME\]"),
        ("characteristics", {}, r"Add \[characteristics\]"),
        ("dose_response", {"grid": "abov"}, "Did you mean `above`"),
        ("curves", {"by": "V"}, "have no `by`"),
        ("flow", {"time": 1}, "takes no `time`"),
    ],
)
def test_a_figure_that_cannot_be_drawn_says_what_to_set(grid, kind, choices, message):
    with pytest.raises(StudyError, match=message):
        grid.plot(kind, **choices)
