"""Estimates and contrasts as a paper's tables: in words, with a column for each measure."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sqlgcomp.errors import spelled
from sqlgcomp.results.cells import written_estimates
from sqlgcomp.results.endings import ENDED
from sqlgcomp.results.report.draft import Draft, joined
from sqlgcomp.results.report.shown import Shown
from sqlgcomp.results.summary import Keys, confidence_level, shown_times

# The columns that name a row, in order, and how a caption says that one is the same in all rows.
_KEYS = {
    "Analysis": "",
    "Subgroup": "",
    "Against subgroup": "",
    "Outcome": "Outcome: {}.",
    "Follow-up": "Follow-up: {}.",
    "Reference": "Reference: {}.",
    "Strategy": "",
    "Method": "",
}
REFERENCE = "reference"


class Effects(NamedTuple):
    """The cells of a table, with a column for each of its keys and measures."""

    cells: pd.DataFrame
    headings: Mapping[str, str]
    """Of the measures."""

    def of(self, measure: str) -> pd.DataFrame:
        """The rows that have a number for a measure."""
        texts = self.cells.get(measure, pd.Series("", self.cells.index))
        return self.cells[texts.str.contains(r"\d")]


def worded(shown: Shown, table: pd.DataFrame) -> pd.DataFrame:
    """A table of estimates or of contrasts, with the words for each row beside it."""
    labels = shown.labels
    if "measure" not in table:
        table = table.assign(measure="estimate", from_time=0)
    by = table.get("by", [shown.study["estimator"]["by"]] * len(table))
    times = table[["measure", "from_time", "time"]].to_numpy()
    words: dict[str, Any] = {
        "Outcome": table["state"].map(labels.state),
        "Follow-up": [
            labels.span(start, end) if measure == "hazard_ratio" else labels.elapsed(end)
            for measure, start, end in times
        ],
        "Strategy": table["intervention"].map(labels.intervention),
    }
    for column, heading in {"group": "Subgroup", "reference_group": "Against subgroup"}.items():
        if column in table:
            words[heading] = list(map(labels.group, by, table[column]))
    if "reference" in table:
        words["Reference"] = table["reference"].map(labels.intervention)
    return table.assign(**words)


def at_the_times(shown: Shown, name: str) -> pd.DataFrame:
    """A table's rows at the few times that the study names, or else at the last. In words."""
    table = shown.with_endings[name]
    table = table[table["time"].isin(shown_times(shown.tables["estimates"], shown.run))]
    return worded(shown, table[table["measure"] != "hazard_ratio"] if "measure" in table else table)


def with_estimates(estimates: pd.DataFrame, contrasts: pd.DataFrame) -> pd.DataFrame:
    """The estimates, once for each reference, and then the contrasts."""
    references = contrasts.drop_duplicates("reference")
    pairs = zip(references["reference"], references["Reference"], strict=True)
    repeated = [estimates.assign(reference=name, Reference=label) for name, label in pairs]
    return pd.concat([*repeated, contrasts]) if repeated else estimates


def together(table: pd.DataFrame, *columns: str) -> pd.DataFrame:
    """The table with like rows side by side: by each column in turn, as its values first come."""
    ranks = [pd.factorize(table[column])[0] for column in reversed(columns) if column in table]
    return table.iloc[np.lexsort(ranks)]


def effects(table: pd.DataFrame, headings: Mapping[str, str]) -> Effects:
    """A worded table, with its measures side by side. One that has no value is left out."""
    table = together(table[table["measure"].isin(list(headings))], "state").reset_index(drop=True)
    # Two labels may be alike, so the names keep the rows apart.
    names = ("by", "group", "state", "from_time", "time", "reference", "intervention")
    keys = [key for key in (*_KEYS, *names) if key in table]
    table = table.fillna({key: "" for key in keys if table[key].hasnans})
    cells = table[keys].drop_duplicates()
    for measure, rows in table.groupby("measure", sort=False):
        parts = [own.assign(text=texts(own, measure != "nnt")) for _, own in rows.groupby("state")]
        written = pd.concat(parts)[[*keys, "text"]]
        if (written["text"] != "").any():
            cells = cells.merge(written.rename(columns={"text": str(measure)}), "left", on=keys)
    if "difference" in cells and "reference" in cells:
        cells.loc[cells["intervention"] == cells["reference"], "difference"] = REFERENCE
    headings = {measure: heading for measure, heading in headings.items() if measure in cells}
    return Effects(cells.fillna(dict.fromkeys(headings, "")), headings)


def texts(rows: pd.DataFrame, with_interval: bool = True) -> list[str]:
    return list(map(with_minus, written_estimates(rows, with_interval)))


def with_minus(number: str) -> str:
    """With a hyphen for its sign, a spreadsheet would take an estimate for a formula."""
    return number.replace("-", "−")


def add_table(draft: Draft, name: str, caption: str, found: Effects, study: Keys) -> None:
    """What all the rows have in common moves to the caption."""
    cells, notes, keys = found.cells, [caption], []
    if cells.empty or not found.headings:
        return
    for key, note in _KEYS.items():
        values = [x for x in cells.get(key, pd.Series()).unique() if x]
        if note and len(values) == 1:
            notes.append(note.format(values[0]))
        elif values:
            keys.append(key)
    figures = cells[list(found.headings)]
    if figures.map(lambda text: ", " in text).any(axis=None):
        notes.append(brackets(study))
    if (figures == ENDED).any(axis=None):
        notes.append(f"“{ENDED}” means that nobody followed a strategy for that long.")
    grid = [[*keys, *found.headings.values()], *cells[[*keys, *figures]].to_numpy().tolist()]
    draft.table(name, " ".join(notes), grid, labels=len(keys))


def estimand(study: Keys, outcome: str) -> str:
    """What is estimated of an outcome or a state, to stand in a sentence."""
    words = {"continuous": "mean of", "multistate": "share with"}
    return f"{words.get(study['outcome']['type'], 'risk of')} {outcome}"


def brackets(study: Keys) -> str:
    return f"Brackets hold {confidence_level(study)} confidence intervals."


def listing(rows: pd.DataFrame, measure: str, word: str, key: str = "Strategy") -> str:
    """As in "0.2 under a and 0.3 under b". Of many rows, it gives the lowest and the highest."""
    parts = [f"{text} {word} {name}" for text, name in zip(rows[measure], rows[key], strict=True)]
    if len(parts) <= 4:
        return joined(parts)
    values = [float(x.split()[0].replace("−", "-").replace(",", "")) for x in rows[measure]]
    return f"between {parts[values.index(min(values))]} and {parts[values.index(max(values))]}"


def leading(found: Effects, measure: str, shown: Shown) -> pd.DataFrame:
    """What a sentence gives: the main outcome's rows, at the last time and first reference."""
    rows = found.of(measure)
    rows = rows[rows["state"] == main_state(shown)]
    rows = rows[rows["time"] == rows["time"].max()]
    return (
        rows[rows["reference"] == next(iter(rows["reference"]), "")]
        if "reference" in rows
        else rows
    )


def main_state(shown: Shown) -> str:
    """The outcome. Of several states, the first that is terminal, or else the last."""
    outcome = shown.study["outcome"]
    if outcome["type"] != "multistate":
        return str(outcome["column"])
    states = list(shown.tables["estimates"]["state"].unique())
    terminal = [x for x in map(spelled, outcome["terminal"]) if x in states]
    return str([*terminal, *reversed(states), ""][0])


def measures(study: Keys) -> dict[str, str]:
    """The headings of the estimate and its contrasts."""
    kind = study["outcome"]["type"]
    if kind in ("survival", "binary"):
        return {"estimate": "Risk", "difference": "Risk difference", "ratio": "Risk ratio"}
    estimate = "Mean" if kind == "continuous" else "Share"
    return {"estimate": estimate, "difference": "Difference", "ratio": "Ratio"}


def contrast_measures(study: Keys) -> dict[str, str]:
    return {name: heading for name, heading in measures(study).items() if name != "estimate"}
