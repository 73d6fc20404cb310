"""Who was studied: the flow, the criteria, the trials and the characteristics at time zero."""

from collections.abc import Iterator

import pandas as pd

from sqlgcomp.errors import counted
from sqlgcomp.results.cells import Grid
from sqlgcomp.results.report import characteristics, design
from sqlgcomp.results.report.draft import INDENT, Draft, joined, with_code_as
from sqlgcomp.results.report.shown import Shown
from sqlgcomp.results.report.stand_ins import PEOPLE
from sqlgcomp.results.summary import competing_column, where

_IMBALANCE, _MOST_NAMED, _MOST_OPEN = 0.1, 6, 40


def participants(draft: Draft, shown: Shown) -> None:
    draft.begin("flow", "Participants")
    of_copy = " The counts are the first imputed copy's." * ("imputations" in shown.run)
    draft.say(*_selection(shown), *_endings(shown))
    draft.figure("flow", "From the data to the analysis.", shown.drawing("flow"))
    if "attrition" in shown.tables:
        caption = "Attrition. Each criterion was applied to those who had met the earlier ones."
        draft.table("attrition", caption + of_copy, _attrition(shown))
    rows = [[name, shown.disclosure.count(count)] for name, count in _follow_up(shown)]
    draft.table("follow-up", f"How follow-up ended.{of_copy}", [["Follow-up", "Number"], *rows])
    if "enrolment" in shown.tables:
        _trials(draft, shown, of_copy)
    _characteristics(draft, shown)


def _selection(shown: Shown) -> Iterator[str]:
    counts, of = shown.run["cohort"], shown.disclosure.counted
    read, people = of(counts["read"], "person"), of(counts["people"], "person")
    if "person_trials" in counts:
        trials = counted(len(shown.tables["trials"]), "trial")
        yield (
            f"The data held {read}. Of these, {people} entered a trial, which gave "
            f"{of(counts['person_trials'], 'person-trial')} in {trials}."
        )
        excluded = where(shown.tables.get("attrition", pd.DataFrame()), unit=PEOPLE).get(
            "excluded", ()
        )
        if rest := counts["read"] - sum(excluded) - counts["people"]:
            yield f"The cohort also held {of(rest, 'person')} eligible for no trial."
    elif counts["read"] == counts["people"]:
        yield f"The data held {read}, and all were analysed."
    else:
        yield f"The data held {read}. The analysis included {people}."
    if target := shown.run.get("target"):
        is_of_trials = shown.study["trials"] and not shown.study["target"]["source"]
        size = of(target["people"], "person-trial" if is_of_trials else "person")
        whom = with_code_as(design.population(shown.study))
        yield f"The estimates are for {whom} ({size})."


def _endings(shown: Shown) -> Iterator[str]:
    counts, study, of = shown.run["cohort"], shown.study, shown.disclosure.counted
    kind, outcome = study["outcome"]["type"], shown.labels.name(study["outcome"]["column"])
    parts = [of(counts["person_periods"], "person-period")]
    if kind != "continuous":
        noun = "change of state" if kind == "multistate" else "event"
        parts.append(f"{of(counts['events'], noun)} ({outcome})")
    if competing := competing_column(study):
        parts.append(
            f"{of(counts['competing'], 'competing event')} ({shown.labels.name(competing)})"
        )
    yield f"Follow-up lasted up to {shown.labels.elapsed(counts['periods'])}, with {joined(parts)}."
    if "person_trials" in counts:
        yield "An event counts once in each trial that it ended."


def _attrition(shown: Shown) -> Grid:
    count, grid = shown.disclosure.count, [["Criterion", "Excluded", "Remaining"]]
    openings = {"people": "People in the data", "person-trials": "Person-trials assessed"}
    for unit, rows in shown.tables["attrition"].groupby("unit", sort=False):
        own = rows[["criterion", "excluded", "remaining"]].to_numpy()
        grid.append([openings[str(unit)], "", count(own[0][1] + own[0][2])])
        grid += [[INDENT + name, count(excluded), count(left)] for name, excluded, left in own]
    return grid


def _follow_up(shown: Shown) -> Iterator[tuple[str, int]]:
    counts, flow, labels = shown.run["cohort"], shown.run.get("flow", {}), shown.labels
    outcome, units = (
        shown.study["outcome"],
        "Person-trials" if "person_trials" in counts else "People",
    )
    yield f"{units} at time zero", counts.get("person_trials", counts["people"])
    if outcome["type"] != "continuous":
        events = "Changes of state" if outcome["type"] == "multistate" else "Events"
        yield f"{events}: {labels.name(outcome['column'])}", counts["events"]
    if competing := competing_column(shown.study):
        yield f"Competing events: {labels.name(competing)}", counts["competing"]
    yield "Censored", counts["censored"]
    yield from ((f"{INDENT}{when} a period", n) for when, n in flow.get("censored", {}).items())
    if counts["periods"] > 1:
        last = int(shown.tables["risk_sets"]["at_risk"].iloc[-1])
        yield f"At risk after {labels.elapsed(counts['periods'] - 1)}", last


def _trials(draft: Draft, shown: Shown, of_copy: str) -> None:
    draft.begin("trials", "The nested trials")
    table, count = shown.tables["enrolment"], shown.disclosure.count
    if shown.study["outcome"]["type"] == "continuous":
        table = table.filter(["first", "last", "eligible"])
    first, last = table["first"].iloc[0], table["last"].iloc[-1]
    is_joined = len(table) < len(shown.tables["trials"])
    if first == last:
        draft.say(f"The only trial began in period {first} ({draft.next_table}).")
    else:
        sizes = f"from {count(table['eligible'].min())} to {count(table['eligible'].max())} people"
        draft.say(
            f"The trials began in periods {first} to {last} ({draft.next_table}).",
            "" if is_joined or table["eligible"].nunique() == 1 else f"They enrolled {sizes} each.",
        )
    events = "Changes of state" if shown.study["outcome"]["type"] == "multistate" else "Events"
    grid = [["Trial", "Person-trials", *[events] * ("events" in table)]]
    for start, end, *counts in table.to_numpy():
        grid.append([str(start) if start == end else f"{start} to {end}", *map(count, counts)])
    caption = f"The trials, by the {design.period(shown.study)} in which each began."
    caption += " Neighbours are joined where a count would be small." * is_joined + of_copy
    draft.table("trials", caption, grid, "folded" if len(table) > _MOST_OPEN else "numbers")


def _characteristics(draft: Draft, shown: Shown) -> None:
    if not (description := shown.description):
        return
    draft.begin("characteristics", "Characteristics at time zero")
    by, groups = (
        shown.study["characteristics"]["by"],
        [x for x in description.sizes if x is not None],
    )
    within = f", by {shown.labels.name(by)}" if groups else ""
    draft.say(f"{draft.next_table} describes the cohort at time zero{within}.", *_imbalance(shown))
    notes = [f"Characteristics at time zero{within}.", *_notes(shown, groups)]
    grid = characteristics.grid(description, shown.study, shown.disclosure)
    draft.table("characteristics", " ".join(notes), grid)
    if shown.tables["characteristics"]["smd"].notna().any():
        caption = "Standardised mean differences between the groups at time zero, unadjusted."
        draft.figure("characteristics", caption, shown.drawing("characteristics"))


def _imbalance(shown: Shown) -> Iterator[str]:
    every = shown.tables["characteristics"]
    table = every.dropna(subset="smd")
    apart = table.loc[table["smd"].abs() > _IMBALANCE, "variable"].unique()
    if len(apart) > _MOST_NAMED:
        yield f"For {len(apart)} characteristics, a standardised difference exceeded {_IMBALANCE}."
    elif len(apart):
        names = joined([shown.labels.name(name) for name in apart])
        yield f"A standardised difference exceeded {_IMBALANCE} for {names}."
    elif len(table):
        yield f"None of the standardised differences that it shows exceeds {_IMBALANCE}."
    compared = every[every["group"].isin(table["group"])]
    if len(blank := compared.loc[compared["smd"].isna(), "variable"].unique()):
        names = joined([shown.labels.name(name) for name in blank])
        yield f"It leaves out a standardised difference of {names}, which may be large."


def _notes(shown: Shown, groups: list[str]) -> Iterator[str]:
    by, weight = shown.study["characteristics"]["by"], shown.study["data"]["weight"]
    yield "SD is the standard deviation. Percentages and means are of those with a value."
    if groups[1:]:
        yield f"SMD is the standardised mean difference from {shown.labels.group(by, groups[0])}."
    if weight:
        yield f"All but the counts are weighted by {shown.labels.name(weight)}."
    if "imputations" in shown.run:
        yield "Each figure is the mean over the imputed copies."
    if shown.disclosure.least:
        yield (
            "Weighted percentages are left out."
            if weight
            else "Percentages are those of the rounded counts."
        )
        if groups[1:]:
            yield "An SMD that could give a small count away is left out."
        if by and not groups:
            yield "The groups are not shown, since one is too small."
