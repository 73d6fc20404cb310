"""The main analysis: its estimates and curves, restricted means and E-values."""

import math
from collections.abc import Iterator

import pandas as pd

from sqlgcomp.inference.estimates import EVENT_FREE
from sqlgcomp.results.report.draft import Draft
from sqlgcomp.results.report.effect_tables import (
    Effects,
    add_table,
    at_the_times,
    brackets,
    effects,
    estimand,
    leading,
    listing,
    measures,
    with_estimates,
    worded,
)
from sqlgcomp.results.report.shown import Shown
from sqlgcomp.results.summary import competing_column, hazard_ratio_name, where
from sqlgcomp.study.sections import OBSERVED

_MANY_INTERVENTIONS = 6


def main_estimates(draft: Draft, shown: Shown) -> None:
    draft.begin("estimates", "Main estimates")
    for name in shown.disclosure.rare_states(shown.run):
        label = shown.labels.name(name)
        draft.say(f"Too few people had {label}, or were spared it, for its estimates to be shown.")
    found = estimates_of(shown)
    if len(found.cells):
        draft.say(f"{draft.next_table} gives the estimates.", *_sentences(found, shown))
    add_estimates(draft, "estimates", "Estimates under each strategy.", found, shown)
    ratios = worded(shown, where(shown.with_endings["contrasts"], measure="hazard_ratio"))
    name = hazard_ratio_name(shown.run)
    hazards = effects(ratios, {"hazard_ratio": name})
    add_table(draft, "hazard-ratios", f"Marginal {name.lower()}s.", hazards, shown.study)
    for name, caption, kind, choices in _figures(shown):
        draft.figure(name, caption, shown.drawing(kind, **choices))


def estimates_of(shown: Shown) -> Effects:
    table = with_estimates(at_the_times(shown, "estimates"), at_the_times(shown, "contrasts"))
    return effects(table, measures(shown.study) | {"nnt": "NNT"})


def add_estimates(draft: Draft, name: str, caption: str, found: Effects, shown: Shown) -> None:
    """A table for each outcome."""
    for _, rows in found.cells.groupby("state", sort=False):
        headings = {x: y for x, y in found.headings.items() if (rows[x] != "").any()}
        notes = [caption, *["NNT is the number needed to treat."] * ("nnt" in headings)]
        if OBSERVED in set(rows["intervention"]):
            notes.append(f"“{shown.labels.intervention(OBSERVED)}” is read from the data.")
        add_table(draft, name, " ".join(notes), Effects(rows, headings), shown.study)


def _sentences(found: Effects, shown: Shown) -> Iterator[str]:
    rows = leading(found, "estimate", shown)
    rows = rows[rows["intervention"] != OBSERVED]
    if rows.empty or "Subgroup" in rows:
        return
    first, is_quoted = rows.iloc[0], rows["estimate"].str.contains(", ").any()
    what = estimand(shown.study, first["Outcome"])
    yield f"After {first['Follow-up']}, the {what} was {listing(rows, 'estimate', 'under')}."
    for measure in ("difference", "ratio"):
        own = leading(found, measure, shown)
        if len(own := own[own["time"] == first["time"]]):
            yield (
                f"Against {own['Reference'].iloc[0]}, the {found.headings[measure].lower()} was "
                f"{listing(own, measure, 'for')}."
            )
    if is_quoted:
        yield brackets(shown.study)


def crowded_choice(shown: Shown) -> dict[str, str]:
    """With many interventions, a competing event would double a figure's many panels."""
    outcome, states = shown.study["outcome"]["column"], set(shown.tables["estimates"]["state"])
    is_crowded = len(shown.study["interventions"]) > _MANY_INTERVENTIONS and outcome in states
    return {"state": outcome} if is_crowded else {}


def _figures(shown: Shown) -> Iterator[tuple[str, str, str, dict[str, str]]]:
    estimates, main = shown.tables["estimates"], crowded_choice(shown)
    is_over_time = estimates["time"].nunique() > 1
    rounded = " The numbers beneath are rounded." * bool(is_over_time and shown.disclosure.least)
    yield "curves", f"The estimate under each strategy.{rounded}", "curves", main
    if is_over_time:
        yield "contrasts", "Differences from the reference, over time.", "contrasts", main
    yield "forest", "Differences from the reference, at the last time.", "forest", {}
    yield "hazard-ratios", "Marginal hazard ratios.", "forest", {"measure": "hazard_ratio"}
    is_competing = competing_column(shown.study) and estimates["state"].nunique() == 2
    if shown.study["outcome"]["type"] == "multistate" or (is_competing and not main):
        yield "states", "The share of people in each state.", "states", {}


def restricted_means(draft: Draft, shown: Shown) -> None:
    if "time_in_state" not in shown.tables:
        return
    is_survival, labels = shown.study["outcome"]["type"] == "survival", shown.labels
    title = "Restricted mean survival" if is_survival else "Time in each state"
    draft.begin("restricted-means", title)
    means = _in_units(shown, shown.with_endings["time_in_state"])
    # An earlier release's result has no differences.
    if (differences := shown.with_endings.get("time_in_state_contrasts")) is not None:
        means = with_estimates(means, _in_units(shown, differences))
    unit = f"{labels.unit}s"
    found = effects(means, {"estimate": f"Mean, in {unit}", "difference": f"Difference, in {unit}"})
    rows = where(found.of("difference"), state=EVENT_FREE)
    if len(rows) and "Subgroup" not in rows:
        rows = where(rows, reference=rows["reference"].iloc[0])
        draft.say(
            f"Over {rows['Follow-up'].iloc[0]}, the difference in restricted mean survival from "
            f"{rows['Reference'].iloc[0]}, in {unit}, was {listing(rows, 'difference', 'for')} "
            f"({draft.next_table})."
        )
    caption = "Mean time in each state. A period counts toward the state in which it ends."
    caption += " Time free of events is the restricted mean survival time." * is_survival
    add_table(draft, "restricted-means", caption, found, shown.study)


def _in_units(shown: Shown, table: pd.DataFrame) -> pd.DataFrame:
    def name(state: str) -> str:
        label = shown.labels.state(state)
        if shown.study["outcome"]["type"] == "multistate":
            return label
        return "Free of events" if state == EVENT_FREE else f"After {label}"

    scaled = {x: table[x] * shown.labels.step for x in ("estimate", "lower", "upper")}
    return worded(shown, table).assign(Outcome=table["state"].map(name), **scaled)


def e_values(draft: Draft, shown: Shown) -> None:
    if "e_value" not in shown.tables["contrasts"]:
        return
    draft.begin("e-values", "Unmeasured confounding")
    ratios = at_the_times(shown, "contrasts").dropna(subset="e_value")
    alone = ratios.assign(lower=math.nan, upper=math.nan)
    parts = [alone.assign(measure=x, estimate=ratios[x]) for x in ("e_value", "e_value_limit")]
    ratio = measures(shown.study)["ratio"]
    headings = {"ratio": ratio, "e_value": "E-value", "e_value_limit": "E-value of the interval"}
    found = effects(pd.concat([ratios, *parts]), headings)
    if len(rows := leading(found, "e_value", shown)) and "Subgroup" not in rows:
        draft.say(
            f"The E-value of the {ratio.lower()} against {rows['Reference'].iloc[0]} was "
            f"{listing(rows, 'e_value', 'for')} ({draft.next_table})."
        )
    caption = (
        "E-values. Each is the least risk ratio that an unmeasured confounder would need, with "
        "both the treatment and the outcome, to explain away the estimate, or to make its interval "
        "include 1."
    )
    add_table(draft, "e-values", caption, found, shown.study)
