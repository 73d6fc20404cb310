"""Figures that say whether to believe the estimates."""

from matplotlib.artist import Artist
from matplotlib.figure import Figure

from sqlgcomp.results.plots.canvas import finished, panels, time_axis
from sqlgcomp.results.plots.lines import draw_lines
from sqlgcomp.results.plots.styles import BLUE, FIXED, GREY, RED, line_style
from sqlgcomp.results.plots.view import View, split
from sqlgcomp.study.schema import NATURAL, OBSERVED


def natural_course(view: View) -> Figure:
    parts = list(split(view.rows("natural_course"), "group", "variable"))
    titles = [", ".join(filter(None, [x["variable"], view.title(x)])) for x, _ in parts]
    figure, found = panels(titles)
    legend: dict[str, Artist] = {}
    for axes, (_, rows) in zip(found, parts, strict=True):
        time, seen, noise = rows["time"], rows[OBSERVED], 2 * rows["se"]
        for name in (OBSERVED, NATURAL):
            (legend[name],) = axes.plot(time, rows[name], **line_style(FIXED[name], time))
        if noise.notna().any():
            shade = axes.fill_between if len(time) > 1 else axes.vlines
            width = 0 if len(time) > 1 else 12
            legend["± 2 standard errors"] = shade(
                time, seen - noise, seen + noise, color=GREY, alpha=0.2, linewidth=width
            )
        if len(apart := rows[rows["drifts"]]):
            (legend["drifts"],) = axes.plot(
                apart["time"], apart[NATURAL], "D", color=RED, markersize=6, markerfacecolor="none"
            )
        time_axis(axes, time.min(), time.max())
    return finished(figure, view.time_name, "Risk, share or mean", legend)


def support(view: View) -> Figure:
    table = view.rows("support", "Run the study again, with an intervention.")
    figure, legend, _ = draw_lines(view, table.assign(estimate=table["percent"]))
    for axes in figure.axes:
        axes.set_ylim(-2, 102)
    return finished(figure, view.time_name, "Still following the rule (% of those at risk)", legend)


def calibration(view: View) -> Figure:
    parts = list(split(view.rows("calibration"), "model", "response_level"))
    figure, found = panels([": ".join(labels.values()) for labels, _ in parts])
    legend: dict[str, Artist] = {}
    for axes, (_, rows) in zip(found, parts, strict=True):
        both = rows[["predicted", "observed"]].to_numpy(float)
        ends = [both.min(), both.max()]
        (legend["a bin of rows"],) = axes.plot(
            rows["predicted"], rows["observed"], "o", color=BLUE, markersize=3.5
        )
        (legend["perfect calibration"],) = axes.plot(ends, ends, color=GREY, lw=0.8, zorder=1)
        axes.locator_params(axis="x", nbins="auto")
    return finished(figure, "Mean prediction", "Mean observed", legend)
