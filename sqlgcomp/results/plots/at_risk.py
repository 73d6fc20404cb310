"""The numbers at risk beneath curves.

The number under a time counts those who begin the period that starts then. Nobody begins one at
the horizon, so the last number stands a period before it.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import pandas as pd
from matplotlib.axes import Axes

from sqlgcomp.results.plots.canvas import LINE, SMALL
from sqlgcomp.results.plots.lettering import wrapped
from sqlgcomp.results.plots.styles import BUILT_IN, SYMBOLS, Style
from sqlgcomp.results.plots.view import View
from sqlgcomp.results.summary import where

FIRST_COPY = "The counts are the first imputed copy's."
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


def at_risk(
    view: View, curves: pd.DataFrame, styles: Mapping[str, Style], letters: int
) -> list[Counts]:
    """Those at risk in a panel's group, and then the followers of each rule in `styles`."""

    def counts(title: str, colour: str, table: pd.DataFrame, column: str) -> Iterable[Counts]:
        if column in table and table[column].notna().any():
            texts = (_MISSING if pd.isna(x) else view.count(int(x)) for x in table[column])
            yield Counts(title, colour, dict(zip(table["time"] - 1, texts, strict=True)))

    group = {name: curves[name].iloc[0] for name in ("by", "group") if name in curves}
    support = where(view.tables.get("support", pd.DataFrame()), **group)
    title = "Person-trials at risk" if view.study.get("trials") else "Number at risk"
    title += " in the cohort" if view.study.get("target") else ""
    found: list[Counts] = []
    if group and "at_risk" in support:
        # Each intervention repeats the count, and a report may have hidden it in some.
        everyone = support.groupby("time", as_index=False)[["at_risk"]].first()
        found += counts(title, "black", everyone, "at_risk")
    if not found:
        title += ", all groups" if group else ""
        found += counts(title, "black", view.tables.get("risk_sets", pd.DataFrame()), "at_risk")
    names = [x for x in curves["intervention"].unique() if x in styles and x not in BUILT_IN]
    titles = [f"Following: {view.labels.intervention(name)}" for name in names]
    if any(len(title) > letters for title in titles):
        # The legend says what each marker stands for.
        titles = [f"Following {SYMBOLS[styles[name]['marker']]}" for name in names]
    for name, title in zip(names, titles, strict=True):
        found += counts(
            title, styles[name]["color"], where(support, intervention=name), "following"
        )
    return found


def widest(lines: Iterable[Counts]) -> int:
    return max((len(text) for line in lines for text in line.texts.values()), default=0)


def height(lines: Iterable[Counts], letters: int) -> float:
    """Inches."""
    return sum(LINE * (wrapped(x.title, letters).count("\n") + 2) + _BETWEEN for x in lines)


def times_of(lines: Sequence[Counts], ticks: range, end: int, letters: int) -> list[int]:
    """Where the numbers stand on an axis up to `end`: at its ticks, and the last too if it fits."""
    last = max(max(line.texts) for line in lines)
    times = [time for time in ticks if time <= last]
    fits = last <= end and (last - times[-1]) / end * letters >= widest(lines) + 2
    return [*times, last] if fits else times


def write_beneath(axes: Axes, lines: Sequence[Counts], times: list[int], letters: int) -> None:
    """They are the axes' own annotations, so they keep their places if the axes are edited."""
    axes.set_xticks(times, minor=True)
    style: Style = {"textcoords": "offset points", "fontsize": SMALL, "va": "top"}
    for index, line in enumerate(lines):
        top = _BELOW_TICKS + height(lines[:index], letters)
        title = wrapped(line.title, letters)
        # The titles line up with the first numbers, which are centred on the axis's end.
        corner = (-0.3 * SMALL * widest(lines), -72 * top)
        axes.annotate(title, (0, 0), corner, xycoords="axes fraction", color=line.colour, **style)
        for time in times:
            axes.annotate(
                line.texts.get(time, _MISSING),
                (time, 0),
                (0, -72 * (top + LINE * (title.count("\n") + 1))),
                xycoords=axes.get_xaxis_transform(),
                annotation_clip=True,
                ha="center",
                **style,
            )


def notes(view: View, times: list[int], ticks: range) -> Iterator[str]:
    if times[-1] not in ticks:
        yield f"The last counts are after {view.labels.elapsed(times[-1])}."
    if "imputations" in view.run:
        yield FIRST_COPY
