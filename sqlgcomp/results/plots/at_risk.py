"""The numbers at risk beneath curves.

The number under a time counts those who begin the period that starts then. Nobody begins one at
the horizon, so the last number stands a period before it.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import pandas as pd
from matplotlib.axes import Axes

from sqlgcomp.results.plots.canvas import LINE, SMALL
from sqlgcomp.results.plots.lettering import wrapped
from sqlgcomp.results.plots.styles import Style
from sqlgcomp.results.plots.view import View
from sqlgcomp.results.summary import where

_MISSING = "–"
_BELOW_TICKS, _BETWEEN = 0.3, 0.04
"""Inches."""


@dataclass(frozen=True)
class Counts:
    """One line of numbers."""

    title: str
    colour: str
    texts: Mapping[int, str]
    """By the periods that have elapsed."""


def at_risk(view: View, curves: pd.DataFrame, styles: Mapping[str, Style]) -> list[Counts]:
    """Everyone at risk in a panel's group, and then the followers of each intervention with a style."""

    def counts(title: str, colour: str, table: pd.DataFrame, column: str) -> Iterable[Counts]:
        if column in table and table[column].notna().any():
            texts = (_MISSING if pd.isna(x) else view.count(int(x)) for x in table[column])
            yield Counts(title, colour, dict(zip(table["time"] - 1, texts, strict=True)))

    group = {name: curves[name].iloc[0] for name in ("by", "group") if name in curves}
    support = where(view.tables.get("support", pd.DataFrame()), **group)
    title = "Person-trials at risk" if view.study.get("trials") else "Number at risk"
    title += " in the cohort" if view.study.get("target") else ""
    found = []
    if group and "at_risk" in support:
        # Each intervention repeats the count, and a report may have hidden it in some.
        everyone = support.groupby("time", as_index=False)[["at_risk"]].first()
        found += counts(title, "black", everyone, "at_risk")
    if not found:
        title += ", all groups" if group else ""
        found += counts(title, "black", view.tables.get("risk_sets", pd.DataFrame()), "at_risk")
    for name in curves["intervention"].unique():
        if name in styles:
            title, own = view.labels.intervention(name), where(support, intervention=name)
            found += counts(f"Following {title}", styles[name]["color"], own, "following")
    return found


def widest(lines: Iterable[Counts]) -> int:
    return max((len(text) for line in lines for text in line.texts.values()), default=0)


def height(lines: Iterable[Counts], letters: int) -> float:
    """Inches."""
    return sum(LINE * (wrapped(x.title, letters).count("\n") + 2) + _BETWEEN for x in lines)


def write_beneath(axes: Axes, lines: list[Counts], ticks: range, letters: int) -> None:
    """They are the axes' own annotations, so they keep their places if the axes are edited."""
    for index, line in enumerate(lines):
        top = _BELOW_TICKS + height(lines[:index], letters)
        bottom = _BELOW_TICKS + height(lines[: index + 1], letters) - _BETWEEN
        style: Style = {"textcoords": "offset points", "fontsize": SMALL, "va": "top"}
        axes.annotate(
            wrapped(line.title, letters),
            (0, 0),
            (-0.32 * SMALL * len(line.texts.get(0, "")), -72 * top),
            xycoords="axes fraction",
            color=line.colour,
            **style,
        )
        for time in _times(
            ticks, max(line.texts), axes.get_xlim()[1], letters / (widest(lines) + 2)
        ):
            axes.annotate(
                line.texts.get(time, _MISSING),
                (time, 0),
                (0, -72 * (bottom - LINE)),
                xycoords=axes.get_xaxis_transform(),
                annotation_clip=True,
                ha="center",
                **style,
            )


def _times(ticks: range, last: int, reach: float, places: float) -> list[int]:
    """The ticks up to the `last` count, and that too if it fits: the axis has so many `places`."""
    times = [time for time in ticks if time <= last]
    fits = last <= reach and last - times[-1] >= reach / places
    return [*times, last] if fits else times
