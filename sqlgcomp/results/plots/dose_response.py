"""A grid's estimates, or their contrasts, against its parameter."""

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sqlgcomp.errors import StudyError, suggestion
from sqlgcomp.results.plots.canvas import NORMAL, Panels, ratio_ticks
from sqlgcomp.results.plots.forest import NO_EFFECT, at_one_time, on_log_scale, spans_of
from sqlgcomp.results.plots.lettering import wrapped
from sqlgcomp.results.plots.styles import BLUE, GREY, RED, Style
from sqlgcomp.results.plots.view import NothingToDraw, View
from sqlgcomp.results.summary import confidence_level
from sqlgcomp.study.sections import NATURAL

_MOST_BARS = 15
"""With more values than this, the intervals are shaded."""


def dose_response(view: View) -> Figure:
    grids = _chosen_grids(view)
    default = "difference" if "reference" in view.choices else "estimate"
    if view.choices.get("measure", default) == "estimate":
        measure, table = "estimate", view.rows("estimates")
    else:
        measure, table = view.contrasts("estimate", *NO_EFFECT)
    table = at_one_time(view, table, measure)
    ratio = NO_EFFECT.get(measure) == 1
    facets = view.parts(table, "group", "reference", "state", *spans_of(measure))
    parts = [
        (f"{view.labels.name(grid)}: {title}", (grid, on_log_scale(rows) if ratio else rows))
        for title, rows in facets
        for grid in grids
    ]
    panels = Panels(parts, scales=[rows["state"].iloc[0] for _, (_, rows) in parts])
    parameters = {x: view.labels.name(view.study["grids"][x]["parameter"]) for x in grids}
    shared = set(parameters.values()) if len(set(parameters.values())) == 1 else set()
    for axes, (grid, rows) in panels:
        panels.legend |= _draw(view, axes, view.grids[grid], rows, NO_EFFECT.get(measure))
        if not shared:
            axes.set_xlabel(wrapped(parameters[grid], panels.letters), fontsize=NORMAL)
    for axes, _ in panels if ratio else ():
        axes.set_yscale("log")
        ratio_ticks(axes.yaxis)
    when = "" if measure == "hazard_ratio" else f" after {view.labels.elapsed(table['time'].max())}"
    note = f"With {confidence_level(view.study)} pointwise confidence intervals."
    panels.notes = [note] if table["lower"].notna().any() else []
    return panels.finish("".join(shared), view.measure_name(measure) + when)


def _chosen_grids(view: View) -> list[str]:
    if not view.grids:
        raise NothingToDraw("This result has no grid to draw. Add [grids.NAME] to the study.")
    if (name := view.choices.get("grid")) is None:
        return list(view.grids)
    if name not in view.grids:
        raise StudyError(
            f"`{name}` is no `grid` of this study. {suggestion(str(name), view.grids)}"
        )
    return [name]


def _draw(
    view: View, axes: Axes, members: dict[str, float], table: pd.DataFrame, null: int | None
) -> dict[str, Artist]:
    """`null` is a contrast's value under no effect, or None for estimates."""
    legend, values = dict[str, Artist](), np.array(list(members.values()))
    found = table.set_index("intervention")[["estimate", "lower", "upper"]]
    estimate, lower, upper = found.reindex(list(members)).to_numpy(float, copy=True).T
    is_reference = np.isin(list(members), list(table.get("reference", [])))
    estimate[is_reference] = lower[is_reference] = upper[is_reference] = null or 0
    few = len(values) <= _MOST_BARS
    axes.plot(values, estimate, "s-", color=BLUE, linewidth=1.2, markersize=4.5 if few else 2)
    if few:
        axes.vlines(values, lower, upper, color=BLUE, linewidth=1.2)
    else:
        axes.fill_between(values, lower, upper, color=BLUE, alpha=0.16, linewidth=0)
    if is_reference.any():
        (legend["the reference"],) = axes.plot(
            values[is_reference], null or 0, "s", color=BLUE, markersize=5.5, mfc="white"
        )
    if (empty := np.isnan(estimate)).any():
        # These lie on the axis, so that their height is not read as a value.
        place: Style = {"transform": axes.get_xaxis_transform(), "clip_on": False, "zorder": 3}
        (legend["no value"],) = axes.plot(values[empty], 0 * values[empty], "x", c=RED, **place)
    if null is not None:
        axes.axhline(null, color=GREY, linewidth=0.8, zorder=1)
    elif NATURAL in found.index:
        legend[view.labels.intervention(NATURAL)] = axes.axhline(
            found["estimate"][NATURAL], color="black", linewidth=0.9, linestyle=(0, (4, 2))
        )
    axes.locator_params(axis="x", nbins="auto", integer=bool((values % 1 == 0).all()))
    axes.grid(axis="y", color="0.92", linewidth=0.6)
    axes.set_axisbelow(True)
    return legend
