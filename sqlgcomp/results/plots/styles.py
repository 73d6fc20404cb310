"""How interventions are told apart: by dashes and markers, as well as Okabe and Ito's colours."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.colors import to_hex

from sqlgcomp.study.sections import NATURAL, OBSERVED

BLUE, RED, GREY = "#0072B2", "#D55E00", "#777777"
Style = dict[str, Any]
USER_DEFINED: list[Style] = [
    {"color": BLUE, "linestyle": (0, (5, 1.5)), "marker": "s"},
    {"color": RED, "linestyle": (0, (5, 1.2, 1, 1.2)), "marker": "^"},
    {"color": "#009E73", "linestyle": (0, (2.2, 1.2)), "marker": "D"},
    {"color": "#CC79A7", "linestyle": (0, (5, 1, 1, 1, 1, 1)), "marker": "v"},
]
SYMBOLS = {"s": "■", "^": "▲", "D": "◆", "v": "▼"}
"""Those markers, as letters."""
BUILT_IN: dict[str, Style] = {
    NATURAL: {"color": "black", "linestyle": "-", "marker": "o"},
    OBSERVED: {"color": GREY, "linestyle": (0, (1, 1)), "marker": "x"},
}


def styles_of(names: Iterable[str], study_order: Iterable[str]) -> dict[str, Style]:
    """An intervention has the same style in every figure, unless the styles are too few."""
    own = list(study_order)
    if len(own) > len(USER_DEFINED):
        own = [name for name in names if name not in BUILT_IN]
    return BUILT_IN | dict(zip(own, USER_DEFINED, strict=False))


def ramp(values: Mapping[str, float]) -> tuple[dict[str, Style], list[str]]:
    """Shades that lighten as the values rise, and the few names that a legend should list."""
    names, numbers = list(values), np.array(list(values.values()))
    shades = colormaps["viridis"](0.72 * (numbers - numbers.min()) / np.ptp(numbers))
    listed = [names[0], names[len(names) // 2], names[-1]]
    markers = {name: style["marker"] for name, style in zip(listed, USER_DEFINED, strict=False)}
    return {
        name: {"color": to_hex(shade), "linestyle": "-", "marker": markers.get(name, "")}
        | ({"zorder": 2.1} if name in listed else {"linewidth": 0.7, "zorder": 1.9})
        for name, shade in zip(names, shades, strict=True)
    }, listed


def line_style(style: Style, times: pd.Series) -> Style:
    """A long curve gets only a few markers, evenly spread in time."""
    spread = times if len(times) <= 15 else np.linspace(times.min(), times.max(), 9)
    marked = np.unique(np.searchsorted(times, spread)).tolist()
    return {"linewidth": 1.4, "markersize": 3.5, "markevery": marked} | style
