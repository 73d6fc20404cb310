"""Figures of inverse probability weights: their size, the balance that they give, and overlap."""

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

from sqlgcomp.results.plots.canvas import NORMAL, Panels, ratio_ticks
from sqlgcomp.results.plots.lettering import wrapped
from sqlgcomp.results.plots.rows import Listing
from sqlgcomp.results.plots.styles import BLUE, BUILT_IN, GREY, RED, USER_DEFINED, line_style
from sqlgcomp.results.plots.time_axis import time_axis
from sqlgcomp.results.plots.view import View, chosen, split
from sqlgcomp.study.sections import NATURAL

_NEEDS_WEIGHTS = "It needs `ipw`, `aipw` or `tmle`, as `estimator.method` or in `estimator.compare`"
_SIDES = {
    "Weights": {"max": ("largest", USER_DEFINED[1]), "mean": ("mean", USER_DEFINED[0])},
    "Followers": {
        "rows": ("rows", BUILT_IN[NATURAL]),
        "effective_size": ("effective size", USER_DEFINED[2]),
    },
}
"""The two panels of an intervention's weights. For each column: its line's name and style."""
_BALANCED = 0.1
_DIFFERENCES = ["unweighted", "weighted"]
_MOST_TERMS, _FEWEST_TERMS = 40, 6
"""The first is for a whole figure of balance, and the second for each of its panels."""
_BIN_WIDTH = 0.05


def weights(view: View) -> Figure:
    table = view.rows("weights", f"{_NEEDS_WEIGHTS}.")
    # A report that suppresses small counts withholds the weights themselves.
    sides = [side for side, lines in _SIDES.items() if set(lines) <= set(table)]
    arms = view.parts(table, "group", "intervention")
    parts = [(f"{side} of {title}", rows) for title, rows in arms for side in sides]
    panels = Panels(parts, 1.7, sides * len(arms), across=len(sides))
    for (axes, rows), side in zip(panels, sides * len(arms), strict=True):
        time = rows["time"]
        for column, (name, style) in _SIDES[side].items():
            values = rows[column].where(rows[column] > 0)
            (panels.legend[name],) = axes.plot(time, values, label=name, **line_style(style, time))
        if side == "Weights" and len(capped := rows[rows["capped"] > 0]):
            (panels.legend["capped"],) = axes.plot(
                capped["time"], capped["max"], "o", color="black", markersize=7, mfc="none"
            )
        time_axis(axes, view.labels, (table["time"].min(), table["time"].max()), panels.letters)
    for axes, side in zip(panels.figure.axes, sides, strict=False):
        both = table[list(_SIDES[side])].to_numpy(float)
        shown = both[both > 0] if (both > 0).any() else np.ones(1)
        margin = 1.2 * (shown.max() / shown.min()) ** 0.04
        axes.set(yscale="log", ylim=(shown.min() / margin, shown.max() * margin))
        ratio_ticks(axes.yaxis)
    for axes, _ in panels:
        axes.tick_params(labelleft=True)
        axes.grid(axis="y", color="0.92", linewidth=0.6)
    return panels.finish(view.labels.time_axis)


def balance(view: View) -> Figure:
    """A Love plot. Over several periods, a term has their median and their range."""
    advice = f"{_NEEDS_WEIGHTS}, and a treatment's model whose terms vary."
    table = _in_spans(view, view.rows("balance", advice))
    arms, spans = view.parts(table, "group", "intervention"), sorted(set(table["span"]))
    most = max(_MOST_TERMS // len(arms), _FEWEST_TERMS)
    terms = [_least_balanced(rows, most) for _, rows in arms]
    parts = [(span, rows[rows["span"] == span]) for _, rows in arms for span in spans]
    listings = [Listing.of(map(view.labels.variable, x)) for x in terms]
    panels = Panels(parts, 0.3 + max(x.height for x in listings), across=len(spans))
    for place, (axes, rows) in enumerate(panels):
        arm, column = divmod(place, len(spans))
        (title, whole), shown = arms[arm], terms[arm]
        if place:
            axes.sharex(panels.figure.axes[0])
        panels.legend |= _draw_terms(axes, rows, shown, listings[arm])
        if column:
            axes.tick_params(labelleft=False)
            continue
        count = whole["term"].nunique()
        title += f" ({len(shown)} least balanced of {count} terms)" * (len(shown) < count)
        axes.set_title(f"{wrapped(title, 58)}\n{spans[0]}".strip(), loc="left", y=1, size=NORMAL)
    label = "Standardised difference"
    if np.abs(table[_DIFFERENCES].to_numpy()).max() > 1:
        _compress(panels.figure.axes[0])
        label += ", on a scale that is compressed away from 0"
    if table["time"].nunique() > len(spans):
        panels.notes.append("Later periods: the point is their median, and the line their range.")
    return panels.finish(label)


def _least_balanced(rows: pd.DataFrame, most: int) -> pd.Series:
    """The `most` terms whose points are furthest from 0, the worst before weighting first."""
    points = rows.groupby(["term", "span"], sort=False)[_DIFFERENCES].median()
    sizes = points.abs().groupby("term", sort=False).max()
    # Half of the places go to what the weights leave, so that the worst of it is never hidden.
    left = sizes["weighted"].nlargest(most // 2).index
    kept = left.append(sizes["unweighted"].drop(left).nlargest(most - len(left)).index)
    return pd.Series(sizes.loc[kept, "unweighted"].sort_values(ascending=False).index)


def _draw_terms(
    axes: Axes, rows: pd.DataFrame, terms: pd.Series, listing: Listing
) -> dict[str, Artist]:
    legend: dict[str, Artist] = {}
    shift = 0.17 if rows["time"].nunique() > 1 else 0
    for column, colour, face, offset in (
        ("unweighted", RED, "white", -shift),
        ("weighted", BLUE, BLUE, shift),
    ):
        found = rows.groupby("term")[column].agg(["min", "median", "max"]).reindex(terms)
        places = listing.places + offset
        axes.hlines(places, found["min"], found["max"], color=colour, linewidth=0.8, alpha=0.7)
        (legend[column],) = axes.plot(
            found["median"], places, "o", color=colour, mfc=face, markersize=4.5, label=column
        )
    listing.name(axes)
    listing.rule(axes)
    return legend | balance_guides(axes)


def balance_guides(axes: Axes) -> dict[str, Artist]:
    """Lines at 0 and at the usual bounds of balance. Returns their entry in a legend."""
    axes.axvline(0, color=GREY, linewidth=0.8, zorder=1)
    guides = [
        axes.axvline(x, color=GREY, ls="--", lw=0.8, zorder=1) for x in (-_BALANCED, _BALANCED)
    ]
    return {f"± {_BALANCED}": guides[0]}


def _compress(axes: Axes) -> None:
    """One late period with few followers would otherwise squeeze the rest against 0."""
    axes.set_xscale("asinh", linear_width=2 * _BALANCED)
    low, high = axes.get_xlim()
    axes.set_xticks([x for x in (-10, -3, -1, -0.3, 0, 0.3, 1, 3, 10) if low <= x <= high])
    axes.set_xticks([], minor=True)
    axes.xaxis.set_major_formatter("{x:g}")


def overlap(view: View) -> Figure:
    """Mirrored histograms. Each side is scaled to its own rows, so that a rare treatment shows."""
    advice = f"{_NEEDS_WEIGHTS}, and a rule for a treatment that varies."
    table = _in_spans(view, view.rows("overlap", advice))
    parts = [
        (view.title(x, view.labels.group(x["variable"], x["response_level"]), x["span"]), rows)
        for x, rows in split(table, "group", "variable", "response_level", "span")
    ]
    panels = Panels(parts, 2.3, across=2) if table["span"].nunique() > 1 else Panels(parts)
    for axes, rows in panels:
        for received, name, colour, sign in (
            (True, "had it (above)", BLUE, 1),
            (False, "did not (below)", RED, -1),
        ):
            counts = rows[rows["received"] == received].groupby("chance")["rows"].sum()
            if len(counts):
                heights = sign * 100 * counts / counts.sum()
                bars = axes.bar(counts.index, heights, _BIN_WIDTH, color=colour, ec="white", lw=0.5)
                panels.legend[name] = bars[0]
        axes.axhline(0, color="black", linewidth=0.8)
        reach = max(map(abs, axes.get_ylim()))
        axes.set(xlim=(0, 1), ylim=(-reach, reach))
        axes.yaxis.set_major_formatter(FuncFormatter(lambda y, _: f"{abs(y):g}"))
    return panels.finish(
        "Fitted chance of the treatment (propensity score)", "% of each side's rows"
    )


def _in_spans(view: View, table: pd.DataFrame) -> pd.DataFrame:
    """The chosen time, or else the first period apart from the rest, named in a column `span`.

    Later treatment mostly repeats the last, so pooling would drown the choice at time zero.
    """
    if "time" in view.choices:
        time = view.choices["time"]
        return chosen(table, "time", [time]).assign(span=f"time {time}")
    return table.assign(span=np.where(table["time"] > 1, "later periods", "first period"))
