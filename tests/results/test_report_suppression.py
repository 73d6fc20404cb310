"""No hidden count can be recovered.

The properties try every recovery at once: if another cohort, in which the hidden count differs,
gives the very same cells, then no subtraction, share or bound can tell the two apart.
"""

import copy
import re
from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd
import pytest
from reading_pages import (
    everything_in,
    figure_words,
    page_of,
    tables_of,
    texts,
    without_figures,
    words,
)
from small_studies import cohort, run, study
from whole_trial import whole_trial

from sqlgcomp import Result
from sqlgcomp.results.report import characteristics
from sqlgcomp.results.report.disclosure import HIDDEN, Disclosure
from sqlgcomp.results.report.draft import Draft
from sqlgcomp.results.report.participants import participants
from sqlgcomp.results.report.shown import _shown_analysis, shown_of
from sqlgcomp.results.report.stand_ins import enrolment

DESCRIBED = study(characteristics={"columns": ["x"], "by": "A"}).model_dump(mode="json")


def some_counts(random, shape, least):
    """Small ones are often 1 or the largest that is hidden, where bounds are tightest."""
    small = random.choice([0, 1, least - 1, random.integers(least)], shape)
    return np.where(random.random(shape) < 0.4, small, random.integers(least, 9 * least, shape))


def with_flow(excluded, of_trials, is_one_trial, people=578):
    """The whole trial as if its criteria had excluded so many people, and person-trials."""
    result = whole_trial()
    trials = people if is_one_trial else 911
    entered = people + sum(of_trials) * is_one_trial
    rows, warnings = [], []
    for unit, counts, end in (("people", excluded, entered), ("person-trials", of_trials, trials)):
        rows += [(f"c{i}", n, end + sum(counts[i + 1 :]), unit) for i, n in enumerate(counts)]
        warnings += [f"Left out: {counts[0]} of {end + sum(counts):,} {unit}, who lack a value."]
    reasons = {f"fail c{i}": n for i, n in enumerate([*excluded, entered - people]) if n}
    record = result.run | {
        "cohort": result.run["cohort"]
        | {"read": entered + sum(excluded), "people": people, "person_trials": trials},
        "flow": result.run["flow"] | {"excluded": reasons},
        "warnings": warnings,
    }
    attrition = pd.DataFrame(rows, columns=["criterion", "excluded", "remaining", "unit"])
    return Result({**result.tables, "attrition": attrition}, record)


def flow_as_shown(result, least):
    draft, shown = Draft(), _shown_analysis(result, Disclosure(least), True)
    with without_figures():
        participants(draft, replace(shown, description=None))
    # The flow diagram is drawn from these.
    drawn = shown.tables["attrition"].to_dict(), shown.run["cohort"]
    return draft, drawn, list(map(shown.message, shown.run["warnings"]))


@pytest.mark.parametrize(("least", "is_one_trial"), [(3, False), (5, True), (11, False)])
def test_the_flow_is_the_same_whatever_its_hidden_counts_are(least, is_one_trial):
    random = np.random.default_rng(least)
    for _ in range(4):
        counts = some_counts(random, 7, least)
        counts[random.integers(7)] = 1
        is_hidden = (counts > 0) & (counts < least)
        cohorts = (np.where(is_hidden, x, counts).tolist() for x in (1, least - 1))
        low, high = (flow_as_shown(with_flow(x[:4], x[4:], is_one_trial), least) for x in cohorts)
        assert low == high and f"fewer than {least}" in str(low[0])


def test_four_hidden_counts_are_not_found_where_rounded_totals_would_fix_them():
    """582 is about 580 and 598 is about 600. Those are at least 16 apart, which is 4 times 4."""
    four, two = (flow_as_shown(with_flow([x] * 4, [9], False, 582), 5) for x in (4, 2))
    assert four == two


def table_one(columns, least, indicators=()):
    """The page's cells, and the figure's. `columns` has the values of `x` in each group."""
    rows, groups = [], {None: np.concatenate(columns), **{str(i): x for i, x in enumerate(columns)}}
    is_number = groups[None].dtype == float
    for level in [None] if is_number else ["a", "b", "c", "d"]:
        known = {
            k: x[~np.isnan(x)] if is_number else x[x != ""] == level for k, x in groups.items()
        }
        for group, x in known.items():
            mean, sd = (x.mean(), x.std(ddof=1)) if len(x) > 1 else (np.nan, np.nan)
            # Any function of the exact counts will do.
            smd = (
                mean - np.sum(known["0"]) / max(len(known["0"]), 1)
                if group not in (None, "0")
                else np.nan
            )
            rows.append(("x", level, group, len(x) if is_number else x.sum(), mean, sd, smd))
    table = pd.DataFrame(rows, columns=["variable", "level", "group", "n", "mean", "sd", "smd"])
    record = {"sizes": [[k, len(x)] for k, x in groups.items()], "indicators": indicators}
    record["incomplete"] = ["x"]
    run, disclosure = {"study": DESCRIBED, "characteristics": record}, Disclosure(least)
    shown = characteristics.describe(table, run, disclosure)
    return characteristics.grid(shown, DESCRIBED, disclosure), shown.differences().to_csv()


def with_levels(counts, least):
    """`counts` has a row for each group: those with each level, and then those with none."""
    return table_one([np.repeat(["a", "b", "c", "d", ""], row) for row in counts], least)


def neighbours(counts, group, level):
    """Move one of a group to or from the level. Then also move one of another group back."""
    groups = [None, *set(range(len(counts))) - {group}]
    for back, change, partner in product(groups, [-1, 1], set(range(5)) - {level}):
        other = counts.copy()
        other[group, [level, partner]] += [change, -change]
        if back is not None:
            other[back, [level, partner]] -= [change, -change]
        if other.min() >= 0:
            yield other


@pytest.mark.parametrize("least", [3, 5, 11])
def test_a_hidden_level_could_have_had_another_count(least):
    """Even for a reader who knows each group's exact size, as other tables may tell it."""
    random, tried = np.random.default_rng(least), 0
    for _ in range(12):
        counts = some_counts(random, (random.integers(2, 4), 5), least)
        counts[:, 0] += counts.sum(axis=1) == 0
        shown = with_levels(counts, least)
        for group, level in np.argwhere((counts > 0) & (counts < least)):
            others = neighbours(counts, group, level)
            assert any(with_levels(x, least) == shown for x in others), counts
            tried += 1
    assert tried > 20


@pytest.mark.parametrize(
    ("usual", "unusual", "indicators"),
    [
        (0, 1, ["x"]),
        (1, 0, ["x"]),
        (0, 1, []),
        (1, 2, []),
        (0, 40, []),
        (2.5, 0, []),
        (1, np.nan, []),
    ],
)
def test_no_mean_or_deviation_counts_the_few_who_differ(usual, unusual, indicators):
    def shown(few):
        groups = ((200 - few, few), (150, 60))
        columns = [np.repeat([usual, unusual], x).astype(float) for x in groups]
        return table_one(columns, 11, indicators)[0]

    assert shown(1) == shown(4) == shown(10) != shown(30)


def test_ordinary_means_are_kept():
    random = np.random.default_rng(1)
    for values in (
        random.normal(size=90),
        random.normal(0.6, 0.1, 90),
        random.poisson(2, 90) * 1.0,
    ):
        grid, _ = table_one([values[:40], values[40:]], 11)
        assert grid[2] == table_one([values[:40], values[40:]], None)[0][2]
        assert HIDDEN not in grid[2]


def test_a_small_group_leaves_only_everyones_column():
    grid, _ = with_levels([[50, 50, 0, 0, 0], [2, 1, 0, 0, 0]], 5)
    assert grid[0] == ["Characteristic", "All"] and grid[1][1] == "about 105"


def test_trials_are_joined_until_no_count_is_small():
    random = np.random.default_rng(1)
    for _ in range(100):
        disclosure = Disclosure(least := int(random.choice([3, 5, 11])))
        eligible = 1 + some_counts(random, size := random.integers(1, 12), least)
        events = random.binomial(eligible, random.choice([0.02, 0.3, 0.98]))
        trials = pd.DataFrame(
            {"trial": 2 * np.arange(size), "eligible": eligible, "events": events}
        )
        shown = enrolment(trials, disclosure)
        assert shown["eligible"].sum() == eligible.sum()
        for row in shown.to_dict("records"):
            own = trials[trials["trial"].between(row["first"], row["last"])].sum()
            assert all(row[x] == own[x] for x in row.keys() & own.keys())
            counts = [row["eligible"], row.get("events", 0), row["eligible"] - row.get("events", 0)]
            assert disclosure.is_small(eligible.sum()) or not any(map(disclosure.is_small, counts))
        assert len(enrolment(trials, Disclosure(None))) == size


def test_no_exact_count_is_anywhere_in_the_page_its_figures_or_its_files():
    result = whole_trial()
    page = page_of(result, 11)
    counts = {*result.run["cohort"].values(), *result.attrition["remaining"]}
    counts |= {
        *result.trials["eligible"],
        *result.trials["events"],
        *result.support["following"].dropna(),
    }
    counts |= {*result.characteristics["n"], *result.variant("Few fewer").run["cohort"].values()}
    counts = {f"{x:,}" for x in counts if x > 100 and x % 15}
    text = " ".join([re.sub(r"(?s)<svg.*?</svg>", "", everything_in(page)), *figure_words(page)])
    numbers = set(re.findall(r"(?<![\w.#])\d{1,3}(?:,\d{3})?(?![\w.])", text))
    assert len(counts) > 20 and not counts & numbers
    assert {"fewer than 11 excluded, not meeting:", "915"} <= figure_words(page)
    assert "north [hidden] fewer than 11 fewer than 11" in words(page, "characteristics")


def test_a_variants_counts_are_not_shown_since_they_may_differ_from_the_main_ones_by_a_few():
    result = copy.deepcopy(whole_trial())
    warning = "Left out: 22 of 599 people, who have a weight of 0."
    result.variant("Few fewer").run["warnings"].append(warning)
    result.run["warnings"].append(f"In the variant `Few fewer`: {warning}")
    page = page_of(result, 11, drawn=False)
    for section in ("warnings", "variants"):
        assert f"Left out: {HIDDEN} of {HIDDEN} people" in words(page, section)
    assert not re.search("about|fewer than|person-trials", words(page, "variants"))


def test_a_small_subgroup_or_variant_has_no_estimate_and_no_contrast_with_another():
    table = cohort(400)
    events = table.loc[table["Y"] == 1, "id"]
    spared = table.loc[~table["id"].isin(events), "id"].unique()
    table["site"] = np.array(["a", "b", "c"])[table["id"] % 3]
    table.loc[table["id"].isin(events[:8]), "site"] = "few people"
    table.loc[table["id"].isin([*events[8:10], *spared[:40]]), "site"] = "few events"
    keys = {"Sites": {"estimator.by": "site"}, "Tiny": {"data.where": "site = 'few events'"}}
    keys["Tiny"] |= {"outcome.model": "A", "estimator.method": "baseline"}
    result = run(table, variants=keys, estimator={"time_in_state": True})
    exact, shown = tables_of(result), tables_of(result, 11)
    for name in ("subgroups", "group-contrasts", "variant-estimates"):
        assert {"site = few people", "site = few events"} <= set(np.ravel(exact[name]))
        assert "site = b" in np.ravel(shown[name]) and "few" not in str(shown[name])
    assert "Tiny" in str(exact["variant-estimates"]) and "Tiny" not in str(
        shown["variant-estimates"]
    )
    drawn = texts(shown_of(result, Disclosure(11)).variants["Sites"].drawing("subgroups")())
    assert "b" in drawn and "few" not in str(drawn)


PEOPLE = np.arange(600)
ONE_PERIOD = pd.DataFrame(
    {"id": PEOPLE, "t": 0, "g": (PEOPLE < 60) * 1, "A": PEOPLE % 2, "L": (PEOPLE % 4 < 2) * 1}
).assign(Y=np.where(PEOPLE < 60, PEOPLE < 3, PEOPLE % 7 < 2) * 1)


def shown_at_11(frame, **sections):
    return shown_of(run(frame, **sections), Disclosure(11))


def test_everyones_risk_less_the_other_groups_gives_no_withheld_group(tmp_path):
    """The group g = 1 has three events."""
    alone = shown_at_11(ONE_PERIOD, estimator={"by": "g"})
    assert set(alone.tables["estimates"].group) == {"0"}
    beside = shown_at_11(ONE_PERIOD, variants={"Groups": {"estimator.by": "g"}})
    assert beside.variants["Groups"].tables["estimates"].empty
    listed = shown_at_11(ONE_PERIOD, estimator={"by": ["g", "L"]})
    assert set(listed.tables["estimates"].by) == {"L"}
    ONE_PERIOD[["g", "L"]].to_csv(tmp_path / "target.csv", index=False)
    target = {"source": tmp_path / "target.csv"}
    moved = shown_at_11(ONE_PERIOD, estimator={"by": "g"}, target=target)
    assert set(moved.tables["estimates"].group) == {"0"}


def test_a_target_of_few_people_has_no_estimates():
    assert shown_at_11(ONE_PERIOD, target={"where": "id < 4"}).tables["estimates"].empty


def test_the_area_under_a_curve_gives_no_skipped_time():
    first = ONE_PERIOD.assign(Y=(PEOPLE < 3) * 1)
    second = ONE_PERIOD[3:].assign(t=1)
    shown = shown_at_11(pd.concat([first, second]), estimator={"time_in_state": True})
    assert set(shown.tables["estimates"].time) == {2}
    assert not {"time_in_state", "time_in_state_contrasts"} & set(shown.tables)


def test_groups_without_contrasts_are_suppressed_too():
    shown = shown_at_11(ONE_PERIOD, estimator={"by": "L"}, interventions={})
    assert shown.tables["group_contrasts"].empty


def test_a_withheld_difference_is_not_taken_for_balance():
    frame = ONE_PERIOD.assign(dialysis=(PEOPLE % 60 == 1) * 1)
    draft = Draft()
    described = {"columns": ["L", "dialysis"], "by": "A"}
    participants(draft, shown_at_11(frame, characteristics=described))
    assert "leaves out a standardised difference of dialysis" in repr(vars(draft))


def test_imputed_copies_of_different_sizes_invent_no_missing_value():
    copies = pd.concat(ONE_PERIOD.assign(m=m, level=PEOPLE % 3) for m in range(4))
    described = {"columns": ["C(level)"], "by": "A"}
    data = {"imputation": "m", "where": "id >= 2 * m"}
    (levels,) = shown_at_11(
        copies, data=data, characteristics=described
    ).description.characteristics
    assert levels.missing == [0, 0, 0]
