"""Estimates and contrasts over time. With a single time, each is a forest plot."""

import pandas as pd
from matplotlib.figure import Figure

from sqlgcomp.results.plots.canvas import finished, ratio_ticks
from sqlgcomp.results.plots.forest import draw_forest, on_log_scale
from sqlgcomp.results.plots.lettering import wrapped
from sqlgcomp.results.plots.lines import draw_lines, limits_note
from sqlgcomp.results.plots.styles import GREY
from sqlgcomp.results.plots.view import View
from sqlgcomp.study.schema import NATURAL, OBSERVED


def curves(view: View) -> Figure:
    table, outcome = view.rows("estimates"), view.study["outcome"]["type"]
    if table["time"].nunique() == 1:
        return draw_forest(view, table, "estimate")
    if outcome == "survival":
        table = _from_zero(table)
    figure, legend, shared = draw_lines(view, table, [NATURAL, OBSERVED])
    for axes in figure.axes:
        axes.set_ylim(bottom=0)
    upward = wrapped(shared, 45) or ("Risk" if outcome == "survival" else "Share")
    return finished(figure, view.time_name + limits_note(view, table), upward, legend)


def contrasts(view: View) -> Figure:
    measure, table = view.contrasts("difference", "ratio")
    if table["time"].nunique() == 1:
        return draw_forest(view, table, measure)
    ratio = measure == "ratio"
    figure, legend, shared = draw_lines(view, on_log_scale(table) if ratio else table)
    for axes in figure.axes:
        axes.axhline(int(ratio), color=GREY, linewidth=0.8, zorder=1)
    for axes in figure.axes if ratio else ():
        axes.set_yscale("log")
    for axes in figure.axes if ratio else ():
        ratio_ticks(axes.yaxis)
    upward = view.measure_name(measure) + (f" in {shared[0].lower()}{shared[1:]}" if shared else "")
    return finished(figure, view.time_name + limits_note(view, table), wrapped(upward, 50), legend)


def _from_zero(table: pd.DataFrame) -> pd.DataFrame:
    """Nobody has had an event when follow-up starts."""
    start = table[table["time"] == table["time"].min()].copy()
    numbers = start.select_dtypes("number").columns
    start[numbers] *= 0
    return pd.concat([start, table])
