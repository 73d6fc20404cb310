"""A forest plot: each intervention's value and confidence interval at one time.

In a comparison, each intervention has a panel, and each method a row.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sqlgcomp.results.cells import gaps, written_estimates
from sqlgcomp.results.plots.canvas import Panels, ratio_ticks
from sqlgcomp.results.plots.rows import Listing, Row, align_left
from sqlgcomp.results.plots.styles import BLUE, GREY, RED, Style
from sqlgcomp.results.plots.view import View, chosen
from sqlgcomp.results.summary import confidence_level

NO_EFFECT = {"difference": 0, "ratio": 1, "hazard_ratio": 1}
_POINT: Style = {"marker": "s", "color": BLUE, "markersize": 4.5, "linestyle": ""}
_GUIDE: Style = {"color": RED, "linestyle": (0, (2, 2)), "linewidth": 0.9, "zorder": 1}


def forest(view: View) -> Figure:
    if view.choices.get("measure") == "estimate":
        measure, table = "estimate", view.rows("estimates")
    else:
        measure, table = view.contrasts("estimate", *NO_EFFECT)
    return draw_forest(view, at_one_time(view, table, measure), measure)


def comparison(view: View) -> Figure:
    measure, table = view.contrasts(*NO_EFFECT, name="comparison")
    return draw_forest(view, at_one_time(view, table, measure), measure)


def at_one_time(view: View, table: pd.DataFrame, measure: str) -> pd.DataFrame:
    """The rows at the chosen time, or else the last. Hazard ratios keep all their spans."""
    if "time" in view.choices or measure != "hazard_ratio":
        return chosen(table, "time", [view.choices.get("time", table["time"].max())])
    return table


def spans_of(measure: str) -> list[str]:
    """The columns that tell apart a measure's rows at one time, and so give it panels."""
    return ["from_time", "time"] if measure == "hazard_ratio" else []


def draw_forest(view: View, table: pd.DataFrame, measure: str) -> Figure:
    main, by_method = view.study["estimator"]["method"], "method" in table
    facets = ["intervention"] * by_method + spans_of(measure)
    parts = [
        (title, Listing(_of_methods(rows, main) if by_method else _of_interventions(view, rows)))
        for title, rows in view.parts(table, "group", "reference", "state", *facets)
    ]
    legend = {"main": f"{main}, the main method"}
    return draw_listings(parts, measure, measure_axis(view, table, measure), legend)


def _of_interventions(view: View, table: pd.DataFrame) -> list[Row]:
    return rows_of(table, list(map(view.labels.intervention, table["intervention"])))


def _of_methods(table: pd.DataFrame, main: str) -> list[Row]:
    return [
        replace(
            row,
            cells=[f"{row.cells[0]}\ngap {gap}" if gap else row.cells[0]],
            role="main" if row.label == main else "plain",
        )
        for row, gap in zip(rows_of(table, list(table["method"])), gaps(table, main), strict=True)
    ]


def rows_of(table: pd.DataFrame, labels: Sequence[str]) -> list[Row]:
    """A row for each estimate of the table, which is also written out beside it."""
    points = table[["estimate", "lower", "upper"]].to_numpy(float).tolist()
    texts = [[text or "no value"] for text in written_estimates(table)]
    return list(map(Row, labels, points, texts))


def with_interval(view: View, table: pd.DataFrame, form: str) -> str:
    """The words for the confidence interval, set in `form`, or nothing if the table has none."""
    return form.format(f"{confidence_level(view.study)} CI") * bool(table["lower"].notna().any())


def measure_axis(view: View, table: pd.DataFrame, measure: str) -> str:
    when = "" if measure == "hazard_ratio" else f" after {view.labels.elapsed(table['time'].max())}"
    return view.measure_name(measure) + when + with_interval(view, table, ", with {}")


def draw_listings(
    parts: Sequence[tuple[str, Listing]],
    measure: str,
    xlabel: str,
    legend: dict[str, str],
    scales: Sequence[object] = (),
) -> Figure:
    """A panel for each listing. Those with equal `scales`, or else all, share their axis.

    `legend` says what the roles `main` and `apart` mean.
    """
    panels = Panels(parts, [listing.height for _, listing in parts])
    scales, ratio = scales or [0] * len(parts), NO_EFFECT.get(measure) == 1
    for place, (axes, listing) in enumerate(panels):
        if (first := scales.index(scales[place])) < place:
            axes.sharex(panels.figure.axes[first])
        marks = _draw(axes, listing, ratio)
        panels.legend |= {text: marks[role] for role, text in legend.items() if role in marks}
        if measure in NO_EFFECT:
            axes.axvline(NO_EFFECT[measure], color=GREY, linewidth=0.8, zorder=1)
    cells = max(len(row.cells) for _, listing in parts for row in listing.rows)
    for axes in (panels.figure.axes[scales.index(x)] for x in dict.fromkeys(scales)):
        axes.locator_params(axis="x", nbins=6 if cells == 1 else 4)
        if ratio:
            axes.set_xscale("log")
            ratio_ticks(axes.xaxis)
    panels.finish(xlabel)
    return align_left(panels)


def on_log_scale(table: pd.DataFrame) -> pd.DataFrame:
    """The table with blanks for the values that a log scale cannot show."""
    names = table.columns.intersection(["estimate", "lower", "upper", "band_lower", "band_upper"])
    return table.assign(
        **{x: table[x].where(table[x].between(0, np.inf, "neither")) for x in names}
    )


def _draw(axes: Axes, listing: Listing, ratio: bool) -> dict[str, Artist]:
    """Returns what stands for each role in a legend."""
    points = pd.DataFrame([x.point for x in listing.rows], columns=["estimate", "lower", "upper"])
    points = on_log_scale(points) if ratio else points
    roles, marks = np.array([row.role for row in listing.rows]), dict[str, Artist]()
    colours = ["black" if role == "main" else BLUE for role in roles]
    axes.hlines(listing.places, points["lower"], points["upper"], colors=colours, linewidth=1.4)
    estimates, places = points["estimate"].to_numpy(), listing.places
    axes.plot(estimates, places, **_POINT)
    for row in np.flatnonzero((roles == "main") & ~np.isnan(estimates)):
        marks["main"] = axes.axvline(estimates[row], **_GUIDE)
        axes.plot(estimates[row], places[row], "kD", markersize=6)
    if (apart := roles == "apart").any():
        (marks["apart"],) = axes.plot(estimates[apart], places[apart], mfc="white", **_POINT)
    listing.name(axes)
    listing.rule(axes)
    return marks
