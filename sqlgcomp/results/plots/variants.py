"""A forest plot of the main analysis and its variants.

A variant may estimate something else. Another contrast or outcome gets another panel. Any other
departure from the main estimand, such as another horizon, is written beside the row.
"""

import copy
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from sqlgcomp.results.labels import Labels
from sqlgcomp.results.plots.forest import (
    NO_EFFECT,
    at_one_time,
    draw_listings,
    rows_of,
    with_interval,
)
from sqlgcomp.results.plots.lettering import wrapped
from sqlgcomp.results.plots.rows import Listing, Row
from sqlgcomp.results.plots.view import View, split
from sqlgcomp.results.summary import Keys, confidence_level
from sqlgcomp.results.variants import failures
from sqlgcomp.study.overrides import merge
from sqlgcomp.study.variants import MAIN

_ESTIMAND = {
    "other population": "data.source data.where data.start data.entry data.weight trials target",
    "other outcome": "outcome.type outcome.date outcome.terminal outcome.initial",
    "competing event differs": "competing.column competing.date competing.eliminate",
    "other periods": "data.period data.time",
    "other follow-up": "data.follow_up data.exit data.observed_until",
}
"""What a change in each of these keys means."""
_LABEL_WIDTH, _NOTE_WIDTH = 28, 24


def variants(view: View) -> Figure:
    measure, table = view.contrasts(*NO_EFFECT, name="variants")
    if "time" in view.choices:
        table = at_one_time(view, table, measure)
    names = [MAIN, *view.run["variants"]]
    drawn = [_described(view, x, rows) for x in names if len(rows := table[table["variant"] == x])]
    table = pd.concat(drawn, ignore_index=True)
    when = table["when"].iloc[0]
    parts, scales = list[tuple[str, Listing]](), []
    for _, rows in split(table, "intervention", "reference", "state", "scale"):
        found = list(_rows(rows, when))
        if not parts or (rows["variant"] == MAIN).any():
            found += _without_estimates(view, [x for x in names if x not in set(table["variant"])])
        heading = measure.replace("_", " ").capitalize() + with_interval(view, rows, " ({})")
        notes = ["Note"] * any(any(row.cells[1:]) for row in found)
        header = Row("", cells=[wrapped(heading, _NOTE_WIDTH), *notes], role="heading")
        parts.append((rows["title"].iloc[0], Listing([header, *found], _LABEL_WIDTH)))
        scales.append(rows["scale"].iloc[0])
    legend = {"main": "the main analysis", "apart": "not like for like: see its note"}
    xlabel = f"{view.measure_name(measure)} {when}" + ", unless noted" * (
        table["when"].nunique() > 1
    )
    return draw_listings(parts, measure, xlabel, legend, scales)


def _described(view: View, name: str, table: pd.DataFrame) -> pd.DataFrame:
    """A variant's rows at its own last time, with the words that its own study gives them."""
    study = copy.deepcopy(dict(view.study))
    merge(study, study["variants"].get(name, {}))
    own, table = View({}, {"study": study}, {}), table[table["time"] == table["time"].max()]
    table = table[table["from_time"] == table["from_time"].min()]
    labels, found = own.labels, []
    for row in table.to_dict("records"):
        rules = [row["intervention"], row["reference"]]
        span = labels.span(row["from_time"], row["time"])
        is_hazard = row["measure"] == "hazard_ratio"
        words = {
            "title": own.title({x: row[x] for x in ("intervention", "reference", "state")}),
            "within": labels.group(row["by"], row["group"]) if pd.notna(row.get("group")) else "",
            "when": f"in {span}" if is_hazard else f"after {labels.elapsed(row['time'])}",
            "notes": list(departures(study, view.study, rules)),
            # Risks and shares have one scale, and each mean has its own.
            "scale": row["state"] if study["outcome"]["type"] == "continuous" else "",
        }
        found.append(row | words)
    return pd.DataFrame(found)


def _rows(table: pd.DataFrame, when: str) -> Iterator[Row]:
    """The rows of one contrast. A variant that has groups is a heading over them."""
    rows = dict(zip(table.index, rows_of(table, list(table["within"])), strict=True))
    for keys, own in split(table, "variant"):
        first, name = own.iloc[0], keys["variant"]
        notes = [first["when"]] * (first["when"] != when) + first["notes"]
        note, label = wrapped("; ".join(notes), _NOTE_WIDTH, 8), _label(name)
        found = [replace(rows[x], role="apart" if notes else "plain") for x in own.index]
        if first["within"]:
            yield Row(label, cells=["", note])
            yield from (replace(row, is_indented=True) for row in found)
        else:
            row = replace(found[0], label=label, cells=[*found[0].cells, note])
            yield replace(row, role="main") if name == MAIN else row


def _without_estimates(view: View, names: Sequence[str]) -> Iterator[Row]:
    failed = failures(view.run)
    for name in names:
        yield Row(_label(name), cells=["failed" if name in failed else "not estimated"])


def _label(name: str) -> str:
    return "Main analysis" if name == MAIN else name


def departures(study: Keys, other: Keys, interventions: Sequence[str]) -> Iterator[str]:
    """How a study's contrast of an intervention and its reference is unlike the other's."""

    def differ(*path: str) -> bool:
        return bool(_key(study, path) != _key(other, path))

    labels = Labels(study)
    for note, keys in _ESTIMAND.items():
        if any(differ(*key.split(".")) for key in keys.split()):
            yield note
    for name, note in zip(interventions, ("other rule", "other reference rule"), strict=True):
        grids = [x for x in other.get("grids", {}) if name.startswith(f"{x}_")]
        changed = differ("interventions", name) or any(differ("grids", x, "rules") for x in grids)
        if changed and name in study["interventions"] and name in other["interventions"]:
            yield note
    method = study["estimator"]["method"]
    if (method == "baseline") != (other["estimator"]["method"] == "baseline"):
        yield "intervenes once" if method == "baseline" else "intervenes throughout"
    for section, *key in (["derive"], ["records"], ["variables", "observed"]):
        for name in study[section]:
            if name in other[section] and differ(section, name, *key):
                yield f"{labels.name(name)} redefined"
    if differ("inference", "level"):
        yield f"{confidence_level(study)} CI"


def _key(keys: Any, path: Sequence[str]) -> Any:
    for name in path:
        keys = keys.get(name) if isinstance(keys, Mapping) else None
    return keys
