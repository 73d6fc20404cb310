"""A line over time for each intervention, with its confidence interval."""

from collections.abc import Sequence

import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from sqlgcomp.results.plots.canvas import Panels, time_axis
from sqlgcomp.results.plots.styles import BUILT_IN, USER_DEFINED, Style, line_style, styles_of
from sqlgcomp.results.plots.view import View, split
from sqlgcomp.results.summary import confidence_level
from sqlgcomp.study.schema import NATURAL, OBSERVED


def draw_lines(view: View, table: pd.DataFrame, anchors: Sequence[str] = ()) -> tuple[Panels, str]:
    """Returns the panels, and the title that they all share, if any.

    Where interventions are too many to tell apart, each gets a panel, beside the `anchors`.
    """
    names = list(table["intervention"].unique())
    crowded = len(set(names) - set(BUILT_IN)) > len(USER_DEFINED)
    anchors = [name for name in anchors if name in names][:2]
    styles = styles_of(names, view.study["interventions"])
    facets = view.parts(table, "group", "reference", "state")
    shared = facets[0][0] if len(facets) == 1 else ""
    parts = [("" if shared else title, rows) for title, rows in facets]
    if crowded:
        styles = dict.fromkeys(names, USER_DEFINED[0]) | dict(
            zip(anchors, BUILT_IN.values(), strict=False)
        )
        parts = [
            (
                f"{name}: {title}" if title else name,
                rows[rows["intervention"].isin([name, *anchors])],
            )
            for title, rows in parts
            for name in rows["intervention"].unique()
            if name not in anchors
        ]
    scales = [rows["state"].iloc[0] if "state" in rows else "" for _, rows in parts]
    panels = Panels(parts, scales=scales)
    for axes, rows in panels:
        for labels, curve in split(rows, "intervention"):
            name = labels["intervention"]
            line = _draw(axes, curve, styles[name], name)
            if anchors or not crowded:
                is_own = crowded and name not in anchors
                panels.legend["the panel's intervention" if is_own else name] = line
        time_axis(axes, table["time"].min(), table["time"].max())
        axes.grid(axis="y", color="0.92", linewidth=0.6)
        axes.set_axisbelow(True)
    return panels, shared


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


def interval_note(view: View, table: pd.DataFrame) -> str:
    """A line for the horizontal axis's label, which says what the shading and thin lines are."""
    level = confidence_level(view.study)
    notes = {
        "lower": f"\nShaded: {level} pointwise confidence intervals.",
        "band_lower": f" Thin lines: {level} simultaneous bands.",
    }
    return "".join(note for column, note in notes.items() if _has(table, column))


def _has(table: pd.DataFrame, column: str) -> bool:
    return column in table and bool(table[column].notna().any())
