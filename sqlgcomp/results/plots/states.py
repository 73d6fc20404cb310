"""The share of people in each state, stacked to one."""

from collections.abc import Iterator
from itertools import cycle

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.figure import Figure

from sqlgcomp.results.endings import ENDED
from sqlgcomp.results.plots.canvas import SMALL, Panels
from sqlgcomp.results.plots.rows import Listing
from sqlgcomp.results.plots.styles import Style
from sqlgcomp.results.plots.time_axis import time_axis
from sqlgcomp.results.plots.view import NothingToDraw, View, split

_HATCHES = ("", "//", "..", "\\\\", "xx", "--")
_FREE = "free of events"
_NOTE: Style = {"va": "center", "fontsize": SMALL}


def states(view: View) -> Figure:
    kind = view.study["outcome"]["type"]
    if kind not in ("survival", "multistate"):
        raise NothingToDraw(f'A {kind} outcome has no states to stack. Use `plot("curves")`.')
    table = view.rows("estimates")
    return _bars(view, table) if table["time"].nunique() == 1 else _areas(view, table)


def _areas(view: View, table: pd.DataFrame) -> Figure:
    parts = view.parts(table, "group", "intervention")
    panels, limits = Panels(parts, scales=[1] * len(parts)), _limits(view, table)
    span = table["time"].min(), table["time"].max()
    for axes, rows in panels:
        for name, low, high, style in _layers(view, rows, "time"):
            panels.legend[name] = axes.fill_between(high.index, low, high, **style)
        time_axis(axes, view.labels, span, panels.letters)
        axes.set(xlim=span, ylim=limits)
        if rows[ENDED].any():
            axes.text(0.98, 0.5, ENDED, transform=axes.transAxes, rotation=90, ha="right", **_NOTE)
    return panels.finish(view.labels.time_axis, "Share of people")


def _bars(view: View, table: pd.DataFrame) -> Figure:
    def listed(rows: pd.DataFrame) -> Listing:
        return Listing.of(map(view.labels.intervention, rows["intervention"].unique()))

    panels = Panels(view.parts(table, "group"), listed(table).height, margin=30)
    for axes, rows in panels:
        listing = listed(rows)
        for name, low, high, style in _layers(view, rows, "intervention"):
            panels.legend[name] = axes.barh(listing.places, high - low, left=low, **style)[0]
        listing.name(axes)
        axes.set_xlim(_limits(view, table))
        for place in listing.places[rows.drop_duplicates("intervention")[ENDED]]:
            axes.text(0.01, place, ENDED, **_NOTE)
    return panels.finish(f"Share of people after {view.labels.elapsed(table['time'].max())}")


def _limits(view: View, table: pd.DataFrame) -> tuple[float, float]:
    """From 0 to 1, and further if AIPW's shares stack beyond those."""
    tops = pd.concat(
        high
        for _, rows in split(table, "group", "intervention")
        for _, _, high, _ in _layers(view, rows, "time")
    )
    return min(0, round(tops.min(), 9)), max(1, round(tops.max(), 9))


def _layers(
    view: View, rows: pd.DataFrame, along: str
) -> Iterator[tuple[str, pd.Series, pd.Series, Style]]:
    """Each state's name, the edges of its layer, and its fill."""
    outcome = view.study["outcome"]
    shares = rows.pivot(index=along, columns="state", values="estimate")
    shares = shares.loc[rows[along].unique(), rows["state"].unique()]
    names = [*map(view.labels.state, shares.columns), _FREE]
    if outcome["type"] == "survival":
        shares[_FREE] = 1 - shares.sum(axis=1, skipna=False)
    tops = shares.cumsum(axis=1)
    # Cividis runs from dark to light, so the order of the layers shows in grey too.
    colours = colormaps["cividis"](np.linspace(0.05, 0.85, rows["state"].nunique()))
    fills = [*zip(colours, cycle(_HATCHES)), ("0.92", "")]
    for state, name, (colour, hatch) in zip(shares.columns, names, fills, strict=False):
        style = {"facecolor": colour, "hatch": hatch, "edgecolor": "white", "linewidth": 0.6}
        yield name, tops[state] - shares[state], tops[state], style
