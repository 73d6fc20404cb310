"""Panels that have a named row for each thing, as a forest plot does."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.text import Text
from matplotlib.transforms import ScaledTranslation

from sqlgcomp.results.plots.canvas import FRAME, LINE, SMALL, Panels
from sqlgcomp.results.plots.lettering import wrapped

_LABEL_WIDTH = 34
_ROW, _INDENT, _TICK_PAD = 0.21, 0.12, 0.05
"""Inches."""


@dataclass(frozen=True)
class Row:
    label: str
    point: Sequence[float] = (np.nan, np.nan, np.nan)
    """An estimate, and the ends of its confidence interval."""
    cells: Sequence[str] = ()
    """The texts to the right of the panel."""
    role: Literal["plain", "heading", "main", "apart"] = "plain"
    """A row that is `apart` does not estimate quite what the others do."""
    is_indented: bool = False


class Listing:
    """A panel's rows. A row of one line is 1 high on the vertical axis, and the first is at 0."""

    def __init__(self, rows: Iterable[Row], width: int = _LABEL_WIDTH) -> None:
        self.rows = list(rows)
        self.labels = [wrapped(row.label, width, 6) for row in self.rows]
        breaks = [
            max(text.count("\n") for text in (label, *row.cells))
            for label, row in zip(self.labels, self.rows, strict=True)
        ]
        self._sizes = 1 + np.array(breaks) * LINE / _ROW
        self.places = np.cumsum(self._sizes) - (self._sizes + self._sizes[0]) / 2

    @classmethod
    def of(cls, labels: Iterable[str]) -> "Listing":
        return cls(map(Row, labels))

    @property
    def height(self) -> float:
        """Inches, with the panel's title and ticks."""
        return FRAME + _ROW * float(self._sizes.sum())

    def name(self, axes: Axes) -> None:
        """Write the labels to the left of the axes, and the cells to the right."""
        axes.set_yticks(self.places, self.labels)
        axes.set_ylim(self.places[-1] + self._sizes[-1] / 2 + 0.1, -self._sizes[0] / 2 - 0.1)
        axes.tick_params(axis="y", length=0)
        axes.spines["left"].set_visible(False)
        for label, row in zip(axes.get_yticklabels(), self.rows, strict=False):
            label.set_fontweight("bold" if row.role in ("heading", "main") else "normal")
        offset = 8.0
        for column in range(max(len(row.cells) for row in self.rows)):
            cells = [
                (y, x) for y, x in zip(self.places, self.rows, strict=True) if x.cells[column:]
            ]
            for place, row in cells:
                axes.annotate(
                    row.cells[column],
                    (1, place),
                    (offset, 0),
                    xycoords=axes.get_yaxis_transform(),
                    textcoords="offset points",
                    va="center",
                    fontsize=SMALL,
                    fontweight="bold" if row.role == "heading" else "normal",
                )
            offset += 10 + max(_points_across(row, column) for _, row in cells)

    def rule(self, axes: Axes) -> None:
        """A faint line leads the eye along each row but the headings."""
        axes.grid(axis="y", color="0.93", linewidth=0.6)
        axes.set_axisbelow(True)
        for line, row in zip(axes.get_ygridlines(), self.rows, strict=False):
            line.set_visible(row.role != "heading")


def _points_across(row: Row, column: int) -> float:
    letters = max(map(len, row.cells[column].split("\n")))
    return letters * SMALL * (0.62 if row.role == "heading" else 0.55)


def align_left(panels: Panels[Listing]) -> Figure:
    """Set a finished figure's labels flush left, so that indents show under their headings.

    The titles of a single column of panels go with them.
    """
    figure = panels.figure

    def move(text: Text, inches: float) -> None:
        shift = ScaledTranslation(inches, 0, figure.dpi_scale_trans)
        text.set(transform=text.get_transform() + shift, horizontalalignment="left")

    labels = [
        (label, _INDENT * row.is_indented)
        for axes, listing in panels
        for label, row in zip(axes.get_yticklabels(), listing.rows, strict=False)
    ]
    width = max(x.get_window_extent().width / figure.dpi + indent for x, indent in labels) + 0.05
    for label, indent in labels:
        move(label, indent - width)
    for title in panels.titles if panels.columns == 1 else ():
        move(title, -width - _TICK_PAD)
    return figure
