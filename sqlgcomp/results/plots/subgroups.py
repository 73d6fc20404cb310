"""A forest plot of each subgroup's effect, beside how it differs from the lowest group's."""

from collections.abc import Iterator
from dataclasses import replace

import pandas as pd
from matplotlib.figure import Figure

from sqlgcomp.results.cells import written_estimates
from sqlgcomp.results.plots.forest import (
    NO_EFFECT,
    at_one_time,
    draw_listings,
    measure_axis,
    rows_of,
    spans_of,
    with_interval,
)
from sqlgcomp.results.plots.lettering import wrapped
from sqlgcomp.results.plots.rows import Listing, Row
from sqlgcomp.results.plots.variants import departures
from sqlgcomp.results.plots.view import NothingToDraw, View, split
from sqlgcomp.results.summary import where

_CONTRAST = ["intervention", "reference", "state", "from_time", "time", "measure"]
_OVERALL = "Overall"
_LABEL_WIDTH, _CELL_WIDTH = 28, 24


def subgroups(view: View) -> Figure:
    if "group" not in view.tables.get("contrasts", ["group"]):
        raise NothingToDraw(
            "This result has no subgroups to draw. Set `estimator.by`, or name a `variant` that "
            "sets it."
        )
    measure, table = view.contrasts(*NO_EFFECT)
    table = at_one_time(view, table, measure)
    between = "Difference of\ndifferences" if measure == "difference" else "Ratio of\nratios"
    interval = with_interval(view, table, " ({})")
    own = wrapped(measure.replace("_", " ").capitalize() + interval, _CELL_WIDTH)
    cells = [own, between + interval] if "group_contrasts" in view.tables else [own]
    header = Row("", cells=cells, role="heading")
    parts = [
        (title, Listing([header, *_rows(view, rows)], _LABEL_WIDTH))
        for title, rows in view.parts(
            table, "intervention", "reference", "state", *spans_of(measure)
        )
    ]
    legend = {"main": "the overall effect, in the main analysis"}
    return draw_listings(parts, measure, measure_axis(view, table, measure), legend)


def _rows(view: View, table: pd.DataFrame) -> Iterator[Row]:
    """The rows of one contrast."""
    contrast = {name: table[name].iloc[0] for name in _CONTRAST}
    if view.main is not None:
        yield from _overall(view, view.main, contrast)
    names = list(map(view.labels.level, table["by"], table["group"]))
    rows = dict(zip(table.index, rows_of(table, names), strict=True))
    between = _between_groups(view, contrast)
    for keys, own in split(table, "by"):
        yield Row(view.labels.name(keys["by"]), role="heading")
        for index, group in own["group"].items():
            cells = [*rows[index].cells, between.get((keys["by"], group), "")]
            yield replace(rows[index], cells=cells, is_indented=True)


def _between_groups(view: View, contrast: dict[str, object]) -> dict[tuple[str, str], str]:
    """What to write of each group's `group_contrasts`, by its entry of `by` and its level."""
    if "group_contrasts" not in view.tables:
        return {}
    table, found = where(view.tables["group_contrasts"], **contrast), {}
    for row, text in zip(table.to_dict("records"), written_estimates(table), strict=True):
        found[row["by"], row["group"]] = text or "no value"
        found[row["by"], row["reference_group"]] = "reference"
    return found


def _overall(view: View, main: View, contrast: dict[str, object]) -> Iterator[Row]:
    """The same contrast in the main analysis, unless that is itself by groups."""
    table = main.tables.get("contrasts")
    if table is None or "group" in table:
        return
    table = where(table, **contrast)
    if table.empty or main.study["data"]["period"] != view.study["data"]["period"]:
        yield Row(_OVERALL, cells=["not estimated"], role="main")
        return
    (row,) = rows_of(table, [_OVERALL])
    rules = [str(contrast["intervention"]), str(contrast["reference"])]
    if notes := list(departures(main.study, view.study, rules)):
        yield replace(row, label=f"{_OVERALL} ({'; '.join(notes)})", role="apart")
    else:
        yield replace(row, role="main")
