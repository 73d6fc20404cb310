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

_MOST_LARGE_PANELS = 4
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
    panels, shared = draw_lines(view, table, [NATURAL, OBSERVED])
    if view.choices.get("at_risk", True):
        _add_numbers_at_risk(view, panels, table["time"].max())
    # AIPW's estimates are not clipped.
    negative = set(table.loc[table["estimate"] < 0, "state"])
    for axes, lines in panels:
        if lines.rows["state"].iloc[0] in negative:
            axes.axhline(0, color=GREY, linewidth=0.8, zorder=1)
        else:
            axes.set_ylim(bottom=0)
    ylabel = shared or ("Risk" if outcome == "survival" else "Share")
    return panels.finish(view.labels.time_axis, ylabel)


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
    return panels.finish(view.labels.time_axis, ylabel)


def _from_zero(table: pd.DataFrame) -> pd.DataFrame:
    """Nobody has had an event when follow-up starts."""
    start = table[table["time"] == table["time"].min()].copy()
    numbers = start.select_dtypes("number").columns
    start[numbers] *= 0
    return pd.concat([start, table])


def draw_lines(
    view: View, table: pd.DataFrame, anchors: Sequence[str] = ()
) -> tuple[Panels[Lines], str]:
    """A line for each intervention. Returns the panels, and the title that they share, if any.

    Where interventions are too many for one panel, the `anchors` are in each.
    """
    shared, facets = _facets(view, table)
    parts = [
        (": ".join(filter(None, [name, title])), lines)
        for title, rows in facets
        for name, lines in _shared_out(view, table, rows, anchors)
    ]
    scales = [x.rows["state"].iloc[0] if "state" in table else "" for _, x in parts]
    panels, ends = Panels(parts, scales=scales), []
    for axes, lines in panels:
        for facet, curve in split(lines.rows, "intervention"):
            name = facet["intervention"]
            line = _draw(axes, curve, lines.styles[name], name)
            panels.legend |= {lines.legend[name]: line} if lines.legend.get(name) else {}
            if ENDED in curve and curve[ENDED].any():
                ends.append(_mark_end(axes, curve))
        time_axis(axes, view.labels, (table["time"].min(), table["time"].max()), panels.letters)
        axes.grid(axis="y", color="0.92", linewidth=0.6)
        axes.set_axisbelow(True)
    if ends:
        panels.legend["no followers left"] = ends[0]
    panels.notes += _interval_notes(view, panels)
    return panels, shared


def _facets(view: View, table: pd.DataFrame) -> tuple[str, list[tuple[str, pd.DataFrame]]]:
    """The words that all the facets share, and each one's own title and rows."""
    facets = view.parts(table, "group", "reference", "state")
    if len(facets) == 1:
        return facets[0][0], [("", table)]
    estimands = view.parts(table, "reference", "state")
    # Small panels have no room to repeat the estimand.
    if len(facets) > _MOST_LARGE_PANELS and len(estimands) == 1:
        return estimands[0][0], view.parts(table, "group")
    return "", facets


def _add_numbers_at_risk(view: View, panels: Panels[Lines], end: int) -> None:
    counts = [
        at_risk.at_risk(view, x.rows, {name: x.styles[name] for name in x.legend}, panels.letters)
        for x in panels.contents
    ]
    if not (every := [line for lines in counts for line in lines]):
        return
    panels.beneath = max(at_risk.height(lines, panels.letters) for lines in counts)
    for axes, lines in zip(panels.figure.axes, counts, strict=True):
        ticks = time_axis(axes, view.labels, (0, end), panels.letters, at_risk.widest(every))
        times = at_risk.times_of(every, ticks, end, panels.letters)
        at_risk.write_beneath(axes, lines, times, panels.letters)
    panels.notes += at_risk.notes(view, times, ticks)


def _shared_out(
    view: View, table: pd.DataFrame, rows: pd.DataFrame, anchors: Sequence[str]
) -> Iterator[tuple[str, Lines]]:
    """The panels for some `rows` of the table, with their names: one, if the styles suffice.

    Otherwise a large grid has a panel, in shades of its parameter. The others then have one
    together, or if they are still too many, one each.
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
    if 0 < len(left) <= len(USER_DEFINED):
        yield (
            "",
            beside_anchors(
                dict(zip(left, USER_DEFINED, strict=False)), {name: label(name) for name in left}
            ),
        )
        return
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
