"""A figure's panels, legend and axes. Nothing here touches pyplot or matplotlib's settings."""

import io
import math
from collections.abc import Iterator, Sequence
from typing import Generic, TypeVar

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.text import Text
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator, StrMethodFormatter

from sqlgcomp.errors import StudyError
from sqlgcomp.results.plots.lettering import keep_literal, wrapped

WIDTH = 7.0
"""Inches: both columns of a journal's page."""
SMALL, NORMAL = 8, 9
LINE, FRAME = 0.135, 0.58
"""Inches: a line of text, and a panel's title and ticks."""
_PANEL_HEIGHTS = {1: 3.6, 2: 2.7, 3: 2.1, 4: 1.55}
_MOST_PANELS = 200
_LETTERS_ACROSS = 88
Content = TypeVar("Content")


class Canvas(Figure):
    def _repr_png_(self) -> bytes:
        """A notebook shows a plain Figure only once pyplot has chosen a backend."""
        image = io.BytesIO()
        self.savefig(image, format="png", dpi=110)
        return image.getvalue()


class TooManyPanels(StudyError):
    """The figure would have too many panels to read."""


class Panels(Generic[Content]):
    """A figure under construction, with a panel for each title and its content.

    With a `height` in inches, or one for each, the panels are stacked, with so many `across`, and
    a `margin` of so many letters goes to their labels. Panels with equal entries in `scales` share
    their vertical axis. Iterating gives each panel's axes and content.
    """

    def __init__(
        self,
        parts: Sequence[tuple[str, Content]],
        height: float | list[float] | None = None,
        scales: Sequence[object] = (),
        across: int = 1,
        margin: int = 0,
    ) -> None:
        count = len(parts)
        if count > _MOST_PANELS:
            raise TooManyPanels(
                f"This plot would have {count} panels, and {_MOST_PANELS} is the most. Choose a "
                "`state`, a `group` or fewer `interventions`."
            )
        columns = across if height else _columns([title for title, _ in parts])
        rows = math.ceil(count / columns)
        self.letters = (_LETTERS_ACROSS - margin) // columns
        """About how many letters fit across a panel."""
        self.columns, self.titles = columns, list[Text]()
        self.beneath = 0.0
        """Inches of text under each panel."""
        self.contents = [content for _, content in parts]
        self.legend: dict[str, Artist] = {}
        self.notes: list[str] = []
        titles = [wrapped(title, self.letters, 6) for title, _ in parts]
        height = height or _PANEL_HEIGHTS[columns] + (0.6 if count == columns == 3 else 0)
        self._heights = height if isinstance(height, list) else [height] * rows
        self._title_height = LINE * sum(
            max(x.count("\n") for x in titles[start : start + columns])
            for start in range(0, count, columns)
        )
        self.figure = figure = Canvas(
            layout=ConstrainedLayoutEngine(w_pad=0.06, h_pad=0.08, hspace=0)
        )
        ratios = [x - FRAME for x in self._heights]
        grid, scales = (
            figure.add_gridspec(rows, columns, height_ratios=ratios),
            scales or range(count),
        )
        for place, title in enumerate(titles):
            first = scales.index(scales[place])
            axes = figure.add_subplot(
                grid[place], sharey=figure.axes[first] if first < place else None
            )
            repeats = place % columns and scales[place] == scales[place - 1]
            # A title with a set height spares matplotlib a search for what it might overlap.
            size = SMALL if columns > 2 else NORMAL
            self.titles.append(axes.set_title(title, loc="left", y=1, fontsize=size))
            axes.spines[["top", "right"]].set_visible(False)
            axes.tick_params(labelsize=SMALL, length=2.5, labelleft=not repeats)
            axes.locator_params(nbins=7 if columns < 3 else 5, steps=[1, 2, 5, 10])
            for axis in (axes.xaxis, axes.yaxis):
                axis.set_major_formatter(StrMethodFormatter("{x:z,.8g}"))

    def __iter__(self) -> Iterator[tuple[Axes, Content]]:
        return zip(self.figure.axes, self.contents, strict=True)

    def finish(self, xlabel: str, ylabel: str = "") -> Figure:
        """Add the titles of the axes, the notes and the legend, and size the figure."""
        foot = "\n".join(wrapped(x, _LETTERS_ACROSS) for x in (xlabel, " ".join(self.notes)) if x)
        self.figure.supxlabel(foot, fontsize=NORMAL)
        height = sum(self._heights) + len(self._heights) * self.beneath + self._title_height + 0.35
        height += LINE * (foot.count("\n") + 1.3 * self._add_legend())
        self.figure.set_size_inches(WIDTH, height)
        if ylabel:
            middle = 0.5 + self.beneath / 2 / height
            self.figure.supylabel(wrapped(ylabel, 48), y=middle, fontsize=NORMAL)
        keep_literal(self.figure)
        return self.figure

    def _add_legend(self) -> int:
        """Returns about how many lines it takes."""
        if not (labels := [wrapped(label, 40) for label in self.legend]):
            return 0
        widest = max(len(line) for label in labels for line in label.split("\n"))
        in_one_row = sum(len(label) + 9 for label in labels) <= 100
        columns = len(labels) if in_one_row else 110 // (widest + 9)
        legend = self.figure.legend(
            list(self.legend.values()),
            # matplotlib 3.9 leaves out a label that starts with an underscore.
            ["-"] * len(labels),
            loc="outside upper center",
            ncols=columns,
            fontsize=NORMAL,
            frameon=False,
            handlelength=3,
            columnspacing=1.4,
        )
        for text, label in zip(legend.get_texts(), labels, strict=True):
            text.set_text(label)
        return math.ceil(sum(label.count("\n") + 1 for label in labels) / columns)


def _columns(titles: Sequence[str]) -> int:
    """How many panels to set side by side. Long titles make them fewer and wider."""
    columns = {1: 1, 2: 2, 3: 3, 4: 2, 5: 3, 6: 3, 9: 3}.get(len(titles), 4)
    while columns > 2 and max(map(len, titles)) > 3 * _LETTERS_ACROSS / columns:
        columns -= 1
    return columns


def ratio_ticks(axis: Axis) -> None:
    """Plain numbers on a log scale, however narrow its range."""
    low, high = axis.get_view_interval()
    if high / low < 5:
        axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    else:
        axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high / low < 200 else (1,)))
    axis.set_major_formatter(StrMethodFormatter("{x:,.8g}"))
    axis.set_minor_locator(NullLocator())
