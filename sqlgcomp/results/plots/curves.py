"""Estimates and contrasts over time. With a single time, each is a forest plot."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sqlgcomp.results.endings import ENDED
from sqlgcomp.results.plots import at_risk
from sqlgcomp.results.plots.canvas import Panels, ratio_ticks
from sqlgcomp.results.plots.forest import draw_forest, on_log_scale
from sqlgcomp.results.plots.styles import (
    BUILT_IN,
    GREY,
    USER_DEFINED,
    Style,
    line_style,
    ramp,
    styles_of,
)
from sqlgcomp.results.plots.time_axis import time_axis
from sqlgcomp.results.plots.view import View, split
from sqlgcomp.results.summary import confidence_level
from sqlgcomp.study.sections import NATURAL, OBSERVED

_INTERVALS = ["lower", "upper", "band_lower", "band_upper"]


@dataclass(frozen=True)
class Lines:
    """What a panel shows."""

    rows: pd.DataFrame
    styles: dict[str, Style]
    legend: dict[str, str]
    """The legend's text for each intervention that it lists."""


def curves(view: View) -> Figure:
    table, outcome = view.rows("estimates"), view.study["outcome"]["type"]
    if table["time"].nunique() == 1:
        return draw_forest(view, table, "estimate")
    if outcome == "survival":
        table = _from_zero(table)
    counted = view.choices.get("at_risk", True)
    panels, shared = draw_lines(view, table, [NATURAL, OBSERVED], counted)
    # AIPW's estimates are not clipped.
    negative = set(table.loc[table["estimate"] < 0, "state"])
    for axes, lines in panels:
        if lines.rows["state"].iloc[0] in negative:
            axes.axhline(0, color=GREY, linewidth=0.8, zorder=1)
        else:
            axes.set_ylim(bottom=0)
    notes = _interval_notes(view, panels)
    if panels.beneath and "imputations" in view.run:
        notes.append("The counts are the first imputed copy's.")
    ylabel = shared or ("Risk" if outcome == "survival" else "Share")
    return panels.finish(view.labels.time_axis, ylabel, notes)


def contrasts(view: View) -> Figure:
    measure, table = view.contrasts("difference", "ratio")
    if table["time"].nunique() == 1:
        return draw_forest(view, table, measure)
    ratio = measure == "ratio"
    panels, shared = draw_lines(view, on_log_scale(table) if ratio else table)
    for axes, _ in panels:
        axes.axhline(int(ratio), color=GREY, linewidth=0.8, zorder=1)
        if ratio:
            axes.set_yscale("log")
            ratio_ticks(axes.yaxis)
    ylabel = view.measure_name(measure) + (f" in {shared[0].lower()}{shared[1:]}" if shared else "")
    return panels.finish(view.labels.time_axis, ylabel, _interval_notes(view, panels))


def _from_zero(table: pd.DataFrame) -> pd.DataFrame:
    """Nobody has had an event when follow-up starts."""
    start = table[table["time"] == table["time"].min()].copy()
    numbers = start.select_dtypes("number").columns
    start[numbers] *= 0
    return pd.concat([start, table])


def draw_lines(
    view: View, table: pd.DataFrame, anchors: Sequence[str] = (), counted: bool = False
) -> tuple[Panels[Lines], str]:
    """A line for each intervention. Returns the panels, and the title that they share, if any.

    Where interventions are too many for one panel, the `anchors` are in each. If `counted`, the
    numbers at risk are beneath.
    """
    facets = view.parts(table, "group", "reference", "state")
    shared = facets[0][0] if len(facets) == 1 else ""
    parts = [
        (": ".join(filter(None, [name, "" if shared else title])), lines)
        for title, rows in facets
        for name, lines in _shared_out(view, table, rows, anchors)
    ]
    scales = [x.rows["state"].iloc[0] if "state" in table else "" for _, x in parts]
    panels, ends = Panels(parts, scales=scales), []
    counts = [
        at_risk.at_risk(view, x.rows, {name: x.styles[name] for name in x.legend})
        if counted
        else []
        for _, x in parts
    ]
    panels.beneath = max(at_risk.height(x, panels.letters) for x in counts)
    span = (0 if panels.beneath else table["time"].min(), table["time"].max())
    widest = max(map(at_risk.widest, counts))
    for (axes, lines), numbers in zip(panels, counts, strict=True):
        for keys, curve in split(lines.rows, "intervention"):
            name = keys["intervention"]
            line = _draw(axes, curve, lines.styles[name], name)
            panels.legend |= {lines.legend[name]: line} if lines.legend.get(name) else {}
            if ENDED in curve and curve[ENDED].any():
                ends.append(_mark_end(axes, curve))
        ticks = time_axis(axes, view.labels, span, panels.letters, widest)
        at_risk.write_beneath(axes, numbers, ticks, panels.letters)
        axes.grid(axis="y", color="0.92", linewidth=0.6)
        axes.set_axisbelow(True)
    if ends:
        panels.legend["no followers left"] = ends[0]
    return panels, shared


def _shared_out(
    view: View, table: pd.DataFrame, rows: pd.DataFrame, anchors: Sequence[str]
) -> Iterator[tuple[str, Lines]]:
    """The panels for some `rows` of the table, with their names: one, if the styles suffice.

    Otherwise a large grid has a panel, in shades of its parameter, and so does each other
    intervention.
    """
    names, label = list(table["intervention"].unique()), view.labels.intervention
    if len(set(names) - set(BUILT_IN)) <= len(USER_DEFINED):
        styles = styles_of(names, view.study["interventions"])
        yield "", Lines(rows, styles, {name: label(name) for name in names})
        return
    left = [name for name in rows["intervention"].unique() if name not in anchors]

    def beside_anchors(styles: dict[str, Style], legend: dict[str, str]) -> Lines:
        shown = rows[rows["intervention"].isin([*styles, *anchors])]
        return Lines(shown, BUILT_IN | styles, {name: label(name) for name in anchors} | legend)

    for grid, values in view.grids.items():
        members = {name: value for name, value in values.items() if name in names}
        if len(members) > len(USER_DEFINED):
            styles, listed = ramp(members)
            lines = beside_anchors(styles, {name: label(name) for name in listed})
            # So many intervals would hide the lines.
            bare = lines.rows.assign(**dict.fromkeys(_INTERVALS, float("nan")))
            yield view.labels.name(grid), replace(lines, rows=bare)
            left = [name for name in left if name not in members]
    for name in left:
        legend = "the panel's intervention" if set(anchors) & set(names) else ""
        yield label(name), beside_anchors({name: USER_DEFINED[0]}, {name: legend})


def _draw(axes: Axes, curve: pd.DataFrame, style: Style, name: str) -> Artist:
    time, colour = curve["time"], style["color"]
    (line,) = axes.plot(time, curve["estimate"], label=name, **line_style(style, time))
    if _has(curve, "lower") and name != OBSERVED:
        alpha = 0.1 if name == NATURAL else 0.16
        axes.fill_between(time, curve["lower"], curve["upper"], color=colour, alpha=alpha, lw=0)
    if _has(curve, "band_lower") and name != OBSERVED:
        for side in ("band_lower", "band_upper"):
            axes.plot(time, curve[side], color=colour, linestyle=style["linestyle"], lw=0.6)
    return line


def _mark_end(axes: Axes, curve: pd.DataFrame) -> Artist:
    """Ring the last point, and draw its interval, which has no area if it is the only one."""
    last = curve[~curve[ENDED]].tail(1)
    axes.vlines(last["time"], last["lower"], last["upper"], color=GREY, linewidth=0.8)
    (ring,) = axes.plot(last["time"], last["estimate"], "ko", markersize=9, markerfacecolor="none")
    return ring


def _interval_notes(view: View, panels: Panels[Lines]) -> list[str]:
    """What the shading and thin lines are."""
    level = confidence_level(view.study)
    notes = {
        "lower": f"Shaded: {level} pointwise confidence intervals.",
        "band_lower": f"Thin lines: {level} simultaneous bands.",
    }
    return [note for x, note in notes.items() if any(_has(lines.rows, x) for _, lines in panels)]


def _has(table: pd.DataFrame, column: str) -> bool:
    return column in table and bool(table[column].notna().any())
