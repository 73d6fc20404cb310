"""A forest plot: each intervention's value and confidence interval at one time."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sqlgcomp.errors import counted
from sqlgcomp.results.plots.canvas import SMALL, Panels, ratio_ticks
from sqlgcomp.results.plots.lettering import wrapped
from sqlgcomp.results.plots.styles import BLUE, GREY
from sqlgcomp.results.plots.view import View, chosen
from sqlgcomp.results.summary import cells, confidence_level

_NO_EFFECT = {"difference": 0, "ratio": 1, "hazard_ratio": 1}
_LABEL_WIDTH = 36


def forest(view: View) -> Figure:
    if view.choices.get("measure") == "estimate":
        measure, table = "estimate", view.rows("estimates")
    else:
        measure, table = view.contrasts("estimate", *_NO_EFFECT)
    if "time" in view.choices or measure != "hazard_ratio":
        table = chosen(table, "time", [view.choices.get("time", table["time"].max())])
    return draw_forest(view, table, measure)


def draw_forest(view: View, table: pd.DataFrame, measure: str) -> Figure:
    hazards, ratio = measure == "hazard_ratio", _NO_EFFECT.get(measure) == 1
    span = ("from_time", "time") if hazards else ()
    panels = Panels(view.parts(table, "group", "reference", "state", *span), rows_height(table))
    first = panels.figure.axes[0]
    for axes, rows in panels:
        if axes is not first:
            axes.sharex(first)
        _draw(axes, on_log_scale(rows) if ratio else rows, list(cells(rows).values()))
        if measure in _NO_EFFECT:
            axes.axvline(_NO_EFFECT[measure], color=GREY, linewidth=0.8, zorder=1)
    if ratio:
        first.set_xscale("log")
        ratio_ticks(first.xaxis)
    xlabel = view.measure_name(measure)
    xlabel += "" if hazards else f" after {counted(table['time'].max(), 'period')}"
    interval = f", with {confidence_level(view.study)} CI" if table["lower"].notna().any() else ""
    return panels.finish(xlabel + interval)


def on_log_scale(table: pd.DataFrame) -> pd.DataFrame:
    """The table with blanks for the values that a log scale cannot show."""
    names = table.columns.intersection(["estimate", "lower", "upper", "band_lower", "band_upper"])
    return table.assign(
        **{x: table[x].where(table[x].between(0, np.inf, "neither")) for x in names}
    )


def rows_height(table: pd.DataFrame) -> float:
    """Inches for a panel that has a row for each intervention."""
    names = table["intervention"].unique()
    lines = max(wrapped(name, _LABEL_WIDTH).count("\n") + 1 for name in names)
    return 0.55 + (0.08 + 0.13 * lines) * len(names)


def name_rows(axes: Axes, names: pd.Series) -> None:
    axes.set_yticks(range(len(names)), [wrapped(name, _LABEL_WIDTH) for name in names])
    axes.set_ylim(len(names) - 0.4, -0.6)
    axes.tick_params(axis="y", length=0)
    axes.spines["left"].set_visible(False)


def _draw(axes: Axes, rows: pd.DataFrame, texts: list[str]) -> None:
    places = np.arange(len(rows))
    axes.hlines(places, rows["lower"], rows["upper"], color=BLUE, linewidth=1.4)
    axes.plot(rows["estimate"], places, "s", color=BLUE, markersize=4.5)
    name_rows(axes, rows["intervention"])
    axes.grid(axis="y", color="0.92", linewidth=0.6)
    axes.set_axisbelow(True)
    for place, text in enumerate(texts):
        where = axes.get_yaxis_transform()
        axes.text(1.03, place, text or "no value", transform=where, va="center", fontsize=SMALL)
