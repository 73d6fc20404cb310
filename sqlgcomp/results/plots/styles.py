"""How interventions are told apart: by dashes and markers, as well as Okabe and Ito's colours."""

from collections.abc import Iterable
from typing import Any

from sqlgcomp.study.schema import NATURAL, OBSERVED

BLUE, RED, GREY = "#0072B2", "#D55E00", "#777777"
Style = dict[str, Any]
OWN: list[Style] = [
    {"color": BLUE, "linestyle": (0, (5, 1.5)), "marker": "s"},
    {"color": RED, "linestyle": (0, (5, 1.2, 1, 1.2)), "marker": "^"},
    {"color": "#009E73", "linestyle": (0, (2.2, 1.2)), "marker": "D"},
    {"color": "#CC79A7", "linestyle": (0, (5, 1, 1, 1, 1, 1)), "marker": "v"},
]
FIXED: dict[str, Style] = {
    NATURAL: {"color": "black", "linestyle": "-", "marker": "o"},
    OBSERVED: {"color": GREY, "linestyle": (0, (1, 1)), "marker": "x"},
}


def styles_of(names: Iterable[str], study_order: Iterable[str]) -> dict[str, Style]:
    """While there are styles for all, an intervention has the same one in every figure."""
    own = list(study_order)
    if len(own) > len(OWN):
        own = [name for name in names if name not in FIXED]
    return FIXED | dict(zip(own, OWN, strict=False))


def line_style(style: Style, points: int) -> Style:
    """A long curve gets a marker only here and there."""
    return style | {
        "linewidth": 1.4,
        "markersize": 3.5,
        "markevery": max(points // 8, 1) if points > 15 else 1,
    }
