"""The flow diagram: from the people who were read, past each criterion, to the end of follow-up."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import FancyArrowPatch, Rectangle

from sqlgcomp.errors import counted
from sqlgcomp.results.plots.at_risk import FIRST_COPY
from sqlgcomp.results.plots.canvas import NORMAL, WIDTH, Canvas
from sqlgcomp.results.plots.lettering import keep_literal, wrapped
from sqlgcomp.results.plots.view import View, split
from sqlgcomp.results.summary import competing_column

_LINE, _PAD, _GAP, _BRANCH = 0.155, 0.08, 0.26, 0.06
"""Inches: a line, inside a box, between two boxes, and round a box of exclusions."""
_COLUMNS = {False: (0.1, 3.1), True: (3.5, 3.4)}
"""The left edge and width of the boxes, by whether they are exclusions."""
_SPINE = _COLUMNS[False][0] + _COLUMNS[False][1] / 2
_LETTERS_AN_INCH, _MOST_LINES = 13, 12
_EVENTS = {"survival": "events: {}", "binary": "with {} at the end", "multistate": "changes in {}"}
_SINGULARS = {"people": "person", "person-trials": "person-trial"}


@dataclass(frozen=True)
class Box:
    heading: str
    details: Sequence[str] = ()
    is_exclusion: bool = False


def flow(view: View) -> Figure:
    figure = Canvas()
    axes = figure.add_axes((0, 0, 1, 1))
    axes.set_axis_off()
    boxes = [*_selection(view), _follow_up(view)]
    bottom = _draw(axes, boxes)
    left = 0 if any(box.is_exclusion for box in boxes) else _SPINE - WIDTH / 2
    if "imputations" in view.run:
        bottom += _GAP
        axes.text(0.1, bottom, FIRST_COPY, fontsize=NORMAL)
    axes.set(xlim=(left, left + WIDTH), ylim=(bottom + 0.1, -0.1))
    figure.set_size_inches(WIDTH, bottom + 0.2)
    keep_literal(figure)
    return figure


def _of(view: View, count: int, unit: str) -> str:
    # A singular would give a hidden count of 1 away.
    text = view.count(int(count))
    return f"{text} {_SINGULARS[unit] if text == '1' else unit}"


def _selection(view: View) -> list[Box]:
    counts = view.run["cohort"]
    boxes = [Box(f"{_of(view, counts['read'], 'people')} in the data")]
    boxes += _by_criterion(view) if "attrition" in view.tables else _from_the_record(view)
    size, details = _of(view, counts["people"], "people"), []
    if "person_trials" in counts:
        trials = view.tables.get("trials")
        details = [
            f"of {size}" + ("" if trials is None else f", in {counted(len(trials), 'trial')}")
        ]
        size = _of(view, counts["person_trials"], "person-trials")
    # Whoever remains after the last criterion is analysed, and one box says both.
    if "attrition" in view.tables and size.endswith(view.tables["attrition"]["unit"].iloc[-1]):
        boxes.pop()
    return [*boxes, Box(f"{size} analysed", details)]


def _by_criterion(view: View) -> Iterator[Box]:
    for facet, rows in split(view.tables["attrition"], "unit"):
        unit, first = facet["unit"], rows.iloc[0]
        if unit != "people":
            start = _of(view, first["excluded"] + first["remaining"], unit)
            yield Box(f"{start} assessed", ["one for each period in which a person could enrol"])
        for name, excluded, remaining in rows[["criterion", "excluded", "remaining"]].to_numpy():
            yield Box(f"{view.count(int(excluded))} excluded, not meeting:", [name], True)
            yield Box(_of(view, remaining, unit))


def _from_the_record(view: View) -> Iterator[Box]:
    counts, reasons = view.run["cohort"], view.run.get("flow", {}).get("excluded", {})
    if excluded := counts["read"] - counts["people"]:
        details = [f"{view.count(n)} {why.replace('`', '')}" for why, n in reasons.items()]
        yield Box(f"{view.count(excluded)} excluded", details, True)


def _follow_up(view: View) -> Box:
    counts, outcome, name = view.run["cohort"], view.study["outcome"], view.labels.name
    endings = {"censored": "censored"}
    if competing := competing_column(view.study):
        endings = {"competing": f"competing events: {name(competing)}"} | endings
    if words := _EVENTS.get(outcome["type"]):
        endings = {"events": words.format(name(outcome["column"]))} | endings
    return Box(
        f"Followed for up to {view.labels.elapsed(counts['periods'])}",
        [f"{view.count(counts[key])} {words}" for key, words in endings.items()],
    )


def _draw(axes: Axes, boxes: Sequence[Box]) -> float:
    """Draw the boxes downward from 0, in inches, and return how far they reach."""
    top, above, bottom = 0.0, None, 0.0
    for box, following in zip(boxes, [*boxes[1:], None], strict=True):
        bottom = _draw_box(axes, box, top)
        if box.is_exclusion:
            middle = (top + bottom) / 2
            _arrow(axes, (_SPINE, middle), (_COLUMNS[True][0], middle))
            top = bottom - _BRANCH
            continue
        if above is not None:
            _arrow(axes, (_SPINE, above), (_SPINE, top))
        above = bottom
        top = bottom + (-_BRANCH if following and following.is_exclusion else _GAP)
    return bottom


def _draw_box(axes: Axes, box: Box, top: float) -> float:
    left, width = _COLUMNS[box.is_exclusion]
    place = top + _PAD
    for index, text in enumerate([box.heading, *box.details]):
        # Bold letters are wider.
        lines = wrapped(text, int(width * (_LETTERS_AN_INCH - (not index))), _MOST_LINES)
        height = _LINE * (lines.count("\n") + 1)
        axes.text(
            left + _PAD if box.is_exclusion else left + width / 2,
            place + height / 2,
            lines,
            ha="left" if box.is_exclusion else "center",
            va="center",
            fontsize=NORMAL,
            fontweight="normal" if index else "bold",
        )
        place += height
    fill = "0.96" if box.is_exclusion else "white"
    axes.add_patch(Rectangle((left, top), width, place + _PAD - top, fc=fill, ec="black", lw=0.8))
    return place + _PAD


def _arrow(axes: Axes, start: tuple[float, float], end: tuple[float, float]) -> None:
    axes.add_patch(
        FancyArrowPatch(
            start, end, arrowstyle="-|>", mutation_scale=9, shrinkA=0, shrinkB=0, color="k", lw=0.8
        )
    )
