"""Figures of the diagnostics: the natural course, support for positivity, and calibration."""

from matplotlib.figure import Figure

from sqlgcomp.results.plots.canvas import Panels
from sqlgcomp.results.plots.curves import draw_lines
from sqlgcomp.results.plots.styles import BLUE, BUILT_IN, GREY, RED, line_style
from sqlgcomp.results.plots.time_axis import time_axis
from sqlgcomp.results.plots.view import View, split
from sqlgcomp.study.sections import NATURAL, OBSERVED


def natural_course(view: View) -> Figure:
    labels = view.labels
    table = view.rows("natural_course")
    parts = split(table, "group", "variable")
    panels = Panels([(view.title(x, labels.variable(x["variable"])), rows) for x, rows in parts])
    for axes, rows in panels:
        time, seen, noise = rows["time"], rows[OBSERVED], 2 * rows["se"]
        for name in (OBSERVED, NATURAL):
            style = line_style(BUILT_IN[name], time)
            (panels.legend[labels.intervention(name)],) = axes.plot(time, rows[name], **style)
        if noise.notna().any():
            shade = axes.fill_between if len(time) > 1 else axes.vlines
            width = 0 if len(time) > 1 else 12
            panels.legend["± 2 standard errors"] = shade(
                time, seen - noise, seen + noise, color=GREY, alpha=0.2, linewidth=width
            )
        if len(apart := rows[rows["drifts"]]):
            (panels.legend["drifts"],) = axes.plot(
                apart["time"], apart[NATURAL], "D", color=RED, markersize=6, markerfacecolor="none"
            )
        time_axis(axes, labels, (time.min(), time.max()), panels.letters)
    if view.study.get("target"):
        panels.notes.append("Both are of the cohort, and not of the target population.")
    return panels.finish(view.labels.time_axis, "Risk, share or mean")


def support(view: View) -> Figure:
    table = view.rows("support", "Run the study again, with an intervention.")
    panels, _ = draw_lines(view, table.assign(estimate=table["percent"]))
    for axes, _ in panels:
        axes.set_ylim(-2, 102)
    return panels.finish(view.labels.time_axis, "Still following the rule (% of those at risk)")


def calibration(view: View) -> Figure:
    parts = []
    for facet, rows in split(view.rows("calibration"), "group", "model", "response_level"):
        model, level = facet["model"], facet.get("response_level")
        name = view.labels.name(model) + (f": {view.labels.level(model, level)}" if level else "")
        parts.append((view.title(facet, name), rows))
    panels = Panels(parts)
    for axes, rows in panels:
        both = rows[["predicted", "observed"]].to_numpy(float)
        ends = [both.min(), both.max()]
        (panels.legend["a bin of rows"],) = axes.plot(
            rows["predicted"], rows["observed"], "o", color=BLUE, markersize=3.5
        )
        (panels.legend["perfect calibration"],) = axes.plot(
            ends, ends, color=GREY, lw=0.8, zorder=1
        )
        axes.locator_params(axis="x", nbins="auto")
    return panels.finish("Mean prediction", "Mean observed")
