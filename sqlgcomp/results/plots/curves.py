"""Estimates and contrasts over time. With a single time, each is a forest plot."""

import pandas as pd
from matplotlib.figure import Figure

from sqlgcomp.results.plots.canvas import ratio_ticks
from sqlgcomp.results.plots.forest import draw_forest, on_log_scale
from sqlgcomp.results.plots.lettering import wrapped
from sqlgcomp.results.plots.lines import draw_lines, interval_note
from sqlgcomp.results.plots.styles import GREY
from sqlgcomp.results.plots.view import View
from sqlgcomp.study.schema import NATURAL, OBSERVED


def curves(view: View) -> Figure:
    table, outcome = view.rows("estimates"), view.study["outcome"]["type"]
    if table["time"].nunique() == 1:
        return draw_forest(view, table, "estimate")
    if outcome == "survival":
        table = _from_zero(table)
    panels, shared = draw_lines(view, table, [NATURAL, OBSERVED])
    for axes, _ in panels:
        axes.set_ylim(bottom=0)
    ylabel = wrapped(shared, 45) or ("Risk" if outcome == "survival" else "Share")
    return panels.finish(view.time_name + interval_note(view, table), ylabel)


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
    return panels.finish(view.time_name + interval_note(view, table), wrapped(ylabel, 50))


def _from_zero(table: pd.DataFrame) -> pd.DataFrame:
    """Nobody has had an event when follow-up starts."""
    start = table[table["time"] == table["time"].min()].copy()
    numbers = start.select_dtypes("number").columns
    start[numbers] *= 0
    return pd.concat([start, table])
