"""The analyses beside the main one: subgroups, grids of rules, and variants."""

import json
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from sqlgcomp.errors import counted
from sqlgcomp.results.cells import Grid
from sqlgcomp.results.plots.variants import departures
from sqlgcomp.results.report import design
from sqlgcomp.results.report.draft import Draft, code, joined, verbatim
from sqlgcomp.results.report.effect_tables import (
    Effects,
    add_table,
    at_the_times,
    contrast_measures,
    effects,
    estimand,
    leading,
    listing,
    main_state,
    together,
)
from sqlgcomp.results.report.effects import add_estimates, estimates_of
from sqlgcomp.results.report.rules import written
from sqlgcomp.results.report.shown import Shown
from sqlgcomp.results.summary import confidence_level, where
from sqlgcomp.study.grids import member_name
from sqlgcomp.study.overrides import undotted
from sqlgcomp.study.paths import path_keys
from sqlgcomp.study.sections import NATURAL

_MAIN = "Main analysis"
_MOST_SENTENCES = 4


def subgroups(draft: Draft, shown: Shown) -> None:
    """Those of the main analysis, and of each variant that has others."""
    draft.begin("subgroups", "Subgroups")
    if design.groupings(shown.study):
        _subgroups(draft, shown, "", {})
    for name, variant in shown.variants.items():
        if design.groupings(variant.study) not in ([], design.groupings(shown.study)):
            _subgroups(draft, variant, name, {"main": (shown.tables, shown.run)})


def _subgroups(draft: Draft, shown: Shown, variant: str, choices: dict[str, Any]) -> None:
    found, source = estimates_of(shown), f" From the variant “{variant}”." * bool(variant)
    if found.cells.empty:
        return
    names = joined([shown.labels.name(by) for by in design.groupings(shown.study)])
    opening = f"The variant “{variant}”" if variant else "The main analysis"
    draft.say(f"{opening} had subgroups by {names}.", *_in_subgroups(found, shown))
    if variant:
        add_estimates(draft, "subgroups", f"Estimates within subgroups.{source}", found, shown)
    # An earlier release's result has no such table.
    if "group_contrasts" in shown.tables:
        headings = {"difference": "Difference of differences", "ratio": "Ratio of ratios"}
        table = _by_contrast(at_the_times(shown, "group_contrasts"))
        between = effects(table, headings)
        caption = f"How each subgroup's effect differs from the reference subgroup's.{source}"
        add_table(draft, "group-contrasts", caption, between, shown.study)
    caption = f"The effect within each subgroup.{source}"
    draft.figure("subgroups", caption, shown.drawing("subgroups", **choices, **_outcome(shown)))


def _in_subgroups(found: Effects, shown: Shown) -> Iterator[str]:
    strategies = _of_rules(leading(found, "difference", shown)).groupby("intervention", sort=False)
    for _, rows in strategies if len(strategies) <= _MOST_SENTENCES else ():
        rows = rows.assign(Subgroup="“" + rows["Subgroup"] + "”")
        values = listing(rows, "difference", "in", "Subgroup")
        yield f"{_opening(rows.iloc[0], shown)} was {values}."


def _by_contrast(table: pd.DataFrame) -> pd.DataFrame:
    """Each contrast's rows together, and the natural course's last."""
    table = table.iloc[np.argsort(table["intervention"].to_numpy() == NATURAL, kind="stable")]
    return together(table, "reference", "intervention")


def _of_rules(rows: pd.DataFrame) -> pd.DataFrame:
    """Without the natural course, unless it is all that is set against the reference."""
    others = rows[rows["intervention"] != NATURAL]
    return others if len(others) else rows


def _opening(row: "pd.Series[Any]", shown: Shown) -> str:
    return (
        f"For {row['Strategy']} against {row['Reference']}, the difference in the "
        f"{estimand(shown.study, row['Outcome'])} after {row['Follow-up']}"
    )


def _outcome(shown: Shown) -> dict[str, str]:
    """A figure of many rows shows the main outcome alone."""
    state = main_state(shown)
    return {"state": state} if state in set(shown.tables["contrasts"]["state"]) else {}


def grids(draft: Draft, shown: Shown) -> None:
    draft.begin("grids", "Dose and response")
    labels, found = shown.labels, estimates_of(shown)
    for name, grid in shown.study.get("grids", {}).items():
        parameter, values = labels.name(grid["parameter"]), sorted(grid["values"])
        members = {member_name(name, value): written(value) for value in values}
        rows = leading(found, "estimate", shown)
        rows = rows[rows["intervention"].isin(list(members))]
        if rows.empty:
            continue
        rows = rows.assign(Strategy=f"{parameter} = " + rows["intervention"].map(members))
        sentences = [f"“{labels.name(name)}” had {counted(len(values), 'value')} of {parameter}."]
        if "Subgroup" not in rows:
            first = rows.iloc[0]
            sentences.append(
                f"After {first['Follow-up']}, the {estimand(shown.study, first['Outcome'])} was "
                f"{listing(rows, 'estimate', 'at')}."
            )
        draft.say("The grid", *sentences)
        caption = f"The estimate at each value of {parameter}, in the grid “{labels.name(name)}”."
        draft.figure("dose-response", caption, shown.drawing("dose_response", grid=name))


def variants(draft: Draft, shown: Shown) -> None:
    if not (outcomes := shown.run.get("variants")):
        return
    draft.begin("variants", "Sensitivity analyses")
    failed = [f"“{name}”" for name in outcomes if name not in shown.variants]
    draft.say(
        f"The study specified {counted(len(outcomes), 'variant')} ({draft.next_table}).",
        f"Of these, {joined(failed)} failed, and gave no estimate." if failed else "",
    )
    draft.table("variants", "The variants, and what each changed.", _definitions(shown), "prose")
    analyses = {_MAIN: shown} | {
        f"“{x}”" if x == _MAIN else x: y for x, y in shown.variants.items()
    }
    parts = [_contrasts(name, variant, shown) for name, variant in analyses.items()]
    kinds = {x.study["outcome"]["type"] for x in analyses.values()}
    headings = {"difference": "Difference", "ratio": "Ratio"}
    headings = contrast_measures(shown.study) if len(kinds) == 1 else headings
    table = pd.concat([x for x in parts if len(x)] or parts)
    found = effects(_by_contrast(table), headings)
    draft.say(*_across_variants(found, shown))
    caption = "The main analysis and its variants, each at its own last time."
    add_table(draft, "variant-estimates", caption, found, shown.study)
    caption = "The effect in the main analysis and in each variant."
    draft.figure("variants", caption, shown.drawing("variants"))
    _warnings(draft, shown)


def _warnings(draft: Draft, shown: Shown) -> None:
    own = {name: x.run["warnings"] for name, x in shown.variants.items()}
    main = set(shown.run["warnings"])
    if sharing := [f"“{name}”" for name, warnings in own.items() if main.intersection(warnings)]:
        draft.say(f"Warnings of the main analysis also arose in {joined(sharing)}.")
    for name, outcome in shown.run["variants"].items():
        messages = [x for x in own.get(name, [f"It failed. {outcome['error']}"]) if x not in main]
        draft.say(f"Warnings of “{name}”" * bool(messages), style="heading")
        for message in messages:
            draft.say(shown.message(message, is_of_variant=True), style="warning")


def _contrasts(name: str, variant: Shown, main: Shown) -> pd.DataFrame:
    table = at_the_times(variant, "contrasts")
    table = table[table["time"] == table["time"].max()]
    level = confidence_level(variant.study)
    note = f" ({level} intervals)" * (level != confidence_level(main.study))
    return table.assign(Analysis=name + note)


def _across_variants(found: Effects, shown: Shown) -> Iterator[str]:
    """For the variants that estimate the very same contrast as the main analysis."""
    rows = found.of("difference")
    rows = where(rows, Subgroup="", state=main_state(shown))
    own = _of_rules(where(rows, Analysis=_MAIN))
    own = where(own, reference=next(iter(own["reference"]), ""))
    for _, first in own.iterrows() if len(own) <= _MOST_SENTENCES else ():
        rules = [first["intervention"], first["reference"]]
        alike = [
            name
            for name, variant in shown.variants.items()
            if name != _MAIN and not any(departures(variant.study, shown.study, rules))
        ]
        same = where(rows, **{x: first[x] for x in ("intervention", "reference", "Follow-up")})
        if len(same := same[same["Analysis"].isin(alike)]):
            same = same.assign(Analysis="“" + same["Analysis"] + "”")
            others = listing(same, "difference", "in", "Analysis")
            yield (
                f"{_opening(first, shown)} was {first['difference']} in the main analysis. "
                f"In the variants with the same estimand it was {others}."
            )


def _definitions(shown: Shown) -> Grid:
    """Under suppression a variant's size is left out: it may differ from the main one by a few."""
    grid = [["Variant", "Changes", "Analysed"]]
    for name, keys in shown.study["variants"].items():
        changes = undotted(keys)
        for section, key in path_keys(changes):
            section[key] = "another file"
        status = "failed"
        if variant := shown.variants.get(name):
            counts = variant.run["cohort"]
            unit = "person-trial" if "person_trials" in counts else "person"
            size = shown.disclosure.counted(counts.get("person_trials", counts["people"]), unit)
            status = "yes" if shown.disclosure.least else size
        grid.append([verbatim(name), "\n".join(_settings(changes)), status])
    return grid


def _settings(keys: dict[str, Any], within: str = "") -> Iterator[str]:
    for key, value in keys.items():
        if isinstance(value, dict) and value:
            yield from _settings(value, f"{within}{key}.")
        else:
            yield code(f"{within}{key} = {json.dumps(value, ensure_ascii=False)}")
