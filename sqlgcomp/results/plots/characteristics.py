"""The standardised differences of a paper's Table 1, as a Love plot."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from sqlgcomp.results.labels import Labels
from sqlgcomp.results.plots.canvas import Panels
from sqlgcomp.results.plots.rows import Listing, Row, align_left
from sqlgcomp.results.plots.styles import USER_DEFINED
from sqlgcomp.results.plots.view import NothingToDraw, View, split
from sqlgcomp.results.plots.weighting import balance_guides

_ACROSS = 3


def characteristics(view: View) -> Figure:
    table = view.rows("characteristics", "Add [characteristics] to the study.")
    groups = list(table["group"].dropna().unique()) if "group" in table else []
    if len(groups) < 2:
        raise NothingToDraw(
            "Standardised differences compare two or more groups. Set `characteristics.by`."
        )
    lowest, *others = groups
    names = {x: view.labels.group(view.study["characteristics"]["by"], x) for x in groups}
    keys, rows = zip(*_rows(view.labels, table), strict=True)
    listing, together = Listing(rows), len(others) <= len(USER_DEFINED)
    shown = [others] if together else [[x] for x in others]
    parts = [("" if together else names[x[0]], listing) for x in shown]
    panels = Panels(parts, listing.height, across=1 if together else _ACROSS, margin=20)
    for place, (axes, _) in enumerate(panels):
        if place:
            axes.sharex(panels.figure.axes[0])
        for index, (group, style) in enumerate(zip(shown[place], USER_DEFINED, strict=False)):
            own = table[table["group"] == group]
            values = dict(zip(map(_key, own["variable"], own["level"]), own["smd"], strict=True))
            style = style | {"linestyle": "", "markersize": 4.5, "label": group}
            places = listing.places + 0.18 * (index - (len(shown[place]) - 1) / 2)
            (points,) = axes.plot([values.get(key, np.nan) for key in keys], places, **style)
            panels.legend |= {names[group]: points} if together else {}
        panels.legend |= balance_guides(axes)
        listing.name(axes)
        listing.rule(axes)
        axes.locator_params(axis="x", nbins="auto")
        axes.tick_params(labelleft=place % panels.columns == 0)
    panels.finish(f"Standardised difference from {names[lowest]}")
    return align_left(panels)


def _key(variable: str, level: object) -> tuple[str, str | None]:
    return variable, level if isinstance(level, str) else None


def _rows(labels: Labels, table: pd.DataFrame) -> Iterator[tuple[object, Row]]:
    """A number has a row, and a categorical has one for each level, under its name."""
    for keys, own in split(table, "variable"):
        variable, levels = keys["variable"], own["level"].dropna().unique()
        name = labels.name(variable)
        yield _key(variable, None), Row(name, role="heading" if len(levels) else "plain")
        for level in levels:
            yield _key(variable, level), Row(labels.level(variable, level), is_indented=True)
